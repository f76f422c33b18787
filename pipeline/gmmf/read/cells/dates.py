"""From a column of text to times. Day-first or month-first is settled from the whole column."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS, DataSection
from gmmf.read.batch import Reading
from gmmf.read.cells import days, numbers, timestamps
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.cells.numbers import matches, to_floats, to_mask
from gmmf.read.cells.zones import Zone, local_to_utc, split_zone, to_utc, zone_pattern
from gmmf.read.notes import Notes

ORDER_LABEL = "order of dates"
_NUMERIC = re.compile(r"[+\u2212-]?(\d{1,3}([., ']\d{3})+|\d*)([.,]\d*)?([eE][+-]?\d+)?")
_PARTS = (
    r"^(?P<before>(?:.*?[^\d:+])??)(?:(?P<h>\d{1,5}):(?P<m>\d\d?)(?::(?P<s>\d\d?(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\b\.?)? ?(?P<after>.*))$"
)
_NOT_A_DATE = "{} cannot be read as a time. Correct it, or give its strptime format as [data] time_format."


class AmbiguousDates(DataError):
    """Other files may yet settle it."""


def parse_times(cells: Cells, data: DataSection, notes: Notes, mark: str, order: str) -> NDArray[Any]:
    text = numbers.mask_missing(cells, data)
    if data.time_format and data.time_format not in timestamps.EPOCHS:
        return _formatted(cells, text, data.time_format, data.time_zone)
    sample = text.drop_null()[:25].to_pylist()
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in sample)
    if 0 < numeric < len(sample):
        cells.require_full_column()
    if 2 * numeric >= len(sample):
        text = numbers.normalise_numbers(cells, data, mark)
        if data.time_format:
            return _epochs(cells, text, *timestamps.EPOCHS[data.time_format])
        return timestamps.read_numeric_times(cells.with_values(to_floats(text)), to_floats(text), notes)
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with contextlib.suppress(pa.ArrowInvalid):
            text.drop_null()[:1].cast(kind)
            found = np.array(text.cast(kind).to_numpy(zero_copy_only=False), timestamps.DATETIME_NS)
            break
    else:
        return _spelt(cells, text, data, notes, order)
    cells.record_choice(str(kind))
    return local_to_utc(cells, found, data.time_zone) if data.time_zone and not kind.tz else found


def _formatted(cells: Cells, text: Any, form: str, place: str | None) -> NDArray[np.datetime64]:
    given, zones = to_mask(text.is_valid()), None
    if "%Z" in form and "%z" not in form:
        text, zones = _without_zones(cells, text)
        cells.record_choice("named zones" if zones else "no named zones")
    # pandas reads these as the present, whatever the format.
    text = pc.if_else(matches(text, "^(?i)(now|today)$"), None, text)
    try:
        if "%" not in form:
            raise ValueError("it has no % directive")
        found = pd.to_datetime(
            text.to_pandas(),
            format=form if zones is None else form.replace("%Z", "@"),
            utc=True,
            errors="coerce",
        )
    except (ValueError, re.error) as error:
        raise DataError(
            f"[data] time_format: {form!r} will not do ({error}). Give a strptime format such as "
            f'"%d/%m/%Y %H:%M", or one of {", ".join(timestamps.EPOCHS)}.'
        ) from None
    values = found.dt.tz_localize(None).to_numpy()
    cells.refuse(
        np.isnat(values) & given,
        f"{{}} does not fit [data] time_format = {form!r}. Correct the one or the other.",
    )
    values = timestamps.to_nanoseconds(cells.with_values(values))
    if zones:
        return to_utc(cells, values, *zones)
    return local_to_utc(cells, values, place) if place and not re.search("%[zZ]|Z$|UTC|GMT", form) else values


def _without_zones(cells: Cells, text: Any) -> tuple[Any, tuple[list[Zone], NDArray[np.int64]] | None]:
    """The text with @ for its zone, and the zones. pandas would take CET for a place, with a summer time."""
    parts = pc.extract_regex(
        text, rf"(?i)^(?P<before>.*?[^a-z])(?P<zone>{zone_pattern()})(?P<after>[^a-z].*|)$"
    )
    before, zone, after = (pc.struct_field(parts, key) for key in ("before", "zone", "after"))
    codes, names = factorize_text(cells.with_values(zone.fill_null("")))
    zones = [split_zone(name.lower())[0] for name in names]
    if all(zone is None for zone in zones):
        return text, None
    marked = pc.binary_join_element_wise(before, after, pa.scalar("@", text.type))
    return pc.if_else(np.array([zone is None for zone in zones])[codes], None, marked), (zones, codes)


def _epochs(cells: Cells, text: Any, unit: int, origin: int) -> NDArray[np.datetime64]:
    """Counts since 1970. A float holds 16 digits and these may have 19, so they are read in two parts."""
    with contextlib.suppress(pa.ArrowInvalid):
        whole = text.cast(pa.int64()).fill_null(np.iinfo(np.int64).min)
        cells.record_choice("whole counts")
        return timestamps.from_counts(cells.with_values(whole.to_numpy()), unit, origin)
    found = timestamps.from_counts(cells.with_values(to_floats(text)), unit, origin)
    if origin:
        # A spreadsheet keeps 15 digits of a day, or fewer, and nothing finer than a millisecond.
        return pd.DatetimeIndex(found).round("ms").to_numpy().copy()
    plain = matches(text, r"^\d+(\.\d*)?$")
    parts = pc.extract_regex(text.filter(plain), r"(?P<whole>\d+)(?P<rest>.*)")
    rest = to_floats(pc.utf8_replace_slice(parts.field("rest"), 0, 1, "0."))
    exact = parts.field("whole").cast(pa.int64()).to_numpy() * unit + np.round(rest * unit).astype(np.int64)
    found[plain] = exact.view(timestamps.DATETIME_NS)
    return found


def _spelt(cells: Cells, text: Any, data: DataSection, notes: Notes, order: str) -> NDArray[Any]:
    """Dates in any common spelling. The clock is read in bulk, and each distinct day and zone once."""
    given = to_mask(text.is_valid())
    text = pc.utf8_lower(pc.utf8_normalize(text.fill_null(""), "NFKC"))
    text = pc.replace_substring_regex(text, r"^(\d{8})[t _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
    text = pc.replace_substring_regex(text, r"(\dt\d\d)($|[z+-])", r"\1:00\2")
    parts = pc.extract_regex(text, _PARTS)
    has_clock = to_mask(parts.is_valid())
    before, after, half = (pc.struct_field(parts, key) for key in ("before", "after", "half"))
    clock, hours = _clock(cells, parts, half)
    rest = pc.binary_join_element_wise(before, after, pa.scalar("\n", text.type))
    codes, distinct = factorize_text(cells.with_values(pc.if_else(has_clock, rest, text)))
    if not any(rest.strip() for rest in distinct):
        return _durations(cells, np.where(given, clock / 1e9, np.nan), data, notes)
    pairs = [rest.partition("\n")[::2] for rest in distinct]
    zones, tails = zip(*(split_zone(tail) for _, tail in pairs), strict=True)
    readings = [days.days_by_order(f"{head} {tail}") for (head, _), tail in zip(pairs, tails, strict=True)]
    unread = np.array([not reading for reading in readings])[codes]
    cells.refuse(given & (unread | (hours > 24) | (clock > timestamps.DAY_NS + 10**9)), _NOT_A_DATE)
    if cells.batch:
        cells.batch.dates.append((cells.name, {tuple(one.items()) for one in readings}))
        order = order or _beyond_doubt(readings)
    else:
        order = _settled(cells, readings, codes, given, notes, order)
    day = np.array([one.get(order, 0) for one in readings])[codes]
    cells.refuse(np.abs(day) > 106_000, timestamps.OUT_OF_RANGE)
    zoneless = np.array([zone is None for zone in zones])[codes] & given
    is_zoned = zoneless.sum() < given.sum() and not data.time_zone
    cells.record_choice("spelt with zones" if is_zoned else "spelt")
    if is_zoned:
        notes.count("Times with no zone among others with one, read as UTC", zoneless.sum())
    local = np.where(
        given, (day * timestamps.DAY_NS + clock).view(timestamps.DATETIME_NS), np.datetime64("NaT", "ns")
    )
    return to_utc(cells, local, [data.time_zone if zone is None else zone for zone in zones], codes)


def _clock(cells: Cells, parts: Any, half: Any) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Nanoseconds since midnight, and the hours alone."""
    hours, minutes, seconds = (
        to_floats(
            pc.utf8_lpad(pc.replace_substring(pc.struct_field(parts, key).fill_null(""), ",", "."), 1, "0")
        )
        for key in "hms"
    )
    morning, evening = matches(half, "^a"), matches(half, "^p")
    cells.refuse((minutes >= 60) | (seconds >= 61) | (morning & (hours > 12)), _NOT_A_DATE)
    hours = np.where(morning | evening, hours % 12 + 12 * evening, hours)
    return (hours * 60 + minutes).astype(np.int64) * 60 * 10**9 + np.round(seconds * 1e9).astype(
        np.int64
    ), hours


