"""From tables to trajectories: ids, times and the model's columns, grouped, sorted and thinned."""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.io import dates, numbers, ragged, times, union
from gmmf.io.cells import as_text, words
from gmmf.io.columns import read_column
from gmmf.io.delimited import read_delimited
from gmmf.io.names import ID_NAMES, TIME_NAMES, Header, Request, fold
from gmmf.io.notes import Notes
from gmmf.io.paged import Page, held
from gmmf.io.table import Table, read_parquet
from gmmf.tracks import Rows, offsets_of

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm]|Z|UTC|[+-][\d:]+)?")
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
_NAMING = re.compile(r"(id|ident|identifier|name|number|serial|callsign|imei)$")


def open_table(path: Path, request: Request, notes: Notes) -> Table:
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            notes.find("format", "Parquet")
            return read_parquet(path)
    return read_delimited(path, request, notes)


class _Part:
    """One table, and which of its columns is which."""

    def __init__(self, table: Table, name: str, request: Request, notes: Notes) -> None:
        self.table, self.name, self.request, self.notes = table, name, request, notes
        self.header = Header(table.names, table.origin, request, notes)
        self.columns = self.header.columns()
        self.time_names = self._time_names()
        self.id_name = self._id_name()
        self.cells = {ours: table.cells(name) for ours, name in self.columns.items()}
        measured = [cells for ours, cells in self.cells.items() if ours not in request.data.lookup]
        measured += [table.cells(name) for name in self.time_names]
        self.mark = request.data.decimal or numbers.file_mark(measured, table.separator)
        notes.find("ids", repr(self.id_name) if self.id_name else "none, so each table is one trajectory")
        notes.find("times", " and ".join(map(repr, self.time_names)) or "none, so t is 1, 2, 3, ...")
        if self.mark == ",":
            notes.find("decimal mark", "comma")

    def _first(self, name: str) -> str:
        cells = self.table.cells(name)
        return cells.values[0].as_py() if cells.is_text and self.table.size else ""

    def _time_names(self) -> list[str]:
        """No column, one, or a date and a clock time."""
        data = self.request.data
        obvious = self.header.obvious(TIME_NAMES, [*self.columns.values(), data.trajectory])
        if data.time == "" or not (data.time or obvious or data.time_format):
            return []
        found = [self.header.require(data.time or [*obvious, "time"][0], "[data] time")]
        clocks = [name for name in dict.fromkeys([*found, *obvious]) if _CLOCK.fullmatch(self._first(name))]
        days = [
            name for name in (*found, *self.header.obvious(("date", "dateutc"), ())) if name not in clocks
        ]
        whole = not data.time_format or (re.search("%[dj]", data.time_format) and "%M" in data.time_format)
        if clocks and days and whole and ":" not in self._first(days[0]):
            found = [days[0], clocks[0]]
        if not data.time or len(found) > 1:
            taken = " and ".join(map(repr, found))
            self.notes.add(f"The times were taken from {taken}. Set [data] time to choose otherwise.")
        return found

    def _id_name(self) -> str | None:
        declared = self.request.data.trajectory
        if declared == "" or (declared and self.header.match(declared)):
            return self.header.match(declared) if declared else None
        if declared:
            self.notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
        for name in self.header.obvious(ID_NAMES, [*self.columns.values(), *self.time_names]):
            if any(
                re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in words(self.table.cells(name))[1][:100]
            ):
                continue  # A measurement, such as an aircraft's track in degrees.
            if fold(name) == "id" and self._numbers_rows(name):
                self.notes.add(f"{name!r} differs on every row, so it was not taken for trajectory ids.")
                continue
            self.notes.add(f"The ids were taken from {name!r}. Set [data] trajectory to choose otherwise.")
            return name
        if declared and (near := self.header.misspelling(declared, self.unread())):
            raise self.header.absent(declared, f"[data] trajectory, if that is {near!r}")
        return None

    def _numbers_rows(self, name: str) -> bool:
        columns = (name, *self.time_names[-1:])
        return all(len(words(self.table.cells(column))[1]) == self.table.size > 1 for column in columns)

    def unread(self) -> list[str]:
        used = (*self.columns.values(), *self.time_names, getattr(self, "id_name", None))
        return [name for name in self.table.names if name not in used]

    def owners(self) -> tuple[ragged.Index, list[str]]:
        if not self.id_name:
            return np.zeros(self.table.size, np.int64), [self.name]
        cells = self.table.cells(self.id_name)
        codes, ids = words(cells)
        if "" in ids:
            cells.refuse(codes == ids.index(""), "the id is missing. Fill it in, or remove the row.")
        return codes, [unicodedata.normalize("NFC", name) for name in ids]

    def times(self, order: str = "") -> NDArray[Any]:
        if not self.time_names:
            return np.zeros(self.table.size)
        cells, *clock = map(self.table.cells, self.time_names)
        if clock:
            day = cells.values if cells.is_text else as_text(_days(cells.values))
            clock[0].refuse(numbers.flags(pc.equal(clock[0].values, "")), times.NO_TIME)
            cells = cells.holding(pc.binary_join_element_wise(day, clock[0].values, pa.scalar(" ", day.type)))
        found = times.read_times(cells, self.request.data, self.notes, mark=self.mark, order=order)
        cells.refuse(np.isnan(found), times.NO_TIME)
        return found

    def marks(self, index: ragged.Index) -> NDArray[np.uint64]:
        unread = set(self.unread())
        others = [self.table.cells_at(i) for i, name in enumerate(self.table.names) if name in unread]
        # A lookup may give two texts one value, and rows that differ so are not repeats.
        others += [self.cells[name] for name in self.request.data.lookup]
        total = np.zeros(len(index), np.uint64)
        for i, cells in enumerate(others):
            values = cells.values.take(index)
            values = values.to_numpy(zero_copy_only=False) if cells.is_text else values
            name = fold(cells.name) if self.table.names.count(cells.name) == 1 else str(i)
            total += ragged.hashed({name: values}, len(index))
        return total

    def possible_ids(self, *, suspicious: bool) -> list[str]:
        """Unread columns whose values recur: any if the rows are `suspicious`, else those named like ids."""
        names = [name for name in self.unread() if name and fold(name) not in _CALENDAR]
        names = [name for name in names if suspicious or _NAMING.search(fold(name))]
        counts = {name: len(words(self.table.cells(name))[1]) for name in names[:50]}
        return [name for name, count in counts.items() if 1 < count <= self.table.size / 2]


