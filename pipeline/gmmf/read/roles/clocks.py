"""The columns that change what a clock means, and the clocks that are written as one number."""

import re

import numpy as np
import pandas as pd

from gmmf.array_types import Floats
from gmmf.errors import DataError
from gmmf.read.cells import zone_columns
from gmmf.read.cells.cells import MISSING_TEXTS, factorize_text
from gmmf.read.cells.numbers import matches
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.names import base_name, calendar_unit
from gmmf.read.roles.candidates import SAMPLE_ROWS, Candidates, join_or

_HEAD_ROWS = 200
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%y%m%d", "%d%m%y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")
"""The formats that an error tries on a date, to suggest those that fit."""


def find_half_day(candidates: Candidates, time: list[str]) -> list[str]:
    """Return the column of AM and PM that the time's 12-hour clock needs, or no column."""
    clock = candidates.head(time[-1], _HEAD_ROWS)
    if not clock.is_text or not matches(clock.values, r"(^|[ T])(0?[1-9]|1[0-2]):[\d:.]+$").all():
        return []
    halves = [name for name in _neighbours(candidates, time) if _all_match(candidates, name, r"[ap]\.?m\.?")]
    if halves and len(time) == 1 and candidates.kind(time[0]) is TimeKind.CLOCK:
        raise DataError(
            f"{candidates.names.origin}: {halves[0]!r} holds the AM and PM of {time[0]!r}. "
            "Put them in one column, or add a column named date."
        )
    return halves[:1]


def find_zone(candidates: Candidates, time: list[str]) -> list[str]:
    """Return the column of zones or offsets that the columns `time` are local to, or no column.

    It is known by its name, or by its values if it follows the time or they can be nothing else. It is only
    noted if `[data]` gives the time as a list, or gives a `time_zone` that serves as well.
    """
    data, beside = candidates.data, _neighbours(candidates, time)
    zones = [name for name in candidates.free if name not in time and _is_zone(candidates, name, beside)]
    if not zones or not _is_local(candidates, time):
        return []
    # Of `tz_name` and `utc_offset`, the offset also settles the hour that the clocks repeat.
    readable = [name for name in zones if zone_columns.holds_zones(candidates.head(name, _HEAD_ROWS), data)]
    readable.sort(key=lambda name: _all_match(candidates, name, r".*/.*"))
    others = [name for name in candidates.of_kind(TimeKind.DATETIME, TimeKind.CLOCK) if name not in time]
    if others and len(zones) > 1:
        readable = [name for name in readable if name in beside[:1]]
    is_needed = not data.time_zone or (readable and candidates.count_values(readable[0])[0] > 1)
    if isinstance(data.time, list) or not is_needed:
        candidates.notes.add(
            f"If {zones[0]!r} is the zone of the times, put it last in a list as [data] time."
        )
        return []
    if not readable:
        raise DataError(
            f"{candidates.names.origin}: {join_or(zones)} seems to give the zone of {time[0]!r}, but not as "
            "offsets such as -05:00 or places such as America/Chicago. Write it so, or set [data] time_zone."
        )
    return readable[:1]


def check_not_packed(candidates: Candidates, name: str, dates: list[str]) -> None:
    """Raise if a column of numbers is a clock such as 105959. `dates` are the columns that hold dates alone.

    Its digits must all be those of a clock. Beside a date it is enough that some have six. Otherwise the rows
    must keep their pace from one minute to the next, where plain numbers would leap by 40.
    """
    cells = candidates.head(name, SAMPLE_ROWS)
    text = cells.with_values(cells.values[:_HEAD_ROWS]).to_text()
    if not len(text) or not matches(text, r"^([012]?\d?[0-5])?\d?[0-5]?\d(\.\d*)?$").all():
        return
    values = pd.to_numeric(cells.values.to_pylist() if cells.is_text else cells.values, errors="coerce")
    values = np.unique(np.asarray(values, float))
    if not ((values % 100 < 60) & (values % 10_000 < 6000) & (values < 240_000)).all():
        return
    has_six_digits = matches(text, r"^\d{6}(\.|$)").any()
    if not (dates and has_six_digits) and not _skips_forties(values, 3 if dates or has_six_digits else 8):
        return
    clock = "%H%M" if values[-1] < 2400 and not has_six_digits else "%H%M%S"
    clock += ".%f" if (values % 1).any() else ""
    formats = [f"{day} {clock}" for day in _fitting_formats(candidates, dates[0])] if dates else [clock]
    setting = f'time = ["{dates[0]}", "{name}"] and time_format' if dates else "time_format"
    choices = " or ".join(f'"{time_format}"' for time_format in formats)
    raise DataError(
        f"{candidates.names.origin}: {name!r} seems to be a clock with no colons, such as "
        f'{text[0].as_py()}. Set [data] {setting} = {choices}. If it is no clock, set time = ["{name}"].'
    )


