"""From text to numbers, with either decimal mark and the usual ways to write a missing value."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, cell_text
from gmmf.read.names import markers

DECIMAL_SAMPLE_ROWS = 20_000
"""A file's decimal mark is judged by so many."""
_EXPONENT = r"([eEdD][+-]?\d+)?"
_NUMBER = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))$"
_OTHER = {".": ",", ",": "."}
_NOT_A_NUMBER = "{} is not a number. Correct it, or list it under [data] missing."


def to_mask(array: Any) -> NDArray[np.bool_]:
    return np.asarray(array.fill_null(False).to_numpy(zero_copy_only=False), bool)


def matches(text: Any, pattern: str) -> NDArray[np.bool_]:
    return to_mask(pc.match_substring_regex(text, pattern))


def mask_missing(cells: Cells, data: DataSection) -> Any:
    """The text, null where it spells a missing value."""
    spellings = [*MISSING_TEXTS, *(cell_text(marker).lower() for marker in markers(data, cells.name))]
    blank = pc.is_in(pc.utf8_lower(cells.values), pa.array(spellings, cells.values.type))
    return pc.if_else(blank, None, cells.values)


def _proves(text: Any, mark: str) -> int:
    """How many numbers can only be read with this decimal mark."""
    point, group = f"[{mark}]", f"[{_OTHER[mark]}]"
    forms = (
        rf"\d*{point}(\d\d?|\d{{4,}}){_EXPONENT}",
        rf"(0?|\d{{4,}}){point}\d+{_EXPONENT}",
        rf"\d+{point}\d+[eE][+-]?\d+",
        rf"\d{{1,3}}({group}\d{{3}})+({point}\d*|{group}\d{{3}})",
    )
    return int(matches(text, rf"^[+\x{{2212}}-]?({'|'.join(forms)})$").sum())


def has_comma(columns: Iterable[Cells]) -> bool:
    return any(pc.any(pc.match_substring(cells.values, ",")).as_py() for cells in columns if cells.is_text)


def infer_decimal_mark(columns: Sequence[Cells], separator: str) -> str:
    """The decimal mark that a file's numbers and separator point to, if any has a comma."""
    if not has_comma(columns):
        return ""
    texts = [cells.values[:DECIMAL_SAMPLE_ROWS] for cells in columns if cells.is_text]
    proven = [mark for mark in _OTHER if any(_proves(text, mark) for text in texts)]
    return proven[0] if len(proven) == 1 else "," if separator == ";" else ""


def normalise_numbers(cells: Cells, data: DataSection, mark: str) -> Any:
    """The numbers written plainly, null where missing. `mark` is the file's decimal mark, if known."""
    text = mask_missing(cells, data)
    if (data.decimal or mark) != ",":
        try:
            plain = text.cast(pa.float64())
            # Arrow takes nan(1) for a number, and the rules below do not.
            cells.record_choice("nan" if pc.any(pc.is_nan(plain)).as_py() else ".")
            return text
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_normalize(pc.replace_substring(text, "\u2212", "-"), "NFKC")
    cells.refuse(matches(cells.values, r"\p{No}"), _NOT_A_NUMBER)  # NFKC would turn 10² into 102.
    for pattern, digits in (("^(?i)true$", "1"), ("^(?i)false$", "0"), (r"^\+", "")):
        text = pc.replace_substring_regex(text, pattern, digits)
    point = data.decimal or _column_mark(cells, text, mark)
    cells.record_choice(point)
    group = rf"[{_OTHER[point]} '\x{{2019}}]"
    grouped = pc.match_substring_regex(text, rf"^-?[1-9]\d{{0,2}}({group}\d{{3}})+([{point}]\d*)?$")
    text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    cells.refuse(
        matches(text, rf"^-?\d*[{_OTHER[point]}]\d+{_EXPONENT}$"),
        f"{{}} lacks the decimal mark {point!r} of the others. Correct it, or set [data] decimal.",
    )
    text = pc.replace_substring(text, point, ".")
    cells.refuse(to_mask(text.is_valid()) & ~matches(text, _NUMBER), _NOT_A_NUMBER)
    return pc.replace_substring_regex(text, "[dD]", "e")


def _column_mark(cells: Cells, text: Any, mark: str) -> str:
    points, commas = _proves(text, "."), _proves(text, ",")
    if points or commas:
        return "." if points >= commas else ","
    # 1,234 can be read where the file has shown its mark, but 1.234 is too often a pasted decimal.
    doubtful = {"": ",", ",": ".", ".": ""}[mark]
    if doubtful:
        cells.refuse(
            matches(text, rf"^-?\d{{1,3}}[{doubtful}]\d{{3}}$"),
            '{} could have a decimal mark or a thousands separator. Set [data] decimal to "," or ".".',
        )
    return mark or "."


def to_floats(text: Any) -> NDArray[np.float64]:
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False), np.float64)


def parse_numbers(cells: Cells, data: DataSection, mark: str) -> NDArray[np.float64]:
    return to_floats(normalise_numbers(cells, data, mark))


def parse_degrees(cells: Cells, axis: str, data: DataSection, mark: str) -> NDArray[np.float64]:
    """Longitudes or latitudes, also as 66.5N or as 66°30'00"N."""
    positive, negative = "EW" if axis == "longitude" else "NS"
    side, number = f"[{positive}{negative}]?", r"\d+(?:[.,]\d+)?"
    spelt = matches(cells.values, r"°|^[NSEW] ?\d|\d.? ?[NSEW]$")
    if not spelt.any():
        return parse_numbers(cells, data, mark)
    parts = pc.extract_regex(
        cells.values.filter(spelt),
        rf"^(?P<a>-|{side}) ?(?P<d>{number})(?:(?:° ?| )(?:(?P<m>{number})(?:['′] ?| )?"
        rf"(?:(?P<s>{number})(?:\"|″|'')?)?)?)? ?(?P<b>{side})$",
    )
    whole, minutes, seconds = (
        to_floats(pc.utf8_lpad(pc.replace_substring(pc.struct_field(parts, key), ",", "."), 1, "0"))
        for key in "dms"
    )
    bad = np.zeros(len(spelt), bool)
    bad[spelt] = ~((minutes < 60) & (seconds < 60))
    cells.refuse(bad, f"{{}} is not a {axis}. Give it in decimal degrees.")
    below = np.any([matches(pc.struct_field(parts, key), f"[-{negative}]") for key in "ab"], axis=0)
    values = parse_numbers(cells.with_values(pc.if_else(spelt, "", cells.values)), data, mark)
    values[spelt] = np.where(below, -1, 1) * (whole + minutes / 60 + seconds / 3600)
    return values
