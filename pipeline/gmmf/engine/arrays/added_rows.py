"""The rows with no observation that `[output] every` and `forecast` add to a track."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays import memory
from gmmf.engine.arrays.calendar import TOO_LATE, added_dates, from_local, to_local
from gmmf.engine.arrays.kernel_rows import fill_missing, first_per_track, time_gaps
from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.model.schema import MONTHS, SECONDS
from gmmf.tracks import Rows, offsets_of, ragged

MAX_ADDED_ROWS = 20_000_000
"""The most rows that may be added to one track."""
_TOLERANCE, _TOLERANCE_WITHOUT_DT = 1e-5, 1e-2
"""Times within this fraction of a step count as equal. To a model that ignores dt, a near duplicate would be
a whole extra step, so its tolerance is wider."""
_CLOCK_CHANGE_SECONDS = 3600
"""How far summer time moves the clocks. Only longer steps follow them, or a grid would have a hole."""
OFF_GRID_NOTE = (
    "The rows are regularly spaced, but the grid of output.every falls between them, since it counts from "
    "time 0, or from midnight UTC on Thursday 1 January 1970. Each added row is a step of the model. Set "
    'output.align = "data" to count from each trajectory\'s first row, or "epoch" to keep this grid.'
)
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
    return bool(are_uneven(np.minimum.reduceat(gaps, starts), longest, model).any())


def are_uneven(shortest: Floats, longest: Floats, model: Model) -> NDArray[np.bool_]:
    """Return whether each track's shortest gap above 0 and its longest differ by more than 0.1%.

    Under `[data] time_zone`, gaps of a day or more may also be an hour longer or shorter for summer time.
    """
    data = model.spec.data
    hour = _CLOCK_CHANGE_SECONDS / SECONDS[data.time_unit]
    allowance = np.where(longest > 23.9 * hour, 2 * hour, 0) if data.time_zone else 0
    return shortest + allowance < 0.999 * longest


def grid_misses_rows(rows: Rows, model: Model) -> bool:
    """Return whether `align` is unset, and the grid of `every` falls between some track's regular rows.

    Rows are regular if they are whole steps of `every` apart. For a model that ignores dt, which any extra
    row would change, they may also be whole steps of a gap that divides `every`.
    """
    output, data, has_dates = model.spec.output, model.spec.data, rows.time.dtype.kind == "M"
    if not output.every or "align" in output.model_fields_set or (has_dates and data.time_unit in MONTHS):
        return False
    time, every = _as_numbers(rows.time), _in_numbers(output.every, rows, model)
    track, tolerance = ragged.track_indices(rows.offsets), _tolerance(model)
    zone = _zone_of_steps(every, data.time_zone if has_dates else None)
    local = _as_numbers(to_local(rows.time, zone))
    is_later = ragged.compare_to_previous(rows, np.greater)
    shortest = np.full(len(rows.ids), np.inf)
    np.minimum.at(shortest, track[is_later], np.abs(np.diff(local, prepend=local[:1]))[is_later])
    step = np.where(model.uses_dt | (shortest == 0), every, np.minimum(shortest, every))

    def is_fractional(steps: Floats) -> NDArray[np.bool_]:
        """Return which numbers of steps are not whole, within the grid's tolerance."""
        return np.abs(steps - np.round(steps)) > tolerance

    elapsed = local - local[rows.offsets[track]]
    irregular = ragged.count_true(is_fractional(elapsed / step[track]), rows.offsets) > 0
    off_grid = ragged.count_true(is_fractional(time % step[track] / step[track]), rows.offsets) > 0
    return bool((off_grid & ~irregular & ~is_fractional(every / step) & (shortest < np.inf)).any())


def added_times(rows: Rows, model: Model, first_times: NDArray[Any] | None = None) -> Iterator[NDArray[Any]]:
    """Yield the times of each track's added rows, in order and in the type of `rows.time`.

    `first_times` has the time of each track's very first row, where that comes before `rows`.
    """
    output, data, has_dates = model.spec.output, model.spec.data, rows.time.dtype.kind == "M"
    by_calendar = has_dates and data.time_unit in MONTHS
    time = _as_numbers(rows.time)
    every, forecast, unit = (
        _in_numbers(each or 0, rows, model) for each in (output.every, output.forecast, 1)
    )
    if has_dates and not by_calendar and max(every, forecast + int(time.max(initial=0))) >= 2**63:
        raise ModelError(TOO_LATE)
    origins, zone = np.zeros(len(rows.ids), time.dtype), None
    if output.align == "data":
        origins = _as_numbers(fill_missing(first_times, first_per_track(rows.time, rows.offsets)))
        zone = data.time_zone if has_dates else None
    for track, (start, stop) in enumerate(zip(rows.offsets[:-1], rows.offsets[1:], strict=True)):
        if start == stop:
            yield rows.time[:0]
        elif by_calendar:
            yield added_dates(rows.time[start:stop], output, data.time_unit, model.uses_dt, data.time_zone)
        else:
            try:
                if every:
                    times = _grid_times(time[start:stop], origins[track], every, forecast, zone, model)
                else:
                    times = _forecast_times(time[start:stop], forecast, unit, zone, model)
            except _TooManyRows as error:
                excess = f"{error.args[0]:.3g} rows, past the limit of {MAX_ADDED_ROWS:,}"
                raise _too_many_rows_error(rows, model, track, excess) from None
            yield times.astype(time.dtype).view(rows.time.dtype)


