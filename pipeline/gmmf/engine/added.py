"""Rows with no observation, added for `[output] every` and `forecast`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.model.schema import SECONDS
from gmmf.tracks import Rows, offsets_of

MOST_ADDED = 20_000_000
"""To one trajectory."""
_CLOSE, _CLOSE_IN_STEPS = 1e-5, 1e-2
"""Times within this share of a step are one. Under a model without dt, a twin would be a whole step more."""


def result_lengths(rows: Rows, model: Model) -> NDArray[np.int64]:
    """How many rows each trajectory has in the result."""
    if not model.spec.output.adds_rows:
        return rows.lengths
    return rows.lengths + np.array([len(times) for times in _added_times(rows, model)], np.int64)


def with_added_rows(rows: Rows, model: Model) -> tuple[Rows, NDArray[np.bool_] | None]:
    """The rows to filter, and which of them were added. Those hold the inputs of the row before."""
    if not model.spec.output.adds_rows:
        return rows, None
    new = _added_times(rows, model)
    places = [
        start + np.searchsorted(rows.time[start:stop], times)
        for start, stop, times in zip(rows.offsets[:-1], rows.offsets[1:], new, strict=True)
    ]
    before = np.concatenate([np.zeros(0, np.int64), *places])
    added = np.insert(np.zeros(len(rows.time), bool), before, True)
    held = np.cumsum(~added) - 1
    columns = {
        name: values[held] if name in model.inputs else np.where(added, np.nan, values[held])
        for name, values in rows.columns.items()
    }
    time = np.insert(rows.time, before, np.concatenate([rows.time[:0], *new]))
    offsets = offsets_of(rows.lengths + np.array([len(times) for times in new], np.int64))
    return replace(rows, offsets=offsets, time=time, columns=columns), added


def has_uneven_steps(rows: Rows, model: Model) -> bool:
    """Whether the steps differ in length under a model that takes no notice of that."""
    if model.uses_dt:
        return False
    rows, _ = with_added_rows(rows, model)
    gaps = np.diff(rows.time).astype(np.float64, copy=False)
    ends = rows.offsets[1:-1]
    gaps[ends[(ends > 0) & (ends < len(rows.time))] - 1] = 0
    longest = gaps.max(initial=0)
    return bool(((gaps > 0) & (gaps < 0.999 * longest)).any())


def _added_times(rows: Rows, model: Model) -> list[NDArray[Any]]:
    dated = rows.time.dtype.kind == "M"
    time = rows.time.view(np.int64) if dated else rows.time
    every, forecast = model.spec.output.every or 0, model.spec.output.forecast or 0
    unit = SECONDS[model.spec.data.time_unit] * 10**9 if dated else 1
    if dated:
        every, forecast = every and max(round(every * unit), 1), round(forecast * unit)
        if max(every, forecast + int(time.max(initial=0))) >= 2**63:
            raise ModelError("output: every or forecast reaches past the year 2262. Lower it.")
    uses_dt = model.uses_dt
    return [
        _times_for(time[start:stop], every, forecast, unit, uses_dt).astype(time.dtype).view(rows.time.dtype)
        for start, stop in zip(rows.offsets[:-1], rows.offsets[1:], strict=True)
    ]


def _times_for(time: NDArray[Any], every: Any, forecast: Any, unit: int, uses_dt: bool) -> NDArray[Any]:
    if not len(time):
        return time
    first, last = time[0].item(), time[-1].item()
    if not every and uses_dt:
        return np.array([last + forecast])
    if not every:
        # A model that ignores dt knows only its own step, so it forecasts in whole steps of the usual length.
        gaps = np.sort(np.diff(np.unique(time)))
        step = gaps[(len(gaps) - 1) // 2].item() if len(gaps) else unit
        return last + step * np.arange(1, 1 + _at_most(max(math.ceil(forecast / step - _CLOSE_IN_STEPS), 1)))
    low, high = first // every, (last + forecast) // every + 1
    grid = (int(low) + np.arange(_at_most(high - low) + 1)) * every
    margin = time.dtype.type(
        (_CLOSE if uses_dt else _CLOSE_IN_STEPS) * every + 1e-15 * max(abs(first), abs(last))
    )
    grid = grid[(grid > first) & (grid <= last + forecast + margin)]
    if uses_dt and forecast and not (len(grid) and grid[-1] >= last + forecast - margin):
        grid = np.append(grid, last + forecast)
    taken = np.searchsorted(time, grid + margin, "right") > np.searchsorted(time, grid - margin, "left")
    return grid[~taken]


def _at_most(count: float) -> int:
    if not count <= MOST_ADDED:
        raise ModelError(
            f"output.every and forecast would add {count:.3g} rows to one trajectory, past the limit of "
            f"{MOST_ADDED}. Ask for fewer, or check data.time_unit."
        )
    return int(count)
