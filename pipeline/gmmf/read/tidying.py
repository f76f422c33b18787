"""Sorting rows by time, and dropping exact repeats."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.read.notes import Notes
from gmmf.tracks import Rows
from gmmf.tracks.ragged import Index, keep, neighbours, owners, take

Marks = Callable[[Index], NDArray[np.uint64]]
"""For the given rows, a hash of every cell that the model does not read."""


def tidy(rows: Rows, notes: Notes, marks: Marks | None) -> Rows:
    """Sort by time, stably, and drop exact repeats unless there are no `marks` to tell them by."""
    if not neighbours(rows, np.less_equal).any():
        return rows
    order = np.arange(len(rows.time))
    if neighbours(rows, np.less).any():
        order = np.lexsort((rows.time, owners(rows.offsets)))
        late = order > np.minimum.accumulate(order[::-1])[::-1]
        notes.count("Rows out of time order, now sorted", late.sum())
        rows = take(rows, order, rows.offsets)
    tied = neighbours(rows, np.equal)
    if marks is None or not tied.any():
        return rows
    suspects = np.flatnonzero(tied | np.roll(tied, -1))
    cells: list[NDArray[Any]] = [np.cumsum(~tied)[suspects], marks(order[suspects])]
    cells += [values[suspects] for values in rows.columns.values()]
    repeats = suspects[pd.DataFrame(dict(enumerate(cells))).duplicated().to_numpy()]
    notes.count("Exact repeats dropped", len(repeats))
    wanted = np.ones(len(tied), bool)
    wanted[repeats] = False
    return keep(rows, wanted)


def hashed(columns: dict[str, NDArray[Any]], size: int) -> NDArray[np.uint64]:
    """One number for each row, whatever the order of the columns."""
    total = np.zeros(size, np.uint64)
    for name, values in columns.items():
        cells = np.array([str(value) for value in values], object) if values.dtype.kind in "OSUV" else values
        salt = pd.util.hash_array(np.array([name], object))
        total += pd.util.hash_array(pd.util.hash_array(cells) ^ salt)
    return total
