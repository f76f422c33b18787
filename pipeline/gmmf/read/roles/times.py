"""A time is borne out where it puts each trajectory's rows in an order that no other column disputes."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.cells.times import read_times
from gmmf.read.names import base_name, calendar_unit
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates, either


class TimeFinder:
    def __init__(self, among: Candidates, owners: Callable[[], Integers]) -> None:
        """`owners` gives the trajectory of each row."""
        self.among, self.owners, self.declared = among, cache(owners), among.data.time

    def find(self, marked: Sequence[str] = (), dated: Sequence[str] = ()) -> list[str]:
        """No column, one, or the parts of a time. By their attributes, `marked` are it and `dated` may be."""
        among, declared = self.among, self.declared
        if declared == "" or isinstance(declared, list):
            return [among.names.require(name, "[data] time") for name in among.data.time_columns]
        dated = [name for name in dated if name in among.free]
        named = [*marked, *(name for name in among.usual_times if name in dated or not dated)]
        if declared and (among.names.match(declared) or not marked):
            named = [among.names.require(declared, "[data] time")]
        found = self._whole(named[0]) if named else self._unnamed(dated)
        if repeated := [name for name in found if among.free.count(name) > 1]:
            raise among.stop("time", f"several columns are named {repeated[0]!r}")
        if len(found) > 1 or (found and not declared and found[0] not in marked):
            note_taken(found, among.notes)
        return found

    def _unnamed(self, dated: Sequence[str]) -> list[str]:
        """The time, where no column is named like one."""
        among, form, uses_dt = self.among, self.among.data.time_format, self.among.names.request.model.uses_dt
        for kind in (TimeKind.DATETIME, TimeKind.DATE):
            options = [
                some for some in map(self._whole, among.of(kind)) if some[0] in dated or self._differ(some)
            ]
            firsts = [some[0] for some in options]
            if not all(self._keep_step(firsts[0], other) for other in firsts[1:]):
                raise among.stop("time", f"the time could be {either(firsts)}")
            if options:
                return options[0]
        timely = [name for name in among.free if name in dated or among.is_timely(name)]
        moving = [name for name in timely if name in dated or self._moves(name)]
        if len(moving) == 1 and (form or moving[0] in dated):
            return moving
        if moving and (uses_dt or form):
            raise among.stop("time", f"no column is named like a time, but it could be {either(moving)}")
        if form:
            raise among.names.absence_error("time", "[data] time")
        if timely or uses_dt:
            hints = timely or [name for name in among.free if calendar_unit(name)]
            cure = f"If {either(hints)} is one, name it" if hints else "Name one"
            among.notes.add(f"No time column was found, so every dt is 1. {cure} as [data] time.")
        return []

    def _whole(self, name: str) -> list[str]:
        """A time column, with its other half if it holds only days or only a clock."""
        among, kind = self.among, self.among.kind(name)
        if kind is TimeKind.DATETIME and (self.declared or self._moves(name)):
            return [name]
        days = among.of(TimeKind.DATE, TimeKind.MAYBE_DATE)
        days += [other for other in among.of(TimeKind.OTHER) if base_name(other) in ("date", "dateutc")]
        halves = days if kind is TimeKind.CLOCK else among.of(TimeKind.CLOCK) if name in days else []
        named = [other for other in halves if _stem(other) == _stem(name)]
        named += [other for other in among.usual_times if other in halves]
        is_needed = self._moves if kind is TimeKind.CLOCK else lambda clock: self._unties(clock, name)
        halves = named[:1] or list(filter(is_needed, halves))
        if len(halves) == 1:
            return [*halves, name] if kind is TimeKind.CLOCK else [name, *halves]
        if rivals := halves or self._disputing(name, days):
            raise among.stop(
                "time", f"{name!r} alone does not put the rows in order, to judge by {either(rivals)}"
            )
        return [name]

    def _disputing(self, name: str, days: list[str]) -> list[str]:
        """The columns which show that this one is at most a part of the time."""
        among = self.among
        units = {other: calendar_unit(other) for other in among.free if other != name}
        if among.kind(name) is TimeKind.CLOCK:
            counts = [other for other in units if units[other] == "day" and self._moves(other)]
            return counts + [other for other in among.of(TimeKind.DATETIME) if self._loses_days(name, other)]
        instants = [] if self.declared else among.of(TimeKind.DATETIME, TimeKind.MAYBE_DATETIME)
        finer = [other for other in units if units[other] in ("hour", "minute", "second")]
        if not (finer or instants or days):
            return []
        if name in days or not self._moves(name):
            return [other for other in finer + instants if self._unties(other, name)]
        dates = [other for other in days if not _stem(other)]
        dates += [other for other in instants if other in among.usual_times and other != name]
        return [other for other in dates if self._runs_back(name, other)]

    def _moves(self, name: str) -> bool:
        return self.among.varies(name, self.owners())

    def _differ(self, names: list[str]) -> bool:
        """Whether a trajectory's rows mostly differ in these columns."""
        return 2 * self.among.distinct(names, self.owners()) > self.among.size(names[0])

    def _unties(self, name: str, time: str) -> bool:
        """Whether a column tells apart most of the rows that share a trajectory and a time."""
        before, after = (self.among.distinct(names, self.owners()) for names in ([time], [time, name]))
        return 2 * (after - before) > self.among.size(time) - before

    def _keep_step(self, one: str, other: str) -> bool:
        """As local time and UTC do."""
        steps = [np.diff(self._values(name)) for name in (one, other)]
        return all(step.dtype.kind == "m" for step in steps) and np.array_equal(*steps)

    def _runs_back(self, name: str, dates: str) -> bool:
        """Whether a time often goes back as some dates go on."""
        time, date = self._values(name), self._values(dates)
        order = np.lexsort((time, date, self.owners()))
        time, date = time[order], date[order]
        onward = (np.diff(self.owners()[order]) == 0) & (date[1:] > date[:-1])
        return 3 * np.sum(onward & (time[1:] < time[:-1])) > onward.sum()

    def _loses_days(self, clock: str, instants: str) -> bool:
        if (dates := self._values(instants)).dtype.kind != "M":
            return False
        zeros = pd.Series(dates.astype("M8[s]").astype(float) - self._values(clock)).groupby(self.owners())
        return bool((zeros.max() - zeros.min() > SECONDS["d"] / 2).any())

    def _values(self, name: str) -> Any:
        """A candidate's times. If they cannot be read as they stand, the order in which they first come."""
        with suppress(DataError):
            return read_times(self.among.cells(name), DataSection(), Notes())
        return self.among.codes(name)


def note_taken(names: list[str], notes: Notes) -> None:
    taken = " and ".join(map(repr, names))
    notes.add(f"The times were taken from {taken}. Set [data] time to choose otherwise.")


def _stem(name: str) -> str:
    """What `UTC_Date` and `UTC_Time` have in common."""
    return re.sub(r"date|day|time|clock|\W|_", "", name.lower())
