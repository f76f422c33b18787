"""From tables to trajectories: ids, times and the model's columns, grouped, sorted and thinned."""

import unicodedata
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.read import union
from gmmf.read.cells import dates, instants, numbers
from gmmf.read.cells.cells import MISSING, Cells, word, words
from gmmf.read.cells.parts import read_parts
from gmmf.read.cells.quantities import read_column
from gmmf.read.names import Names, Request, fold
from gmmf.read.notes import Notes
from gmmf.read.paged import Page, held
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.ids import doubt_one_trajectory, find_ids
from gmmf.read.roles.times import Times
from gmmf.read.table.table import Table
from gmmf.read.table.wide import asked_of_table, series_of
from gmmf.read.tidying import hashed, tidy
from gmmf.tracks import Rows, offsets_of, ragged


def _with_roles(request: Request, table: Table, notes: Notes) -> Request:
    """[data] often describes the user's own tables, while a GPX file or the like has its roles fixed."""
    names, roles = Names(table.names, table.origin, request, notes), {}
    for key, own in table.roles.items():
        given = getattr(request.data, key)
        absent = [name for name in np.ravel(given or []).tolist() if not names.match(name)]
        if absent:
            notes.add(f"There is no column {absent[0]!r}, so the format's own {key} was taken.")
        if absent or given is None:
            roles[key] = own
    return replace(request, data=request.data.model_copy(update=roles)) if roles else request


class _Part:
    """One table, read a role at a time."""

    def __init__(
        self, table: Table, name: str, request: Request, notes: Notes, is_shared: Callable[[str], bool]
    ) -> None:
        request = _with_roles(request, table, notes)
        self.table, self.name, self.request, self.notes = table, name, request, notes
        wide = request.data.wide
        self.names = Names(table.names, table.origin, asked_of_table(request), notes)
        columns = self.names.columns()
        free = [name for name in table.distinct_names() if name not in columns.values()]
        self.candidates = Candidates(self.names, free, table.cells)
        self.id_name = None if wide else find_ids(self.candidates, is_shared)
        if not self.id_name:
            self.names.lack_nothing()  # Its rows could not join those of another file.
        self.candidates.free = [name for name in free if name != self.id_name]
        self.time_names = Times(self.candidates, lambda: self.owners[0]).find()
        self.unread = [name for name in free if name not in (*self.time_names, self.id_name)]
        self.cells = {ours: table.cells(name) for ours, name in columns.items()}
        self.series = series_of(table, self.unread, request, timed=bool(self.time_names)) if wide else []
        """In a wide table, the columns that are trajectories. Their rows are read end to end."""
        self.copies = len(self.series) or 1
        measured = [cells for ours, cells in self.cells.items() if ours not in request.data.lookup]
        measured += [*map(table.cells, self.time_names), *self.series]
        self.mark = request.data.decimal or numbers.file_mark(measured, table.separator)
        no_ids = "the names of the columns" if wide else "none, so each table is one trajectory"
        notes.find("ids", repr(self.id_name) if self.id_name else no_ids)
        notes.find("times", " and ".join(map(repr, self.time_names)) or "none, so t is 1, 2, 3, ...")
        if self.mark == ",":
            notes.find("decimal mark", "comma")

    @cached_property
    def owners(self) -> tuple[ragged.Index, list[str]]:
        if not self.id_name:
            return np.zeros(self.table.size, np.int64), [self.name]
        cells = self.table.cells(self.id_name)
        codes, ids = words(cells)
        ids = [word(name) for name in ids]
        if "" in ids:
            cells.refuse(codes == ids.index(""), "the id is missing. Fill it in, or remove the row.")
        return codes, [unicodedata.normalize("NFC", name) for name in ids]

    def tracks(self) -> tuple[ragged.Index, list[str]]:
        if not self.series:
            return self.owners
        return np.repeat(np.arange(self.copies), self.table.size), [cells.name for cells in self.series]

    def values(self, ours: str, notes: Notes) -> NDArray[np.float64]:
        if ours in self.cells:
            return np.tile(read_column(ours, self.cells[ours], self.request, notes, self.mark), self.copies)
        if ours in self.names.lacking:
            return np.full(self.table.size, np.nan)
        return np.concatenate(
            [read_column(ours, cells, self.request, notes, self.mark) for cells in self.series]
        )

    def times(self, order: str = "") -> NDArray[Any]:
        if not self.time_names:
            return np.zeros(self.table.size * self.copies)
        parts = [replace(self.table.cells(name), owners=lambda: self.owners[0]) for name in self.time_names]
        found = read_parts(parts, self.request.data, self.notes, self.mark, order)
        if (missing := np.isnan(found)).any():
            # The message names the part that is blank, if one is.
            blank = (part for part in parts if _is_blank(part, int(missing.argmax())))
            next(blank, parts[0]).refuse(missing, instants.NO_TIME)
        return np.tile(found, self.copies)

    def marks(self, index: ragged.Index) -> NDArray[np.uint64]:
        unread = set(self.unread) if not self.series else set()
        others = [self.table.cells_at(i) for i, name in enumerate(self.table.names) if name in unread]
        # A lookup may give two texts one value, and rows that differ so are not repeats.
        others += [self.cells[name] for name in self.request.data.lookup if name in self.cells]
        total = np.zeros(len(index), np.uint64)
        for i, cells in enumerate(others):
            values = cells.values.take(index % self.table.size)
            values = values.to_numpy(zero_copy_only=False) if cells.is_text else values
            name = fold(cells.name) if self.table.names.count(cells.name) == 1 else str(i)
            total += hashed({name: values}, len(index))
        return total


