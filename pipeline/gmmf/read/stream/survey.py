"""Answering the questions that find the ids and the times, by passes over a table's pieces."""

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
from gmmf.read.stream.pieces import PIECES_A_TASK, Piece
from gmmf.read.table.columns import hash_column

HASHES = 1 << 19
"""About so many are counted at once."""


class Surveyed(Candidates):
    """The only groups of rows that it knows are those of the ids. It gives no column whole."""

    def __init__(self, first: Candidates, pieces: Sequence[Piece], staging: Staging) -> None:
        """`first` has the table's first rows."""
        super().__init__(first.names, first.free, _whole_column)
        self.first, self.pieces, self.staging = first, pieces, staging
        self.kind = cache(self._kind)
        self._tally = cache(self._count)

    def head(self, name: str, rows: int) -> Cells:
        return self.first.head(name, rows)

    def size(self, name: str) -> int:
        return sum(piece.size for piece in self.pieces)

    def is_timely(self, name: str) -> bool:
        return self.kind(name) is not TimeKind.OTHER

    def tally(self, name: str) -> tuple[int, int]:
        return self._tally(frozenset([name]))

    def varies(self, name: str, groups: Integers) -> bool:
        return self.first.varies(name, groups) or self.distinct([name], groups) > self.distinct([], groups)

    def distinct(self, names: Sequence[str], *groups: Integers) -> int:
        columns = frozenset([*names, self.id_name] if groups and self.id_name else names)
        return self._tally(columns)[0] if columns else len(groups)

    def _kind(self, name: str) -> TimeKind:
        cells = self.first.cells(name)
        kind = infer_time_kind(cells)
        if kind not in (TimeKind.DATE, TimeKind.MAYBE_DATE) and (cells.is_text or kind is not TimeKind.CLOCK):
            return kind
        kinds = self.staging.map(partial(_revised, kind, name), self.pieces, 4 * PIECES_A_TASK)
        return next((other for other in kinds if other is not kind), kind)

    def _count(self, names: frozenset[str]) -> tuple[int, int]:
        return tallies([self.pieces], names, self.staging)[0]


def _whole_column(name: str) -> Cells:
    raise NeedsWholeTable(f"column {name!r} is needed whole")


def _revised(kind: TimeKind, name: str, piece: Piece) -> TimeKind:
    return refine_time_kind(kind, piece.table().cells(name))


def tallies(
    groups: Sequence[Sequence[Piece]], names: frozenset[str], staging: Staging
) -> list[tuple[int, int]]:
    """For each group of pieces, how many rows differ in these columns, and how many are like no other."""
    kind = uuid.uuid4().hex
    pieces = list(dict.fromkeys(piece for group in groups for piece in group))
    staging.map(partial(_hash, names, kind), pieces, 2 * PIECES_A_TASK)
    files = [[piece.file(kind) for piece in group] for group in groups]
    found = staging.map(_count, files, 16 * PIECES_A_TASK)
    for piece in pieces:
        piece.file(kind).unlink()
    return found


def _hash(names: frozenset[str], kind: str, piece: Piece) -> None:
    """Write the hashes of the rows in order, each at most twice."""
    table, hashes = piece.table(), np.zeros(piece.size, np.uint64)
    for cells in map(table.cells, names):
        values = cells.values
        if not cells.is_text and values.dtype.kind == "f":
            values = np.where(np.isnan(values), np.nan, values + 0.0)  # One zero, and one NaN.
        hashes += hash_column(cells.name, values)
    distinct, counts = np.unique(hashes, return_counts=True)
    with spill.writing(piece.file(kind)) as file:
        file.write(np.repeat(distinct, np.minimum(counts, 2)).data)


def _count(files: Sequence[Path]) -> tuple[int, int]:
    ranges = 1 + sum(file.stat().st_size for file in files) // (8 * HASHES)
    distinct = lone = 0
    for low, high in pairwise(2**64 * i // ranges for i in range(ranges + 1)):
        hashes = np.concatenate([_between(file, low, high - 1) for file in files])
        counts = np.unique(hashes, return_counts=True)[1]
        distinct, lone = distinct + len(counts), lone + int((counts == 1).sum())
    return distinct, lone


def _between(file: Path, least: int, most: int) -> Integers:
    hashes = np.memmap(file, np.uint64, "r")
    return np.array(
        hashes[hashes.searchsorted(np.uint64(least)) : hashes.searchsorted(np.uint64(most), "right")]
    )