def _skips_forties(values: Floats, min_rows: int) -> bool:
    """Return whether ascending numbers step evenly only as a clock, and as numbers lack `min_rows` rows."""
    values = values if (values % 100).any() else values / 100
    seconds = values % 100 + 60 * (values // 100 % 100) + 3600 * (values // 10_000)
    steps, clock_steps = np.diff(values), np.diff(seconds)
    crosses = np.diff(values // 100) > 0
    if crosses.all() or not crosses.any():
        return False
    pace = steps[~crosses].mean()
    lacking = (steps - clock_steps)[crosses & (clock_steps <= 3 * pace)].sum() / pace
    return bool(
        np.median(clock_steps[crosses]) <= 3 * pace < np.median(steps[crosses]) and lacking >= min_rows
    )


def _fitting_formats(candidates: Candidates, name: str) -> list[str]:
    """Return the usual formats that fit a column's first dates, or else the first of them as an example."""
    texts = pd.Series(factorize_text(candidates.head(name, _HEAD_ROWS))[1]).str.zfill(6)
    days = {form: pd.to_datetime(texts, format=form, errors="coerce") for form in _DATE_FORMATS}
    fitting = [form for form, day in days.items() if day.dt.year.between(1900, 2099).all()]
    return fitting or [_DATE_FORMATS[0]]


def _is_zone(candidates: Candidates, name: str, beside: list[str]) -> bool:
    """Return whether a column seems to hold zones. `EST` alone may be a country, and `Z` a class of fix."""
    if zone_columns.ZONE_NAME.search(base_name(name)):
        texts = factorize_text(candidates.head(name, _HEAD_ROWS))[1]
        return any(text.lower() not in MISSING_TEXTS for text in texts)
    is_likely = re.search("zone|offset", base_name(name))
    if not is_likely and name not in beside:
        return False
    cells = candidates.head(name, _HEAD_ROWS)
    pattern = (
        r"[+-]\d\d:?\d\d|[a-z].+" if is_likely else r"[+-]\d\d:\d\d|.+/.+|[a-z]{1,3}[sd]t|cet|utc.*|gmt.*"
    )
    return (
        cells.is_text
        and _all_match(candidates, name, pattern)
        and zone_columns.holds_zones(cells, candidates.data)
    )


def _is_local(candidates: Candidates, time: list[str]) -> bool:
    """Return whether the columns `time` have a clock, and nothing shows that it is in UTC."""
    time_format, names = candidates.data.time_format or "", " ".join(time).lower()
    others = candidates.of_kind(TimeKind.DATETIME, TimeKind.CLOCK)
    if re.search("utc|gmt|zulu", names) or re.search("%[zZ]|^epoch", time_format):
        return False
    if "local" not in names and any("local" in name.lower() for name in others):
        return False
    heads = [candidates.head(name, _HEAD_ROWS) for name in time]
    if zone_columns.ends_with_zones(heads, candidates.data):
        return False
    if any(zone_columns.has_own_zone(cells, candidates.data).all() for cells in heads):
        return False
    has_hours = re.search("%[HI]|excel", time_format) or (
        len(time) > 1 and "hour" in map(calendar_unit, time)
    )
    return bool(has_hours) or any(
        name in others or (cells.is_text and matches(cells.values, r"\d:\d\d").any())
        for name, cells in zip(time, heads, strict=True)
    )


def _neighbours(candidates: Candidates, time: list[str]) -> list[str]:
    """Return the one or two candidates that follow the last of the time's columns in the file."""
    names = candidates.names.names
    last = max(map(names.index, time))
    return [name for name in names[last + 1 : last + 3] if name in candidates.free]


def _all_match(candidates: Candidates, name: str, pattern: str) -> bool:
    """Return whether a column's first cells, of which some are not blank, all match in lower case."""
    texts = {text.lower() for text in factorize_text(candidates.head(name, _HEAD_ROWS))[1]} - MISSING_TEXTS
    return bool(texts) and all(re.fullmatch(pattern, text) for text in texts)
