"""Parsing text as numbers, with either decimal mark and the usual spellings of a missing value."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, cell_text
from gmmf.read.names import missing_markers

DECIMAL_SAMPLE_ROWS = 20_000
"""The number of leading rows from which a file's decimal mark is inferred."""
_EXPONENT = r"([eEdD][+-]?\d+)?"
_NUMBER = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))$"
THOUSANDS = {".": ",", ",": "."}
"""The thousands separator that goes with each decimal mark."""
_NOT_A_NUMBER = "{} is not a number. Correct it, or list it under [data] missing."


def to_mask(array: Any) -> NDArray[np.bool_]:
    """Convert Arrow booleans to a numpy mask, with False for null."""
    return np.asarray(array.fill_null(False).to_numpy(zero_copy_only=False), bool)


def matches(text: Any, pattern: str) -> NDArray[np.bool_]:
    """Return a mask of the Arrow strings in which the regular expression is found."""
    return to_mask(pc.match_substring_regex(text, pattern))


def mask_missing(cells: Cells, data: DataSection) -> Any:
    """Return a column's text, with null for the usual missing values and those in `[data] missing`."""
    spellings = [*MISSING_TEXTS, *(cell_text(marker).lower() for marker in missing_markers(data, cells.name))]
    blank = pc.is_in(pc.utf8_lower(cells.values), pa.array(spellings, cells.values.type))
    return pc.if_else(blank, None, cells.values)


def count_unambiguous(text: Any, decimal: str) -> int:
    """Count the cells that are numbers only if `decimal` is the decimal mark.

    A thousands separator is followed by exactly three digits, and follows one to three that are not a lone
    zero. So `1,5`, `0,123`, `1234,567`, `1,234e5` and `1.234.567` each show a decimal comma, but `1,234`
    shows nothing.
    """
    point, group = f"[{decimal}]", f"[{THOUSANDS[decimal]}]"
    forms = (
        rf"\d*{point}(\d\d?|\d{{4,}}){_EXPONENT}",
        rf"(0?|\d{{4,}}){point}\d+{_EXPONENT}",
        rf"\d+{point}\d+[eE][+-]?\d+",
        rf"\d{{1,3}}({group}\d{{3}})+({point}\d*|{group}\d{{3}})",
    )
    return int(matches(text, rf"^[+\x{{2212}}-]?({'|'.join(forms)})$").sum())


def has_comma(columns: Iterable[Cells]) -> bool:
    """Return whether any text cell of these columns contains a comma."""
    return any(pc.any(pc.match_substring(cells.values, ",")).as_py() for cells in columns if cells.is_text)


def normalise_numbers(cells: Cells, data: DataSection, decimal: str) -> Any:
    """Rewrite a column's numbers as text that Arrow can cast to float, with null where missing.

    This handles decimal commas, thousands separators (`1 234,5`, `1'234.5`), the Unicode minus, Fortran's
    exponent (`1d3`) and `true` or `false`. Any other text raises a `DataError`. `decimal` is the file's
    decimal mark, or "" if it is unknown.
    """
    text = mask_missing(cells, data)
    # Most columns are plain numbers already, which one cast shows.
    if (data.decimal or decimal) != ",":
        try:
            parsed = text.cast(pa.float64())
            # Arrow takes nan(1) for a number, and the rules below do not.
            cells.record_choice("nan" if pc.any(pc.is_nan(parsed)).as_py() else ".")
            return text
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_normalize(pc.replace_substring(text, "\u2212", "-"), "NFKC")
    cells.refuse(matches(cells.values, r"\p{No}"), _NOT_A_NUMBER)  # NFKC would turn 10² into 102.
    for pattern, digits in (("^(?i)true$", "1"), ("^(?i)false$", "0"), (r"^\+", "")):
        text = pc.replace_substring_regex(text, pattern, digits)
    point = data.decimal or _column_decimal(cells, text, decimal)
    cells.record_choice(point)
    group = rf"[{THOUSANDS[point]} '\x{{2019}}]"
    grouped = pc.match_substring_regex(text, rf"^-?[1-9]\d{{0,2}}({group}\d{{3}})+([{point}]\d*)?$")
    text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    cells.refuse(
        matches(text, rf"^-?\d*[{THOUSANDS[point]}]\d+{_EXPONENT}$"),
        f"{{}} lacks the decimal mark {point!r} of the others. Correct it, or set [data] decimal.",
    )
    text = pc.replace_substring(text, point, ".")
    cells.refuse(to_mask(text.is_valid()) & ~matches(text, _NUMBER), _NOT_A_NUMBER)
    return pc.replace_substring_regex(text, "[dD]", "e")


