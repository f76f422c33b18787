"""Parsing a column of text as times. The order of day and month is inferred from the entire column."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.batch import DateInterpretations
from gmmf.read.cells import days, numbers, timestamps
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.cells.numbers import matches, to_floats, to_mask
from gmmf.read.cells.zones import Zone, local_to_utc, split_zone, to_utc, zone_pattern
from gmmf.read.notes import Notes

ORDER_LABEL = "order of dates"
"""The label under which `Notes` records the order of day and month that a table has shown."""
_NUMERIC = re.compile(r"[+\u2212-]?(\d{1,3}([., ']\d{3})+|\d*)([.,]\d*)?([eE][+-]?\d+)?")
_AROUND_CLOCK = (
    r"^(?P<before>(?:.*?[^\d:+])??)(?:(?P<h>\d{1,5}):(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\b\.?)? ?(?P<after>.*))$"
)
"""Splits `13 feb 2024 9:30 pm cet` into the clock's fields and the text before and after the clock."""
_NOT_A_DATE = "{} cannot be read as a time. Correct it, or give its strptime format as [data] time_format."


class AmbiguousDates(DataError):
    """The order of day and month cannot be inferred from these cells, though other files may show it."""


def parse_times(cells: Cells, data: DataSection, notes: Notes, decimal: str, order: str) -> NDArray[Any]:
    """Parse a text column as times. The arguments and the result are those of `times.read_times`.

    A strptime `time_format` is used if there is one. Otherwise the column is numeric if at least half of its
    first 25 cells are, so that one bad cell is reported as such. Other text is tried as ISO 8601, which Arrow
    parses quickly, and then as free-form dates.
    """
    text = numbers.mask_missing(cells, data)
    if data.time_format and data.time_format not in timestamps.EPOCHS:
        return _parse_with_format(cells, text, data.time_format, data.time_zone)
    sample = text.drop_null()[:25].to_pylist()
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in sample)
    if 0 < numeric < len(sample):
        cells.require_full_column()
    if 2 * numeric >= len(sample):
        text = numbers.normalise_numbers(cells, data, decimal)
        if data.time_format:
            return _parse_counts(cells, text, *timestamps.EPOCHS[data.time_format])
        return timestamps.read_numeric_times(cells.with_values(to_floats(text)), to_floats(text), notes)
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with contextlib.suppress(pa.ArrowInvalid):
            # One cell is tried first, so that another spelling fails without a pass over the column.
            text.drop_null()[:1].cast(kind)
            times = np.array(text.cast(kind).to_numpy(zero_copy_only=False), timestamps.DATETIME_NS)
            break
    else:
        return _parse_free_form(cells, text, data, notes, order)
    cells.record_choice(str(kind))
    return local_to_utc(cells, times, data.time_zone) if data.time_zone and not kind.tz else times


