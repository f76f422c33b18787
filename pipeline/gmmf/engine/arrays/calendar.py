"""Time by the calendar and by local clocks, on which a month or a day is one step however long it lasts.

Dates are in UTC, unless they are called local. A `zone` is the model's `[data] time_zone`, or None for UTC.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.errors import ModelError
from gmmf.model.schema import MONTHS, OutputSection

Dates = NDArray[np.datetime64]
TOO_LATE = "output: every or forecast reaches past the year 2262. Lower it."
"""The message for an added row that a date in nanoseconds cannot hold."""
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def to_local(time: Dates, zone: str | None) -> Dates:
    """Return what the clocks of `zone` showed at these times."""
    if zone is None:
        return time
    return np.array(pd.DatetimeIndex(time, tz="UTC").tz_convert(zone).tz_localize(None), time.dtype)


def from_local(local: Dates, zone: str | None) -> Dates:
    """Return the times at which the clocks of `zone` showed `local`.

    A time that they showed twice is the first. One that they skipped is taken as if they had not changed yet.
    """
    if zone is None:
        return local
    before, after = (local - (to_local(near, zone) - near) for near in (local - _DAY, local + _DAY))
    return np.where((to_local(before, zone) != local) & (to_local(after, zone) == local), after, before)


def months_between(earlier: Dates, later: Dates, zone: str | None) -> Floats:
    """Return `later - earlier` in the calendar months of `zone`.

    Dates that are whole months apart in UTC stay so, since not every input is read in the model's zone.
    """
    in_utc = _months_between(earlier, later)
    if zone is None:
        return in_utc
    local = _months_between(to_local(earlier, zone), to_local(later, zone))
    # Local clocks stand still or run back when summer time ends, but time must go forward.
    return np.where((in_utc % 1 == 0) | (np.abs(later - earlier) <= np.timedelta64(2, "h")), in_utc, local)


def _months_between(earlier: Dates, later: Dates) -> Floats:
    """Return `later - earlier` in months, for dates on the same clocks.

    That is a whole number where the two have the same day and time of day. A month's last day matches any
    later day, so 31 January to 28 February is 1. Otherwise each date counts as a fraction of its own month.
    """
    (month, day, clock, days), (month2, day2, clock2, days2) = _split_dates(earlier), _split_dates(later)
    same_day = (day == day2) | ((day == days - 1) & (day < day2)) | ((day2 == days2 - 1) & (day2 < day))
    months = (month2 - month).astype(np.float64)
    fraction = (day2 + clock2 / _DAY) / days2 - (day + clock / _DAY) / days
    return np.where(same_day & (clock == clock2), months, months + fraction)


def added_dates(time: Dates, output: OutputSection, unit: str, uses_dt: bool, zone: str | None) -> Dates:
    """Return the dates that `every` and `forecast` add to a track, under a `unit` of calendar months.

    They follow the calendar of `zone`, unless the track keeps to one time of day in UTC and not there.
    """
    local = to_local(time, zone)
    utc_varies, local_varies = (np.ptp(each - each.astype("M8[D]")).astype(bool) for each in (time, local))
    if local_varies and not utc_varies:
        local, zone = time, None
    return np.setdiff1d(from_local(_added_local_dates(local, output, unit, uses_dt), zone), time)


def _added_local_dates(time: Dates, output: OutputSection, unit: str, uses_dt: bool) -> Dates:
    """Return the dates of the grid and the forecast, on the same clocks as the track's `time`.

    The grid of `every` counts from the track's first row. Without `every`, a model that `uses_dt` forecasts
    in one step, and any other in steps of the track's median gap.
    """
    every, forecast = (_whole_months(key, getattr(output, key) or 0, unit) for key in ("every", "forecast"))
    if (time[-1].astype("M8[M]") - np.datetime64("2262-03")).astype(int) + max(every, forecast) > 0:
        raise ModelError(TOO_LATE)
    end = _add_months(time, time[-1], np.array([forecast]))
    if every:
        count = int(_months_between(time[:1], end)[0] // every)
        grid = _add_months(time, time[0], every * np.arange(1, count + 1))
        grid = np.union1d(grid, end) if uses_dt and forecast else grid
        return np.setdiff1d(grid, time)
    if uses_dt:
        return end
    distinct = np.unique(time)
    gaps = np.sort(_months_between(distinct[:-1], distinct[1:]))
    step = max(round(gaps[(len(gaps) - 1) // 2]), 1) if len(gaps) else MONTHS[unit]
    return _add_months(time, time[-1], step * np.arange(1, -(-forecast // step) + 1))


def _whole_months(key: str, value: float, unit: str) -> int:
    """Convert the `value` of the setting `output.key` from `unit` to months, which must be a whole number."""
    months = min(value * MONTHS[unit], 1e6)
    if abs(months - round(months)) > 1e-3 or (value and not round(months)):
        raise ModelError(f"output.{key}: {value:g} {unit}s are no whole number of months. Make them one.")
    return round(months)


def _add_months(time: Dates, start: np.datetime64, months: Integers) -> Dates:
    """Return `start` plus each number of `months`, on the same day or else on the month's last.

    If `start` ends its month, the track's dates, `time`, say which day is meant: the last if all end their
    months, and otherwise their most common day if that is later.
    """
    month, day, clock, days = _split_dates(np.array([start]))
    if day == days - 1:
        _, all_days, _, lengths = _split_dates(time)
        day = 30 if (all_days == lengths - 1).all() else max(day[0], np.bincount(all_days).argmax())
    first = (month + months * _MONTH).astype("M8[D]")
    last = (month + (months + 1) * _MONTH).astype("M8[D]") - _DAY
    return (np.minimum(first + day * _DAY, last) + clock).astype(time.dtype)


def _split_dates(time: Dates) -> tuple[Any, Any, Any, Any]:
    """Return each date's month, its day in that month from 0, its time of day, and the days in that month."""
    month, date = time.astype("M8[M]"), time.astype("M8[D]")
    first, following = month.astype("M8[D]"), (month + _MONTH).astype("M8[D]")
    return month, (date - first).astype(np.int64), time - date, (following - first).astype(np.int64)
