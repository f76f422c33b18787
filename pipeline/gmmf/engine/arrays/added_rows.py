"""Rows with no observation, added for `[output] every` and `forecast`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.arrays import memory
from gmmf.engine.arrays.calendar import added_dates
from gmmf.engine.arrays.kernel_rows import time_gaps
from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.model.schema import MONTHS, SECONDS
from gmmf.tracks import Rows, offsets_of

MOST_ADDED = 20_000_000
"""To one trajectory."""
_CLOSE, _CLOSE_IN_STEPS = 1e-5, 1e-2
"""Times within this share of a step are one. Under a model without dt, a twin would be a whole step more."""
_ADDED = "added row"
"""A column of 1 on such rows. No model can use its name."""


class _TooMany(Exception):
    """Its argument is a number of rows above MOST_ADDED."""


def result_lengths(rows: Rows, model: Model, *, smooth: bool) -> NDArray[np.int64]:
    """How many rows each trajectory has in the result. Refuses to add more to one than memory holds."""
    if not model.spec.output.adds_rows:
        return rows.lengths
    return rows.lengths + np.fromiter(map(len, _times_that_fit(rows, model, smooth)), np.int64)


def _times_that_fit(rows: Rows, model: Model, smooth: bool) -> Iterator[NDArray[Any]]:
    row_need = memory.bytes_per_row(model, smooth=smooth)
    for track, times in enumerate(added_times(rows, model)):
        if not memory.fits(need := len(times) * row_need):
            size = (
                f"whose result may need {need / 1e9:,.1f} GB of memory, of {memory.limit() / 1e9:,.1f} here"
            )
            raise _refusal(rows, model, track, f"{len(times):,} rows, {size}")
        yield times


def with_added_rows_checked(
    rows: Rows, model: Model, *, smooth: bool
) -> tuple[Rows, NDArray[np.bool_] | None]:
    """`with_added_rows`, for rows of data that `result_lengths` has not had the chance to refuse."""
    if model.spec.output.adds_rows:
        rows = insert_rows(rows, list(_times_that_fit(rows, model, smooth)), model)
    return with_added_rows(rows, model)


def with_added_rows(rows: Rows, model: Model) -> tuple[Rows, NDArray[np.bool_] | None]:
    """The rows to filter, and which of them were added. Rows that have been through this gain no more."""
    if not model.spec.output.adds_rows:
        return rows, None
    if _ADDED not in rows.columns:
        rows = insert_rows(rows, list(added_times(rows, model)), model)
    return rows, rows.columns[_ADDED] == 1


def insert_rows(rows: Rows, new: list[NDArray[Any]], model: Model) -> Rows:
    """With a row at each trajectory's `new` times. Those hold the inputs of the row before."""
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
    return replace(rows, offsets=offsets, time=time, columns=columns | {_ADDED: added.astype(np.float64)})


def has_uneven_steps(rows: Rows, model: Model) -> bool:
    """Whether the steps within any one trajectory differ in length, under a model that takes no notice."""
    if model.uses_dt:
        return False
    rows, _ = with_added_rows(rows, model)
    return has_uneven_gaps(time_gaps(rows.time, rows.offsets, model), rows)


def has_uneven_gaps(gaps: NDArray[np.float64], rows: Rows) -> bool:
    real = np.where(gaps > 0, gaps, np.inf)
    if not are_uneven(real.min(initial=np.inf), gaps.max(initial=0)):
        return False
    starts = rows.offsets[:-1][rows.lengths > 0]
    return bool(are_uneven(np.minimum.reduceat(real, starts), np.maximum.reduceat(gaps, starts)).any())


def are_uneven(shortest: NDArray[np.float64], longest: NDArray[np.float64]) -> NDArray[np.bool_]:
    return shortest < 0.999 * longest


def added_times(rows: Rows, model: Model) -> Iterator[NDArray[Any]]:
    dated = rows.time.dtype.kind == "M"
    time = rows.time.view(np.int64) if dated else rows.time
    every, forecast = model.spec.output.every or 0, model.spec.output.forecast or 0
    unit = SECONDS[model.spec.data.time_unit] * 10**9 if dated else 1
    by_calendar = dated and model.spec.data.time_unit in MONTHS
    if dated and not by_calendar:
        every, forecast = every and max(round(every * unit), 1), round(forecast * unit)
        if max(every, forecast + int(time.max(initial=0))) >= 2**63:
            raise ModelError("output: every or forecast reaches past the year 2262. Lower it.")
    uses_dt = model.uses_dt
    for track, (start, stop) in enumerate(zip(rows.offsets[:-1], rows.offsets[1:], strict=True)):
        if by_calendar and start < stop:
            yield added_dates(rows.time[start:stop], model.spec.output, model.spec.data.time_unit, uses_dt)
            continue
        try:
            times = _times_for(time[start:stop], every, forecast, unit, uses_dt)
        except _TooMany as many:
            excess = f"{many.args[0]:.3g} rows, past the limit of {MOST_ADDED:,}"
            raise _refusal(rows, model, track, excess) from None
        yield times.astype(time.dtype).view(rows.time.dtype)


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
        raise _TooMany(count)
    return int(count)


def _refusal(rows: Rows, model: Model, track: int, excess: str) -> ModelError:
    """It gives the trajectory's ends, since one stray time is as likely a cause as the setting."""
    ends = rows.time[[rows.offsets[track], rows.offsets[track + 1] - 1]]
    first, last = ends.astype("M8[s]") if ends.dtype.kind == "M" else ends
    output = model.spec.output
    settings = {"output.every": output.every, "output.forecast": output.forecast}
    asked = " with ".join(f"{key} = {value:g}" for key, value in settings.items() if value)
    return ModelError(
        f"Trajectory {str(rows.ids[track])!r} runs from {first} to {last}, so {asked} would add {excess}. "
        "Correct any stray time, check data.time_unit, or ask for fewer rows."
    )
