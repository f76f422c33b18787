"""From cells to times: numbers as they are, and epochs, CF units and dates as UTC nanoseconds."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, Data
from gmmf.read.cells.cells import Cells, as_text
from gmmf.read.notes import Notes
from gmmf.tracks import padding

DATES = np.dtype("datetime64[ns]")
DAY = 86400 * 10**9
EPOCHS = {
    "epoch_s": (10**9, 0),
    "epoch_ms": (10**6, 0),
    "epoch_us": (10**3, 0),
    "epoch_ns": (1, 0),
    "excel": (DAY, -25569 * DAY),
}
"""The unit and the origin of each count, in nanoseconds."""
OUT_OF_RANGE = "{} is not a date between the years 1678 and 2261. Correct it, or check [data] time_format."
NO_TIME = "the time is missing. Fill it in, or remove the row."
_LIMIT = 9.2e18
_UNITS = {
    spelling: size
    for size, spellings in {
        1: "nanosecond ns nsec",
        10**3: "microsecond us usec microsec",
        10**6: "millisecond ms msec millisec",
        10**9: "second s sec",
        60 * 10**9: "minute min",
        3600 * 10**9: "hour h hr",
        86400 * 10**9: "day d",
        7 * 86400 * 10**9: "week",
    }.items()
    for word in spellings.split()
    for spelling in (word, word + "s")
}
_SINCE = re.compile(r"(\w+)\s+(?:since|after|from)\s+([-+]?\d.*)", re.IGNORECASE)
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "julian", "utc")


def has_origin(units: str) -> bool:
    return bool(_SINCE.fullmatch(units))


def read_times(cells: Cells, data: Data, notes: Notes, *, mark: str = "", order: str = "") -> NDArray[Any]:
    """float64 or dates, NaN where missing. `mark` and `order` are what the rest of the data suggests."""
    if cells.is_text:
        from gmmf.read.cells import dates

        return dates.from_text(cells, data, notes, mark, order)
    values, kind = cells.values, cells.values.dtype.kind
    if kind == "M":
        return in_nanoseconds(cells)
    if kind == "m":
        return values / np.timedelta64(SECONDS[data.time_unit], "s")
    if data.time_format in EPOCHS:
        return since(cells, *EPOCHS[data.time_format])
    if data.time_format:
        return read_times(cells.holding(as_text(values)), data, notes)
    return plain(cells, values, notes)


def blanked(time: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    return np.where(missing, padding.missing(time.dtype), time)


def in_nanoseconds(cells: Cells) -> NDArray[np.datetime64]:
    values = cells.values
    if values.dtype != DATES:
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        cells.refuse(np.abs(seconds) * 1e9 > _LIMIT, OUT_OF_RANGE)
    return values.astype(DATES, copy=False)


def plain(cells: Cells, values: NDArray[Any], notes: Notes) -> NDArray[np.float64]:
    """Numeric times, as given."""
    values = values.astype(np.float64, copy=False)
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    first = float(values[0]) if len(values) else 0.0
    formats = [name for name, (unit, origin) in EPOCHS.items() if 6e17 < first * unit + origin < 4e18]
    if "date" not in cells.name.lower():
        formats = [name for name in formats if name != "excel"]
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?\.0", str(first)):
        formats = ["%Y%m%d%H%M%S"[: len(str(first)) - 4]]
    if formats:
        notes.add(
            f"The times in {cells.name!r} were read as plain numbers. "
            f'If they are dates, set [data] time_format = "{formats[0]}".'
        )
    return values


def since(cells: Cells, unit: int, origin: int) -> NDArray[np.datetime64]:
    """Dates from counts of `unit` nanoseconds after `origin`, itself in nanoseconds since 1970."""
    values = cells.values
    missing = np.isnan(values) if values.dtype.kind == "f" else values == np.iinfo(np.int64).min
    values = np.where(missing, 0, values)
    cells.refuse(~missing & (np.abs(values + np.float64(origin / unit)) >= _LIMIT / unit), OUT_OF_RANGE)
    shift, rest = divmod(origin, unit)
    whole = np.floor(values) if values.dtype.kind == "f" else values
    cells.refuse(np.abs(whole.astype(float)) > _LIMIT, OUT_OF_RANGE)
    total = (whole.astype(np.int64) + shift) * unit + rest
    if values.dtype.kind == "f" and (whole != values).any():
        # A float cannot hold 0.1 s exactly, so take the roundest count that it could stand for.
        exact = (values - whole).astype(np.float64) * unit
        spacing = np.maximum(np.spacing(np.abs(values)).astype(np.float64) * unit, 1)
        quantum = 10 ** np.ceil(np.log10(spacing))
        rounded = np.round(exact / quantum) * quantum
        total += np.round(np.where(np.abs(rounded - exact) <= spacing / 2, rounded, exact)).astype(np.int64)
    return np.where(missing, np.datetime64("NaT"), total.view(DATES))


def from_units(cells: Cells, units: str, calendar: str, data: Data, notes: Notes) -> NDArray[Any]:
    """Times from CF's `hours since 2000-01-01`."""
    match = _SINCE.fullmatch(units)
    assert match
    try:
        unit = _UNITS[match[1].lower()]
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


def _origin(text: str, calendar: str) -> int:
    if re.match(r"(1[7-9]|2[01])\d\d\D", text + " ") and calendar != "julian":
        return pd.Timestamp(re.sub(r"(:\d+(\.\d*)?) +(\d\d?:\d\d)$", r"\1 +\3", text)).as_unit("ns").value
    import cftime

    date = cftime.num2date(0, f"seconds since {text}", calendar).change_calendar("proleptic_gregorian")
    gap = date - cftime.datetime(1970, 1, 1, calendar="proleptic_gregorian", has_year_zero=date.has_year_zero)
    return ((gap.days * 86400 + gap.seconds) * 10**6 + gap.microseconds) * 1000
