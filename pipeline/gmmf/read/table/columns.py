"""Finding which of a table's columns hold the ids, the time and the model's values, and reading them."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.cells import numbers, timestamps
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, cell_text, factorize_text
from gmmf.read.cells.quantities import note_sentinel, read_values
from gmmf.read.cells.times import read_time_columns
from gmmf.read.names import ColumnNames, Request, fold_name
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.hemispheres import apply_hemisphere, axis_of, find_hemispheres
from gmmf.read.roles.ids import find_ids
from gmmf.read.roles.times import TimeFinder
from gmmf.read.table.decimal_marks import Columns, settle_decimal_mark
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.wide import named_columns_request, trajectory_columns
from gmmf.read.time_order import hash_values, salted_hash


def apply_fixed_roles(request: Request, table: InputTable, notes: Notes) -> Request:
    """Return the request with the id and time columns that the table's format defines, if it defines any.

    They apply unless `[data]` names columns that the table has. `[data]` often describes the user's CSV
    files, which should not prevent a GPX file from being read with the same model.
    """
    names, roles = ColumnNames(table.names, table.origin, request, notes), {}
    for key, column in table.fixed_roles.items():
        declared = getattr(request.data, key)
        absent = [name for name in np.ravel(declared or []).tolist() if not names.match(name)]
        if absent:
            notes.add(f"There is no column {absent[0]!r}, so the format's own {key} was taken.")
        if absent or declared is None:
            roles[key] = column
    return replace(request, data=request.data.model_copy(update=roles)) if roles else request


class ColumnRoles(NamedTuple):
    """What each column of a table is for."""

    columns: dict[str, str]
    """The table's name for each of the model's columns that it has."""
    id_name: str | None
    """The column of trajectory ids, if there is one."""
    time_names: list[str]
    """The columns that together give the time. There may be none."""
    unused: list[str]
    """All the other columns."""
    hemispheres: dict[str, int]
    """For each of the model's columns that takes its sign from another, the index of that one."""
    decimal_mark: str = ""
    """The decimal mark, or "" if neither the data nor `[data]` shows one."""
    settled_marks: Sequence[str] = ()
    """The keys of `numeric_columns` in which the decimal mark holds as if `[data]` gave it."""


def match_columns(table: InputTable, request: Request, notes: Notes) -> tuple[dict[str, str], Candidates]:
    """Find the model's columns in a table.

    Returns the table's name for each, and the remaining columns as candidates for the ids and the time.
    """
    names = ColumnNames(table.names, table.origin, named_columns_request(request), notes)
    columns = names.match_requested()
    free = [name for name in table.distinct_names() if name not in columns.values()]
    return columns, Candidates(names, free, table.cells)


def find_roles(
    table: InputTable,
    default_id: str,
    columns: dict[str, str],
    candidates: Candidates,
    request: Request,
) -> "ColumnReader":
    """Find a table's ids, time and decimal mark, note them, and return a reader of its columns.

    `columns` and `candidates` come from `match_columns`, and the id column is removed from `candidates`.
    """
    wide, notes = request.data.wide, candidates.notes
    id_name = None if wide else find_ids(candidates)
    if not id_name:
        candidates.names.require_all()  # Without ids, no other file can supply a column that it lacks.
    candidates.free = [name for name in candidates.free if name != id_name]
    candidates.id_name = id_name
    id_codes = cache(partial(_factorize_ids, table, id_name, default_id))
    time_names = TimeFinder(candidates, lambda: id_codes()[0]).find()
    unused = [name for name in candidates.free if name not in time_names]
    hemispheres = find_hemispheres(table.names, table.cells_at, columns, request, notes)
    roles = ColumnRoles(columns, id_name, time_names, unused, hemispheres)
    reader = ColumnReader(table, default_id, request, roles)
    decimal, settled = settle_decimal_mark(reader.numeric_columns(), table.separator, candidates)
    no_ids = "the names of the columns" if wide else "none, so each table is one trajectory"
    notes.add_detail("ids", repr(id_name) if id_name else no_ids)
    notes.add_detail("times", " and ".join(map(repr, time_names)) or "none, so t is 1, 2, 3, ...")
    if decimal == ",":
        notes.add_detail("decimal mark", "comma")
    reader.roles, reader.id_codes = roles._replace(decimal_mark=decimal, settled_marks=settled), id_codes
    return reader


def normalise_id(id_: str) -> str:
    """Return an id as stripped text in Unicode's composed form, so that both encodings of `é` are one id."""
    return unicodedata.normalize("NFC", cell_text(id_))


def _factorize_ids(table: InputTable, id_name: str | None, default_id: str) -> tuple[Integers, list[str]]:
    """Return each row's trajectory index, and the distinct ids. With no id column, all have `default_id`."""
    if not id_name:
        return np.zeros(table.size, np.int64), [default_id]
    cells = table.cells(id_name)
    codes, ids = factorize_text(cells)
    ids = list(map(normalise_id, ids))
    if "" in ids:
        cells.refuse(codes == ids.index(""), "the id is missing. Fill it in, or remove the row.")
    return codes, ids


