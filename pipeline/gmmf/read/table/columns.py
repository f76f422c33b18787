"""One table: what its columns are for, and their values."""

import unicodedata
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.cells import numbers, timestamps
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, cell_text, factorize_text
from gmmf.read.cells.quantities import read_column
from gmmf.read.cells.time_columns import read_time_columns
from gmmf.read.names import Names, Request, fold
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.ids import find_ids
from gmmf.read.roles.times import Times
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.wide import named_columns_request, trajectory_columns
from gmmf.read.tidying import hashed, salted


def apply_fixed_roles(request: Request, table: InputTable, notes: Notes) -> Request:
    """[data] often describes the user's own tables, while a GPX file or the like has its roles fixed."""
    names, roles = Names(table.names, table.origin, request, notes), {}
    for key, own in table.fixed_roles.items():
        given = getattr(request.data, key)
        absent = [name for name in np.ravel(given or []).tolist() if not names.match(name)]
        if absent:
            notes.add(f"There is no column {absent[0]!r}, so the format's own {key} was taken.")
        if absent or given is None:
            roles[key] = own
    return replace(request, data=request.data.model_copy(update=roles)) if roles else request


class ColumnRoles(NamedTuple):
    """What each column of a table is for."""

    columns: dict[str, str]
    """The table's name for each of the model's columns that it has."""
    id_name: str | None
    time_names: list[str]
    unused: list[str]
    decimal_mark: str
    """The decimal mark, where the table or [data] shows one."""


def match_columns(table: InputTable, request: Request, notes: Notes) -> tuple[dict[str, str], Candidates]:
    """The table's name for each of the model's columns, and the other columns."""
    names = Names(table.names, table.origin, named_columns_request(request), notes)
    columns = names.columns()
    free = [name for name in table.distinct_names() if name not in columns.values()]
    return columns, Candidates(names, free, table.cells)


def find_roles(
    table: InputTable,
    name: str,
    columns: dict[str, str],
    among: Candidates,
    request: Request,
    is_shared: Callable[[str], bool],
) -> "ColumnReader":
    """The table with its roles. `among` is left with the columns that are not the ids."""
    wide, notes = request.data.wide, among.notes
    id_name = None if wide else find_ids(among, is_shared)
    if not id_name:
        among.names.lack_nothing()  # Its rows could not join those of another file.
    among.free = [name for name in among.free if name != id_name]
    among.id_name = id_name
    owners = cache(partial(_owners, table, id_name, name))
    time_names = Times(among, lambda: owners()[0]).find()
    roles = ColumnRoles(
        columns, id_name, time_names, [name for name in among.free if name not in time_names], ""
    )
    part = ColumnReader(table, name, request, roles)
    mark = request.data.decimal or numbers.infer_decimal_mark(part.numeric_columns(), table.separator)
    no_ids = "the names of the columns" if wide else "none, so each table is one trajectory"
    notes.find("ids", repr(id_name) if id_name else no_ids)
    notes.find("times", " and ".join(map(repr, time_names)) or "none, so t is 1, 2, 3, ...")
    if mark == ",":
        notes.find("decimal mark", "comma")
    part.roles, part.owners = roles._replace(decimal_mark=mark), owners
    return part


def normalise_id(id_: str) -> str:
    """An id as it is kept."""
    return unicodedata.normalize("NFC", cell_text(id_))


def _owners(table: InputTable, id_name: str | None, name: str) -> tuple[Integers, list[str]]:
    if not id_name:
        return np.zeros(table.size, np.int64), [name]
    cells = table.cells(id_name)
    codes, ids = factorize_text(cells)
    ids = list(map(normalise_id, ids))
    if "" in ids:
        cells.refuse(codes == ids.index(""), "the id is missing. Fill it in, or remove the row.")
    return codes, ids


class ColumnReader:
    """One table or a batch of one, read a role at a time. `name` is the id of rows that have none."""

    def __init__(self, table: InputTable, name: str, request: Request, roles: ColumnRoles) -> None:
        self.table, self.default_id, self.request, self.roles = table, name, request, roles
        self.cells = {ours: table.cells(name) for ours, name in roles.columns.items()}
        self.owners = cache(partial(_owners, table, roles.id_name, name))
        timed = bool(roles.time_names)
        self.series = (
            trajectory_columns(table, roles.unused, request, timed=timed) if request.data.wide else []
        )
        """In a wide table, the columns that are trajectories. Their rows are read end to end."""
        self.copies = len(self.series) or 1

    def numeric_columns(self) -> list[Cells]:
        """The columns that may have decimal marks."""
        numeric = [cells for ours, cells in self.cells.items() if ours not in self.request.data.lookup]
        return [*numeric, *map(self.table.cells, self.roles.time_names), *self.series]

    def read_ids(self) -> tuple[Integers, list[str]]:
        if not self.series:
            return self.owners()
        return np.repeat(np.arange(self.copies), self.table.size), [cells.name for cells in self.series]

    def read_values(self, ours: str, notes: Notes) -> NDArray[np.float64]:
        if ours in self.cells:
            return np.tile(
                read_column(ours, self.cells[ours], self.request, notes, self.roles.decimal_mark), self.copies
            )
        if ours in named_columns_request(self.request).columns:
            return np.full(self.table.size, np.nan)
        return np.concatenate(
            [read_column(ours, cells, self.request, notes, self.roles.decimal_mark) for cells in self.series]
        )

    def read_times(self, notes: Notes, order: str = "") -> NDArray[Any]:
        if not self.roles.time_names:
            return np.zeros(self.table.size * self.copies)
        parts = [
            replace(self.table.cells(name), owners=lambda: self.owners()[0]) for name in self.roles.time_names
        ]
        found = read_time_columns(parts, self.request.data, notes, self.roles.decimal_mark, order)
        if (missing := np.isnan(found)).any():
            # The message names the part that is blank, if one is.
            blank = (part for part in parts if _is_blank(part, int(missing.argmax())))
            next(blank, parts[0]).refuse(missing, timestamps.NO_TIME)
        return np.tile(found, self.copies)

    def hash_unused(self, index: Integers) -> NDArray[np.uint64]:
        unread = set(self.roles.unused) if not self.series else set()
        others = [self.table.cells_at(i) for i, name in enumerate(self.table.names) if name in unread]
        # A lookup may give two texts one value, and rows that differ so are not repeats.
        others += [self.cells[name] for name in self.request.data.lookup if name in self.cells]
        total = np.zeros(len(index), np.uint64)
        for i, cells in enumerate(others):
            values = cells.values.take(index % self.table.size)
            name = fold(cells.name) if self.table.names.count(cells.name) == 1 else str(i)
            total += hash_column(name, values)
        return total


def hash_column(name: str, values: Any) -> NDArray[np.uint64]:
    """Each distinct text is hashed once."""
    if isinstance(values, np.ndarray):
        return hashed({name: values}, len(values))
    encoded = values.dictionary_encode()
    return salted(name, encoded.dictionary.to_numpy(zero_copy_only=False))[encoded.indices.to_numpy()]


def _is_blank(cells: Cells, row: int) -> bool:
    return factorize_text(cells.with_values(cells.values[row : row + 1]))[1][0].lower() in MISSING_TEXTS
