"""Times from CF's `hours since 2000-01-01`."""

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
    return bool(_SINCE.fullmatch(units))


def origin_text(units: str) -> str:
    return match[2] if (match := _SINCE.fullmatch(units)) else ""


def cftime_units(values: NDArray[Any]) -> tuple[str, str] | None:
    """The units in which to count cftime's dates, and their calendar. None for other values."""
    sample: Any = next((value for value in values if value == value), None)
    return ("seconds since 1970-01-01", sample.calendar) if hasattr(sample, "calendar") else None


def decode_times(cells: Cells, units: str, calendar: str, data: DataSection) -> NDArray[Any]:
    """Dates or, in a calendar with no real ones, `time_unit` since the origin that the units name."""
    match = _SINCE.fullmatch(units)
    assert match
    try:
        unit = _unit(match[1].lower())
        if calendar not in REAL_CALENDARS:
            return cells.values.astype(np.float64) * (unit / (SECONDS[data.time_unit] * 1e9))
        origin = parse_origin(match[2], calendar or "standard")
    except (KeyError, ValueError, TypeError, OverflowError):
        raise DataError(
            f"{cells.place(0)}, column {cells.name!r}: the units {units!r} cannot be read. Write them like "
            "'seconds since 1970-01-01 00:00:00', or override them with [data] time_format."
        ) from None
    return from_counts(cells, unit, origin)


def _unit(word: str) -> int:
    """In nanoseconds."""
    if name := _BEYOND_CFTIME.get(word.removesuffix("s")):
        return pd.Timedelta(1, name).value
    start, end = cftime.num2date([0, 1], f"{word} since 2000-01-01")
    return _nanoseconds(end - start)


def parse_origin(text: str, calendar: str) -> int:
    """Since 1970. In a calendar with no real dates, since its year 2000."""
    text, ahead = _without_zone(text)
    if calendar not in REAL_CALENDARS:
        date, zero = cftime.num2date(0, f"seconds since {text}", calendar), 2000
    elif re.match(r"(1[7-9]|2[01])\d\d\D", text + " ") and calendar != "julian":
        return pd.Timestamp(text).as_unit("ns").value - ahead * 10**9  # cftime stops at microseconds.
    else:
        date = cftime.num2date(0, f"seconds since {text}", calendar.replace("utc", "standard"))
        date, zero = date.change_calendar("proleptic_gregorian"), 1970
    start = cftime.datetime(zero, 1, 1, calendar=date.calendar, has_year_zero=date.has_year_zero)
    return _nanoseconds(date - start) - ahead * 10**9


def _without_zone(text: str) -> tuple[str, int]:
    """Also the seconds ahead of UTC. pandas turns UTC+1 round, and cftime overlooks both that and -6:00."""
    if not (match := _CLOCK_AND_ZONE.fullmatch(text.lower())) or match[2] in ("am", "pm"):
        return text, 0
    ahead, rest = split_zone(re.sub(r"^(?=\d)", "+", match[2]))
    if rest.strip("() ") or isinstance(ahead, str):
        raise ValueError(match[2])
    return match[1].upper(), ahead or 0


def _nanoseconds(span: datetime.timedelta) -> int:
    return span // datetime.timedelta(microseconds=1) * 1000