def _parse_with_format(cells: Cells, text: Any, pattern: str, zone: str | None) -> NDArray[np.datetime64]:
    """Parse text by a strptime `pattern`, as UTC. Times with no zone of their own are local to `zone`."""
    present, zones = to_mask(text.is_valid()), None
    if "%Z" in pattern and "%z" not in pattern:
        text, zones = _extract_zones(cells, text, zone)
        cells.record_choice("named zones" if zones else "no named zones")
    # pandas reads these as the present, whatever the format.
    text = pc.if_else(matches(text, "^(?i)(now|today)$"), None, text)
    try:
        if "%" not in pattern:
            raise ValueError("it has no % directive")
        pandas_pattern = pattern if zones is None else pattern.replace("%Z", "@")
        parsed = pd.to_datetime(text.to_pandas(), format=pandas_pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise DataError(
            f"[data] time_format: {pattern!r} will not do ({error}). Give a strptime format such as "
            f'"%d/%m/%Y %H:%M", or one of {", ".join(timestamps.EPOCHS)}.'
        ) from None
    values = parsed.dt.tz_localize(None).to_numpy()
    cells.refuse(
        np.isnat(values) & present,
        f"{{}} does not fit [data] time_format = {pattern!r}. Correct the one or the other.",
    )
    values = timestamps.to_nanoseconds(cells.with_values(values))
    if zones:
        return to_utc(cells, values, *zones)
    has_zone = re.search("%[zZ]|Z$|UTC|GMT", pattern)
    return local_to_utc(cells, values, zone) if zone and not has_zone else values


def _extract_zones(
    cells: Cells, text: Any, place: str | None
) -> tuple[Any, tuple[list[Zone], Integers] | None]:
    """Replace each cell's zone name with `@`. Return that text and `(zones, codes)`, as `to_utc` takes them.

    If no cell names a zone, return the text unchanged and None. Zones are not left to pandas, which would
    take CET for a place with summer time, and not for a fixed offset. `place` is `[data] time_zone`.
    """
    pattern = rf"(?i)^(?P<before>.*?[^a-z])(?P<zone>{zone_pattern(place)})(?P<after>[^a-z].*|)$"
    fields = pc.extract_regex(text, pattern)
    before, zone, after = (pc.struct_field(fields, key) for key in ("before", "zone", "after"))
    codes, names = factorize_text(cells.with_values(zone.fill_null("")))
    zones = [split_zone(name.lower(), place)[0] for name in names]
    if all(zone is None for zone in zones):
        return text, None
    marked = pc.binary_join_element_wise(before, after, pa.scalar("@", text.type))
    return pc.if_else(np.array([zone is None for zone in zones])[codes], None, marked), (zones, codes)


def _parse_counts(cells: Cells, text: Any, unit: int, origin: int) -> NDArray[np.datetime64]:
    """Parse text as counts of `unit` nanoseconds since `origin`, and return datetimes.

    A float holds 16 digits and `1732085150.123456789` has 19, so the integral part and the fraction are
    parsed separately.
    """
    with contextlib.suppress(pa.ArrowInvalid):
        integers = text.cast(pa.int64()).fill_null(np.iinfo(np.int64).min)
        cells.record_choice("integer counts")
        return timestamps.from_counts(cells.with_values(integers.to_numpy()), unit, origin)
    times = timestamps.from_counts(cells.with_values(to_floats(text)), unit, origin)
    if origin:
        # A spreadsheet keeps 15 digits of a day, or fewer, and nothing finer than a millisecond.
        return pd.DatetimeIndex(times).round("ms").to_numpy().copy()
    is_decimal = matches(text, r"^\d+(\.\d*)?$")
    fields = pc.extract_regex(text.filter(is_decimal), r"(?P<integral>\d+)(?P<fraction>.*)")
    fraction = to_floats(pc.utf8_replace_slice(fields.field("fraction"), 0, 1, "0."))
    integral = fields.field("integral").cast(pa.int64()).to_numpy()
    exact = integral * unit + np.round(fraction * unit).astype(np.int64)
    times[is_decimal] = exact.view(timestamps.DATETIME_NS)
    return times


def _parse_free_form(cells: Cells, text: Any, data: DataSection, notes: Notes, order: str) -> NDArray[Any]:
    """Parse dates in any common spelling, such as `Tue 13 Feb 2024 9:30 pm CET` or `13/02/24 21:30`, as UTC.

    The clock times are parsed in bulk. What remains has few distinct values, so each distinct day and zone is
    parsed once in Python. A column of clock times with no dates gives floats.
    """
    present = to_mask(text.is_valid())
    text = pc.utf8_lower(pc.utf8_normalize(text.fill_null(""), "NFKC"))
    # Give colons to ISO 8601's short forms, 20240213t213000 and 2024-02-13t21.
    text = pc.replace_substring_regex(text, r"^(\d{8})[t _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
    text = pc.replace_substring_regex(text, r"(\dt\d\d)($|[z+-])", r"\1:00\2")
    fields = pc.extract_regex(text, _AROUND_CLOCK)
    has_clock = to_mask(fields.is_valid())
    before, after, half = (pc.struct_field(fields, key) for key in ("before", "after", "half"))
    clock, hours = _parse_clock(cells, fields, half)
    date_text = pc.binary_join_element_wise(before, after, pa.scalar("\n", text.type))
    codes, distinct = factorize_text(cells.with_values(pc.if_else(has_clock, date_text, text)))
    if not any(date_text.strip() for date_text in distinct):
        return _dateless_times(cells, np.where(present, clock / 1e9, np.nan), data, notes)
    pairs = [date_text.partition("\n")[::2] for date_text in distinct]
    zones, tails = zip(*(split_zone(tail, data.time_zone) for _, tail in pairs), strict=True)
    options = [days.days_by_order(f"{head} {tail}") for (head, _), tail in zip(pairs, tails, strict=True)]
    is_invalid = np.array([not reading for reading in options])[codes]
    cells.refuse(present & (is_invalid | (hours > 24) | (clock > timestamps.DAY_NS + 10**9)), _NOT_A_DATE)
    if cells.batch:
        cells.batch.dates.append((cells.name, {tuple(days_of.items()) for days_of in options}))
        order = order or _unambiguous_order(options)
    else:
        order = _infer_order(cells, options, codes, present, notes, order)
    day = np.array([days_of.get(order, 0) for days_of in options])[codes]
    # 106,000 days either side of 1970 is just within the range of datetime64[ns].
    cells.refuse(np.abs(day) > 106_000, timestamps.OUT_OF_RANGE)
    zoneless = np.array([zone is None for zone in zones])[codes] & present
    is_zoned = zoneless.sum() < present.sum() and not data.time_zone
    cells.record_choice("free form with zones" if is_zoned else "free form")
    if is_zoned:
        notes.count("Times with no zone among others with one, read as UTC", zoneless.sum())
    local = timestamps.mask_times((day * timestamps.DAY_NS + clock).view(timestamps.DATETIME_NS), ~present)
    return to_utc(cells, local, [data.time_zone if zone is None else zone for zone in zones], codes)


def _parse_clock(cells: Cells, fields: Any, half: Any) -> tuple[Integers, Floats]:
    """Return the nanoseconds since midnight and the hours of clock times split by `_AROUND_CLOCK`.

    `half` holds "am", "pm" or nothing for each. The hours may exceed 24, as those of a duration do.
    """
    hours, minutes, seconds = (numbers.field_to_floats(fields, key) for key in "hms")
    morning, evening = matches(half, "^a"), matches(half, "^p")
    cells.refuse((minutes >= 60) | (seconds >= 61) | (morning & (hours > 12)), _NOT_A_DATE)
    hours = np.where(morning | evening, hours % 12 + 12 * evening, hours)
    total_minutes = (hours * 60 + minutes).astype(np.int64)
    return total_minutes * 60 * 10**9 + np.round(seconds * 1e9).astype(np.int64), hours


def _dateless_times(cells: Cells, seconds: Floats, data: DataSection, notes: Notes) -> Floats:
    """Convert clock times that have no date from seconds to `[data] time_unit`.

    A step back of over 20 hours, as from 23:59 to 00:01, is refused, since sorting would put the second day's
    rows before the first's.
    """
    cells.require_full_column()
    step = np.diff(seconds, prepend=np.nan)
    cells.refuse(
        (step < -20 * 3600) & (np.nanmax(seconds) <= 86400),
        "{} seems to pass midnight, but there is no date. Add a column named date.",
    )
    notes.add(f"The times in {cells.name!r} have no date, so t is {data.time_unit} since 0:00:00.")
    return seconds / SECONDS[data.time_unit]


def _unambiguous_order(options: list[dict[str, int]]) -> str:
    """Return an order that fits all of a batch's dates, or raise if that leaves the days ambiguous."""
    fitting = [order for order in days.ORDERS if all(order in days_of for days_of in options)]
    if not fitting or any(days_of[order] != days_of[fitting[0]] for days_of in options for order in fitting):
        raise AmbiguousDates("the other batches must settle the order of day and month.")
    return fitting[0]


def infer_order_from_batches(name: str, options: set[DateInterpretations], notes: Notes, hint: str) -> str:
    """Return the order of day, month and year in a streamed column, by the rule of `_infer_order`.

    `options` has the items of `days_by_order` for each distinct date of all the batches.
    """
    size = len(options)
    cells = Cells(pa.array([""] * size), name, str)
    return _infer_order(cells, list(map(dict, options)), np.arange(size), np.ones(size, bool), notes, hint)


def _infer_order(
    cells: Cells,
    options: list[dict[str, int]],
    codes: Integers,
    present: NDArray[Any],
    notes: Notes,
    hint: str,
) -> str:
    """Return the order of day, month and year, such as "dmy", in which all of a column's dates are valid.

    `options[codes[i]]` is `days_by_order` of cell i, and `present` masks the cells that are not missing. One
    `13/02/2024` decides for the entire column. If several orders fit, `hint`, the one that other files have
    shown, is preferred. If those left give different days, this raises `AmbiguousDates`.
    """
    misfits = {
        order: present & np.array([order not in day for day in options])[codes] for order in days.ORDERS
    }
    fitting = [order for order, bad in misfits.items() if not bad.any()]
    if not fitting:
        order = min(misfits, key=lambda order: misfits[order].sum())
        problem = f"{{}} is no date when read {days.ORDERS[order]} like the others. Correct it."
        cells.refuse(misfits[order], problem)
    if len(fitting) == 1:
        notes.add_detail(ORDER_LABEL, days.ORDERS[fitting[0]])
    fitting = [order for order in fitting if days.ORDERS[order] == hint] or fitting
    day_numbers = np.array([[days_of.get(order, 0) for days_of in options] for order in fitting])
    if "ymd" in fitting[1:] and (day_numbers[-1] != day_numbers[0]).any():
        # 25/03/24 can be read year first, but that is rare, and then the last number is the one that varies.
        ranges = np.ptp(day_numbers[:, np.unique(codes[present])], axis=1)
        if ranges[-1] >= ranges[:-1].min():
            notes.add(
                f"The dates in {cells.name!r} were taken to end with the year. If not, set time_format."
            )
            fitting, day_numbers = fitting[:-1], day_numbers[:-1]
    ambiguous = (day_numbers != day_numbers[0]).any(axis=0)[codes]
    if ambiguous.any():
        row = int(ambiguous.argmax())
        choices = " or ".join(days.ORDERS[order] for order in fitting)
        examples = " or ".join(f'"{_suggest_format(cells.values[row].as_py(), order)}"' for order in fitting)
        error = cells.error_at(row, f"{{}} could be {choices}, and no other date settles it.")
        raise AmbiguousDates(f"{error} Set [data] time_format to {examples}.")
    return fitting[0]


def _suggest_format(date: str, order: str) -> str:
    """Return a strptime format for a date such as `01/02/2024 10:00` in this order, for an error message."""
    is_12_hour = re.search(r"(?i)[ap]m", date)
    clock = iter(("%I" if is_12_hour else "%H", "%M", "%S", "%f"))
    day = iter(order)

    def directive(match: re.Match[str]) -> str:
        """Return the strptime directives for one matched zone, clock, AM or PM, or number of the date."""
        if match["zone"]:
            return "%z"
        if match["clock"]:
            return re.sub(r"\d+", lambda _: next(clock, ""), match[0])
        if match["half"]:
            return "%p"
        return "%Y" if len(match[0]) == 4 else "%" + next(day, "")

    pattern = r"(?P<zone>(?<=:\d\d)(Z|[+-][\d:]+)$)|(?P<clock>\d+:[\d:.]+)|(?P<half>(?i:[ap]m))|\d+"
    return re.sub(pattern, directive, date)
