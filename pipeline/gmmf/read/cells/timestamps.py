"""Times that are given as numbers, and the two types in which times are kept: floats and UTC nanoseconds."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.read.cells.cells import Cells
from gmmf.read.notes import Notes
from gmmf.tracks import padding

DATETIME_NS = np.dtype("datetime64[ns]")
DAY_NS = 86400 * 10**9
EPOCHS = {
    "epoch_s": (10**9, 0),
    "epoch_ms": (10**6, 0),
    "epoch_us": (10**3, 0),
    "epoch_ns": (1, 0),
    "excel": (DAY_NS, -25569 * DAY_NS),
}
"""For each `time_format` that is a count, its unit and its origin, in nanoseconds (since 1970)."""
OUT_OF_RANGE = "{} is not a date between the years 1678 and 2261. Correct it, or check [data] time_format."
NO_TIME = "the time is missing. Fill it in, or remove the row."
NUMERIC_CHOICE = "times as plain numbers"
"""What a batch records when it has read its times as plain numbers."""
_MAX_NS = 9.2e18
"""A little under 2**63, the range of `datetime64[ns]`."""
MIN_DATE_NUMBER = 30_000
"""No smaller number encodes a recent date in any format. As a spreadsheet's day number, it is in 1982."""
_COMPACT_FORMATS = (
    *((6, "%Y%m"), (6, "%y%m%d"), (7, "%Y%j"), (8, "%Y%m%d"), (9, "%Y%j%H"), (10, "%Y%m%d%H")),
    *((11, "%Y%j%H%M"), (12, "%Y%m%d%H%M"), (12, "%y%m%d%H%M%S"), (13, "%Y%j%H%M%S"), (14, "%Y%m%d%H%M%S")),
)
"""The formats of dates that are written as one number, such as 20240131, each with its number of digits."""


def mask_times(time: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    """Return the times with NaT or NaN, as suits their type, where `missing` is true."""
    return np.where(missing, padding.missing_value(time.dtype), time)


def to_nanoseconds(cells: Cells) -> NDArray[np.datetime64]:
    """Convert a column of datetimes to `datetime64[ns]`, refusing any that would overflow it."""
    values = cells.values
    if values.dtype != DATETIME_NS:
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        cells.refuse(np.abs(seconds) * 1e9 > _MAX_NS, OUT_OF_RANGE)
    return values.astype(DATETIME_NS, copy=False)


def read_numeric_times(cells: Cells, values: NDArray[Any], notes: Notes) -> NDArray[np.float64]:
    """Return numbers as float times, unchanged, with a note if they look like encoded dates.

    For a batch, the note is left to the streamed reader, which samples the entire column.
    """
    values = values.astype(np.float64, copy=False)
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    cells.record_choice(NUMERIC_CHOICE)
    if not cells.batch:
        note_likely_format(cells.name, values[:: sample_step(len(values))], notes)
    return values


def sample_step(size: int) -> int:
    """Return the stride that samples at most 100 values from a column of this size."""
    return 1 + size // 100


def note_likely_format(name: str, sample: NDArray[np.float64], notes: Notes) -> None:
    """Suggest a `time_format` in a note, if a sample of a column's numeric times looks like dates."""
    if time_format := _guess_format(sample):
        notes.add(
            f"The times in {name!r} were read as plain numbers. "
            f'If they are dates, set [data] time_format = "{time_format}".'
        )


def likely_format(values: NDArray[np.float64]) -> str | None:
    """Return the `time_format` under which an even sample of the numbers are recent dates, or None."""
    return _guess_format(values[:: sample_step(len(values))])


def _guess_format(sample: NDArray[np.float64]) -> str | None:
    """Return the `time_format` under which all the numbers are recent dates, or None.

    Compact dates such as 20240131 are tried first, and must fall in 1900 to 2099. Counts such as 1732085150
    must fall in about 1989 to 2096, a range so narrow that at most one unit fits.
    """
    sample = sample[np.isfinite(sample)]
    if not len(sample) or sample.min() < MIN_DATE_NUMBER:
        return None
    low, high = float(sample.min()), float(sample.max())
    if (sample == np.floor(sample)).all():
        for digits, time_format in _COMPACT_FORMATS:
            if 10 ** (digits - 1) <= low and high < 10**digits:
                text = [f"{value:.0f}" for value in sample]
                dates = pd.to_datetime(text, format=time_format, errors="coerce")
                if list(dates.strftime(time_format)) == text and dates.year.isin(range(1900, 2100)).all():
                    return time_format
    for name, (unit, origin) in EPOCHS.items():
        if low * unit + origin > 6e17 and high * unit + origin < 4e18:
            return name
    return None


def from_counts(cells: Cells, unit: int, origin: int) -> NDArray[np.datetime64]:
    """Return the datetimes that are `cells.values` times `unit` nanoseconds after `origin`.

    `origin` is in nanoseconds since 1970. NaN and the least int64 become NaT. The integral part of each count
    is converted in integers, since a float cannot hold every nanosecond of a date.
    """
    values = cells.values
    missing = np.isnan(values) if values.dtype.kind == "f" else values == np.iinfo(np.int64).min
    values = np.where(missing, 0, values)
    cells.refuse(~missing & (np.abs(values + np.float64(origin / unit)) >= _MAX_NS / unit), OUT_OF_RANGE)
    shift, remainder = divmod(origin, unit)
    integral = np.floor(values) if values.dtype.kind == "f" else values
    cells.refuse(np.abs(integral.astype(float)) > _MAX_NS, OUT_OF_RANGE)
    total = (integral.astype(np.int64) + shift) * unit + remainder
    if values.dtype.kind == "f" and (integral != values).any():
        # A float cannot hold 0.1 s exactly, so take the roundest count that it could stand for.
        exact = (values - integral).astype(np.float64) * unit
        spacing = np.maximum(np.spacing(np.abs(values)).astype(np.float64) * unit, 1)
        quantum = 10 ** np.ceil(np.log10(spacing))
        rounded = np.round(exact / quantum) * quantum
        total += np.round(np.where(np.abs(rounded - exact) <= spacing / 2, rounded, exact)).astype(np.int64)
    return mask_times(total.view(DATETIME_NS), missing)