def added_times_checked(
    rows: Rows, model: Model, smooth: bool, first_times: NDArray[Any] | None = None
) -> Iterator[NDArray[Any]]:
    """Yield what `added_times` does, but raise ModelError at a track whose added rows would not fit."""
    row_bytes = memory.bytes_per_row(model, smooth=smooth)
    for track, times in enumerate(added_times(rows, model, first_times)):
        size = len(times) * row_bytes
        if not memory.fits(size):
            need = f"{size / 1e9:,.1f} GB of memory, of {memory.limit() / 1e9:,.1f} here"
            raise _too_many_rows_error(
                rows, model, track, f"{len(times):,} rows, whose result may need {need}"
            )
        yield times


def _grid_times(
    time: NDArray[Any], origin: Any, every: Any, forecast: Any, zone: str | None, model: Model
) -> NDArray[Any]:
    """Return the times `origin` + k `every` that one track lacks, as far as the end of its forecast.

    Times and durations are as `_as_numbers` gives them. Steps are taken on the clocks of `zone`. A model that
    uses dt can end its forecast at any time, and any other only after whole steps.
    """
    zone = _zone_of_steps(every, zone)
    origin, first, last = _convert(to_local, np.array([origin, time[0], time[-1]]), zone).tolist()
    low, high = (first - origin) // every, (last + forecast - origin) // every + 1
    count = _check_count(high - low) + 1
    grid = _convert(from_local, origin + (int(low) + np.arange(count)) * every, zone)
    end = _convert(from_local, np.array([last + forecast]), zone)[0] if forecast else time[-1]
    margin = time.dtype.type(_tolerance(model) * every + 1e-15 * max(abs(first), abs(last)))
    grid = np.unique(grid) if zone else grid  # A whole day can be skipped, where the date line has moved.
    grid = grid[(grid > time[0]) & (grid <= end + margin)]
    if model.uses_dt and forecast and not (len(grid) and grid[-1] >= end - margin):
        grid = np.append(grid, end)
    has_row = np.searchsorted(time, grid + margin, "right") > np.searchsorted(time, grid - margin, "left")
    return grid[~has_row]


def _forecast_times(
    time: NDArray[Any], forecast: Any, unit: Any, zone: str | None, model: Model
) -> NDArray[Any]:
    """Return the times of one track's forecast where there is no grid. The arguments are as in `_grid_times`.

    A model that ignores dt knows only its own step, so it forecasts in whole steps of the median gap, or of
    the `unit` of time if there is no gap. Any other takes one step.
    """
    step = forecast
    if not model.uses_dt:
        gaps = np.sort(np.diff(np.unique(_convert(to_local, time, zone))))
        step = gaps[(len(gaps) - 1) // 2].item() if len(gaps) else unit
    count = _check_count(max(math.ceil(forecast / step - _TOLERANCE_WITHOUT_DT), 1))
    zone = _zone_of_steps(step, zone)
    return _convert(from_local, _convert(to_local, time[-1:], zone) + step * np.arange(1, count + 1), zone)


def _as_numbers(time: NDArray[Any]) -> NDArray[Any]:
    """Return times as numbers. Dates become whole nanoseconds, so that a grid of them is exact."""
    return time.view(np.int64) if time.dtype.kind == "M" else time


def _in_numbers(duration: float, rows: Rows, model: Model) -> Any:
    """Convert a duration from the model's unit to that of `_as_numbers(rows.time)`."""
    if rows.time.dtype.kind != "M" or not duration:
        return duration or 0
    return max(round(min(duration * (SECONDS[model.spec.data.time_unit] * 10**9), 2**63)), 1)


def _convert(convert: Callable[..., NDArray[Any]], time: NDArray[Any], zone: str | None) -> NDArray[Any]:
    """Apply `to_local` or `from_local` to times in nanoseconds. With no zone, they may be any numbers."""
    return convert(time.view("M8[ns]"), zone).view(np.int64) if zone else time


def _zone_of_steps(nanoseconds: int, zone: str | None) -> str | None:
    """Return `zone` if steps of this length follow its clocks, and otherwise None."""
    return zone if nanoseconds > _CLOCK_CHANGE_SECONDS * 10**9 else None


def _tolerance(model: Model) -> float:
    """Return the fraction of a step within which two times count as equal."""
    return _TOLERANCE if model.uses_dt else _TOLERANCE_WITHOUT_DT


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
