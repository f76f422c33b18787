"""Rows of data as the kernels take them: times in the model's unit, and the columns side by side."""

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.calendar import months_between
from gmmf.errors import ModelError
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.model.schema import MONTHS, SECONDS
from gmmf.tracks import Rows
from gmmf.tracks.padding import missing_value
from gmmf.tracks.records import Records


def build_tracks(
    rows: Rows, model: Model, added: np.ndarray | None = None, start_checkpoint: Records | None = None
) -> Tracks:
    """Convert rows to the `Tracks` that a kernel takes. With dates, t counts from each track's first row.

    `added` marks the rows that `[output]` added. `start_checkpoint` has the checkpoint that each track's rows
    follow, if they are not its first.
    """
    offsets, start = np.array(rows.offsets, np.int64), start_checkpoint or {}
    gap = sensor_gap = time_gaps(rows.time, offsets, model, start.get("time"))
    if added is not None:
        data_rows, sensor_gap = np.flatnonzero(~added), np.full(len(gap), np.nan)
        data_offsets = np.searchsorted(data_rows, offsets)
        sensor_gap[data_rows] = time_gaps(rows.time[data_rows], data_offsets, model, start.get("data_time"))
    if rows.time.dtype.kind == "M":
        origins = fill_missing(start.get("first_time"), first_per_track(rows.time, offsets))
        t = elapsed_time(np.repeat(origins, rows.lengths), rows.time, model)
    else:
        t = np.require(rows.time, np.float64, ["C", "W", "A"])
    return Tracks(
        start=offsets[:-1].copy(),
        stop=offsets[1:],
        first_values=find_first_values(rows, model, start),
        parameters=model.track_parameter_values(rows.ids),
        t=t,
        gap=gap,
        sensor_gap=sensor_gap,
        observed=_stack_columns(rows, model.observations),
        inputs=_stack_columns(rows, model.inputs),
        uniform=np.empty((0, 0)),
    )


def elapsed_time(earlier: np.ndarray, later: np.ndarray, model: Model) -> Floats:
    """Return `later - earlier` in the model's unit of time.

    Dates are subtracted as integers, so that a short gap late in a track keeps its digits.
    """
    if later.dtype.kind != "M":
        return later - earlier
    data = model.spec.data
    if "time_unit" not in data.model_fields_set and any(block.period for block in model.spec.block):
        raise ModelError(
            'data.time_unit: with dates, a season\'s period needs its unit. Give one, such as "month".'
        )
    if data.time_unit in MONTHS:
        return months_between(earlier, later, data.time_zone) / MONTHS[data.time_unit]
    return (later - earlier) / np.timedelta64(SECONDS[data.time_unit], "s")


def time_gaps(time: np.ndarray, offsets: Integers, model: Model, before: np.ndarray | None = None) -> Floats:
    """Return each row's time since the row before it, in the model's unit.

    A track's first gap is from its time in `before`, or is 0 if it has none there.
    """
    gap, has_rows = np.empty(len(time)), offsets[:-1] < offsets[1:]
    starts = offsets[:-1][has_rows]
    gap[1:] = elapsed_time(time[:-1], time[1:], model)
    gap[starts] = 0
    if before is not None:
        gap[starts] = elapsed_time(fill_missing(before[has_rows], time[starts]), time[starts], model)
    return gap


def first_valid_row(column: Floats, offsets: Integers) -> Integers:
    """Return each track's first row where `column` is not NaN, or some row past its end if there is none."""
    valid = np.append(np.flatnonzero(~np.isnan(column)), len(column))
    return valid[np.searchsorted(valid, offsets[:-1])]


def find_first_values(rows: Rows, model: Model, start: Records) -> Floats:
    """Return the values that the prior takes from each track's data, as (track, first value).

    `start` has the checkpoints that the rows follow, or is empty. Unused values are NaN.
    """
    values = np.full((len(rows.ids), model.arguments.first_values_size), np.nan)
    for k, series in first_value_series(rows, model, start).items():
        values[:, k] = _first_valid_value(series, rows.offsets)
    return fill_missing(start.get("firsts"), values)


def first_value_series(rows: Rows, model: Model, start: Records) -> dict[int, Floats]:
    """Return, for each first value that the prior uses, a series whose first valid entry in a track it is.

    The keys are positions among the first values, whose order `ArgumentLayout` gives.
    """
    columns, series = model.columns, {}
    for k in model.first_values_used:
        if k < len(columns):
            series[k] = rows.columns[columns[k]]
            continue
        if k < 2 * len(columns):
            column = rows.columns[columns[k - len(columns)]]
            earlier = start["firsts"][:, k - len(columns)] if start else None
            change = column - np.repeat(
                fill_missing(earlier, _first_valid_value(column, rows.offsets)), rows.lengths
            )
        else:
            origins = fill_missing(start.get("first_time"), first_per_track(rows.time, rows.offsets))
            change = elapsed_time(np.repeat(origins, rows.lengths), rows.time, model)
            # Added rows must not count. They have no observation, except in a column that is an input too.
            names = [name for name in model.observations if name not in model.inputs] or model.observations
            change = np.where(np.isnan([rows.columns[name] for name in names]).all(axis=0), 0, change)
        series[k] = np.where(change == 0, np.nan, change)
    return series


def _first_valid_value(column: Floats, offsets: Integers) -> Floats:
    """Return each track's first value in `column` that is not NaN, or NaN if it has none."""
    row = first_valid_row(column, offsets)
    return np.where(row < offsets[1:], np.append(column, np.nan)[row], np.nan)


def first_per_track(values: np.ndarray, offsets: Integers) -> np.ndarray:
    """Return the value on each track's first row, or a missing value for a track with no rows."""
    first, has_rows = np.full(len(offsets) - 1, missing_value(values.dtype)), offsets[:-1] < offsets[1:]
    first[has_rows] = values[offsets[:-1][has_rows]]
    return first


def fill_missing(values: np.ndarray | None, fallback: np.ndarray) -> np.ndarray:
    """Return `values` with `fallback` in place of each NaN or NaT, or `fallback` itself for None."""
    return fallback if values is None else np.where(np.isnan(values), fallback, values)


def _stack_columns(rows: Rows, names: tuple[str, ...]) -> Floats:
    """Copy the named columns into a new array of (row, column). There may be no names."""
    stacked = np.empty((len(rows.time), len(names)))
    for i, name in enumerate(names):
        stacked[:, i] = rows.columns[name]
    return stacked
