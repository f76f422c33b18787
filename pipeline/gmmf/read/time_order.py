"""Sorting each trajectory's rows by time, and dropping exact repeats."""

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
RowHasher = Callable[[Integers], NDArray[np.uint64]]
"""Given the indices of some rows, returns for each a hash of the cells that the model does not read."""


def sort_and_deduplicate(rows: Rows, notes: Notes, hash_unused: RowHasher | None) -> Rows:
    """Sort each track stably by time, drop exact repeats, and count both in `notes`.

    If `hash_unused` is None, repeats are kept.
    """
    if not compare_to_previous(rows, np.less_equal).any():
        return rows
    rows, order, is_late = sort_by_time(rows)
    kept = rows if hash_unused is None else drop_repeats(rows, lambda index: hash_unused(order[index]))
    notes.count(LATE_NOTE, is_late.sum())
    notes.count(REPEATS_NOTE, len(rows.time) - len(kept.time))
    return kept


def sort_by_time(rows: Rows) -> tuple[Rows, Integers, NDArray[np.bool_]]:
    """Sort each track stably by time. Return the rows, each one's index before sorting, and which were late.

    All three are in sorted order. A row is late if it came after one that now follows it: of the times 1, 3,
    2, only the 2 is.
    """
    if not compare_to_previous(rows, np.less).any():
        return rows, np.arange(len(rows.time)), np.zeros(len(rows.time), bool)
    order = np.lexsort((rows.time, track_indices(rows.offsets)))
    return take(rows, order, rows.offsets), order, order > np.minimum.accumulate(order[::-1])[::-1]


def drop_repeats(rows: Rows, hash_unused: RowHasher) -> Rows:
    """Drop each of the sorted `rows` that equals an earlier one of its track in time and in every cell.

    Unused cells count too: two sensors may report the same value at one time, and differ only in a label.
    """
    is_tied = compare_to_previous(rows, np.equal)
    if not is_tied.any():
        return rows
    in_ties = np.flatnonzero(is_tied | np.roll(is_tied, -1))
    keys: list[NDArray[Any]] = [np.cumsum(~is_tied)[in_ties], hash_unused(in_ties)]
    keys += [values[in_ties] for values in rows.columns.values()]
    keep = np.ones(len(is_tied), bool)
    keep[in_ties] = ~pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()
    return compress(rows, keep)


def hash_values(name: str, values: NDArray[Any]) -> NDArray[np.uint64]:
    """Return `salted_hash` of a column of any dtype. Objects, strings and records count as text."""
    if values.dtype.kind in "OSUV":
        values = np.array([str(value) for value in values], object)
    return salted_hash(name, values)


def salted_hash(name: str, values: NDArray[Any]) -> NDArray[np.uint64]:
    """Return a hash of each number or text, salted with the column's name.

    So the sum over a row's columns depends on which holds which value, but not on their order.
    """
    salt = pd.util.hash_array(np.array([name], object), categorize=False)
    return pd.util.hash_array(pd.util.hash_array(values, categorize=False) ^ salt)
