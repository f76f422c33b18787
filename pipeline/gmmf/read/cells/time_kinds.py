"""Guessing from a sample of its values whether a column holds datetimes, dates or clock times."""

import re
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from gmmf.read.cells import days, timestamps
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, factorize_text
from gmmf.read.cells.numbers import matches

_SAMPLE_ROWS = 200
"""The number of leading rows from which a column's kind is first guessed."""
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?([a-z][\w/]*)?([+-][\d:]+)?")
"""A time of day in lower case, such as `9:30`, `09:30:15.5 pm` or `09:30+01:00`."""
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3,9})\3\d{4})([t ]\d.*)?")
"""An unmistakable date, with a year of four digits, such as `2024-01-31` or `31 jan 2024 10:00`."""
_PAST_MIDNIGHT = r"[Tt ]((\d?[1-9]|[12]0):\d|0?0:(00:)?0?[1-9]|0?0:00:00[.,]0*[1-9])"
"""A clock time after a date that is not 00:00:00."""


class TimeKind(Enum):
    """What a column's values could contribute to a time."""

    DATETIME = auto()
    """A date with a time of day, such as 2024-01-31 10:00."""
    DATE = auto()
    """A date alone, or always at midnight."""
    CLOCK = auto()
    """A time of day alone."""
    MAYBE_DATETIME = auto()
    """A value such as 1732085150, which may be a Unix time or any other number."""
    MAYBE_DATE = auto()
    """A value such as 20240131 or 10.11.12, which may be a date or a code."""
    OTHER = auto()


def infer_time_kind(cells: Cells) -> TimeKind:
    """Return the kind of time that a column holds. A batch returns the kind of its entire column."""
    if cells.batch:
        return cells.batch.kinds[cells.name]
    return refine_time_kind(_guess_from_sample(cells), cells)


def refine_time_kind(kind: TimeKind, cells: Cells) -> TimeKind:
    """Correct a kind that was guessed from a column's first rows, given more of its cells.

    Dates become datetimes if any is past midnight. Durations are no clock times if any exceeds a day.
    """
    values = cells.values
    if cells.is_text and kind in (TimeKind.DATE, TimeKind.MAYBE_DATE):
        if _any_past_midnight(values[:_SAMPLE_ROWS]) or _any_past_midnight(values):
            return TimeKind.DATETIME if kind is TimeKind.DATE else TimeKind.MAYBE_DATETIME
    elif kind is TimeKind.DATE and (values > values.astype("M8[D]")).any():
        return TimeKind.DATETIME
    elif kind is TimeKind.CLOCK and not cells.is_text and (values > np.timedelta64(1, "D")).any():
        return TimeKind.OTHER
    return kind


def _guess_from_sample(cells: Cells) -> TimeKind:
    """Guess a column's kind from its first rows. Datetimes count as dates until `refine_time_kind` is run."""
    values = cells.values
    if not cells.is_text and values.dtype.kind in "Mm":
        return TimeKind.CLOCK if values.dtype.kind == "m" else TimeKind.DATE
    if not cells.is_text and _too_small_for_dates(values[:_SAMPLE_ROWS]):
        return TimeKind.OTHER
    distinct = factorize_text(cells.with_values(values[:_SAMPLE_ROWS]))[1]
    texts = [text for text in map(str.lower, distinct) if text not in MISSING_TEXTS]
    if not texts or _CLOCK.fullmatch(texts[0]):
        return TimeKind.CLOCK if texts else TimeKind.OTHER
    numbers = np.array(pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce"), float)
    if not np.isnan(numbers[0]):
        time_format = timestamps.likely_format(numbers) or ""
        # Many measurements have the size of a spreadsheet's days, about 45000, but few mostly rise.
        is_serial = time_format == "excel" and 3 * (np.diff(numbers) > 0).sum() > 2 * (len(numbers) - 1)
        if is_serial or time_format.startswith("epoch") or "%H" in time_format:
            return TimeKind.MAYBE_DATETIME
        return TimeKind.MAYBE_DATE if time_format in ("%Y%m%d", "%Y%j") else TimeKind.OTHER
    if _DATE.fullmatch(texts[0]):
        return TimeKind.DATE
    day = re.sub(r"[t ]\d\d?:\d\d.*", "", texts[0])
    # Months and quarters, such as 2024-01 or 2024q1, are as often labels of rows that are a step apart.
    is_period = re.fullmatch(r"\d{4}\W?q?\d\d?|\w+\W\d{4}|\d{4}\W[a-z]+", day)
    return TimeKind.MAYBE_DATE if not is_period and days.days_by_order(day) else TimeKind.OTHER


def _too_small_for_dates(values: Any) -> bool:
    """Return whether the values are numbers, none of them large enough to encode a date."""
    return values.dtype.kind in "fiu" and not (values >= timestamps.MIN_DATE_NUMBER).any()


def _any_past_midnight(text: Any) -> bool:
    """Return whether any date in the text has a time of day other than midnight (`0:00` or `12:00 AM`)."""
    return bool((matches(text, _PAST_MIDNIGHT) & ~matches(text, r"(?i) 12:00(:00)? ?am$")).any())
