"""The columns that the model does not read, and what their rows show."""

from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np
import pandas as pd

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.cells.time_kinds import TimeKind, infer_time_kind
from gmmf.read.names import TIME_NAMES, ColumnNames

_CURES = {
    "trajectory": 'Name the column of ids as [data] trajectory, or set that to "" if there is none.',
    "time": 'Set [data] time to a column, to "" for none, or to a list such as ["date", "hour"], which is '
    "taken as it stands. Add time_format if numbers stand for dates.",
}


class Candidates:
    def __init__(
        self,
        names: ColumnNames,
        free: list[str],
        cells: Callable[[str], Cells],
        numeric: Collection[str] = (),
    ) -> None:
        """`free` have a value on each row. Those known to be `numeric` are not fetched to look for dates."""
        self.names, self.free, self.notes, self.data = names, free, names.notes, names.request.data
        self.cells = cells = cache(cells)
        self.kind = cache(lambda name: TimeKind.OTHER if name in numeric else infer_time_kind(cells(name)))
        self.codes = cache(lambda name: _codes(cells(name)))
        self.id_name: str | None = None
        """A table's column of ids, once it is found."""
        self.usual_times = self.named(TIME_NAMES, [self.data.trajectory])

    def named(self, known: Sequence[str], taken: Sequence[str | None]) -> list[str]:
        return [name for name in self.names.find_known(known, taken) if name in self.free]

    def of(self, *kinds: TimeKind) -> list[str]:
        return [name for name in self.free if self.kind(name) in kinds]

    def head(self, name: str, rows: int) -> Cells:
        cells = self.cells(name)
        return cells.with_values(cells.values[:rows])

    def size(self, name: str) -> int:
        return len(self.cells(name).values)

    def is_timely(self, name: str) -> bool:
        """Whether a column, even a numeric one, may say something of time."""
        return infer_time_kind(self.cells(name)) is not TimeKind.OTHER

    def tally(self, name: str) -> tuple[int, int]:
        """How many distinct values a column has, and how many of them are on one row only."""
        lengths = np.bincount(self.codes(name))
        return len(lengths), int((lengths == 1).sum())

    def varies(self, name: str, groups: Integers) -> bool:
        """Whether a column varies within any group of rows."""
        # The first rows of a long table mostly show it.
        head = _codes(self.head(name, 1000))
        return _varies(head, groups[:1000]) or _varies(self.codes(name), groups)

    def distinct(self, names: Sequence[str], *groups: Integers) -> int:
        """How many rows differ in these columns."""
        columns = dict(enumerate([*groups, *map(self.codes, names)]))
        return int((~pd.DataFrame(columns).duplicated()).sum())

    def stop(self, key: str, problem: str) -> DataError:
        return DataError(f"{self.names.origin}: {problem}. {_CURES[key]}")


def either(names: Sequence[str]) -> str:
    return " or ".join(map(repr, names[:5]))


def _codes(cells: Cells) -> Integers:
    return factorize_text(cells)[0] if cells.is_text else pd.factorize(cells.values, use_na_sentinel=False)[0]


def _varies(codes: Integers, groups: Integers) -> bool:
    some = np.zeros(groups.max(initial=0) + 1, np.int64)
    some[groups] = codes
    return bool((some[groups] != codes).any())
