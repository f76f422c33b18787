"""Which columns are the ids and the times, in tables and NetCDF alike.

One rule serves both. A name, an attribute or the look of its values makes a column a candidate. A candidate
is used, with a note, if the rows bear it out. Where they bear out several, or gainsay the likeliest, the
reading stops and names them.
"""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS
from gmmf.read.cells.cells import Cells, words
from gmmf.read.cells.kinds import Kind, kind_of
from gmmf.read.cells.times import read_times
from gmmf.read.names import ID_NAMES, TIME_NAMES, Names, bare, calendar_unit
from gmmf.read.notes import Notes
from gmmf.tracks.ragged import Index

_NAMING = re.compile(r"(id|ident|identifier|name|number|serial|callsign|imei)$")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_CURES = {
    "trajectory": 'Name the column of ids as [data] trajectory, or set that to "" if there is none.',
    "time": "Name the time as [data] time, in a list if it is to be taken as it stands or has several "
    'columns, and with a time_format if numbers stand for dates. Set it to "" if there is none.',
}


class Roles:
    def __init__(
        self, names: Names, free: list[str], cells: Callable[[str], Cells], numeric: Collection[str] = ()
    ) -> None:
        """`free` are the unread columns. Those known to be `numeric` are not fetched to look for dates."""
        self.names, self.free, self.notes, self.data = names, free, names.notes, names.request.data
        self.cells = cells = cache(cells)
        self.kind = cache(lambda name: Kind.OTHER if name in numeric else kind_of(cells(name)))
        self.codes = cache(lambda name: _codes(cells(name)))
        self.usual_times = [
            name for name in names.obvious(TIME_NAMES, [self.data.trajectory]) if name in free
        ]
        self.named_times = [*filter(None, map(names.match, self.data.time_columns))] or self.usual_times

    def ids(
        self, marked: Sequence[str] = (), is_shared: Callable[[str], bool] = lambda _: False
    ) -> str | None:
        """`marked` are those that attributes point out. `is_shared` says if other files have the same ids."""
        declared = self.data.trajectory
        if declared == "" or (declared and self.names.match(declared)):
            return self.names.match(declared) if declared else None
        usual = [
            name for name in self.names.obvious(ID_NAMES, self.names.request.declared) if name in self.free
        ]
        likely = [*marked] or [
            name for name in usual if bare(name).endswith("id") or not self._is_measured(name)
        ]
        if likely and not marked and not self._is_sound(likely[0]):
            likely = self._instead(likely, is_shared)
        if likely and not marked and _is_vague(likely[0]):
            rivals = [
                name for name in likely if not _is_vague(name) and self._splits(self.codes(likely[0]), name)
            ]
            if rivals := [name for name in rivals if "" not in words(self.cells(name))[1]]:
                raise self._stop("trajectory", "the ids could be {}", [likely[0], *rivals])
        if declared and not likely and (others := self._recurring(self.free)):
            raise DataError(
                f"{self.names.absent(declared, '[data] trajectory')} The ids could be {_any(others)}."
            )
        if declared:
            self.notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
        if likely and not marked:
            self.notes.add(
                f"The ids were taken from {likely[0]!r}. Set [data] trajectory to choose otherwise."
            )
        return likely[0] if likely else None

    def _is_sound(self, name: str) -> bool:
        return self.free.count(name) == 1 and not _is_lonely(self.codes(name))

    def _instead(self, usual: list[str], is_shared: Callable[[str], bool]) -> list[str]:
        """The candidates left, where the likeliest shares its name or leaves most trajectories one row."""
        name, sound = usual[0], list(filter(self._is_sound, usual))
        if self.free.count(name) > 1 and not sound:
            raise self._stop("trajectory", "several columns are named {}", [name])
        times = self.named_times or [other for other in self.free if self.kind(other) is not Kind.OTHER]
        size, instants = len(self.codes(name)), _count(*map(self.codes, times)) if times else None
        if self.free.count(name) == 1 and (instants == 1 or not _is_vague(name)):
            # A snapshot, or the latest rows of a feed, has one row for each of many trajectories.
            sound = [other for other in sound if not _is_vague(other) and self.codes(other).any()]
            return [name] if instants == 1 or not sound else sound
        if sound:
            return sound
        if bare(name) == "id" and _count(self.codes(name)) == size and instants in (size, None):
            self.notes.add(f"{name!r} differs on every row, so it was not taken for trajectory ids.")
            return []
        if is_shared(name):
            return [name]
        hint = f", and the ids could be {_any(others)}" if (others := self._recurring(self.free)) else ""
        raise self._stop("trajectory", "{} would leave most trajectories with one row" + hint, [name])

    def doubt(self, unread: list[str], *, suspicious: bool) -> None:
        """Say so where rows without ids may be of several trajectories: by a name, or `suspicious` times."""
        hinted = [name for name in unread if suspicious or _NAMING.search(bare(name))][:50]
        if self.data.trajectory != "" and (likely := self._recurring(hinted)):
            self.notes.add(
                f"Rows with no ids were read as one trajectory. If {_any(likely)} tells trajectories apart, "
                'name it as [data] trajectory; if not, set that to "".'
            )

    def _recurring(self, among: list[str]) -> list[str]:
        among = [name for name in among if name and name not in self.named_times and not calendar_unit(name)]
        among = [
            name for name in among if not self._is_measured(name) and self.kind(name) is not Kind.INSTANT
        ]
        return [name for name in among if self.codes(name).any() and not _is_lonely(self.codes(name))]

    def _is_measured(self, name: str) -> bool:
        """Such as an aircraft's track, in degrees."""
        cells = self.cells(name)
        return any(map(_FRACTION.fullmatch, words(cells.holding(cells.values[:100]))[1]))

    def time(
        self,
        ids: str | None,
        owner: Callable[[], Index],
        marked: Sequence[str] = (),
        dated: Sequence[str] = (),
    ) -> list[str]:
        """No column, one, or the parts of a time. By their attributes, `marked` are it and `dated` may be."""
        declared, self.owner = self.data.time, cache(owner)
        self.free = [name for name in self.free if name != ids]
        if declared == "" or isinstance(declared, list):
            return [self.names.require(name, "[data] time") for name in self.data.time_columns]
        named = [*marked, *sorted(self.usual_times, key=lambda name: name not in dated)]
        if declared:
            found = self._whole(
                self.names.match(declared)
                or next(iter(marked), "")
                or self.names.require(declared, "[data] time")
            )
        else:
            found = self._whole(named[0]) if named else self._by_values(dated)
        if repeated := [name for name in found if self.free.count(name) > 1]:
            raise self._stop("time", "several columns are named {}", repeated)
        if len(found) > 1 or (found and not declared and found[0] not in marked):
            taken = " and ".join(map(repr, found))
            self.notes.add(f"The times were taken from {taken}. Set [data] time to choose otherwise.")
        return found

    def _by_values(self, dated: Sequence[str]) -> list[str]:
        """The time, where no column is named like one."""
        uses_dt, form = self.names.request.model.uses_dt, self.data.time_format
        for kind in (Kind.INSTANT, Kind.DAY):
            options = [self._whole(name) for name in self._of(kind)]
            options = [
                some
                for some in options
                if some[0] in dated or not _is_tied(self.owner(), *map(self.codes, some))
            ]
            if len(options) > 1 and not self._agree([some[0] for some in options]):
                raise self._stop("time", "the time could be {}", [some[0] for some in options])
            if options:
                return options[0]
        timely = [name for name in self.free if name in dated or kind_of(self.cells(name)) is not Kind.OTHER]
        moving = [name for name in timely if name in dated or self._splits(self.owner(), name)]
        if len(moving) == 1 and (form or moving[0] in dated):
            return moving
        if moving and (uses_dt or form):
            raise self._stop("time", "no column is named like a time, but it could be {}", moving)
        if form:
            raise self.names.absent("time", "[data] time")
        if timely or uses_dt:
            hints = timely or [name for name in self.free if calendar_unit(name)]
            cure = f"If {_any(hints)} is one, name it" if hints else "Name one"
            self.notes.add(f"No time column was found, so every dt is 1. {cure} as [data] time.")
        return []

    def _whole(self, name: str) -> list[str]:
        """A time column, with its other half if it holds only days or only a clock."""
        if self.kind(name) is Kind.INSTANT and (self.data.time or self._splits(self.owner(), name)):
            return [name]
        days = self._of(Kind.DAY, Kind.MAYBE_DAY) + [
            other
            for other in self.usual_times
            if bare(other) in ("date", "dateutc") and self.kind(other) is Kind.OTHER
        ]
        is_clock, own = self.kind(name) is Kind.CLOCK, self.codes(name)
        others = [other for other in self.free if other != name]
        if is_clock or name in days:
            halves = days if is_clock else self._of(Kind.CLOCK)
            needed = [
                other
                for other in halves
                if (self._splits(self.owner(), other) if is_clock else self._unties(own, other))
            ]
            akin = [other for other in halves if _stem(other) == _stem(name)]
            if (
                len(
                    halves := akin[:1]
                    or [other for other in self.usual_times if other in halves][:1]
                    or needed
                )
                == 1
            ):
                return [*halves, name] if is_clock else [name, *halves]
            if halves:
                raise self._stop("time", f"{name!r} is half of a time, and the rest could be {{}}", halves)
        if is_clock:
            rivals = [
                other
                for other in others
                if calendar_unit(other) == "day" and self._splits(self.owner(), other)
            ]
            rivals += [other for other in self._of(Kind.INSTANT) if self._loses_days(name, other)]
        elif name in days or not self._splits(self.owner(), name):
            finer = [other for other in others if calendar_unit(other) in ("hour", "minute", "second")]
            finer += [] if self.data.time else self._of(Kind.INSTANT, Kind.MAYBE_INSTANT)
            rivals = [other for other in finer if self._unties(own, other)]
        else:
            dates = [other for other in days if not _stem(other)]
            dates += (
                []
                if self.data.time
                else [other for other in self.usual_times if self.kind(other) is Kind.INSTANT]
            )
            rivals = [other for other in dates if self._runs_against(name, other)]
        if rivals:
            raise self._stop(
                "time", f"{name!r} alone does not put the rows in order, to judge by {{}}", rivals
            )
        return [name]

    def _of(self, *kinds: Kind) -> list[str]:
        return [name for name in self.free if self.kind(name) in kinds]

    def _splits(self, groups: Index, name: str) -> bool:
        """Whether a column varies within any group of rows."""
        some = np.zeros(groups.max(initial=0) + 1, np.int64)
        some[groups] = self.codes(name)
        return bool((some[groups] != self.codes(name)).any())

    def _unties(self, times: Index, name: str) -> bool:
        """Whether a column tells apart most of the rows that share a trajectory and a time."""
        before = _count(self.owner(), times)
        return 2 * (_count(self.owner(), times, self.codes(name)) - before) > len(times) - before

    def _values(self, name: str) -> Any:
        """A candidate's times. If they cannot be read yet, the order in which they first come."""
        with suppress(DataError):
            return read_times(self.cells(name), self.data.model_copy(update={"time_format": None}), Notes())
        return self.codes(name)

    def _agree(self, names: list[str]) -> bool:
        """Whether columns give the same steps, as local time and UTC do."""
        steps = [np.diff(self._values(name)) for name in names]
        return all(step.dtype.kind == "m" and np.array_equal(step, steps[0]) for step in steps)

    def _runs_against(self, name: str, dates: str) -> bool:
        """Whether a time often runs back as some dates move on."""
        time, date = self._values(name), self._values(dates)
        order = np.lexsort((time, date, self.owner()))
        time, date = time[order], date[order]
        onward = (np.diff(self.owner()[order]) == 0) & (date[1:] > date[:-1])
        return 3 * np.sum(onward & (time[1:] < time[:-1])) > onward.sum()

    def _loses_days(self, clock: str, instants: str) -> bool:
        seconds, dates = self._values(clock) * SECONDS[self.data.time_unit], self._values(instants)
        if dates.dtype.kind != "M":
            return False
        starts = pd.Series(dates.astype("M8[s]").astype(float) - seconds).groupby(self.owner())
        return bool((starts.max() - starts.min() > SECONDS["d"] / 2).any())

    def _stop(self, key: str, problem: str, candidates: list[str]) -> DataError:
        return DataError(f"{self.names.origin}: {problem.replace('{}', _any(candidates))}. {_CURES[key]}")


def _codes(cells: Cells) -> Index:
    return words(cells)[0] if cells.is_text else pd.factorize(cells.values, use_na_sentinel=False)[0]


def _count(*codes: Index) -> int:
    """How many distinct rows some columns make."""
    return int((~pd.DataFrame(dict(enumerate(codes))).duplicated()).sum())


def _is_tied(*codes: Index) -> bool:
    return 2 * _count(*codes) <= len(codes[0])


def _is_lonely(ids: Index) -> bool:
    """Whether these ids would leave most trajectories with one row, and the rest with few."""
    lengths = np.bincount(ids)
    return len(ids) > 1 and 2 * (lengths == 1).sum() > len(lengths) > len(ids) / 2


def _is_vague(name: str) -> bool:
    """Whether a usual name of ids is as usual for a row's key, or for a group of trajectories."""
    return bool(re.fullmatch(r"id|track|(run|trial|trip|tag|series)(id)?", bare(name)))


def _stem(name: str) -> str:
    """What `UTC_Date` and `UTC_Time` have in common."""
    return re.sub(r"date|day|time|clock|\W|_", "", name.lower())


def _any(names: Sequence[str]) -> str:
    return " or ".join(map(repr, names[:5]))
