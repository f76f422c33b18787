"""The statistics by which `read.roles` finds ids and times, computed by passes over stored batches."""

import uuid
from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from gmmf.array_types import Integers
from gmmf.read import spill
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.time_kinds import TimeKind, infer_time_kind, refine_time_kind
from gmmf.read.roles.candidates import Candidates
from gmmf.read.staging import Staging
from gmmf.read.stream.batches import BATCHES_PER_TASK, StoredBatch
from gmmf.read.table.columns import hash_column

HASHES_IN_MEMORY = 1 << 19
"""About this many hashes are counted at once."""


class StoredCandidates(Candidates):
    """The candidates of a table that is stored in several batches.

    Asking for a whole column raises `NeedsWholeTable`. An argument `groups` covers only the first rows, so
    the rows are grouped by the id column instead.
    """

    def __init__(self, sample: Candidates, batches: Sequence[StoredBatch], staging: Staging) -> None:
        """Take the candidates of `sample`, the table's first rows, and answer for all its `batches`."""
        super().__init__(sample.names, sample.free, _refuse_whole_column)
        self.sample, self.batches, self.staging = sample, batches, staging
        self.kind = cache(self._infer_kind)
        self._counts = cache(lambda names: count_rows([batches], names, staging)[0])

    def head(self, name: str, rows: int) -> Cells:
        """Return the first `rows` cells of a column, from the sample."""
        return self.sample.head(name, rows)

    def size(self, name: str) -> int:
        """Return the number of rows in all the batches."""
        return sum(batch.size for batch in self.batches)

    def may_be_time(self, name: str) -> bool:
        """Return whether a column's values look like dates or clock times."""
        return self.kind(name) is not TimeKind.OTHER

    def count_values(self, name: str) -> tuple[int, int]:
        """Return the number of distinct values in a column, and how many of those occur only once."""
        return self._counts(frozenset([name]))

    def count_distinct(self, names: Sequence[str], *groups: Integers) -> int:
        """Return the number of distinct rows in these columns, and in the id column if `groups` is given."""
        columns = frozenset([*names, self.id_name] if groups and self.id_name else names)
        return self._counts(columns)[0] if columns else len(groups)

    def varies(self, name: str, groups: Integers) -> bool:
        """Return whether a column varies within any trajectory. The sample often saves a pass."""
        if self.sample.varies(name, groups):
            return True
        return self.count_distinct([name], groups) > self.count_distinct([], groups)

    def _infer_kind(self, name: str) -> TimeKind:
        """Infer a column's kind from the sample, and check every batch if a later row could change it."""
        cells = self.sample.cells(name)
        kind = infer_time_kind(cells)
        if kind not in (TimeKind.DATE, TimeKind.MAYBE_DATE) and (cells.is_text or kind is not TimeKind.CLOCK):
            return kind
        kinds = self.staging.map(partial(_refine_kind, kind, name), self.batches, 4 * BATCHES_PER_TASK)
        return next((other for other in kinds if other is not kind), kind)


def _refuse_whole_column(name: str) -> Cells:
    """Raise `NeedsWholeTable` in place of loading a column, so that the tables are read in memory instead."""
    raise NeedsWholeTable(f"column {name!r} is needed whole")


def _refine_kind(kind: TimeKind, name: str, batch: StoredBatch) -> TimeKind:
    """Worker task: correct the kind that was guessed for a column, given its cells in one batch."""
    return refine_time_kind(kind, batch.load().cells(name))


def count_rows(
    groups: Sequence[Sequence[StoredBatch]], names: frozenset[str], staging: Staging
) -> list[tuple[int, int]]:
    """Return for each group of batches its number of distinct rows, and how many of those occur only once.

    Rows are compared by a 64-bit hash of the columns `names`.
    """
    suffix = uuid.uuid4().hex
    batches = list(dict.fromkeys(batch for group in groups for batch in group))
    staging.map(partial(_write_hashes, names, suffix), batches, 2 * BATCHES_PER_TASK)
    files = [[batch.sidecar(suffix) for batch in group] for group in groups]
    counts = staging.map(_count_hashes, files, 16 * BATCHES_PER_TASK)
    for batch in batches:
        batch.sidecar(suffix).unlink()
    return counts


def _write_hashes(names: frozenset[str], suffix: str, batch: StoredBatch) -> None:
    """Worker task: write the sorted hashes of a batch's rows. Two copies of each suffice to show a repeat."""
    table, hashes = batch.load(), np.zeros(batch.size, np.uint64)
    for cells in map(table.cells, names):
        values = cells.values
        if not cells.is_text and values.dtype.kind == "f":
            values = np.where(
                np.isnan(values), np.nan, values + 0.0
            )  # -0.0 and all NaNs get one bit pattern.
        hashes += hash_column(cells.name, values)
    distinct, counts = np.unique(hashes, return_counts=True)
    with spill.open_atomic(batch.sidecar(suffix)) as file:
        file.write(np.repeat(distinct, np.minimum(counts, 2)).data)


def _count_hashes(files: Sequence[Path]) -> tuple[int, int]:
    """Worker task: count the distinct hashes in some sorted files, and those that occur only once.

    The range of hashes is divided into equal intervals, so that each interval's fit in memory.
    """
    intervals = 1 + sum(file.stat().st_size for file in files) // (8 * HASHES_IN_MEMORY)
    distinct = singletons = 0
    for low, high in pairwise(2**64 * i // intervals for i in range(intervals + 1)):
        hashes = np.concatenate([_read_hashes(file, low, high - 1) for file in files])
        _, counts = np.unique(hashes, return_counts=True)
        distinct, singletons = distinct + len(counts), singletons + int((counts == 1).sum())
    return distinct, singletons


def _read_hashes(file: Path, low: int, high: int) -> Integers:
    """Return the hashes from `low` to `high`, inclusive, in a sorted file."""
    hashes = np.memmap(file, np.uint64, "r")
    return np.array(
        hashes[hashes.searchsorted(np.uint64(low)) : hashes.searchsorted(np.uint64(high), "right")]
    )
