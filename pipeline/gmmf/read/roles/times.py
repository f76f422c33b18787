"""Choosing the columns of the time. They must order each track's rows as no other column contradicts."""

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
from gmmf.read.roles import clocks
from gmmf.read.roles.candidates import Candidates, join_or

_DATE_NAMES = ("date", "dateutc", "utcdate", "localdate", "gpsdate")
"""A column with one of these names counts as dates, however its values are written."""


class TimeFinder:
    """Chooses the time among the candidates, once the ids are known."""

    def __init__(self, candidates: Candidates, tracks: Callable[[], Integers]) -> None:
        """`tracks` returns the trajectory index of each row. It is called only if a test needs it."""
        self.candidates, self.tracks, self.declared = candidates, cache(tracks), candidates.data.time

    def find(self, marked: Sequence[str] = (), dated: Sequence[str] = ()) -> list[str]:
        """Return the columns that make up the time: none, one, or several such as a date and a clock.

        A list in `[data] time` is used without checks. For an array store, `marked` are the variables that
        are declared to be the time, and `dated` those that hold dates, which outrank a variable that merely
        has a usual name such as `t`. A time that was guessed is noted.
        """
        candidates, declared, names = self.candidates, self.declared, self.candidates.names
        if declared == "" or isinstance(declared, list):
            columns = [names.require(name, "[data] time") for name in candidates.data.time_columns]
            return columns and columns + clocks.find_zone(candidates, columns)
        dated = [name for name in dated if name in candidates.free]
        named = [*marked, *(name for name in candidates.usual_times if name in dated or not dated)]
        if declared and (names.match(declared) or not marked):
            named = [names.require(declared, "[data] time")]
        columns = self._complete(named[0]) if named else self._find_by_values(dated)
        if columns and columns[0] not in dated:
            columns += clocks.find_half_day(candidates, columns)
            columns += clocks.find_zone(candidates, columns)
        for name in columns:
            if candidates.free.count(name) > 1:
                raise candidates.error("time", f"several columns are named {name!r}")
        if len(columns) > 1 or (columns and not declared and columns[0] not in marked):
            listing = " and ".join(map(repr, columns))
            candidates.notes.add(f"The times were taken from {listing}. Set [data] time to choose otherwise.")
        return columns

    def _find_by_values(self, dated: Sequence[str]) -> list[str]:
        """Return the time's columns, or none, where no column is named like a time.

        Datetimes are tried before dates, and must differ on most rows of a track, which a `release_date` does
        not. Numbers such as 1732085150 are used only with a `time_format` or CF units. Without those, they
        are an error if the model uses `dt`, and otherwise get a note.
        """
        candidates, time_format = self.candidates, self.candidates.data.time_format
        uses_dt = candidates.names.request.model.uses_dt
        for kind in (TimeKind.DATETIME, TimeKind.DATE):
            completed = map(self._complete, candidates.of_kind(kind))
            options = [names for names in completed if names[0] in dated or self._mostly_distinct(names)]
            rivals = [names[0] for names in options]
            if not all(self._have_equal_steps(rivals[0], other) for other in rivals[1:]):
                raise candidates.error("time", f"the time could be {join_or(rivals)}")
            if options:
                return options[0]
        possible = [name for name in candidates.free if name in dated or candidates.may_be_time(name)]
        varying = [name for name in possible if name in dated or self._varies(name)]
        if len(varying) == 1 and (time_format or varying[0] in dated):
            return varying
        if varying and (uses_dt or time_format):
            problem = f"no column is named like a time, but it could be {join_or(varying)}"
            raise candidates.error("time", problem)
        if time_format:
            raise candidates.names.absence_error("time", "[data] time")
        if possible or uses_dt:
            hints = possible or [name for name in candidates.free if calendar_unit(name)]
            advice = f"If {join_or(hints)} is one, name it" if hints else "Name one"
            candidates.notes.add(f"No time column was found, so every dt is 1. {advice} as [data] time.")
        return []

    def _complete(self, name: str) -> list[str]:
        """Return a time column, with its other half if it holds only dates or only clock times, date first.

        The other half is known by its name, as `UTC_Date` is beside `UTC_Time`. Failing that, a clock takes a
        date that varies, and a date takes a clock that orders each day's rows, which a `sunrise` does not.
        This raises if several fit, or if other columns show that the time is still incomplete.
        """
        candidates, kind = self.candidates, self.candidates.kind(name)
        if kind is TimeKind.DATETIME and (self.declared or self._varies(name)):
            return [name]
        dates = candidates.of_kind(TimeKind.DATE, TimeKind.MAYBE_DATE)
        dates += [other for other in candidates.of_kind(TimeKind.OTHER) if base_name(other) in _DATE_NAMES]
        time_format = candidates.data.time_format or ""
        is_clock, halves = kind is TimeKind.CLOCK or bool(re.match("%[HI][^Yydj]*$", time_format)), []
        if kind is TimeKind.OTHER and name not in dates and not time_format:
            clocks.check_not_packed(candidates, name, dates)
        if is_clock:
            halves = dates
        elif name in dates:
            halves = candidates.of_kind(TimeKind.CLOCK)
        named = [other for other in halves if _qualifier(other) == _qualifier(name)]
        named += [other for other in candidates.usual_times if other in halves]
        is_needed = self._changes if is_clock else lambda clock: self._breaks_ties(clock, name)
        halves = named[:1] or list(filter(is_needed, halves))
        if len(halves) == 1:
            return [*halves, name] if is_clock else [name, *halves]
        conflicts = halves or self._find_conflicts(name, dates)
        if conflicts:
            problem = f"{name!r} alone does not put the rows in order, to judge by {join_or(conflicts)}"
            raise candidates.error("time", problem)
        for unused in dates[:1] if is_clock else ():
            candidates.notes.add(f"If {unused!r} is the date of {name!r}, give both as [data] time.")
        return [name]

    def _find_conflicts(self, name: str, dates: list[str]) -> list[str]:
        """Return the columns which show that `name` is only a part of the time. `dates` hold dates alone.

        A clock is incomplete beside a varying `doy`, or beside datetimes of several days. A date, or a
        constant, is incomplete beside an `hour` that breaks its ties. Any other time is incomplete if it
        often restarts on a new date, as a `time` of 930, 1500, 800 does beside `date`.
        """
        candidates = self.candidates
        units = {other: calendar_unit(other) for other in candidates.free if other != name}
        if candidates.kind(name) is TimeKind.CLOCK:
            day_counts = [other for other in units if units[other] == "day" and self._changes(other)]
            datetimes = candidates.of_kind(TimeKind.DATETIME)
            return day_counts + [other for other in datetimes if self._omits_days(name, other)]
        datetimes = [] if self.declared else candidates.of_kind(TimeKind.DATETIME, TimeKind.MAYBE_DATETIME)
        finer = [other for other in units if units[other] in ("hour", "minute", "second")]
        if not (finer or datetimes or dates):
            return []
        if name in dates or not self._varies(name):
            return [other for other in finer + datetimes if self._breaks_ties(other, name)]
        row_dates = [other for other in dates if not _qualifier(other)]
        row_dates += [other for other in datetimes if other in candidates.usual_times and other != name]
        return [other for other in row_dates if self._often_restarts(name, other)]

    def _varies(self, name: str) -> bool:
        """Return whether a column varies within any trajectory."""
        return self.candidates.varies(name, self.tracks())

    def _changes(self, name: str) -> bool:
        """Return whether a column varies within any trajectory, which may span the run's files."""
        candidates, ids = self.candidates, self.candidates.id_name
        if self._varies(name):
            return True
        if not (ids and candidates.names.request.has_other_files):
            return False
        return candidates.count_across((ids, name)).distinct > candidates.count_across((ids,)).distinct

    def _mostly_distinct(self, names: list[str]) -> bool:
        """Return whether over half the rows are distinct in their trajectory and these columns."""
        return 2 * self.candidates.count_distinct(names, self.tracks()) > self.candidates.size(names[0])

    def _breaks_ties(self, name: str, time: str) -> bool:
        """Return whether column `name` tells apart most of the rows that share a trajectory and a `time`."""
        before = self.candidates.count_distinct([time], self.tracks())
        after = self.candidates.count_distinct([time, name], self.tracks())
        return 2 * (after - before) > self.candidates.size(time) - before

    def _have_equal_steps(self, first: str, second: str) -> bool:
        """Return whether two columns of datetimes differ by a constant, as local time and UTC do."""
        steps = [np.diff(self._values(name)) for name in (first, second)]
        return all(step.dtype.kind == "m" for step in steps) and np.array_equal(*steps)

    def _often_restarts(self, time_name: str, date_name: str) -> bool:
        """Return whether the time goes back at over a third of the changes of date within trajectories."""
        time, date = self._values(time_name), self._values(date_name)
        order = np.lexsort((time, date, self.tracks()))
        time, date = time[order], date[order]
        is_new_date = (np.diff(self.tracks()[order]) == 0) & (date[1:] > date[:-1])
        return 3 * np.sum(is_new_date & (time[1:] < time[:-1])) > is_new_date.sum()

    def _omits_days(self, clock_name: str, datetime_name: str) -> bool:
        """Return whether a column of datetimes shows that a clock column wraps round within a trajectory.

        The datetime minus the clock is then not constant. Half a day is allowed, for time zones and delays.
        """
        datetimes = self._values(datetime_name)
        if datetimes.dtype.kind != "M":
            return False
        seconds = datetimes.astype("M8[s]").astype(float)
        midnights = pd.Series(seconds - self._values(clock_name)).groupby(self.tracks())
        return bool((midnights.max() - midnights.min() > SECONDS["d"] / 2).any())

    def _values(self, name: str) -> Any:
        """Return a column parsed as times or, if that fails, its values numbered in order of appearance."""
        with suppress(DataError):
            return read_times(self.candidates.cells(name), DataSection(), Notes())
        return self.candidates.codes(name)


def _qualifier(name: str) -> str:
    """Return a name without its words for date and time: "utc" for both `UTC_Date` and `UTC_Time`."""
    return re.sub(r"date|day|time|clock|\W|_", "", name.lower())
