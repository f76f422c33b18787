"""Which columns of a table are its ids and times. Whatever is not declared is noted."""

import re

from gmmf.read.cells.cells import words
from gmmf.read.names import ID_NAMES, TIME_NAMES, Names, Request, fold
from gmmf.read.notes import Notes
from gmmf.read.table.table import Table

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm]|Z|UTC|[+-][\d:]+)?")
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\3\d{4})([T ]\d.*)?")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
_NAMING = re.compile(r"(id|ident|identifier|name|number|serial|callsign|imei)$")


class Roles:
    def __init__(self, table: Table, request: Request, notes: Notes) -> None:
        self.table, self.request, self.notes = table, request, notes
        self.names = Names(table.names, table.origin, request, notes)
        self.columns = self.names.columns()
        self.time_names: list[str] = []
        """No column, one, or a date and a clock time."""
        self.id_name: str | None = None
        self.time_names = self._find_times()
        self.id_name = self._find_ids()

    def unread(self) -> list[str]:
        used = (*self.columns.values(), *self.time_names, self.id_name)
        return [name for name in self.table.names if name not in used]

    def doubt(self, *, suspicious: bool) -> None:
        """Say so where a table without ids may hold several trajectories.

        Any column whose values recur may be the ids if the rows are `suspicious`; else its name must hint so.
        """
        if self.id_name or self.request.data.trajectory == "":
            return
        names = [name for name in self.unread() if name and fold(name) not in _CALENDAR]
        names = [name for name in names if suspicious or _NAMING.search(fold(name))][:50]
        if likely := [repr(name) for name in names if self._recurs(name)]:
            self.notes.add(
                f"A table was read as one trajectory. If {' or '.join(likely[:3])} tells trajectories apart, "
                'name it as [data] trajectory; if not, set that to "".'
            )

    def _distinct(self, name: str) -> list[str]:
        return words(self.table.cells(name))[1]

    def _recurs(self, name: str) -> bool:
        return (
            not _FRACTION.fullmatch(self._first(name))
            and 1 < len(self._distinct(name)) <= self.table.size / 2
        )

    def _first(self, name: str) -> str:
        cells = self.table.cells(name)
        return words(cells.holding(cells.values[:1]))[1][0] if self.table.size else ""

    def _find_times(self) -> list[str]:
        data = self.request.data
        if data.time == "":
            return []
        obvious = self.names.obvious(TIME_NAMES, [*self.columns.values(), data.trajectory])
        if data.time:
            found = [self.names.require(data.time, "[data] time")]
        elif not (found := obvious[:1] or self._dated()):
            if data.time_format:
                raise self.names.absent("time", "[data] time")
            if self.request.model.uses_dt and self.unread():
                self.notes.add("No time column was found, so every dt is 1. Name one as [data] time.")
            return []
        clocks = [name for name in (*found, *obvious) if _CLOCK.fullmatch(self._first(name))]
        days = [name for name in (*found, *self.names.obvious(("date", "dateutc"), ())) if name not in clocks]
        whole = not data.time_format or (re.search("%[dj]", data.time_format) and "%M" in data.time_format)
        if clocks and days and whole and not re.search("[1-9].?:|:.?[1-9]", self._first(days[0])):
            found = [days[0], clocks[0]]
        if not data.time or len(found) > 1:
            taken = " and ".join(map(repr, found))
            self.notes.add(f"The times were taken from {taken}. Set [data] time to choose otherwise.")
        return found

    def _dated(self) -> list[str]:
        """The column of dates that changes most from row to row, whatever its name."""
        names = [name for name in self.unread() if name != self.request.data.trajectory]
        counts = {name: len(self._distinct(name)) for name in names if _DATE.fullmatch(self._first(name))}
        if not counts:
            return []
        name = max(counts, key=counts.__getitem__)
        if 2 * counts[name] > self.table.size:
            return [name]
        self.notes.add(f"No time column was found. If {name!r} is one, name it as [data] time.")
        return []

    def _find_ids(self) -> str | None:
        declared = self.request.data.trajectory
        if declared == "" or (declared and self.names.match(declared)):
            return self.names.match(declared) if declared else None
        if declared:
            self.notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
        for name in self.names.obvious(ID_NAMES, [*self.columns.values(), *self.time_names]):
            if any(map(_FRACTION.fullmatch, self._distinct(name)[:100])) and not fold(name).endswith("id"):
                continue  # A measurement, such as an aircraft's track in degrees.
            if fold(name) == "id" and self._numbers_rows(name):
                self.notes.add(f"{name!r} differs on every row, so it was not taken for trajectory ids.")
                continue
            self.notes.add(f"The ids were taken from {name!r}. Set [data] trajectory to choose otherwise.")
            return name
        if declared and self.names.misspelling(declared, self.unread()):
            raise self.names.absent(declared, "[data] trajectory")
        return None

    def _numbers_rows(self, name: str) -> bool:
        return all(
            len(self._distinct(other)) == self.table.size > 1 for other in (name, *self.time_names[-1:])
        )
