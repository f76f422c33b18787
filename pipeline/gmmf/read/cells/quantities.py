"""Converting cells to the values of an observation or input, and checking that the model allows them."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, cell_text, factorize_text
from gmmf.read.cells.numbers import mask_missing, matches, parse_degrees, parse_numbers, to_mask
from gmmf.read.names import Request, missing_markers
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION

SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
"""Numbers that data often uses for a missing value."""
_COORDINATE = r"[NSEW+\x{2212}-]?[\d.]+(?:[eE][+-]?\d+|°(?: ?[\d.]+['′\"″]+)*)?(?: ?[NSEW])?"
_PAIR = (
    rf"^(?i:(?:srid=4326;)?point ?)?[(\[]? *(?P<first>{_COORDINATE})"
    rf"(?: *[,;/] *| +)(?P<second>{_COORDINATE}) *[)\]]?$"
)
"""Two coordinates in one cell, such as `52.5, 13.4`, `(52.5N 13.4E)` or `POINT (13.4 52.5)`."""


def read_column(
    name: str, cells: Cells, request: Request, notes: Notes, decimal: str = "", rows: Any = slice(None)
) -> NDArray[np.float64]:
    """Return the values of the model's column `name`, as `read_values` does, and note a likely sentinel."""
    values = read_values(name, cells, request, notes, decimal, rows)
    note_sentinel(name, cells.name, np.fmin.reduce(values, initial=0.0), request, notes)
    return values


def note_sentinel(name: str, source_name: str, minimum: float, request: Request, notes: Notes) -> None:
    """Warn if a column's minimum is a number such as -999, which probably marks a missing value.

    `name` is the model's name for the column, and `source_name` the data's.
    """
    if name not in request.data.lookup and minimum < 0 and round(float(minimum), 2) in SENTINELS:
        notes.add(
            f"Column {source_name!r} holds {minimum:g}, which was read as a number. "
            f"If it marks a missing value, set [data] missing = [{minimum:g}]."
        )


def read_values(
    name: str, cells: Cells, request: Request, notes: Notes, decimal: str, rows: Any = slice(None)
) -> NDArray[np.float64]:
    """Convert cells to the values of the model's column `name`: writable floats, NaN where missing.

    Applies `[data] missing` and any lookup, and raises a `DataError` for a value that is infinite, or out of
    range for a position or a count. `decimal` is the file's decimal mark, or "" if unknown. `rows` selects
    the cells that are not padding, which alone are counted in notes.
    """
    # From here on, [data] missing is the list for this column.
    data = request.data
    if not isinstance(data.missing, list):
        data = data.model_copy(
            update={"missing": missing_markers(data, cells.name, name, *request.spellings(name))}
        )
    if name in data.lookup:
        return _look_up(name, cells, data, notes, rows)
    is_position = bool(data.geographic) and name in POSITION
    if is_position and data.geographic and data.geographic.latitude == data.geographic.longitude is not None:
        cells, decimal = _split_coordinate(name, cells, data, notes), "."
        data = data.model_copy(update={"decimal": decimal})
    if cells.is_text:
        parsed = (
            parse_degrees(cells, name, data, decimal) if is_position else parse_numbers(cells, data, decimal)
        )
    elif cells.values.dtype.kind in "Mm":
        cells.refuse(~np.isnat(cells.values), "{} is a date or a duration. Give numbers, or name it as time.")
        parsed = np.full(len(cells.values), np.nan)
    else:
        parsed = cells.values
    values = np.ascontiguousarray(_mask_declared_missing(parsed, data), np.float64)
    values = values if values.flags.writeable else values.copy()
    cells.refuse(np.isinf(values), "{} is infinite. Correct it, or leave it empty if it is missing.")
    if is_position:
        return _checked_degrees(name, cells, values)
    highest = request.model.count_upper_bounds.get(name)
    if highest is not None:
        expected = "0 or 1" if highest == 1 else "a count, a whole number from 0"
        cells.refuse(
            (values < 0) | (values > highest) | (np.floor(values) < values),
            f"{{}} is not {expected}. Correct it, or list it under [data] missing.",
        )
    return values


