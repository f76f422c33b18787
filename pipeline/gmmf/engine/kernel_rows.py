"""Rows as the arrays that the kernels take."""

import numpy as np

from gmmf.engine.calendar import months_between
from gmmf.errors import ModelError
from gmmf.kernels.structures import Floats, Integers, Tracks
from gmmf.model import Model
from gmmf.model.schema import MONTHS, SECONDS
from gmmf.tracks import Rows


def tracks_of(rows: Rows, model: Model, added: np.ndarray | None = None) -> Tracks:
    offsets = np.array(rows.offsets, np.int64)
    starts = offsets[:-1][rows.lengths > 0]
    gap = sensor_gap = gaps_of(rows.time, starts, model)
    if added is not None:
        real = np.flatnonzero(~added)
        sensor_gap = np.full(len(gap), np.nan)
        sensor_gap[real] = gaps_of(rows.time[real], np.searchsorted(real, starts), model)
    if rows.time.dtype.kind == "M":
        t = _between(np.repeat(rows.time[starts], rows.lengths[rows.lengths > 0]), rows.time, model)
    else:
        t = np.require(rows.time, np.float64, ["C", "W", "A"])
    observed, inputs = _table(rows, model.observations), _table(rows, model.inputs)
    return Tracks(
        offsets[:-1].copy(),
        offsets[1:],
        _firsts(rows, model),
        model.own_values(rows.ids),
        t,
        gap,
        sensor_gap,
        observed,
        inputs,
        np.empty((0, 0)),
    )


def _between(earlier: np.ndarray, later: np.ndarray, model: Model) -> Floats:
    """Of dates, in the model's unit of time."""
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


def first_present(column: Floats, offsets: Integers) -> Integers:
    """Each trajectory's first row with a value; past its end if there is none."""
    present = np.append(np.flatnonzero(~np.isnan(column)), len(column))
    return present[np.searchsorted(present, offsets[:-1])]


def gaps_of(time: np.ndarray, starts: np.ndarray, model: Model) -> Floats:
    gap = np.empty(len(time))
    if time.dtype.kind == "M":
        # Dates are subtracted as integers, so a short gap keeps its digits late in a long track.
        gap[1:] = _between(time[:-1], time[1:], model)
    else:
        np.subtract(time[1:], time[:-1], out=gap[1:])
    gap[starts] = 0
    return gap


def _table(rows: Rows, names: tuple[str, ...]) -> Floats:
    table = np.empty((len(rows.time), len(names)))
    for i, name in enumerate(names):
        table[:, i] = rows.columns[name]
    return table


def _firsts(rows: Rows, model: Model) -> Floats:
    firsts = np.full((len(rows.ids), len(model.columns)), np.nan)
    for name in model.first_values_used:
        row = first_present(rows.columns[name], rows.offsets)
        found = row < rows.offsets[1:]
        firsts[found, model.columns.index(name)] = rows.columns[name][row[found]]
    return firsts
