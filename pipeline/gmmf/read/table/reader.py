"""From tables to trajectories: ids, times and the model's columns, grouped, sorted and thinned."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import union
from gmmf.read.cells import dates
from gmmf.read.cells.cells import factorize_text
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.paged import Page, held
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.ids import doubt_one_trajectory
from gmmf.read.table.columns import ColumnReader, apply_fixed_roles, find_roles, match_columns
from gmmf.read.table.input_table import InputTable
from gmmf.read.tidying import tidy
from gmmf.tracks import Rows, offsets_of, ragged

JOINED_NOTE = "Trajectories joined from several tables"
EMPTY_NOTE = "Tables with no rows"


def is_mostly_shared(distinct: int, each: int) -> bool:
    """Of a column with so many `distinct` values in all tables, and so many summed over `each`."""
    return 3 * distinct <= 2 * each


def shared_date_order(notes: Notes) -> str:
    """The order of day and month, if all tables that show one show the same."""
    orders = list(notes.found.get(dates.ORDER_LABEL, ()))
    return orders[0] if len(orders) == 1 else ""


class TableReader:
    """All tables of a run, read together, since an id or a way of writing dates may span them."""

    projected = False

    def __init__(self, tables: list[tuple[InputTable, str]], request: Request, notes: Notes) -> None:
        """Each table comes with the id of its rows, in case it has no column of ids."""
        self.request, self.origin, self.notes = request, tables[0][0].origin, notes

        @cache
        def is_shared(name: str) -> bool:
            """Whether most of a column's values are in several tables, as in a series of snapshots."""
            found = [
                text
                for table, _ in tables
                if name in table.names
                for text in factorize_text(table.cells(name))[1]
            ]
            return is_mostly_shared(len(set(found)), len(found))

        self.candidates: dict[ColumnReader, Candidates] = {}
        for table, name in tables:
            asked = apply_fixed_roles(request, table, notes)
            columns, among = match_columns(table, asked, notes)
            self.candidates[find_roles(table, name, columns, among, asked, is_shared)] = among
        parts = list(self.candidates)
        self.parts = [part for part in parts if part.table.size] or parts[:1]
        notes.count(EMPTY_NOTE, len(parts) - len(self.parts))
        self.catalogues = [self.candidates[part].names for part in self.parts]
        self.timed = bool(self.parts[0].roles.time_names)
        self.starts = offsets_of(np.array([part.table.size * part.copies for part in self.parts]))

    def pages(self, notes: Notes) -> list[Page]:
        rows, order = self._grouped(notes)
        suspicious = not self.timed or bool(ragged.compare_to_previous(rows, np.less_equal).any())
        for part in (part for part in self.parts if not part.roles.id_name and not part.series):
            doubt_one_trajectory(self.candidates[part], part.roles.unused, suspicious=suspicious)
        if not self.timed:
            return [held(replace(rows, time=ragged.default_times(rows.offsets)))]
        return [held(tidy(rows, notes, lambda index: self._marks(order[index])))]

    def marked(self, column: str) -> Rows:
        """All rows, with one more column that differs wherever the cells left unread do."""
        rows, order = self._grouped(Notes())
        return replace(rows, columns=rows.columns | {column: (self._marks(order) >> 11).astype(np.float64)})

    def _grouped(self, notes: Notes) -> tuple[Rows, Integers]:
        owners, names = zip(*(part.read_ids() for part in self.parts), strict=True)
        codes, ids = pd.factorize(np.array([name for some in names for name in some], object))
        firsts = offsets_of(np.array([len(some) for some in names]))
        owner = codes[np.concatenate([some + first for some, first in zip(owners, firsts, strict=False)])]
        if len(self.parts) > 1:
            notes.count(JOINED_NOTE, (np.bincount(codes) > 1).sum())
        columns = {
            name: np.concatenate([part.read_values(name, notes) for part in self.parts])
            for name in self.request.columns
        }
        ids = ids[: len(owner)]
        return ragged.regroup(Rows(ids, self.starts, self._times(), columns), ids, owner)

    def _times(self) -> NDArray[Any]:
        found: dict[ColumnReader, NDArray[Any]] = {}
        for part in self.parts:
            try:
                found[part] = part.read_times(self.notes)
            except dates.AmbiguousDates:
                continue
        order = shared_date_order(self.notes)
        found = {
            part: found[part] if part in found else part.read_times(self.notes, order) for part in self.parts
        }
        union.check_times(
            [
                (part.table.origin, union.kind_of(time.dtype, bool(part.roles.time_names)))
                for part, time in found.items()
            ]
        )
        return np.concatenate(list(found.values()))

    def _marks(self, index: Integers) -> NDArray[np.uint64]:
        found = np.zeros(len(index), np.uint64)
        owner = np.searchsorted(self.starts, index, "right") - 1
        for number, among in pd.Series(owner).groupby(owner).indices.items():
            found[among] = self.parts[number].hash_unused(index[among] - self.starts[number])
        return found