def _days(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype("datetime64[D]").astype(str) if values.dtype.kind == "M" else values


class TableReader:
    """All tables of a run, read together, since an id or a way of writing dates may span them."""

    projected = False

    def __init__(self, tables: list[tuple[Table, str]], request: Request, notes: Notes) -> None:
        """Each table comes with the id of its rows, in case it has no column of ids."""
        self.request, self.origin = request, tables[0][0].origin
        parts = [_Part(table, name, request, notes) for table, name in tables]
        self.parts = [part for part in parts if part.table.size] or parts[:1]
        notes.count("Tables with no rows", len(parts) - len(self.parts))
        self.timed = bool(self.parts[0].time_names)
        self.starts = offsets_of(np.array([part.table.size for part in self.parts]))

    def pages(self, notes: Notes) -> list[Page]:
        rows, order = self._grouped(notes)
        if not self.timed:
            self._doubt(notes, suspicious=True)
            return [held(replace(rows, time=ragged.counted(rows.offsets)))]
        self._doubt(notes, suspicious=bool(ragged.neighbours(rows, np.less_equal).any()))
        return [held(ragged.tidy(rows, notes, lambda index: self._marks(order[index])))]

    def marked(self, column: str) -> Rows:
        """All rows, with one more column that differs wherever the cells left unread do."""
        rows, order = self._grouped(Notes())
        return replace(rows, columns=rows.columns | {column: (self._marks(order) >> 11).astype(np.float64)})

    def _grouped(self, notes: Notes) -> tuple[Rows, ragged.Index]:
        owners, names = zip(*(part.owners() for part in self.parts), strict=True)
        codes, ids = pd.factorize(np.array([name for some in names for name in some], object))
        firsts = offsets_of(np.array([len(some) for some in names]))
        owner = codes[np.concatenate([some + first for some, first in zip(owners, firsts, strict=False)])]
        if len(self.parts) > 1:
            notes.count("Trajectories joined from several tables", (np.bincount(codes) > 1).sum())
        columns = {
            name: np.concatenate(
                [read_column(name, part.cells[name], self.request, notes, part.mark) for part in self.parts]
            )
            for name in self.request.columns
        }
        ids = ids[: len(owner)]
        return ragged.regroup(Rows(ids, self.starts, self._times(), columns), ids, owner)

    def _times(self) -> NDArray[Any]:
        found: dict[_Part, NDArray[Any]] = {}
        for part in self.parts:
            try:
                found[part] = part.times()
            except dates.AmbiguousDates:
                continue
        orders = list(self.parts[0].notes.found.get(dates.ORDER_LABEL, ()))
        order = orders[0] if len(orders) == 1 else ""
        found = {part: found[part] if part in found else part.times(order) for part in self.parts}
        union.check_times(
            [
                (part.table.origin, union.kind_of(time.dtype, bool(part.time_names)))
                for part, time in found.items()
            ]
        )
        return np.concatenate(list(found.values()))

    def _marks(self, index: ragged.Index) -> NDArray[np.uint64]:
        found = np.zeros(len(index), np.uint64)
        owner = np.searchsorted(self.starts, index, "right") - 1
        for number, among in pd.Series(owner).groupby(owner).indices.items():
            found[among] = self.parts[number].marks(index[among] - self.starts[number])
        return found

    def _doubt(self, notes: Notes, *, suspicious: bool) -> None:
        """Say so where a table without ids may hold several trajectories."""
        for part in self.parts:
            unnamed = not part.id_name and self.request.data.trajectory != ""
            if unnamed and (names := part.possible_ids(suspicious=suspicious)):
                notes.add(
                    f"A table was read as one trajectory. If {' or '.join(map(repr, names[:3]))} "
                    'tells trajectories apart, name it as [data] trajectory; if not, set that to "".'
                )
