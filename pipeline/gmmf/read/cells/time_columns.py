"""One time from several columns: a date and a clock, or a year, a month, a day and so on."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells import days, numbers, timestamps
from gmmf.read.cells.cells import Cells, as_text, factorize_text
from gmmf.read.cells.time_kinds import TimeKind, infer_time_kind
from gmmf.read.cells.times import read_times
from gmmf.read.names import calendar_unit
from gmmf.read.notes import Notes

_IN_TURN = ("year", "month", "day", "hour", "minute", "second")
_NANOSECONDS = {
    unit: pd.Timedelta(1, unit).value
    for unit in ("day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")
}
_MONTHS = {"quarter": 3, "month": 1}


def read_time_columns(
    parts: list[Cells], data: DataSection, notes: Notes, mark: str = "", order: str = ""
) -> NDArray[Any]:
    """As `read_times`, and missing wherever a part is."""
    form = data.time_format or ""
    if len(parts) == 1:
        return read_times(parts[0], data, notes, mark=mark, order=order)
    kinds = [infer_time_kind(part) for part in parts]
    if kinds[0] is TimeKind.CLOCK and not re.search("%[dj]", form):
        parts, kinds = [*parts[1:], parts[0]], [*kinds[1:], kinds[0]]
    split = kinds.index(TimeKind.CLOCK) if TimeKind.CLOCK in kinds else len(parts)
    dated = "%" not in form or re.search("%[Yydj]", form)
    if dated and len(re.findall(r"\s+", form)) >= len(parts) - 1 and (split == len(parts) or "%M" in form):
        return read_times(_joined(parts, data), data, notes, order=order)
    # Any format is that of the date alone, or of a clock that can be read without it.
    unformatted = data.model_copy(update={"time_format": None})
    day = parts[0]
    if split > 1 or (form and dated):
        day = _added_up(parts[:split], data if dated else unformatted, notes, mark, order)
    whole = _joined([day, *parts[split:]], data) if parts[split:] else day
    return read_times(whole, unformatted, notes, order=order)


def _joined(parts: list[Cells], data: DataSection) -> Cells:
    """The text of the parts, with spaces between."""
    first, *others = (numbers.mask_missing(part.with_values(_text(part)), data) for part in parts)
    # A spreadsheet writes midnight after a bare date.
    first = pc.replace_substring_regex(first, r"[T ](00?:00(:00(\.0*)?)?|12:00(:00)? ?AM)Z?$", "")
    text = pc.binary_join_element_wise(first, *others, pa.scalar(" ", first.type))
    return parts[0].with_values(text.fill_null(""))


def _text(cells: Cells) -> Any:
    values = cells.values
    if cells.is_text or values.dtype.kind not in "Mm":
        return values if cells.is_text else as_text(values)
    if values.dtype.kind == "M":
        cells.refuse(values > values.astype("M8[D]"), "{} has a time of day already. Give no clock with it.")
        return as_text(values.astype("M8[D]").astype(str))
    clock = (np.datetime64(0, "s") + values).astype(str)
    return pc.replace_substring_regex(as_text(clock), "^1970-01-01T", "")


def _added_up(parts: list[Cells], data: DataSection, notes: Notes, mark: str, order: str) -> Cells:
    """A year or a date, and the numbers that follow it."""
    units = _units(parts, data)
    if "year" in units:
        first = parts[units.index("year")]
        year = _numbers(first, "year", data, mark)
        year = np.where(year < 100, year + np.where(year >= 69, 1900, 2000), year)
        first.refuse((year % 1 > 0) | (year < 1678) | (year > 2261), timestamps.OUT_OF_RANGE)
        found = (year - 1970).astype("m8[Y]") + np.datetime64(0, "Y")
    else:
        first = parts[0]
        if not data.time_format and (first.is_text or first.values.dtype.kind != "M"):
            # With a clock after it, 20240131 is read as a date.
            first = _joined([first, first.with_values(as_text(np.full(len(first.values), "0:00")))], data)
        found = read_times(first, data.model_copy(update={"time_zone": None}), notes, mark=mark, order=order)
    above = "day" if "year" not in units else "year"
    for unit in (unit for unit in (*_MONTHS, *_NANOSECONDS) if unit in units):
        cells = parts[units.index(unit)]
        count = _numbers(cells, unit, data, mark) - (unit in (*_MONTHS, "day"))
        if unit in _MONTHS:
            bad = (count % 1 > 0) | (count >= 12 / _MONTHS[unit])
            found = found + (count * _MONTHS[unit]).astype("m8[M]")
        elif unit == "day":
            following = found + np.array(1, dtype=found.dtype.str.replace("M8", "m8"))
            bad = count >= (following.astype("M8[D]") - found.astype("M8[D]")) / np.timedelta64(1, "D")
        else:
            # The hour 24 and the second 60 are both in use.
            bad = count > _NANOSECONDS.get(above, 0) / _NANOSECONDS[unit] + (unit == "second") - (
                unit == "minute"
            )
        cells.refuse(
            bad | (count < 0), f"{{}} is no {unit} of its {above}. Correct it, or set [data] time_format."
        )
        if unit in _NANOSECONDS:
            found = found.astype(timestamps.DATETIME_NS) + np.round(count * _NANOSECONDS[unit]).astype(
                "m8[ns]"
            )
        above = unit
    return replace(first.with_values(found), is_naive=not (data.time_format or "").startswith("epoch"))


def _units(parts: list[Cells], data: DataSection) -> list[str]:
    """What each part counts: by its name, or else the unit after that of the part before."""
    units: list[str] = []
    for part in parts:
        unit = calendar_unit(part.name)
        if not units and (data.time_format or infer_time_kind(part) is not TimeKind.OTHER):
            unit = "date"
        elif not unit and not units:
            unit = "year"
        elif not unit and units[-1] in ("date", *_IN_TURN[:-1]) and len(parts) > 2:
            unit = _IN_TURN[_IN_TURN.index(units[-1].replace("date", "day")) + 1]
        units.append(unit)
    start = {"date"} if "date" in units else {"year", "day", *([*set(_MONTHS) & set(units)] or ["month"])[:1]}
    if (
        len(set(units)) < len(units)
        or not set(units) <= {*start, *list(_NANOSECONDS)[1:]}
        or not {"date", "year"} & set(units)
    ):
        raise DataError(
            f"{parts[0].place(0)}: it is not clear how {[part.name for part in parts]} make a time. "
            'Give [data] time_format for their cells with spaces between, such as "%Y %j" or "%Y-%m-%d %H%M".'
        )
    return units


def _numbers(cells: Cells, unit: str, data: DataSection, mark: str) -> NDArray[np.float64]:
    codes, texts = factorize_text(cells)
    if unit == "month":
        texts = [str(days.parse_month(text.lower().rstrip(".")) or text) for text in texts]
    elif unit == "quarter":
        texts = [text.lstrip("Qq") for text in texts]
    values = numbers.parse_numbers(
        cells.with_values(pa.array(texts, pa.large_string()).take(codes)), data, mark
    )
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    return values
