"""Times from CF's `hours since 2000-01-01`."""

import datetime
import re
from typing import Any

import cftime
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, Data
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.instants import since
from gmmf.read.notes import Notes

_SINCE = re.compile(r"(\w+)\s+(?:since|after|from)\s+([-+]?\d.*)", re.IGNORECASE)
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "julian", "utc")
_BEYOND_CFTIME = {"week": "W", "u": "us", "usec": "us", "n": "ns", "nsec": "ns", "nanosecond": "ns"}
"""pandas' names for the units that cftime lacks, less any final s."""


def has_origin(units: str) -> bool:
    return bool(_SINCE.fullmatch(units))


def from_units(cells: Cells, units: str, calendar: str, data: Data, notes: Notes) -> NDArray[Any]:
    match = _SINCE.fullmatch(units)
    assert match
    try:
        unit = _unit(match[1].lower())
        if calendar not in _REAL_CALENDARS:
            notes.add(
                f"The {calendar} calendar has no real dates, so t is {data.time_unit} since {match[2]}."
            )
            return cells.values * (unit / (SECONDS[data.time_unit] * 1e9))
        origin = _origin(match[2], calendar or "standard")
    except (KeyError, ValueError, TypeError, OverflowError):
        raise DataError(
            f"{cells.place(0)}, column {cells.name!r}: the units {units!r} cannot be read. Write them like "
            "'seconds since 1970-01-01 00:00:00', or override them with [data] time_format."
        ) from None
    return since(cells, unit, origin)


def _unit(word: str) -> int:
    """In nanoseconds."""
    if name := _BEYOND_CFTIME.get(word.removesuffix("s")):
        return pd.Timedelta(1, name).value
    start, end = cftime.num2date([0, 1], f"{word} since 2000-01-01")
    return _nanoseconds(end - start)


def _origin(text: str, calendar: str) -> int:
    if re.match(r"(1[7-9]|2[01])\d\d\D", text + " ") and calendar != "julian":
        return pd.Timestamp(re.sub(r"(:\d+(\.\d*)?) +(\d\d?:\d\d)$", r"\1 +\3", text)).as_unit("ns").value
    date = cftime.num2date(0, f"seconds since {text}", calendar).change_calendar("proleptic_gregorian")
    return _nanoseconds(
        date - cftime.datetime(1970, 1, 1, calendar="proleptic_gregorian", has_year_zero=date.has_year_zero)
    )


def _nanoseconds(span: datetime.timedelta) -> int:
    return span // datetime.timedelta(microseconds=1) * 1000
