"""Combining several columns into one time: a date and a clock, or a year, a month, a day and so on."""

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

_UNIT_SEQUENCE = ("year", "month", "day", "hour", "minute", "second")
_NANOSECONDS = {
    unit: pd.Timedelta(1, unit).value
    for unit in ("day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")
}
_MONTHS = {"quarter": 3, "month": 1}


def read_time_columns(
    columns: list[Cells], data: DataSection, notes: Notes, decimal: str = "", order: str = ""
) -> NDArray[Any]:
    """Read the time that one or more columns give together, as `read_times` does for one.

    Columns such as (date, clock) are joined with spaces and parsed as one text, if `time_format` has enough
    spaces to describe them all. Columns such as (year, month, day) are added up, and any clock is then joined
    to that date. A time is missing wherever one of its columns is.
    """
    time_format = data.time_format or ""
    if len(columns) == 1:
        return read_times(columns[0], data, notes, decimal=decimal, order=order)
    kinds = [infer_time_kind(column) for column in columns]
    if kinds[0] is TimeKind.CLOCK and not re.search("%[dj]", time_format):
        columns, kinds = [*columns[1:], columns[0]], [*kinds[1:], kinds[0]]
    split = kinds.index(TimeKind.CLOCK) if TimeKind.CLOCK in kinds else len(columns)
    has_date = "%" not in time_format or re.search("%[Yydj]", time_format)
    if (
        has_date
        and len(re.findall(r"\s+", time_format)) >= len(columns) - 1
        and (split == len(columns) or "%M" in time_format)
    ):
        return read_times(_join_text(columns, data), data, notes, order=order)
    # Any format is that of the date alone, or of a clock that can be read without it.
    unformatted = data.model_copy(update={"time_format": None})
    day = columns[0]
    if split > 1 or (time_format and has_date):
        day = _sum_components(columns[:split], data if has_date else unformatted, notes, decimal, order)
    joined = _join_text([day, *columns[split:]], data) if columns[split:] else day
    return read_times(joined, unformatted, notes, order=order)


def _join_text(columns: list[Cells], data: DataSection) -> Cells:
    """Return one column with the text of all these, separated by spaces, and blank where any is missing."""
    first, *others = (
        numbers.mask_missing(column.with_values(_component_text(column)), data) for column in columns
    )
    # A spreadsheet writes midnight after a bare date.
    first = pc.replace_substring_regex(first, r"[T ](00?:00(:00(\.0*)?)?|12:00(:00)? ?AM)Z?$", "")
    text = pc.binary_join_element_wise(first, *others, pa.scalar(" ", first.type))
    return columns[0].with_values(text.fill_null(""))


def _component_text(cells: Cells) -> Any:
    """Return a column as text to be joined. Typed dates become `2024-01-31`, and durations `10:30:00`."""
    values = cells.values
    if cells.is_text or values.dtype.kind not in "Mm":
        return values if cells.is_text else as_text(values)
    if values.dtype.kind == "M":
        cells.refuse(values > values.astype("M8[D]"), "{} has a time of day already. Give no clock with it.")
        return as_text(values.astype("M8[D]").astype(str))
    clock = (np.datetime64(0, "s") + values).astype(str)
    return pc.replace_substring_regex(as_text(clock), "^1970-01-01T", "")


