"""Sorting rows by time, and dropping exact repeats."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.notes import Notes
from gmmf.tracks import Rows
from gmmf.tracks.ragged import compare_to_previous, compress, take, track_indices

LATE_NOTE = "Rows out of time order, now sorted"
REPEATS_NOTE = "Exact repeats dropped"
Marks = Callable[[Integers], NDArray[np.uint64]]
"""For the given rows, a hash of every cell that the model does not read."""


def sort_and_deduplicate(rows: Rows, notes: Notes, marks: Marks | None) -> Rows:
    """Sort by time, stably, and drop exact repeats unless there are no `marks` to tell them by."""
    if not compare_to_previous(rows, np.less_equal).any():
        return rows
    rows, order, late = sort_by_time(rows)
    kept = rows if marks is None else drop_repeats(rows, lambda index: marks(order[index]))
    notes.count(LATE_NOTE, late.sum())
    notes.count(REPEATS_NOTE, len(rows.time) - len(kept.time))
    return kept


def sort_by_time(rows: Rows) -> tuple[Rows, Integers, NDArray[np.bool_]]:
    """The sorted rows, where each came from, and whether it came after a row that now follows it."""
    if not compare_to_previous(rows, np.less).any():
        return rows, np.arange(len(rows.time)), np.zeros(len(rows.time), bool)
    order = np.lexsort((rows.time, track_indices(rows.offsets)))
    return take(rows, order, rows.offsets), order, order > np.minimum.accumulate(order[::-1])[::-1]


def drop_repeats(rows: Rows, marks: Marks) -> Rows:
    """Of rows that are sorted."""
    tied = compare_to_previous(rows, np.equal)
    if not tied.any():
        return rows
    suspects = np.flatnonzero(tied | np.roll(tied, -1))
    cells: list[NDArray[Any]] = [np.cumsum(~tied)[suspects], marks(suspects)]
    cells += [values[suspects] for values in rows.columns.values()]
    repeats = suspects[pd.DataFrame(dict(enumerate(cells))).duplicated().to_numpy()]
    wanted = np.ones(len(tied), bool)
    wanted[repeats] = False
    return compress(rows, wanted)


def hash_columns(columns: dict[str, NDArray[Any]], size: int) -> NDArray[np.uint64]:
    """One number for each row, whatever the order of the columns."""
    total = np.zeros(size, np.uint64)
    for name, values in columns.items():
        cells = np.array([str(value) for value in values], object) if values.dtype.kind in "OSUV" else values
        total += salted_hash(name, cells)
    return total


def salted_hash(name: str, cells: NDArray[Any]) -> NDArray[np.uint64]:
    """A hash of each number or text, which differs from column to column."""
    salt = pd.util.hash_array(np.array([name], object), categorize=False)
    return pd.util.hash_array(pd.util.hash_array(cells, categorize=False) ^ salt)
