"""Reading times from one column of any type, or from several such as a date and a clock."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.cells import dates, days, numbers, timestamps, zone_columns
from gmmf.read.cells.cells import Cells, as_text, factorize_text
from gmmf.read.cells.time_kinds import TimeKind, infer_time_kind
from gmmf.read.cells.zones import local_to_utc
from gmmf.read.names import calendar_unit
from gmmf.read.notes import Notes

_UNIT_SEQUENCE = ("year", "month", "day", "hour", "minute", "second")
_NANOSECONDS = {
    unit: pd.Timedelta(1, unit).value
    for unit in ("day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")
}
_MONTHS = {"quarter": 3, "month": 1}


def read_times(
    cells: Cells, data: DataSection, notes: Notes, decimal: str = "", order: str = ""
) -> NDArray[Any]:
    """Read one column as times: UTC `datetime64[ns]` for dates, and otherwise floats. Missing is NaT or NaN.

    Durations become floats in `[data] time_unit`. `decimal` is the file's decimal mark, and `order` is the
    order of day and month that other files suggest. Either is "" if unknown.
    """
    if cells.is_text:
        return dates.parse_times(cells, data, notes, decimal, order)
    values, kind = cells.values, cells.values.dtype.kind
    if kind == "M":
        times = timestamps.to_nanoseconds(cells)
        return local_to_utc(cells, times, data.time_zone) if data.time_zone and cells.is_naive else times
    if kind == "m":
        return values / np.timedelta64(SECONDS[data.time_unit], "s")
    if data.time_format in timestamps.EPOCHS:
        return timestamps.from_counts(cells, *timestamps.EPOCHS[data.time_format])
    if data.time_format:
        return read_times(cells.with_values(as_text(values)), data, notes)
    return timestamps.read_numeric_times(cells, values, notes)


def read_time_columns(
    columns: list[Cells], data: DataSection, notes: Notes, decimal: str = "", order: str = ""
) -> NDArray[Any]:
    """Read the time that one or more columns give together, as `read_times` does for one.

    Columns such as (date, clock) are joined with spaces and parsed as one text, if `time_format` has enough
    spaces to describe them all. Columns such as (year, month, day) are added up, and any clock is then joined
    to that date. A column of zones may come last. A time is missing wherever one of its columns is.
    """
    time_format = data.time_format or ""
    if zone_columns.ends_with_zones(columns, data):
        zoneless = data.model_copy(update={"time_zone": None})
        return zone_columns.apply_zones(
            read_time_columns(columns[:-1], zoneless, notes, decimal, order), columns, data
        )
    if len(fields := time_format.split()) == len(columns):
        columns = list(map(_restore_zeros, columns, fields))
    if len(columns) == 1:
        return read_times(columns[0], data, notes, decimal, order)
    kinds = [infer_time_kind(column) for column in columns]
    # Put a leading clock last, as in ["time", "date"], unless the format describes the day.
    if kinds[0] is TimeKind.CLOCK and not re.search("%[dj]", time_format):
        columns, kinds = [*columns[1:], columns[0]], [*kinds[1:], kinds[0]]
    split = kinds.index(TimeKind.CLOCK) if TimeKind.CLOCK in kinds else len(columns)
    has_date = "%" not in time_format or re.search("%[Yydj]", time_format)
    format_covers_all = len(re.findall(r"\s+", time_format)) >= len(columns) - 1
    is_half_day = kinds[0] is TimeKind.DATETIME and numbers.matches(columns[1].to_text(), "^(?i)[ap]").any()
    if is_half_day or (has_date and format_covers_all and (split == len(columns) or "%M" in time_format)):
        return read_times(_join_text(columns, data), data, notes, order=order)
    # Any format is that of the date alone, or of a clock that can be read without it.
    unformatted = data.model_copy(update={"time_format": None})
    day = columns[0]
    if split > 1 or (time_format and has_date):
        day = _sum_components(columns[:split], data if has_date else unformatted, notes, decimal, order)
    joined = _join_text([day, *columns[split:]], data) if columns[split:] else day
    return read_times(joined, unformatted, notes, order=order)


def _restore_zeros(cells: Cells, time_format: str) -> Cells:
    """Put back the zeros that a number such as 010500 has lost, which `%H%M%S` would read as 10:50:00."""
    match = re.fullmatch(r"((?:%[ymdHMS]){2,})(\.%f)?", time_format)
    if not match or not (cells.is_text or cells.values.dtype.kind in "fiu"):
        return cells
    text = pc.replace_substring_regex(cells.to_text(), r"^(\d+)$", r"\1.0") if match[2] else cells.to_text()
    for digits in range(1, len(match[1])):
        text = pc.replace_substring_regex(text, rf"^(\d{{{digits}}}(\.\d*)?)$", r"0\1")
    return cells.with_values(text)


def _join_text(columns: list[Cells], data: DataSection) -> Cells:
    """Return one column with the text of all these, separated by spaces, and blank where any is missing."""
    first, *others = (numbers.mask_missing(_component_text(column), data) for column in columns)
    # A spreadsheet writes midnight after a bare date.
    first = pc.replace_substring_regex(first, r"[T ](00?:00(:00(\.0*)?)?|12:00(:00)? ?AM)Z?$", "")
    text = pc.binary_join_element_wise(first, *others, pa.scalar(" ", first.type))
    return columns[0].with_values(text.fill_null(""))


def _component_text(cells: Cells) -> Cells:
    """Return a column as text to be joined. Typed dates become `2024-01-31`, and durations `10:30:00`."""
    values = cells.values
    if cells.is_text or values.dtype.kind not in "Mm":
        return cells.with_values(cells.to_text())
    if values.dtype.kind == "M":
        cells.refuse(values > values.astype("M8[D]"), "{} has a time of day already. Give no clock with it.")
        return cells.with_values(as_text(values.astype("M8[D]").astype(str)))
    clock = (np.datetime64(0, "s") + values).astype(str)
    return cells.with_values(pc.replace_substring_regex(as_text(clock), "^1970-01-01T", ""))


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
        zoneless = data.model_copy(update={"time_zone": None})
        total = read_times(first, zoneless, notes, decimal, order)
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
            # The hour 24 is in use, and so is a leap second such as 60.5, but not the minute 60.
            slack = {"second": 1, "minute": -1}.get(unit, 0)
            bad = count > _NANOSECONDS.get(larger, 0) / _NANOSECONDS[unit] + slack
        problem = f"{{}} is no {unit} of its {larger}. Correct it, or set [data] time_format."
        cells.refuse(bad | (count < 0), problem)
        if unit in _NANOSECONDS:
            duration = np.round(count * _NANOSECONDS[unit]).astype("m8[ns]")
            total = total.astype(timestamps.DATETIME_NS) + duration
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
        {"date"} if "date" in units else {"year", "day", "quarter" if "quarter" in units else "month"}
    )
    allowed = date_units | (_NANOSECONDS.keys() - {"day"})
    if len(set(units)) < len(units) or not set(units) <= allowed or not {"date", "year"} & set(units):
        raise DataError(
            f"{columns[0].locate(0)}: it is not clear how {[column.name for column in columns]} make a time. "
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
    cells_as_numbers = cells.with_values(pa.array(texts, pa.large_string()).take(codes))
    values = numbers.parse_numbers(cells_as_numbers, data, decimal)
    cells.refuse(np.isinf(values), "{} is infinite. Give a finite time.")
    return values