def _sum_components(columns: list[Cells], data: DataSection, notes: Notes, decimal: str, order: str) -> Cells:
    """Add a year or a date and the counts that follow it, such as (year, month, day) or (date, hour).

    Returns a column of datetimes. Each count must fit within the next larger unit that is given, so a day
    runs to 31 after a month, and to 366 after a year.
    """
    units = _infer_units(columns, data)
    if "year" in units:
        first = columns[units.index("year")]
        year = _parse_component(first, "year", data, decimal)
        year = np.where(year < 100, year + np.where(year >= 69, 1900, 2000), year)
        first.refuse((year % 1 > 0) | (year < 1678) | (year > 2261), timestamps.OUT_OF_RANGE)
        total = (year - 1970).astype("m8[Y]") + np.datetime64(0, "Y")
    else:
        first = columns[0]
        if not data.time_format and (first.is_text or first.values.dtype.kind != "M"):
            # With a clock after it, 20240131 is read as a date.
            first = _join_text([first, first.with_values(as_text(np.full(len(first.values), "0:00")))], data)
        total = read_times(
            first, data.model_copy(update={"time_zone": None}), notes, decimal=decimal, order=order
        )
    larger = "day" if "year" not in units else "year"
    for unit in (unit for unit in (*_MONTHS, *_NANOSECONDS) if unit in units):
        cells = columns[units.index(unit)]
        count = _parse_component(cells, unit, data, decimal) - (unit in (*_MONTHS, "day"))
        if unit in _MONTHS:
            bad = (count % 1 > 0) | (count >= 12 / _MONTHS[unit])
            total = total + (count * _MONTHS[unit]).astype("m8[M]")
        elif unit == "day":
            next_period = total + np.array(1, dtype=total.dtype.str.replace("M8", "m8"))
            bad = count >= (next_period.astype("M8[D]") - total.astype("M8[D]")) / np.timedelta64(1, "D")
        else:
            # The hour 24 and the second 60 are both in use.
            bad = count > _NANOSECONDS.get(larger, 0) / _NANOSECONDS[unit] + (unit == "second") - (
                unit == "minute"
            )
        cells.refuse(
            bad | (count < 0), f"{{}} is no {unit} of its {larger}. Correct it, or set [data] time_format."
        )
        if unit in _NANOSECONDS:
            total = total.astype(timestamps.DATETIME_NS) + np.round(count * _NANOSECONDS[unit]).astype(
                "m8[ns]"
            )
        larger = unit
    return replace(first.with_values(total), is_naive=not (data.time_format or "").startswith("epoch"))


def _infer_units(columns: list[Cells], data: DataSection) -> list[str]:
    """Return what each column counts, such as ["year", "month", "day"] or ["date", "hour"].

    A column's name gives its unit. Failing that, the first is the year, and in a list of three or more any
    other has the unit after that of the column before. Raises a `DataError` if they make no time.
    """
    units: list[str] = []
    for column in columns:
        unit = calendar_unit(column.name)
        if not units and (data.time_format or infer_time_kind(column) is not TimeKind.OTHER):
            unit = "date"
        elif not unit and not units:
            unit = "year"
        elif not unit and units[-1] in ("date", *_UNIT_SEQUENCE[:-1]) and len(columns) > 2:
            unit = _UNIT_SEQUENCE[_UNIT_SEQUENCE.index(units[-1].replace("date", "day")) + 1]
        units.append(unit)
    date_units = (
        {"date"} if "date" in units else {"year", "day", *([*set(_MONTHS) & set(units)] or ["month"])[:1]}
    )
    if (
        len(set(units)) < len(units)
        or not set(units) <= {*date_units, *list(_NANOSECONDS)[1:]}
        or not {"date", "year"} & set(units)
    ):
        raise DataError(
            f"{columns[0].place(0)}: it is not clear how {[column.name for column in columns]} make a time. "
            'Give [data] time_format for their cells with spaces between, such as "%Y %j" or "%Y-%m-%d %H%M".'
        )
    return units


def _parse_component(cells: Cells, unit: str, data: DataSection, decimal: str) -> NDArray[np.float64]:
    """Parse a column that counts `unit` as floats. Months may be English names, and quarters `Q1` to `Q4`."""
    codes, texts = factorize_text(cells)
    if unit == "month":
        texts = [str(days.parse_month(text.lower().rstrip(".")) or text) for text in texts]
    elif unit == "quarter":
        texts = [text.lstrip("Qq") for text in texts]
    values = numbers.parse_numbers(
        cells.with_values(pa.array(texts, pa.large_string()).take(codes)), data, decimal
    )
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    return values
