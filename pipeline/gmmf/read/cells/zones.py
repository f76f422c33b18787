"""Time zones, as offsets or by name."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.read.cells.cells import Cells

Zone = int | str | None
"""Seconds ahead of UTC, or a place such as Europe/Berlin, whose offset depends on the date."""
_PLACES = (
    *("Europe/Lisbon", "Europe/Berlin", "Europe/Athens", "Asia/Tokyo", "Asia/Seoul", "Australia/Sydney"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("Pacific/Honolulu", "Pacific/Auckland"),
)
"""Those whose abbreviations are read. Others, such as BST and IST, have several common meanings."""
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?!\d)(?: ?(?:\[.*\]|\(.*\)|[a-z]{3,4}$))?")


@cache
def _abbreviations() -> dict[str, int]:
    """The seconds ahead of UTC that each stands for, whatever the season."""
    seasons = [datetime.datetime(2020, month, 1, tzinfo=ZoneInfo(p)) for p in _PLACES for month in (1, 7)]
    found = {
        f"{day:%Z}".lower(): round(day.replace(tzinfo=datetime.UTC).timestamp() - day.timestamp())
        for day in seasons
    }
    del found["cst"]  # Also China's and Cuba's.
    return found | dict.fromkeys(("z", "ut", "utc", "gmt"), 0)


@cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_pattern() -> str:
    """A regular expression for a zone's name, in lower case."""
    return "|".join([r"[a-z]+/[a-z][\w/+-]*", r"(?:utc|gmt)[+-][\d:]+", *_abbreviations()])


def split_zone(after: str) -> tuple[Zone, str]:
    """The zone that the lower-case text after a clock time gives, and the rest of that text."""
    if (match := _OFFSET.match(after)) and int(match[2]) < 24 and int(match[3] or 0) < 60:
        return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60), after[match.end() :]
    for pattern, known in ((r"[a-z]+/[\w/+-]+", _places), (r"[a-z]+", _abbreviations)):
        for match in re.finditer(pattern, after):
            if match[0] in known():
                return known()[match[0]], after[: match.start()] + after[match.end() :]
    return None, after


def to_utc(
    cells: Cells, local: NDArray[Any], zones: Sequence[Zone], codes: NDArray[np.int64]
) -> NDArray[Any]:
    """The instants at which the clocks of `zones[codes]` showed `local`. No zone is UTC."""
    ahead = np.array([zone if isinstance(zone, int) else 0 for zone in zones], "m8[s]")
    found = local - ahead[codes]
    for place in {zone for zone in zones if isinstance(zone, str)}:
        there = np.array([zone == place for zone in zones])[codes]
        found[there] = local_to_utc(cells, np.where(there, local, np.datetime64("NaT", "ns")), place)[there]
    return found


def local_to_utc(cells: Cells, local: NDArray[Any], place: str) -> NDArray[Any]:
    """The instants at which a place's clocks showed `local`."""

    def instants(rows: Any, ambiguous: Any) -> NDArray[Any]:
        zoned = pd.DatetimeIndex(local[rows]).tz_localize(place, ambiguous=ambiguous, nonexistent="NaT")
        return np.array(zoned.tz_convert(None), local.dtype)

    given = ~np.isnat(local)
    cells.refuse(
        given & np.isnat(instants(slice(None), np.ones(len(local), bool))),
        f"{{}} never came in {place}, where the clocks went forward. Correct the time or its zone.",
    )
    found = instants(slice(None), "NaT")
    if (twice := given & np.isnat(found)).any():
        cells.require_full_column()
        owners = cells.owners() if cells.owners else np.zeros(len(local), np.int64)
        among = np.flatnonzero(given & np.isin(owners, owners[twice]))
        for some in pd.Series(among).groupby(owners[among]).indices.values():
            # Only rows that are in order show which came before the change. pandas 2 raises pytz's errors.
            with contextlib.suppress(Exception):
                if (np.diff(inferred := instants(among[some], "infer")) >= np.timedelta64(0, "ns")).all():
                    found[among[some]] = inferred
    cells.refuse(
        given & np.isnat(found),
        f"{{}} came twice in {place}, where the clocks went back, and the order of the rows does not show "
        "which is meant. Write its offset after it, as in +01:00.",
    )
    return found
