"""The rows with no observation that `[output] every` and `forecast` add to a track."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays import memory
from gmmf.engine.arrays.calendar import TOO_LATE, added_dates
from gmmf.engine.arrays.kernel_rows import time_gaps
from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.model.schema import MONTHS, SECONDS
from gmmf.tracks import Rows, offsets_of

MAX_ADDED_ROWS = 20_000_000
"""The most rows that may be added to one track."""
_TOLERANCE, _TOLERANCE_WITHOUT_DT = 1e-5, 1e-2
"""Times within this fraction of a step count as equal. To a model that ignores dt, a near duplicate would be
a whole extra step, so its tolerance is wider."""
_ADDED = "added row"
"""The name of a column that is 1 on added rows. It has a space, so no model can use it."""


class _TooManyRows(Exception):
    """More than MAX_ADDED_ROWS would be added to a track. The argument is how many."""


def result_lengths(rows: Rows, model: Model, *, smooth: bool) -> Integers:
    """Return each track's length with its added rows. Raise ModelError if those would not fit in memory."""
    if not model.spec.output.adds_rows:
        return rows.lengths
    return rows.lengths + np.fromiter(map(len, added_times_checked(rows, model, smooth)), np.int64)


def with_added_rows(
    rows: Rows, model: Model, times: Iterable[NDArray[Any]] | None = None
) -> tuple[Rows, NDArray[np.bool_] | None]:
    """Return the rows to filter and a mask of the added ones, which is None if the model adds none.

    `times` gives each track's times to add, by default from `added_times`. Rows that have their added rows
    already are returned as they are.
    """
    if not model.spec.output.adds_rows:
        return rows, None
    if _ADDED not in rows.columns:
        rows = insert_rows(rows, list(added_times(rows, model) if times is None else times), model)
    return rows, rows.columns[_ADDED] == 1


def insert_rows(rows: Rows, new_times: list[NDArray[Any]], model: Model) -> Rows:
    """Insert a row at each of each track's `new_times`, with the previous row's inputs and no other value."""
    positions = [
        start + np.searchsorted(rows.time[start:stop], times)
        for start, stop, times in zip(rows.offsets[:-1], rows.offsets[1:], new_times, strict=True)
    ]
    before = np.concatenate([np.zeros(0, np.int64), *positions])
    added = np.insert(np.zeros(len(rows.time), bool), before, True)
    data_row = np.cumsum(~added) - 1
    columns = {
        name: values[data_row] if name in model.inputs else np.where(added, np.nan, values[data_row])
        for name, values in rows.columns.items()
    }
    time = np.insert(rows.time, before, np.concatenate([rows.time[:0], *new_times]))
    offsets = offsets_of(rows.lengths + np.array([len(times) for times in new_times], np.int64))
    return replace(rows, offsets=offsets, time=time, columns=columns | {_ADDED: added.astype(np.float64)})


def has_uneven_steps(rows: Rows, model: Model) -> bool:
    """Return whether the model ignores dt although some track's gaps, with its added rows, are uneven."""
    if model.uses_dt:
        return False
    rows, _ = with_added_rows(rows, model)
    gaps, starts = time_gaps(rows.time, rows.offsets, model), rows.offsets[:-1][rows.lengths > 0]
    longest = np.maximum.reduceat(gaps, starts)
    gaps[gaps <= 0] = np.inf
    return bool(are_uneven(np.minimum.reduceat(gaps, starts), longest).any())


def are_uneven(shortest: Floats, longest: Floats) -> NDArray[np.bool_]:
    """Return whether each track's shortest gap above 0 and its longest differ by more than 0.1%."""
    return shortest < 0.999 * longest


