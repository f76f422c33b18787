"""Parsing time zones, as offsets or by name, and converting local times to UTC."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.timestamps import mask_times

Zone = int | str | None
"""Seconds ahead of UTC, or a place such as Europe/Berlin, whose offset depends on the date."""
_PLACES = (
    *("Europe/Lisbon", "Europe/Berlin", "Europe/Athens", "Asia/Tokyo", "Asia/Seoul", "Australia/Sydney"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("Pacific/Honolulu", "Pacific/Auckland"),
)
"""The places whose abbreviations are recognised. Others, such as BST and IST, have several meanings."""
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?!\d)(?: ?(?:\[.*\]|\(.*\)|[a-z]{3,4}$))?")
"""An offset such as `+01:00`, `utc-5` or `gmt+0100 (cet)`, with any name that merely repeats it."""


@cache
def _abbreviations() -> dict[str, int]:
    """Return the fixed offset, in seconds ahead of UTC, of each lower-case abbreviation such as `cest`."""
    zones = map(ZoneInfo, _PLACES)
    seasons = [datetime.datetime(2020, month, 1, tzinfo=zone) for zone in zones for month in (1, 7)]
    offsets = {f"{day:%Z}".lower(): int(pd.Timedelta(day.utcoffset()).total_seconds()) for day in seasons}
    del offsets["cst"]  # Also China's and Cuba's.
    return offsets | dict.fromkeys(("z", "ut", "utc", "gmt"), 0)


@cache
def _abbreviations_at(place: str | None) -> dict[str, Zone]:
    """Return the abbreviations as they are meant in `place`, whose own come first: PST is +08:00 in Manila.

    One that has had several offsets there since 1970, as Moscow's MSK has, stands for the place itself.
    """
    own: dict[str, Zone] = {}
    for year, month in product(range(1970, 2038), (1, 7)) if place else ():
        day = datetime.datetime(year, month, 1, tzinfo=ZoneInfo(str(place)))
        name, offset = f"{day:%Z}".lower(), int(pd.Timedelta(day.utcoffset()).total_seconds())
        if name.isalpha():
            own[name] = offset if own.get(name, offset) == offset else place
    return {**_abbreviations(), **own}


@cache
def _places() -> dict[str, str]:
    """Return the IANA zone names, such as Europe/Berlin, by their lower-case spellings."""
    return {name.lower(): name for name in available_timezones()}


def zone_pattern(place: str | None = None) -> str:
    """Return a regular expression for the name of a zone in lower case, with the abbreviations of `place`."""
    return "|".join([r"[a-z]+/[a-z][\w/+-]*", r"(?:utc|gmt)[+-][\d:]+", *_abbreviations_at(place)])


def split_zone(text: str, place: str | None = None) -> tuple[Zone, str]:
    """Find a zone in the lower-case text after a clock time. Return it, or None, and the other text.

    An abbreviation has the meaning that it has in `place`, if it is used there.
    """
    if (match := _OFFSET.match(text)) and int(match[2]) < 24 and int(match[3] or 0) < 60:
        return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60), text[match.end() :]
    for pattern, known in ((r"[a-z]+/[\w/+-]+", _places), (r"[a-z]+", partial(_abbreviations_at, place))):
        for match in re.finditer(pattern, text):
            if match[0] in known():
                return known()[match[0]], text[: match.start()] + text[match.end() :]
    return None, text


def to_utc(cells: Cells, local: NDArray[Any], zones: Sequence[Zone], codes: Integers) -> NDArray[Any]:
    """Convert local times to UTC, where time i is in `zones[codes[i]]`. A zone of None means UTC."""
    offsets = np.array([zone if isinstance(zone, int) else 0 for zone in zones], "m8[s]")
    utc = local - offsets[codes]
    for place in {zone for zone in zones if isinstance(zone, str)}:
        in_place = np.array([zone == place for zone in zones])[codes]
        utc[in_place] = local_to_utc(cells, mask_times(local, ~in_place), place)[in_place]
    return utc


def local_to_utc(cells: Cells, local: NDArray[Any], place: str) -> NDArray[Any]:
    """Convert local times in one place, such as Europe/Berlin, to UTC, allowing for daylight saving.

    A time in the hour that the clocks skip is refused. The hour that they repeat is resolved from the order
    of each trajectory's rows, as in 02:30, 02:50, 02:10, and refused if the order does not show it.
    """

    def localise(rows: Any, ambiguous: Any) -> NDArray[Any]:
        """Convert these rows to UTC, with NaT for skipped times and pandas' rule `ambiguous` for repeats."""
        zoned = pd.DatetimeIndex(local[rows]).tz_localize(place, ambiguous=ambiguous, nonexistent="NaT")
        return np.array(zoned.tz_convert(None), local.dtype)

    present = ~np.isnat(local)
    cells.refuse(
        present & np.isnat(localise(slice(None), np.ones(len(local), bool))),
        f"{{}} never came in {place}, where the clocks went forward. Correct the time or its zone.",
    )
    utc = localise(slice(None), "NaT")
    repeated = present & np.isnat(utc)
    if repeated.any():
        cells.require_full_column()
        tracks = cells.track_indices() if cells.track_indices else np.zeros(len(local), np.int64)
        affected = np.flatnonzero(present & np.isin(tracks, tracks[repeated]))
        for group in pd.Series(affected).groupby(tracks[affected]).indices.values():
            # Only rows that are in order show which came before the change. pandas 2 raises pytz's errors.
            with contextlib.suppress(Exception):
                inferred = localise(affected[group], "infer")
                if (np.diff(inferred) >= np.timedelta64(0, "ns")).all():
                    utc[affected[group]] = inferred
    cells.refuse(
        present & np.isnat(utc),
        f"{{}} came twice in {place}, where the clocks went back, and the order of the rows does not show "
        "which is meant. Write its offset after it, as in +01:00.",
    )
    return utc
