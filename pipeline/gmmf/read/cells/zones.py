"""Time zones, as offsets or by name."""

import datetime
import re
from functools import cache
from zoneinfo import ZoneInfo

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


def split_zone(after: str) -> tuple[int | None, str]:
    """The seconds ahead of UTC that the text after a clock time gives, if any, and the rest of it."""
    if (match := _OFFSET.match(after)) and int(match[2]) < 24 and int(match[3] or 0) < 60:
        return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60), after[match.end() :]
    for match in re.finditer(r"[a-z]+", after):
        if match[0] in _abbreviations():
            return _abbreviations()[match[0]], after[: match.start()] + after[match.end() :]
    return None, after