class ColumnReader:
    """Reads the ids, times and values of one table, or one batch of it, whose roles are known.

    `default_id` is the id of all rows if there is no id column. A wide table is read as if it were long: its
    trajectory columns are placed end to end, and its other columns are repeated for each.
    """

    def __init__(self, table: InputTable, default_id: str, request: Request, roles: ColumnRoles) -> None:
        """Pick out the cells of the model's columns and, in a wide table, those of the trajectories."""
        self.table, self.default_id, self.request, self.roles = table, default_id, request, roles
        self.cells = {model_name: table.cells(name) for model_name, name in roles.columns.items()}
        self.id_codes = cache(partial(_factorize_ids, table, roles.id_name, default_id))
        self.wide_columns: list[Cells] = []
        """The columns of a wide table that are trajectories. Empty for any other table."""
        if request.data.wide:
            self.wide_columns = trajectory_columns(table, roles.unused, request, timed=bool(roles.time_names))
        self.repeats = len(self.wide_columns) or 1

    def numeric_columns(self) -> Columns:
        """Return the columns that may show a decimal mark: the times, and the values that are not lookups."""
        numeric = {
            name: [cells] for name, cells in self.cells.items() if name not in self.request.data.lookup
        }
        wide = {self.request.observed[0]: self.wide_columns} if self.wide_columns else {}
        return numeric | wide | {"time": list(map(self.table.cells, self.roles.time_names))}

    def has_comma(self) -> bool:
        """Return whether any of the numeric columns holds a comma."""
        return any(map(numbers.has_comma, self.numeric_columns().values()))

    def read_ids(self) -> tuple[Integers, list[str]]:
        """Return each row's trajectory index, and the distinct ids that those index."""
        if not self.wide_columns:
            return self.id_codes()
        ids = [cells.name for cells in self.wide_columns]
        return np.repeat(np.arange(len(ids)), self.table.size), ids

    def read_values(self, model_name: str, notes: Notes) -> NDArray[np.float64]:
        """Return the values of one of the model's columns, all NaN if this table lacks it."""

        def read(cells: Cells) -> NDArray[np.float64]:
            """Parse one column, and note a likely sentinel in it."""
            values = self.parse(model_name, cells, notes)
            note_sentinel(model_name, cells.name, np.fmin.reduce(values, initial=0.0), self.request, notes)
            return values

        if model_name in self.cells:
            return np.tile(read(self.cells[model_name]), self.repeats)
        if model_name in named_columns_request(self.request).columns:
            return np.full(self.table.size * self.repeats, np.nan)
        return np.concatenate([read(cells) for cells in self.wide_columns])

    def parse(self, model_name: str, cells: Cells, notes: Notes) -> NDArray[np.float64]:
        """Convert `cells` to the values of one of the model's columns, with the sign of any hemisphere."""
        values = read_values(model_name, cells, self._request_for(model_name), notes, self.roles.decimal_mark)
        if model_name not in self.roles.hemispheres:
            return values
        letters = self.table.cells_at(self.roles.hemispheres[model_name])
        return apply_hemisphere(values, letters, axis_of(model_name, cells.name, self.request))

    def _request_for(self, key: str) -> Request:
        """Return the request for one of `numeric_columns`, with the decimal mark if it is settled there."""
        if key not in self.roles.settled_marks:
            return self.request
        return replace(
            self.request, data=self.request.data.model_copy(update={"decimal": self.roles.decimal_mark})
        )

    def read_times(self, notes: Notes, order: str = "") -> NDArray[Any]:
        """Return each row's time, or zeros if there is no time column. A missing time is an error.

        `order` is the order of day and month that other tables suggest, if any.
        """
        if not self.roles.time_names:
            return np.zeros(self.table.size * self.repeats)
        time_columns = map(self.table.cells, self.roles.time_names)
        columns = [replace(cells, track_indices=lambda: self.id_codes()[0]) for cells in time_columns]
        times = read_time_columns(
            columns, self._request_for("time").data, notes, self.roles.decimal_mark, order
        )
        missing = np.isnan(times)
        if missing.any():
            # The message names the part that is blank, if one is.
            blank = (column for column in columns if _is_blank(column, int(missing.argmax())))
            next(blank, columns[0]).refuse(missing, timestamps.NO_TIME)
        return np.tile(times, self.repeats)

    def hash_unused(self, index: Integers) -> NDArray[np.uint64]:
        """Return a hash of the cells that the model does not use, for each row in `index`.

        Rows with equal times and values are exact repeats only if these hashes are equal too.
        """
        unused = set(self.roles.unused) if not self.wide_columns else set()
        others = [self.table.cells_at(i) for i, name in enumerate(self.table.names) if name in unused]
        # A lookup may give two texts one value, and rows that differ so are not repeats.
        others += [self.cells[name] for name in self.request.data.lookup if name in self.cells]
        total = np.zeros(len(index), np.uint64)
        for i, cells in enumerate(others):
            values = cells.values.take(index % self.table.size)
            name = fold_name(cells.name) if self.table.names.count(cells.name) == 1 else str(i)
            total += hash_column(name, values)
        return total


def hash_column(name: str, values: Any) -> NDArray[np.uint64]:
    """Return a hash of each value in a numpy or Arrow array, salted with the column's name."""
    if isinstance(values, np.ndarray):
        return hash_values(name, values)
    encoded = values.dictionary_encode()
    return salted_hash(name, encoded.dictionary.to_numpy(zero_copy_only=False))[encoded.indices.to_numpy()]


def _is_blank(cells: Cells, row: int) -> bool:
    """Return whether the cell in this row is empty or spells a missing value."""
    return factorize_text(cells.with_values(cells.values[row : row + 1]))[1][0].lower() in MISSING_TEXTS