def _durations(
    cells: Cells, seconds: NDArray[np.float64], data: DataSection, notes: Notes
) -> NDArray[np.float64]:
    cells.require_full_column()
    step = np.diff(seconds, prepend=np.nan)
    cells.refuse(
        (step < -20 * 3600) & (np.nanmax(seconds) <= 86400),
        "{} seems to pass midnight, but there is no date. Add a column named date.",
    )
    notes.add(f"The times in {cells.name!r} have no date, so t is {data.time_unit} since 0:00:00.")
    return seconds / SECONDS[data.time_unit]


def _beyond_doubt(readings: list[dict[str, int]]) -> str:
    """An order for a batch, if all those that fit it give the same days."""
    fitting = [order for order in days.ORDERS if all(order in one for one in readings)]
    if not fitting or any(one[order] != one[fitting[0]] for one in readings for order in fitting):
        raise AmbiguousDates("the other batches must settle the order of day and month.")
    return fitting[0]


def infer_order_from_batches(name: str, readings: set[Reading], notes: Notes, hint: str) -> str:
    """The order of day, month and year in a column, from the readings of all its batches."""
    size = len(readings)
    cells = Cells(pa.array([""] * size), name, str)
    return _settled(cells, list(map(dict, readings)), np.arange(size), np.ones(size, bool), notes, hint)


