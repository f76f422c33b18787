"""Where a trajectory's rows have changed, and so which of its stored results still hold."""

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.kernel_rows import elapsed_time, first_per_track, first_valid_row
from gmmf.model import Model
from gmmf.tracks import Rows, offsets_of, ragged


def first_change(old: Rows, new: Rows) -> tuple[Integers, np.ndarray]:
    """How many of each trajectory's first rows are alike, and the time at which they part, if they do."""
    alike = np.minimum(old.lengths, new.lengths)
    before, after = ragged.slice_steps(old, 0, alike), ragged.slice_steps(new, 0, alike)
    same = before.time == after.time
    for name, values in after.columns.items():
        agree = (before.columns[name] == values) | (np.isnan(before.columns[name]) & np.isnan(values))
        same &= agree.all(axis=1) if agree.ndim > 1 else agree
    np.minimum.at(
        alike, ragged.track_indices(after.offsets)[~same], ragged.step_indices(after.offsets)[~same]
    )
    parted = (ragged.slice_steps(rows, alike, alike + 1) for rows in (old, new))
    return alike, np.fmin(*(first_per_track(rows.time, rows.offsets) for rows in parted))


def rows_behind_prior(rows: Rows, model: Model) -> Integers:
    """How many of each trajectory's first rows its prior depends on, through first()."""
    needed = np.zeros(len(rows.ids), np.int64)
    for name in model.first_values_used:
        needed = np.maximum(needed, first_valid_row(rows.columns[name], rows.offsets) - rows.offsets[:-1] + 1)
    return needed


def up_to(rows: Rows, added: NDArray[np.bool_] | None, data_rows: Integers) -> Integers:
    """How many rows of each trajectory there are up to the last of its first `data_rows`."""
    if added is None:
        return data_rows
    last = np.append(0, np.flatnonzero(~added) + 1)[offsets_of(~added)[rows.offsets[:-1]] + data_rows]
    return np.where(data_rows > 0, last - rows.offsets[:-1], 0)


def beyond_lag(time: np.ndarray, changed: np.ndarray, model: Model) -> NDArray[np.bool_]:
    """Whether a row keeps its smoothed estimate, though its trajectory has `changed` from a later time."""
    lag = model.spec.output.smooth_lag
    return np.zeros(len(time), bool) if lag is None else elapsed_time(time, changed, model) > lag


def rows_beyond_lag(rows: Rows, changed: np.ndarray, model: Model) -> Integers:
    """All of a trajectory that has not changed."""
    changed = np.repeat(changed, rows.lengths)
    stay = np.isnan(changed)
    stay[~stay] = beyond_lag(rows.time[~stay], changed[~stay], model)
    return ragged.count_true(stay, rows.offsets)
