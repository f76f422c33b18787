"""Times as they are kept: plain numbers, or UTC nanoseconds since 1970."""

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
"""The unit and the origin of each count, in nanoseconds."""
OUT_OF_RANGE = "{} is not a date between the years 1678 and 2261. Correct it, or check [data] time_format."
NO_TIME = "the time is missing. Fill it in, or remove the row."
NUMERIC_CHOICE = "times as plain numbers"
_LIMIT = 9.2e18
MIN_DATE_NUMBER = 30_000
"""No smaller number is a date of our own age, in any format."""
_RUN_TOGETHER = (
    *((6, "%Y%m"), (6, "%y%m%d"), (7, "%Y%j"), (8, "%Y%m%d"), (9, "%Y%j%H"), (10, "%Y%m%d%H")),
    *((11, "%Y%j%H%M"), (12, "%Y%m%d%H%M"), (12, "%y%m%d%H%M%S"), (13, "%Y%j%H%M%S"), (14, "%Y%m%d%H%M%S")),
)
"""Dates that are written as one number, by its digits."""


def mask_times(time: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    return np.where(missing, padding.missing_value(time.dtype), time)


def to_nanoseconds(cells: Cells) -> NDArray[np.datetime64]:
    values = cells.values
    if values.dtype != DATETIME_NS:
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        cells.refuse(np.abs(seconds) * 1e9 > _LIMIT, OUT_OF_RANGE)
    return values.astype(DATETIME_NS, copy=False)


def read_numeric_times(cells: Cells, values: NDArray[Any], notes: Notes) -> NDArray[np.float64]:
    """Numeric times, as given."""
    values = values.astype(np.float64, copy=False)
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    cells.record_choice(NUMERIC_CHOICE)
    if not cells.batch:
        note_likely_format(cells.name, values[:: sample_step(len(values))], notes)
    return values


def sample_step(size: int) -> int:
    """How far apart the numbers are by which a column of this size is judged."""
    return 1 + size // 100


def note_likely_format(name: str, sample: NDArray[np.float64], notes: Notes) -> None:
    if form := _format_of(sample):
        notes.add(
            f"The times in {name!r} were read as plain numbers. "
            f'If they are dates, set [data] time_format = "{form}".'
        )


def likely_format(values: NDArray[np.float64]) -> str | None:
    """The `time_format` under which some numbers would be dates of our own age."""
    return _format_of(values[:: sample_step(len(values))])


def _format_of(sample: NDArray[np.float64]) -> str | None:
    if not len(sample := sample[np.isfinite(sample)]):
        return None
    low, high = float(sample.min()), float(sample.max())
    if low < MIN_DATE_NUMBER:
        return None
    if (sample == np.floor(sample)).all():
        for digits, form in _RUN_TOGETHER:
            if 10 ** (digits - 1) <= low and high < 10**digits:
                dates = pd.to_datetime(
                    text := [f"{value:.0f}" for value in sample], format=form, errors="coerce"
                )
                if list(dates.strftime(form)) == text and dates.year.isin(range(1900, 2100)).all():
                    return form
    fitting = (
        name
        for name, (unit, zero) in EPOCHS.items()
        if low * unit + zero > 6e17 and high * unit + zero < 4e18
    )
    return next(fitting, None)


def from_counts(cells: Cells, unit: int, origin: int) -> NDArray[np.datetime64]:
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
    return np.where(missing, np.datetime64("NaT", "ns"), total.view(DATETIME_NS))