def _settled(
    cells: Cells,
    readings: list[dict[str, int]],
    codes: NDArray[np.int64],
    given: NDArray[np.bool_],
    notes: Notes,
    hint: str,
) -> str:
    """The one order of day, month and year that fits all the distinct texts."""
    misfits = {
        order: given & np.array([order not in one for one in readings])[codes] for order in days.ORDERS
    }
    fitting = [order for order, bad in misfits.items() if not bad.any()]
    if not fitting:
        order = min(misfits, key=lambda order: misfits[order].sum())
        cells.refuse(
            misfits[order], f"{{}} is no date when read {days.ORDERS[order]} like the others. Correct it."
        )
    if len(fitting) == 1:
        notes.find(ORDER_LABEL, days.ORDERS[fitting[0]])
    fitting = [order for order in fitting if days.ORDERS[order] == hint] or fitting
    found = np.array([[one.get(order, 0) for one in readings] for order in fitting])
    if "ymd" in fitting[1:] and (found[-1] != found[0]).any():
        # 25/03/24 can be read year first, but that is rare, and then the last number is the one that varies.
        spans = np.ptp(found[:, np.unique(codes[given])], axis=1)
        if spans[-1] >= spans[:-1].min():
            notes.add(
                f"The dates in {cells.name!r} were taken to end with the year. If not, set time_format."
            )
            fitting, found = fitting[:-1], found[:-1]
    if (doubtful := (found != found[0]).any(axis=0)[codes]).any():
        row = int(doubtful.argmax())
        ways = " or ".join(days.ORDERS[order] for order in fitting)
        examples = " or ".join(f'"{_format_of(cells.values[row].as_py(), order)}"' for order in fitting)
        fault = cells.error_at(row, f"{{}} could be {ways}, and no other date settles it.")
        raise AmbiguousDates(f"{fault} Set [data] time_format to {examples}.")
    return fitting[0]


def _format_of(date: str, order: str) -> str:
    """A strptime format for a date of three numbers and perhaps a clock time."""
    twelve = re.search(r"(?i)[ap]m", date)
    clock = iter(("%I" if twelve else "%H", "%M", "%S", "%f"))
    day = iter(order)

    def directive(match: re.Match[str]) -> str:
        if match["zone"]:
            return "%z"
        if match["clock"]:
            return re.sub(r"\d+", lambda _: next(clock, ""), match[0])
        return "%p" if match["half"] else "%Y" if len(match[0]) == 4 else "%" + next(day, "")

    return re.sub(
        r"(?P<zone>(?<=:\d\d)(Z|[+-][\d:]+)$)|(?P<clock>\d+:[\d:.]+)|(?P<half>(?i:[ap]m))|\d+",
        directive,
        date,
    )
