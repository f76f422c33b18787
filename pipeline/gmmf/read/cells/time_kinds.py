"""What a column seems to say of time, at a glance."""

import re
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from gmmf.read.cells import days, timestamps
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, factorize_text
from gmmf.read.cells.numbers import matches

_GLANCE = 200
"""So many rows mostly settle it."""
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?([a-z][\w/]*)?([+-][\d:]+)?")
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3,9})\3\d{4})([t ]\d.*)?")
_PAST_MIDNIGHT = r"[Tt ]((\d?[1-9]|[12]0):\d|0?0:(00:)?0?[1-9]|0?0:00:00[.,]0*[1-9])"


class TimeKind(Enum):
    DATETIME = auto()
    DATE = auto()
    CLOCK = auto()
    MAYBE_DATETIME = auto()
    """Such as 1732085150, which may be any other number too."""
    MAYBE_DATE = auto()
    """Such as 20240131, or 10.11.12."""
    OTHER = auto()


def infer_time_kind(cells: Cells) -> TimeKind:
    return cells.batch.kinds[cells.name] if cells.batch else refine_time_kind(_at_a_glance(cells), cells)


def refine_time_kind(kind: TimeKind, cells: Cells) -> TimeKind:
    """The kind of a column whose first rows have `kind`, once these cells of it are seen too."""
    values = cells.values
    if cells.is_text and kind in (TimeKind.DATE, TimeKind.MAYBE_DATE):
        if _has_clocks(values[:_GLANCE]) or _has_clocks(values):
            return TimeKind.DATETIME if kind is TimeKind.DATE else TimeKind.MAYBE_DATETIME
    elif kind is TimeKind.DATE and (values > values.astype("M8[D]")).any():
        return TimeKind.DATETIME
    elif kind is TimeKind.CLOCK and not cells.is_text and (values > np.timedelta64(1, "D")).any():
        return TimeKind.OTHER
    return kind


def _at_a_glance(cells: Cells) -> TimeKind:
    values = cells.values
    if not cells.is_text and values.dtype.kind in "Mm":
        return TimeKind.CLOCK if values.dtype.kind == "m" else TimeKind.DATE
    if not cells.is_text and _are_small(values[:_GLANCE]):
        return TimeKind.OTHER
    texts = [
        text.lower()
        for text in factorize_text(cells.with_values(values[:_GLANCE]))[1]
        if text.lower() not in MISSING_TEXTS
    ]
    if not texts or _CLOCK.fullmatch(texts[0]):
        return TimeKind.CLOCK if texts else TimeKind.OTHER
    numbers = np.array(pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce"), float)
    if not np.isnan(numbers[0]):
        form = timestamps.likely_format(numbers) or ""
        # Many measurements have the size of a spreadsheet's days, but few keep rising.
        is_serial = form == "excel" and 3 * (np.diff(numbers) > 0).sum() > 2 * (len(numbers) - 1)
        if is_serial or form.startswith("epoch") or "%H" in form:
            return TimeKind.MAYBE_DATETIME
        return TimeKind.MAYBE_DATE if form in ("%Y%m%d", "%Y%j") else TimeKind.OTHER
    sure = _DATE.fullmatch(texts[0])
    day = re.sub(r"[t ]\d\d?:\d\d.*", "", texts[0])
    # Months and quarters are as often labels, of rows that are one step apart.
    if not sure and (
        re.fullmatch(r"\d{4}\W?q?\d\d?|\w+\W\d{4}|\d{4}\W[a-z]+", day) or not days.days_by_order(day)
    ):
        return TimeKind.OTHER
    return TimeKind.DATE if sure else TimeKind.MAYBE_DATE


def _are_small(values: Any) -> bool:
    """Whether these are numbers, and none is large enough for a date."""
    return values.dtype.kind in "fiu" and not (values >= timestamps.MIN_DATE_NUMBER).any()


def _has_clocks(text: Any) -> bool:
    return bool((matches(text, _PAST_MIDNIGHT) & ~matches(text, r"(?i) 12:00(:00)? ?am$")).any())
