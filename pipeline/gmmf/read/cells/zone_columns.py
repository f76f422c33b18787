"""Columns that give the zone of each row's time, as a name or an offset."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, factorize_text
from gmmf.read.cells.numbers import matches
from gmmf.read.cells.timestamps import mask_times
from gmmf.read.cells.zones import Zone, split_zone, to_utc, zone_pattern
from gmmf.read.names import base_name, calendar_unit

ZONE_NAME = re.compile(
    r"timezone|zeitzone|^tz(cd|code|id|name|abbr\w*|info|one)?$|(time|date|local|start|end)tz"
    r"|(utc|gmt|tz|zone)off|offset\w*(utc|gmt)"
)
"""Matches the base name of a column of zones, such as `tz_cd` or `UTC offset`."""


def holds_zones(cells: Cells, data: DataSection) -> bool:
    """Return whether all of a column's cells that are not blank, of which there are some, are zones."""
    texts = [text for text in factorize_text(cells)[1] if text.lower() not in MISSING_TEXTS]
    return bool(texts) and all(_parse_zone(text, cells.name, data) is not None for text in texts)


def ends_with_zones(columns: Sequence[Cells], data: DataSection) -> bool:
    """Return whether the last of a time's columns holds its zones, and `time_format` does not read them."""
    last = columns[-1]
    if len(columns) == 1 or re.search("%[zZ]", data.time_format or ""):
        return False
    is_zone = bool(ZONE_NAME.search(base_name(last.name))) or (
        last.is_text
        and not calendar_unit(last.name)
        and holds_zones(last.with_values(last.values[:25]), data)
    )
    last.record_choice("zones" if is_zone else "no zones")
    return is_zone


def has_own_zone(cells: Cells, data: DataSection) -> NDArray[np.bool_]:
    """Return a mask of the times that carry their own zone, as `10:00Z` does."""
    if not cells.is_text:
        return np.full(len(cells.values), cells.values.dtype.kind == "M" and not cells.is_naive)
    clock = r"(:\d\d|\dt\d{2,6})([.,]\d+)? ?([ap]\.?m\.? ?)?"
    return matches(cells.values, rf"(?i){clock}([+-]\d|({zone_pattern(data.time_zone)})\b)")


def apply_zones(local: NDArray[Any], columns: Sequence[Cells], data: DataSection) -> NDArray[Any]:
    """Convert the `local` times of all but the last of `columns` to UTC, by the zones in that last one.

    A time with its own zone is in UTC already. A blank zone stands for `[data] time_zone`, if that is set.
    """
    *parts, cells = columns
    codes, texts = factorize_text(cells)
    if local.dtype.kind != "M":
        cells.require_full_column()
        cells.refuse(
            codes > 0, "the zone changes to {}, but the times have no date. Add a column named date."
        )
        return local
    zones = [
        data.time_zone if text.lower() in MISSING_TEXTS else _parse_zone(text, cells.name, data)
        for text in texts
    ]
    is_utc = np.any([has_own_zone(part, data) for part in parts], axis=0)
    cells.refuse(
        np.array([zone is None for zone in zones], bool)[codes] & ~is_utc & ~np.isnat(local),
        "{} is not a zone. Write an offset such as -05:00, or a place such as America/Chicago.",
    )
    return np.where(is_utc, local, to_utc(parts[0], mask_times(local, is_utc), zones, codes))


def _parse_zone(text: str, name: str, data: DataSection) -> Zone:
    """Return the zone that a cell of the column `name` gives, or None. A small number counts hours."""
    text = text.lower().replace("\u2212", "-")
    if ZONE_NAME.search(base_name(name)):
        if re.fullmatch(r"[+-]?\d\d?([.,]\d+)?", text):
            hours = float(text.replace(",", "."))
            return round(hours * 3600) if abs(hours) <= 14 and not hours % 0.25 else None
        text = re.sub(r"^(?=\d\d?:|0\d{3}$)", "+", text)
    # -300 may be hours and minutes, or minutes of either sign, and -3600 seconds.
    if re.fullmatch(r"[+-](\d{1,3}|1[5-9]\d\d|[2-9]\d{3})", text):
        return None
    zone, rest = split_zone(re.sub(r"^\((.*?)\).*", r"\1", text), data.time_zone)
    return zone if rest.strip() in ("", ":00") else None
