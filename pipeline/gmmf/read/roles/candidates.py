"""The columns that could be the ids or the time, and the statistics by which they are tested."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.cells.time_kinds import TimeKind, infer_time_kind
from gmmf.read.names import TIME_NAMES, ColumnNames
from gmmf.read.notes import Notes

SAMPLE_ROWS = 20_000
"""The number of leading rows on which a guess is checked against the values."""
_ADVICE = {
    "trajectory": 'Name the column of ids as [data] trajectory, or set that to "" if there is none.',
    "time": 'Set [data] time to a column, to "" for none, or to a list such as ["date", "hour"], which is '
    "taken as it stands. Add time_format if numbers stand for dates.",
}


class RunCounts(NamedTuple):
    """The numbers of distinct rows in some columns, over all the tables of a run that have them."""

    distinct: int
    """In all the tables together."""
    summed: int
    """In each table, added up."""
    continuing: frozenset[str] = frozenset()
    """The origins of the tables that repeat no row, and have at least half of theirs in tables that do."""


class Candidates:
    """The columns of one table or array store that the model does not read.

    For a column's name, `cells` returns its values, `kind` its `TimeKind`, and `codes` an integer for each
    row that is equal where the values are. All three are cached.
    """

    def __init__(
        self,
        names: ColumnNames,
        free: list[str],
        cells: Callable[[str], Cells],
        numeric: Collection[str] = (),
    ) -> None:
        """Take the columns `free` as the candidates for the ids and the time. `cells` loads one by name.

        Those in `numeric` are plain numbers, so `kind` need not load them.
        """
        self.names, self.free, self.notes, self.data = names, free, names.notes, names.request.data
        self.cells = cells = cache(cells)
        self.kind = cache(lambda name: TimeKind.OTHER if name in numeric else infer_time_kind(cells(name)))
        self.codes = cache(lambda name: _factorize(cells(name)))
        self.id_name: str | None = None
        """A table's column of ids, once it is found."""
        self.usual_times = self.find_known(TIME_NAMES, [self.data.trajectory])
        """The candidates with a usual name for a time, the likeliest first."""
        self.conventions = names.request.conventions
        self.shown: list[str] = []
        """The conventions that these rows have shown, which the run's other tables may need."""
        self.count_across: Callable[[tuple[str, ...]], RunCounts] = lambda _: RunCounts(1, 1)
        """Counts some columns over the run's tables. By default no value recurs in another."""

    def record(self, sentence: str) -> None:
        """Note a convention that these rows show."""
        self.notes.add(sentence)
        self.shown.append(sentence)

    def first_rows(self) -> "Candidates":
        """Return the same candidates on the first `SAMPLE_ROWS` rows. Their notes are discarded."""
        names = ColumnNames(self.names.names, self.names.origin, self.names.request, Notes())
        return Candidates(names, self.free, lambda name: self.head(name, SAMPLE_ROWS))

    def find_known(self, known: Sequence[str], exclude: Sequence[str | None]) -> list[str]:
        """Return the candidates whose base names are in `known`, in its order, but for those in `exclude`."""
        return [name for name in self.names.find_known(known, exclude) if name in self.free]

    def find_requested(self, model_name: str) -> list[str]:
        """Return the file's name for one of the model's columns, in a list that is empty if it has none."""
        return list(filter(None, map(self.names.match, self.names.request.spellings(model_name))))[:1]

    def of_kind(self, *kinds: TimeKind) -> list[str]:
        """Return the candidates that hold any of these kinds of time."""
        return [name for name in self.free if self.kind(name) in kinds]

    def head(self, name: str, rows: int) -> Cells:
        """Return the first `rows` cells of a column."""
        cells = self.cells(name)
        return cells.with_values(cells.values[:rows])

    def size(self, name: str) -> int:
        """Return the number of rows in a column."""
        return len(self.cells(name).values)

    def may_be_time(self, name: str) -> bool:
        """Return whether a column looks like dates or clock times, even as numbers such as 20240131."""
        return infer_time_kind(self.cells(name)) is not TimeKind.OTHER

    def count_values(self, name: str) -> tuple[int, int]:
        """Return the number of distinct values in a column, and how many of those occur only once."""
        counts = np.bincount(self.codes(name))
        return len(counts), int((counts == 1).sum())

    def count_distinct(self, names: Sequence[str], *groups: Integers) -> int:
        """Return the number of distinct rows in these columns. Arrays of `groups` count as more columns."""
        columns = dict(enumerate([*groups, *map(self.codes, names)]))
        return int((~pd.DataFrame(columns).duplicated()).sum())

    def varies(self, name: str, groups: Integers) -> bool:
        """Return whether a column has several values within any group. `groups` gives each row's group."""
        # The first rows usually show it, which saves factorizing a long column.
        return _varies(_factorize(self.head(name, 1000)), groups[:1000]) or _varies(self.codes(name), groups)

    def error(self, key: str, problem: str) -> DataError:
        """Return the error for an ambiguous role, with advice on `[data]`'s `key`: "trajectory" or "time"."""
        return DataError(f"{self.names.origin}: {problem}. {_ADVICE[key]}")


def join_or(names: Sequence[str]) -> str:
    """Return up to five names for a message, as `'a' or 'b'`."""
    return " or ".join(map(repr, names[:5]))


def _factorize(cells: Cells) -> Integers:
    """Number a column's distinct values in order of appearance, and return each row's number."""
    return factorize_text(cells)[0] if cells.is_text else pd.factorize(cells.values, use_na_sentinel=False)[0]


def _varies(codes: Integers, groups: Integers) -> bool:
    """Return whether any two rows of one group have different codes."""
    one_per_group = np.zeros(groups.max(initial=0) + 1, np.int64)
    one_per_group[groups] = codes
    return bool((one_per_group[groups] != codes).any())