def _is_blank(cells: Cells, row: int) -> bool:
    return words(cells.holding(cells.values[row : row + 1]))[1][0].lower() in MISSING


class TableReader:
    """All tables of a run, read together, since an id or a way of writing dates may span them."""

    projected = False

    def __init__(self, tables: list[tuple[Table, str]], request: Request, notes: Notes) -> None:
        """Each table comes with the id of its rows, in case it has no column of ids."""
        self.request, self.origin = request, tables[0][0].origin

        @cache
        def is_shared(name: str) -> bool:
            """Whether most of a column's values are in several tables, as in a series of snapshots."""
            found = [
                text for table, _ in tables if name in table.names for text in words(table.cells(name))[1]
            ]
            return 3 * len(set(found)) <= 2 * len(found)

        parts = [_Part(table, name, request, notes, is_shared) for table, name in tables]
        self.parts = [part for part in parts if part.table.size] or parts[:1]
        notes.count("Tables with no rows", len(parts) - len(self.parts))
        self.catalogues = [part.names for part in self.parts]
        self.timed = bool(self.parts[0].time_names)
        self.starts = offsets_of(np.array([part.table.size * part.copies for part in self.parts]))

    def pages(self, notes: Notes) -> list[Page]:
        rows, order = self._grouped(notes)
        suspicious = not self.timed or bool(ragged.neighbours(rows, np.less_equal).any())
        for part in (part for part in self.parts if not part.id_name and not part.series):
            doubt_one_trajectory(part.candidates, part.unread, suspicious=suspicious)
        if not self.timed:
            return [held(replace(rows, time=ragged.counted(rows.offsets)))]
        return [held(tidy(rows, notes, lambda index: self._marks(order[index])))]

    def marked(self, column: str) -> Rows:
        """All rows, with one more column that differs wherever the cells left unread do."""
        rows, order = self._grouped(Notes())
        return replace(rows, columns=rows.columns | {column: (self._marks(order) >> 11).astype(np.float64)})

    def _grouped(self, notes: Notes) -> tuple[Rows, ragged.Index]:
        owners, names = zip(*(part.tracks() for part in self.parts), strict=True)
        codes, ids = pd.factorize(np.array([name for some in names for name in some], object))
        firsts = offsets_of(np.array([len(some) for some in names]))
        owner = codes[np.concatenate([some + first for some, first in zip(owners, firsts, strict=False)])]
        if len(self.parts) > 1:
            notes.count("Trajectories joined from several tables", (np.bincount(codes) > 1).sum())
        columns = {
            name: np.concatenate([part.values(name, notes) for part in self.parts])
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