def _mask_declared_missing(values: NDArray[Any], data: DataSection) -> NDArray[Any]:
    """Replace the numbers that `[data] missing` lists with NaN."""
    for marker in data.missing:
        number = _float_or_none(marker)
        if number is not None and (values == number).any():
            values = np.where(values == number, np.nan, values)
    return values


def _float_or_none(text: str | float) -> float | None:
    """Return the value as a float, or None if it is not a number."""
    try:
        return float(text)
    except ValueError:
        return None


def _split_coordinate(axis: str, cells: Cells, data: DataSection, notes: Notes) -> Cells:
    """Extract the longitude or latitude, as `axis` says, from cells with both, such as `52.5, 13.4`."""

    cells = cells.with_values(cells.to_text())
    text = mask_missing(cells, data)
    pair = pc.extract_regex(text, _PAIR)
    cells.refuse(
        to_mask(text.is_valid()) & ~to_mask(pair.is_valid()),
        "{} is not a latitude and a longitude. Write them like 52.5, 13.4, or give each its own column.",
    )
    # Well-known text has the longitude first, and so may a column that says so.
    name_has_lon_first = bool(re.search("(lon|lng).*lat", cells.name.lower()))
    is_lon_first = matches(text, "^(?i)(srid=4326;)?point") | name_has_lon_first
    if not is_lon_first.all():
        notes.add(f"{cells.name!r} was read as latitude, then longitude. If it is not, name it lon_lat.")
    first, second = (pc.struct_field(pair, key) for key in ("first", "second"))
    return cells.with_values(pc.if_else(is_lon_first == (axis == "longitude"), first, second).fill_null(""))


def _checked_degrees(axis: str, cells: Cells, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Check that longitudes or latitudes are in range, and wrap longitudes into [-180, 180]."""
    cells.refuse(
        np.abs(values) > (90 if axis == "latitude" else 720),
        f"{{}} is not a {axis} in degrees. Check that longitude and latitude are not swapped, "
        "or list the value under [data] missing.",
    )
    return np.where(np.abs(values) > 180, values - 360 * np.round(values / 360), values)


def _look_up(name: str, cells: Cells, data: DataSection, notes: Notes, rows: Any) -> NDArray[np.float64]:
    """Map each cell's text to its number in `[data.lookup.NAME]`, exactly if possible and else loosely.

    Unknown and blank cells take the lookup's default, and those among `rows` are counted in a note. With no
    default, unknown text is an error and a blank is NaN.
    """
    lookup = data.lookup[name]
    loose: dict[str | float, set[float]] = {}
    for key, value in lookup.values.items():
        loose.setdefault(_loose_key(key), set()).add(value)
    blank = MISSING_TEXTS | {cell_text(marker).lower() for marker in data.missing}
    codes, texts = factorize_text(cells)
    values = np.full(len(texts), np.nan if lookup.default is None else lookup.default)
    unknown, empty = np.zeros((2, len(texts)), bool)
    for i, text in enumerate(texts):
        if text in lookup.values:
            values[i] = lookup.values[text]
        elif len(close := loose.get(_loose_key(text), set())) == 1:
            values[i] = min(close)
        else:
            (empty if text.lower() in blank else unknown)[i] = True
    if lookup.default is None:
        cells.refuse(
            unknown[codes],
            f"{{}} is not among the values of [data.lookup.{name}] ({', '.join(list(lookup.values)[:20])}). "
            "Add it there, or give a default.",
        )
    else:
        of_column, table = f"of {cells.name!r}", f"[data.lookup.{name}]"
        notes.count(f"Cells {of_column} not in {table}, given its default", unknown[codes[rows]].sum())
        notes.count(f"Blank cells {of_column}, given the default of {table}", empty[codes[rows]].sum())
    return values[codes]


def _loose_key(text: str) -> str | float:
    """Return a key that ignores case, spacing and a number's spelling: `b` finds `B`, `3.0` finds `3`."""
    number = _float_or_none(text)
    if number is not None and abs(number) < 2**53:
        return number
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
