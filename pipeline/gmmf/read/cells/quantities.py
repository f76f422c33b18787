"""From cells to the values of one of the model's columns: numbers, lookups and what may not be."""

import re
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, as_text, cell_text, factorize_text
from gmmf.read.names import Request, markers
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION

SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
"""Numbers that often stand for a missing value."""
_COORDINATE = r"[NSEW+\x{2212}-]?[\d.]+(?:[eE][+-]?\d+|°(?: ?[\d.]+['′\"″]+)*)?(?: ?[NSEW])?"
_PAIR = (
    rf"^(?i:(?:srid=4326;)?point ?)?[(\[]? *(?P<first>{_COORDINATE})"
    rf"(?: *[,;/] *| +)(?P<second>{_COORDINATE}) *[)\]]?$"
)


def read_column(
    ours: str, cells: Cells, request: Request, notes: Notes, mark: str = "", rows: Any = slice(None)
) -> NDArray[np.float64]:
    """`mark` is the decimal mark that the rest of the file suggests. `rows` picks out what is not padding."""
    values = read_values(ours, cells, request, notes, mark, rows)
    note_sentinel(ours, cells.name, np.fmin.reduce(values, initial=0.0), request, notes)
    return values


def note_sentinel(ours: str, name: str, least: float, request: Request, notes: Notes) -> None:
    """`least` is the least value in the whole column."""
    if ours not in request.data.lookup and least < 0 and round(float(least), 2) in SENTINELS:
        notes.add(
            f"Column {name!r} holds {least:g}, which was read as a number. "
            f"If it marks a missing value, set [data] missing = [{least:g}]."
        )


def read_values(
    ours: str, cells: Cells, request: Request, notes: Notes, mark: str, rows: Any = slice(None)
) -> NDArray[np.float64]:
    """As `read_column`, with no look for sentinels."""
    # From here on, [data] missing is the list for this column.
    data = request.data
    if not isinstance(data.missing, list):
        data = data.model_copy(update={"missing": markers(data, cells.name, ours, *request.spellings(ours))})
    if ours in data.lookup:
        return _look_up(ours, cells, data, notes, rows)
    position = bool(data.geographic) and ours in POSITION
    if position and data.geographic and data.geographic.latitude == data.geographic.longitude is not None:
        cells, mark = _half_of_pair(ours, cells, data, notes), "."
        data = data.model_copy(update={"decimal": mark})
    if cells.is_text:
        from gmmf.read.cells import numbers

        given = (
            numbers.parse_degrees(cells, ours, data, mark)
            if position
            else numbers.parse_numbers(cells, data, mark)
        )
    elif cells.values.dtype.kind in "Mm":
        cells.refuse(~np.isnat(cells.values), "{} is a date or a duration. Give numbers, or name it as time.")
        given = np.full(len(cells.values), np.nan)
    else:
        given = cells.values
    values = np.ascontiguousarray(_mask_declared_missing(given, data), np.float64)
    values = values if values.flags.writeable else values.copy()
    cells.refuse(np.isinf(values), "{} is infinite. Correct it, or leave it empty if it is missing.")
    if position:
        return _position(ours, cells, values)
    if (highest := request.model.count_upper_bounds.get(ours)) is not None:
        wanted = "0 or 1" if highest == 1 else "a count, a whole number from 0"
        cells.refuse(
            (values < 0) | (values > highest) | (np.floor(values) < values),
            f"{{}} is not {wanted}. Correct it, or list it under [data] missing.",
        )
    return values


def _mask_declared_missing(values: NDArray[Any], data: DataSection) -> NDArray[Any]:
    """NaN in place of the numbers that [data] missing lists."""
    for marker in data.missing:
        if (number := _number(marker)) is not None and (marked := values == number).any():
            values = np.where(marked, np.nan, values)
    return values


def _number(text: str | float) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _half_of_pair(ours: str, cells: Cells, data: DataSection, notes: Notes) -> Cells:
    """One coordinate from cells such as `52.5, 13.4`."""
    import pyarrow.compute as pc

    from gmmf.read.cells.numbers import mask_missing, matches, to_mask

    cells = cells if cells.is_text else cells.with_values(as_text(cells.values))
    text = mask_missing(cells, data)
    pair = pc.extract_regex(text, _PAIR)
    cells.refuse(
        to_mask(text.is_valid()) & ~to_mask(pair.is_valid()),
        "{} is not a latitude and a longitude. Write them like 52.5, 13.4, or give each its own column.",
    )
    # Well-known text has the longitude first, and so may a column that says so.
    swapped = matches(text, "^(?i)(srid=4326;)?point") | bool(re.search("(lon|lng).*lat", cells.name.lower()))
    if not swapped.all():
        notes.add(f"{cells.name!r} was read as latitude, then longitude. If it is not, name it lon_lat.")
    first, second = (pc.struct_field(pair, key) for key in ("first", "second"))
    return cells.with_values(pc.if_else(swapped == (ours == "longitude"), first, second).fill_null(""))


def _position(ours: str, cells: Cells, values: NDArray[np.float64]) -> NDArray[np.float64]:
    cells.refuse(
        np.abs(values) > (90 if ours == "latitude" else 720),
        f"{{}} is not a {ours} in degrees. Check that longitude and latitude are not swapped, "
        "or list the value under [data] missing.",
    )
    return np.where(np.abs(values) > 180, values - 360 * np.round(values / 360), values)


def _look_up(ours: str, cells: Cells, data: DataSection, notes: Notes, rows: Any) -> NDArray[np.float64]:
    lookup = data.lookup[ours]
    loose: dict[str | float, set[float]] = {}
    for key, value in lookup.values.items():
        loose.setdefault(_loosely(key), set()).add(value)
    blank = MISSING_TEXTS | {cell_text(marker).lower() for marker in data.missing}
    codes, texts = factorize_text(cells)
    found = np.full(len(texts), np.nan if lookup.default is None else lookup.default)
    unknown, empty = np.zeros((2, len(texts)), bool)
    for i, text in enumerate(texts):
        if text in lookup.values:
            found[i] = lookup.values[text]
        elif len(near := loose.get(_loosely(text), set())) == 1:
            found[i] = min(near)
        else:
            (empty if text.lower() in blank else unknown)[i] = True
    if lookup.default is None:
        cells.refuse(
            unknown[codes],
            f"{{}} is not among the values of [data.lookup.{ours}] ({', '.join(list(lookup.values)[:20])}). "
            "Add it there, or give a default.",
        )
    else:
        cells_of, table = f"of {cells.name!r}", f"[data.lookup.{ours}]"
        notes.count(f"Cells {cells_of} not in {table}, given its default", unknown[codes[rows]].sum())
        notes.count(f"Blank cells {cells_of}, given the default of {table}", empty[codes[rows]].sum())
    return found[codes]


def _loosely(text: str) -> str | float:
    """A key under which `b` finds `B`, and `3.0` finds `3`."""
    number = _number(text)
    if number is not None and abs(number) < 2**53:
        return number
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
