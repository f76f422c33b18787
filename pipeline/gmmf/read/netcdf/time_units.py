"""Decoding times with CF units, such as `hours since 2000-01-01`."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.timestamps import from_counts
from gmmf.read.cells.zones import split_zone

_SINCE = re.compile(r"(\w+)\s+(?:since|after|from)\s+([-+]?\d.*)", re.IGNORECASE)
_CLOCK_AND_ZONE = re.compile(r"(.*?\d[t ]+\d\d?(?::\d\d?){0,2}(?:\.\d*)?|.*?\d(?= +[a-z]))(?![\d:.]) *(.*)")
REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "julian", "utc")
_BEYOND_CFTIME = {"week": "W", "u": "us", "usec": "us", "n": "ns", "nsec": "ns", "nanosecond": "ns"}
"""pandas' names for the units that cftime lacks, less any final s."""


def has_origin(units: str) -> bool:
    """Return whether units have the form `UNIT since DATE`."""
    return bool(_SINCE.fullmatch(units))


def origin_text(units: str) -> str:
    """Return the date in units of the form `UNIT since DATE`, or "" for other units."""
    match = _SINCE.fullmatch(units)
    return match[2] if match else ""


def cftime_units(values: NDArray[Any]) -> tuple[str, str] | None:
    """Return the units in which to count an array of cftime dates, and their calendar, or else None."""
    sample: Any = next((value for value in values if value == value), None)
    return ("seconds since 1970-01-01", sample.calendar) if hasattr(sample, "calendar") else None


def decode_times(cells: Cells, units: str, calendar: str, data: DataSection) -> NDArray[Any]:
    """Convert counts in CF `units` to UTC datetimes.

    In a calendar with no real dates, return floats instead: `[data] time_unit` since the units' origin.
    """
    match = _SINCE.fullmatch(units)
    assert match
    try:
        unit = _unit_nanoseconds(match[1].lower(), calendar)
        if calendar not in REAL_CALENDARS:
            return cells.values.astype(np.float64) * (unit / (SECONDS[data.time_unit] * 1e9))
        origin = parse_origin(match[2], calendar or "standard")
    except (KeyError, ValueError, TypeError, OverflowError):
        raise DataError(
            f"{cells.locate(0)}, column {cells.name!r}: the units {units!r} cannot be read. Write them like "
            "'seconds since 1970-01-01 00:00:00', or override them with [data] time_format."
        ) from None
    return from_counts(cells, unit, origin)


def _unit_nanoseconds(word: str, calendar: str) -> int:
    """Return the length of a CF time unit, such as `hours`, in nanoseconds.

    `months` have a fixed length only in the 360_day calendar, and `common_years` only in noleap.
    """
    if name := _BEYOND_CFTIME.get(word.removesuffix("s")):
        return pd.Timedelta(1, name).value
    calendar = calendar if word.startswith(("month", "common_year")) else "standard"
    start, end = cftime.num2date([0, 1], f"{word} since 2000-01-01", calendar or "standard")
    return _nanoseconds(end - start)


def parse_origin(text: str, calendar: str) -> int:
    """Parse the date of CF units as nanoseconds since 1970, or since 2000 in a calendar with no real dates.

    Julian dates, and early ones such as the `0001-01-01` of some reanalyses, are converted by cftime.
    """
    text, offset = _split_offset(text)
    if calendar not in REAL_CALENDARS:
        date, base_year = cftime.num2date(0, f"seconds since {text}", calendar), 2000
    elif re.match(r"(1[7-9]|2[01])\d\d\D", text + " ") and calendar != "julian":
        return pd.Timestamp(text).as_unit("ns").value - offset * 10**9  # cftime stops at microseconds.
    else:
        date = cftime.num2date(0, f"seconds since {text}", calendar.replace("utc", "standard"))
        date, base_year = date.change_calendar("proleptic_gregorian"), 1970
    start = cftime.datetime(base_year, 1, 1, calendar=date.calendar, has_year_zero=date.has_year_zero)
    return _nanoseconds(date - start) - offset * 10**9


def _split_offset(text: str) -> tuple[str, int]:
    """Split a date such as `2000-01-01 00:00 -6:00` into its local time and its seconds ahead of UTC.

    This is not left to the libraries: pandas reverses the sign of UTC+1, and cftime ignores that and -6:00.
    """
    match = _CLOCK_AND_ZONE.fullmatch(text.lower())
    if not match or match[2] in ("am", "pm"):
        return text, 0
    offset, remainder = split_zone(re.sub(r"^(?=\d)", "+", match[2]))
    if remainder.strip("() ") or isinstance(offset, str):
        raise ValueError(match[2])
    return match[1].upper(), offset or 0


def _nanoseconds(duration: datetime.timedelta) -> int:
    """Return a duration as an exact number of nanoseconds."""
    return duration // datetime.timedelta(microseconds=1) * 1000