def _column_decimal(cells: Cells, text: Any, decimal: str) -> str:
    """Return the decimal mark that most of a column's numbers show, or else the file's, `decimal`."""
    points, commas = count_unambiguous(text, "."), count_unambiguous(text, ",")
    if points or commas:
        return "." if points >= commas else ","
    # 1,234 can be read where the file has shown its mark, but 1.234 is too often a pasted decimal.
    ambiguous = {"": ",", ",": ".", ".": ""}[decimal]
    if ambiguous:
        cells.refuse(
            matches(text, rf"^-?\d{{1,3}}[{ambiguous}]\d{{3}}$"),
            '{} could have a decimal mark or a thousands separator. Set [data] decimal to "," or ".".',
        )
    return decimal or "."


def to_floats(text: Any) -> Floats:
    """Cast Arrow strings to a writable array of floats, with NaN for null."""
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False), np.float64)


def field_to_floats(fields: Any, key: str) -> Floats:
    """Parse one group of `extract_regex`'s result as floats, with either decimal mark. Empty is 0."""
    text = pc.replace_substring(pc.struct_field(fields, key).fill_null(""), ",", ".")
    return to_floats(pc.utf8_lpad(text, 1, "0"))


def parse_numbers(cells: Cells, data: DataSection, decimal: str) -> Floats:
    """Parse a text column as floats, NaN where missing. `decimal` is the file's decimal mark, or ""."""
    return to_floats(normalise_numbers(cells, data, decimal))


def parse_degrees(cells: Cells, axis: str, data: DataSection, decimal: str) -> Floats:
    """Parse text as decimal degrees, accepting also `66.5N` and `66°30'00"N`.

    `axis` is "longitude" or "latitude". West and south are negative.
    """
    positive, negative = "EW" if axis == "longitude" else "NS"
    side, number = f"[{positive}{negative}]?", r"\d+(?:[.,]\d+)?"
    is_notated = matches(cells.values, r"°|^[NSEW] ?\d|\d.? ?[NSEW]$")
    if not is_notated.any():
        return parse_numbers(cells, data, decimal)
    fields = pc.extract_regex(
        cells.values.filter(is_notated),
        rf"^(?P<a>-|{side}) ?(?P<d>{number})(?:(?:° ?| )(?:(?P<m>{number})(?:['′] ?| )?"
        rf"(?:(?P<s>{number})(?:\"|″|'')?)?)?)? ?(?P<b>{side})$",
    )
    degrees, minutes, seconds = (field_to_floats(fields, key) for key in "dms")
    bad = is_notated.copy()
    bad[is_notated] = to_mask(fields.is_null()) | (minutes >= 60) | (seconds >= 60)
    cells.refuse(bad, f"{{}} is not a {axis}. Give it in decimal degrees.")
    is_negative = np.any([matches(pc.struct_field(fields, key), f"[-{negative}]") for key in "ab"], axis=0)
    values = parse_numbers(cells.with_values(pc.if_else(is_notated, "", cells.values)), data, decimal)
    values[is_notated] = np.where(is_negative, -1, 1) * (degrees + minutes / 60 + seconds / 3600)
    return values
