"""What a column seems to say of time, at a glance."""

import re
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from gmmf.read.cells import days, instants
from gmmf.read.cells.cells import MISSING, Cells, words
from gmmf.read.cells.numbers import matches

_GLANCE = 200
"""So many rows mostly settle it."""
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?([a-z][\w/]*)?([+-][\d:]+)?")
_DATE = re.compile(r"(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3,9})\3\d{4})([t ]\d.*)?")
_PAST_MIDNIGHT = r"[Tt ]((\d?[1-9]|[12]0):\d|0?0:(00:)?0?[1-9]|0?0:00:00[.,]0*[1-9])"


class Kind(Enum):
    INSTANT = auto()
    DAY = auto()
    CLOCK = auto()
    MAYBE_INSTANT = auto()
    """Such as 1732085150, which may be any other number too."""
    MAYBE_DAY = auto()
    """Such as 20240131, or 10.11.12."""
    OTHER = auto()


def kind_of(cells: Cells) -> Kind:
    return cells.batch.kinds[cells.name] if cells.batch else revised(_at_a_glance(cells), cells)


def revised(kind: Kind, cells: Cells) -> Kind:
    """The kind of a column whose first rows have `kind`, once these cells of it are seen too."""
    values = cells.values
    if cells.is_text and kind in (Kind.DAY, Kind.MAYBE_DAY):
        if _has_clocks(values[:_GLANCE]) or _has_clocks(values):
            return Kind.INSTANT if kind is Kind.DAY else Kind.MAYBE_INSTANT
    elif kind is Kind.DAY and (values > values.astype("M8[D]")).any():
        return Kind.INSTANT
    elif kind is Kind.CLOCK and not cells.is_text and (values > np.timedelta64(1, "D")).any():
        return Kind.OTHER
    return kind


def _at_a_glance(cells: Cells) -> Kind:
    values = cells.values
    if not cells.is_text and values.dtype.kind in "Mm":
        return Kind.CLOCK if values.dtype.kind == "m" else Kind.DAY
    if not cells.is_text and _are_small(values[:_GLANCE]):
        return Kind.OTHER
    texts = [
        text.lower() for text in words(cells.holding(values[:_GLANCE]))[1] if text.lower() not in MISSING
    ]
    if not texts or _CLOCK.fullmatch(texts[0]):
        return Kind.CLOCK if texts else Kind.OTHER
    numbers = np.array(pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce"), float)
    if not np.isnan(numbers[0]):
        form = instants.likely_format(numbers) or ""
        # Many measurements have the size of a spreadsheet's days, but few keep rising.
        is_serial = form == "excel" and 3 * (np.diff(numbers) > 0).sum() > 2 * (len(numbers) - 1)
        if is_serial or form.startswith("epoch") or "%H" in form:
            return Kind.MAYBE_INSTANT
        return Kind.MAYBE_DAY if form in ("%Y%m%d", "%Y%j") else Kind.OTHER
    sure = _DATE.fullmatch(texts[0])
    day = re.sub(r"[t ]\d\d?:\d\d.*", "", texts[0])
    # Months and quarters are as often labels, of rows that are one step apart.
    if not sure and (
        re.fullmatch(r"\d{4}\W?q?\d\d?|\w+\W\d{4}|\d{4}\W[a-z]+", day) or not days.readings(day)
    ):
        return Kind.OTHER
    return Kind.DAY if sure else Kind.MAYBE_DAY


def _are_small(values: Any) -> bool:
    """Whether these are numbers, and none is large enough for a date."""
    return values.dtype.kind in "fiu" and not (values >= instants.LEAST_DATE).any()


def _has_clocks(text: Any) -> bool:
    return bool((matches(text, _PAST_MIDNIGHT) & ~matches(text, r"(?i) 12:00(:00)? ?am$")).any())
