"""From tables to trajectories: ids, times and the model's columns, grouped, sorted and thinned."""

import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.read import union
from gmmf.read.cells import dates, instants, numbers, times
from gmmf.read.cells.cells import as_text, words
from gmmf.read.cells.quantities import read_column
from gmmf.read.names import Request, fold
from gmmf.read.notes import Notes
from gmmf.read.paged import Page, held
from gmmf.read.table.delimited import read_delimited
from gmmf.read.table.roles import Roles
from gmmf.read.table.table import Table, read_parquet
from gmmf.read.tidying import hashed, tidy
from gmmf.tracks import Rows, offsets_of, ragged


def open_table(path: Path, request: Request, notes: Notes) -> Table:
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            notes.find("format", "Parquet")
            return read_parquet(path)
    return read_delimited(path, request, notes)


class _Part:
    """One table, read a role at a time."""

    def __init__(self, table: Table, name: str, request: Request, notes: Notes) -> None:
        self.table, self.name, self.request, self.notes = table, name, request, notes
        self.roles = roles = Roles(table, request, notes)
        self.time_names, self.id_name = roles.time_names, roles.id_name
        self.cells = {ours: table.cells(name) for ours, name in roles.columns.items()}
        measured = [cells for ours, cells in self.cells.items() if ours not in request.data.lookup]
        measured += [table.cells(name) for name in self.time_names]
        self.mark = request.data.decimal or numbers.file_mark(measured, table.separator)
        notes.find("ids", repr(self.id_name) if self.id_name else "none, so each table is one trajectory")
        notes.find("times", " and ".join(map(repr, self.time_names)) or "none, so t is 1, 2, 3, ...")
        if self.mark == ",":
            notes.find("decimal mark", "comma")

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
            day = pc.replace_substring_regex(day, "[T ]00?:00(:00)?$", "")
            clock[0].refuse(numbers.flags(pc.equal(clock[0].values, "")), instants.NO_TIME)
            cells = cells.holding(pc.binary_join_element_wise(day, clock[0].values, pa.scalar(" ", day.type)))
        found = times.read_times(cells, self.request.data, self.notes, mark=self.mark, order=order)
        cells.refuse(np.isnan(found), instants.NO_TIME)
        return found

    def marks(self, index: ragged.Index) -> NDArray[np.uint64]:
        unread = set(self.roles.unread())
        others = [self.table.cells_at(i) for i, name in enumerate(self.table.names) if name in unread]
        # A lookup may give two texts one value, and rows that differ so are not repeats.
        others += [self.cells[name] for name in self.request.data.lookup]
        total = np.zeros(len(index), np.uint64)
        for i, cells in enumerate(others):
            values = cells.values.take(index)
            values = values.to_numpy(zero_copy_only=False) if cells.is_text else values
            name = fold(cells.name) if self.table.names.count(cells.name) == 1 else str(i)
            total += hashed({name: values}, len(index))
        return total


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
        suspicious = not self.timed or bool(ragged.neighbours(rows, np.less_equal).any())
        for part in self.parts:
            part.roles.doubt(suspicious=suspicious)
        if not self.timed:
            return [held(replace(rows, time=ragged.counted(rows.offsets)))]
        return [held(tidy(rows, notes, lambda index: self._marks(order[index])))]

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
