"""Time in months, quarters or years by the calendar, so that a month is one step however many days it has."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.errors import ModelError
from gmmf.model.schema import MONTHS, OutputSection

Dates = NDArray[np.datetime64]
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def months_between(earlier: Dates, later: Dates) -> Floats:
    """Whole where both have one day and clock time, a month's last day standing for those that it lacks."""
    (month, day, clock, days), (month2, day2, clock2, days2) = _parts(earlier), _parts(later)
    same_day = (day == day2) | ((day == days - 1) & (day < day2)) | ((day2 == days2 - 1) & (day2 < day))
    whole = (month2 - month).astype(np.float64)
    share = (day2 + clock2 / _DAY) / days2 - (day + clock / _DAY) / days
    return np.where(same_day & (clock == clock2), whole, whole + share)


def added_dates(time: Dates, output: OutputSection, unit: str, uses_dt: bool) -> Dates:
    """The dates of `every` and `forecast` for one trajectory. Months count from its own rows."""
    every, forecast = (_whole_months(key, getattr(output, key) or 0, unit) for key in ("every", "forecast"))
    if (time[-1].astype("M8[M]") - np.datetime64("2262-03")).astype(int) + max(every, forecast) > 0:
        raise ModelError("output: every or forecast reaches past the year 2262. Lower it.")
    end = _after(time, time[-1], np.array([forecast]))
    if every:
        count = int(months_between(time[:1], end)[0] // every)
        grid = _after(time, time[0], every * np.arange(1, count + 1))
        grid = np.union1d(grid, end) if uses_dt and forecast else grid
        return np.setdiff1d(grid, time)
    if uses_dt:
        return end
    distinct = np.unique(time)
    gaps = np.sort(months_between(distinct[:-1], distinct[1:]))
    step = max(round(gaps[(len(gaps) - 1) // 2]), 1) if len(gaps) else MONTHS[unit]
    return _after(time, time[-1], step * np.arange(1, -(-forecast // step) + 1))


def _whole_months(key: str, given: float, unit: str) -> int:
    months = min(given * MONTHS[unit], 1e6)
    if abs(months - round(months)) > 1e-3 or (given and not round(months)):
        raise ModelError(f"output.{key}: {given:g} {unit}s are no whole number of months. Make them one.")
    return round(months)


def _after(time: Dates, start: np.datetime64, months: NDArray[np.int64]) -> Dates:
    """On the day of `start`; or, if that ends a month, on the latest day that the trajectory's rows have."""
    month, day, clock, days = _parts(np.array([start]))
    if day == days - 1:
        _, all_days, _, lengths = _parts(time)
        day = 30 if (all_days == lengths - 1).all() else max(day[0], np.bincount(all_days).argmax())
    first = (month + months * _MONTH).astype("M8[D]")
    last = (month + (months + 1) * _MONTH).astype("M8[D]") - _DAY
    return (np.minimum(first + day * _DAY, last) + clock).astype(time.dtype)


def _parts(time: Dates) -> tuple[Any, Any, Any, Any]:
    """The month, the day in it from 0, the clock time, and how many days that month has."""
    month, date = time.astype("M8[M]"), time.astype("M8[D]")
    first, following = month.astype("M8[D]"), (month + _MONTH).astype("M8[D]")
    return month, (date - first).astype(np.int64), time - date, (following - first).astype(np.int64)
