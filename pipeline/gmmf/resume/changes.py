"""Finding where a track's rows have changed, and so which of its stored results are still valid."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.kernel_rows import elapsed_time, first_per_track, first_valid_row, first_value_series
from gmmf.model import Model
from gmmf.model.schema import MONTHS
from gmmf.tracks import Rows, offsets_of, ragged


def find_first_change(old: Rows, new: Rows) -> tuple[Integers, np.ndarray]:
    """Return how many leading rows of each track are equal in `old` and `new`, and the time of the change.

    That time is the earlier of the two versions' next rows, or missing if the track is unchanged. `new` has
    the tracks of `old` in the same order, and may have more after them.
    """
    old = replace(old, offsets=np.pad(old.offsets, (0, len(new.ids) - len(old.ids)), "edge"))
    unchanged = np.minimum(old.lengths, new.lengths)
    before, after = ragged.slice_steps(old, 0, unchanged), ragged.slice_steps(new, 0, unchanged)
    same = before.time == after.time
    for name, values in after.columns.items():
        same &= (before.columns[name] == values) | (np.isnan(before.columns[name]) & np.isnan(values))
    tracks, steps = ragged.track_indices(after.offsets), ragged.step_indices(after.offsets)
    np.minimum.at(unchanged, tracks[~same], steps[~same])
    next_rows = (ragged.slice_steps(rows, unchanged, unchanged + 1) for rows in (old, new))
    return unchanged, np.fmin(*(first_per_track(rows.time, rows.offsets) for rows in next_rows))


def count_rows_in_prior(rows: Rows, model: Model) -> Integers:
    """Return how many leading rows of each track the prior depends on, through its first values."""
    counts = np.zeros(len(rows.ids), np.int64)
    for series in first_value_series(rows, model, {}).values():
        counts = np.maximum(counts, first_valid_row(series, rows.offsets) - rows.offsets[:-1] + 1)
    return counts


def count_with_added_rows(rows: Rows, added: NDArray[np.bool_] | None, data_rows: Integers) -> Integers:
    """Return how many of each track's `rows` it takes to include its first `data_rows` rows of data.

    `added` marks the rows that were added for a grid or a forecast, or is None if there are none.
    """
    if added is None:
        return data_rows
    stops = np.append(0, np.flatnonzero(~added) + 1)[offsets_of(~added)[rows.offsets[:-1]] + data_rows]
    return np.where(data_rows > 0, stops - rows.offsets[:-1], 0)


def is_beyond_lag(time: np.ndarray, change_time: np.ndarray, model: Model) -> NDArray[np.bool_]:
    """Return whether each `time` is more than `smooth_lag` before its `change_time`. With no lag, none is."""
    lag = model.spec.output.smooth_lag
    return np.zeros(len(time), bool) if lag is None else elapsed_time(time, change_time, model) > lag


def count_rows_beyond_lag(rows: Rows, change_time: np.ndarray, model: Model) -> Integers:
    """Return how many rows of each track keep their smoothed estimates, given the time of its first change.

    A track whose `change_time` is missing has not changed, and keeps them all.
    """
    change_time = np.repeat(change_time, rows.lengths)
    kept = np.isnan(change_time)
    kept[~kept] = is_beyond_lag(rows.time[~kept], change_time[~kept], model)
    return ragged.count_true(kept, rows.offsets)


def uses_calendar(rows: Rows, model: Model) -> bool:
    """Return whether the rows have dates, and the model's unit of time is a number of calendar months."""
    return rows.time.dtype.kind == "M" and model.spec.data.time_unit in MONTHS


def grid_may_move(rows: Rows, model: Model) -> bool:
    """Return whether new data can move the earlier rows that `[output] every` adds, as by the calendar."""
    return uses_calendar(rows, model) and bool(model.spec.output.every)
