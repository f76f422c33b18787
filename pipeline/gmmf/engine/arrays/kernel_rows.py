"""Rows as the arrays that the kernels take."""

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
    """`start_checkpoint` has the checkpoint that each trajectory's rows follow."""
    offsets, before = np.array(rows.offsets, np.int64), start_checkpoint or {}
    gap = sensor_gap = time_gaps(rows.time, offsets, model, before.get("time"))
    if added is not None:
        real = np.flatnonzero(~added)
        sensor_gap = np.full(len(gap), np.nan)
        sensor_gap[real] = time_gaps(
            rows.time[real], np.searchsorted(real, offsets), model, before.get("data_time")
        )
    if rows.time.dtype.kind == "M":
        origins = fill_missing(before.get("first_time"), first_per_track(rows.time, offsets))
        t = elapsed_time(np.repeat(origins, rows.lengths), rows.time, model)
    else:
        t = np.require(rows.time, np.float64, ["C", "W", "A"])
    observed, inputs = _table(rows, model.observations), _table(rows, model.inputs)
    return Tracks(
        offsets[:-1].copy(),
        offsets[1:],
        fill_missing(before.get("firsts"), first_valid_values(rows, model)),
        model.track_parameter_values(rows.ids),
        t,
        gap,
        sensor_gap,
        observed,
        inputs,
        np.empty((0, 0)),
    )


def elapsed_time(earlier: np.ndarray, later: np.ndarray, model: Model) -> Floats:
    """In the model's unit. Dates are subtracted as integers, so a late, short gap keeps its digits."""
    if later.dtype.kind != "M":
        return later - earlier
    unit = model.spec.data.time_unit
    if "time_unit" not in model.spec.data.model_fields_set and any(
        block.period for block in model.spec.block
    ):
        raise ModelError(
            'data.time_unit: with dates, a season\'s period needs its unit. Give one, such as "month".'
        )
    if unit in MONTHS:
        return months_between(earlier, later) / MONTHS[unit]
    return (later - earlier) / np.timedelta64(SECONDS[unit], "s")


def first_valid_row(column: Floats, offsets: Integers) -> Integers:
    """Each trajectory's first row with a value; past its end if there is none."""
    present = np.append(np.flatnonzero(~np.isnan(column)), len(column))
    return present[np.searchsorted(present, offsets[:-1])]


def fill_missing(known: np.ndarray | None, otherwise: np.ndarray) -> np.ndarray:
    return otherwise if known is None else np.where(np.isnan(known), otherwise, known)


def first_per_track(values: np.ndarray, offsets: Integers) -> np.ndarray:
    """Each trajectory's first value, missing if it has no rows."""
    found, some = np.full(len(offsets) - 1, missing_value(values.dtype)), offsets[:-1] < offsets[1:]
    found[some] = values[offsets[:-1][some]]
    return found


def time_gaps(time: np.ndarray, offsets: Integers, model: Model, before: np.ndarray | None = None) -> Floats:
    """A trajectory's first gap is from its time `before`, if it has one, and else 0."""
    gap, some = np.empty(len(time)), offsets[:-1] < offsets[1:]
    starts = offsets[:-1][some]
    if time.dtype.kind == "M":
        gap[1:] = elapsed_time(time[:-1], time[1:], model)
    else:
        np.subtract(time[1:], time[:-1], out=gap[1:])
    gap[starts] = (
        0 if before is None else elapsed_time(fill_missing(before[some], time[starts]), time[starts], model)
    )
    return gap


def _table(rows: Rows, names: tuple[str, ...]) -> Floats:
    table = np.empty((len(rows.time), len(names)))
    for i, name in enumerate(names):
        table[:, i] = rows.columns[name]
    return table


def first_valid_values(rows: Rows, model: Model) -> Floats:
    firsts = np.full((len(rows.ids), len(model.columns)), np.nan)
    for name in model.first_values_used:
        row = first_valid_row(rows.columns[name], rows.offsets)
        found = row < rows.offsets[1:]
        firsts[found, model.columns.index(name)] = rows.columns[name][row[found]]
    return firsts