def added_times(rows: Rows, model: Model) -> Iterator[NDArray[Any]]:
    """Yield the times of each track's added rows, in order and in the type of `rows.time`."""
    output, unit_name, has_dates = model.spec.output, model.spec.data.time_unit, rows.time.dtype.kind == "M"
    # Dates are worked on as whole nanoseconds, so that the grid is exact.
    time = rows.time.view(np.int64) if has_dates else rows.time
    every, forecast = output.every or 0, output.forecast or 0
    unit = SECONDS[unit_name] * 10**9 if has_dates else 1
    by_calendar = has_dates and unit_name in MONTHS
    if has_dates and not by_calendar:
        every, forecast = every and max(round(every * unit), 1), round(forecast * unit)
        if max(every, forecast + int(time.max(initial=0))) >= 2**63:
            raise ModelError(TOO_LATE)
    for track, (start, stop) in enumerate(zip(rows.offsets[:-1], rows.offsets[1:], strict=True)):
        if by_calendar and start < stop:
            yield added_dates(rows.time[start:stop], output, unit_name, model.uses_dt)
            continue
        try:
            times = _added_times_of_track(time[start:stop], every, forecast, unit, model.uses_dt)
        except _TooManyRows as error:
            excess = f"{error.args[0]:.3g} rows, past the limit of {MAX_ADDED_ROWS:,}"
            raise _too_many_rows_error(rows, model, track, excess) from None
        yield times.astype(time.dtype).view(rows.time.dtype)


def added_times_checked(rows: Rows, model: Model, smooth: bool) -> Iterator[NDArray[Any]]:
    """Yield what `added_times` does, but raise ModelError at a track whose added rows would not fit."""
    row_bytes = memory.bytes_per_row(model, smooth=smooth)
    for track, times in enumerate(added_times(rows, model)):
        size = len(times) * row_bytes
        if not memory.fits(size):
            need = f"{size / 1e9:,.1f} GB of memory, of {memory.limit() / 1e9:,.1f} here"
            raise _too_many_rows_error(
                rows, model, track, f"{len(times):,} rows, whose result may need {need}"
            )
        yield times


def _added_times_of_track(time: NDArray[Any], every: Any, forecast: Any, unit: int, uses_dt: bool) -> Any:
    """Return the times to add to one track: the multiples of `every` that it lacks, and its forecast's.

    All durations are in the numbers of `time`, in which the model's unit of time is `unit`. A model that
    `uses_dt` can end its forecast at any time, and any other only after whole steps.
    """
    if not len(time):
        return time
    first, last = time[0].item(), time[-1].item()
    if not every and uses_dt:
        return np.array([last + forecast])
    if not every:
        # A model that ignores dt knows only its own step, so it forecasts in whole steps of the median gap.
        gaps = np.sort(np.diff(np.unique(time)))
        step = gaps[(len(gaps) - 1) // 2].item() if len(gaps) else unit
        count = _check_count(max(math.ceil(forecast / step - _TOLERANCE_WITHOUT_DT), 1))
        return last + step * np.arange(1, count + 1)
    low, high = first // every, (last + forecast) // every + 1
    grid = (int(low) + np.arange(_check_count(high - low) + 1)) * every
    tolerance = _TOLERANCE if uses_dt else _TOLERANCE_WITHOUT_DT
    margin = time.dtype.type(tolerance * every + 1e-15 * max(abs(first), abs(last)))
    grid = grid[(grid > first) & (grid <= last + forecast + margin)]
    if uses_dt and forecast and not (len(grid) and grid[-1] >= last + forecast - margin):
        grid = np.append(grid, last + forecast)
    has_row = np.searchsorted(time, grid + margin, "right") > np.searchsorted(time, grid - margin, "left")
    return grid[~has_row]


def _check_count(count: float) -> int:
    """Return a count of added rows as an integer, or raise `_TooManyRows` if it is too large or NaN."""
    if not count <= MAX_ADDED_ROWS:
        raise _TooManyRows(count)
    return int(count)


def _too_many_rows_error(rows: Rows, model: Model, track: int, excess: str) -> ModelError:
    """Return the error for a track that would gain the rows that `excess` describes.

    It gives the track's first and last times, since one stray time is as likely a cause as the setting.
    """
    ends = rows.time[[rows.offsets[track], rows.offsets[track + 1] - 1]]
    first, last = ends.astype("M8[s]") if ends.dtype.kind == "M" else ends
    settings = {"output.every": model.spec.output.every, "output.forecast": model.spec.output.forecast}
    asked = " with ".join(f"{key} = {value:g}" for key, value in settings.items() if value)
    return ModelError(
        f"Trajectory {str(rows.ids[track])!r} runs from {first} to {last}, so {asked} would add {excess}. "
        "Correct any stray time, check data.time_unit, or ask for fewer rows."
    )
