"""Finding the header of a text table, and its separator, by the names that the model expects."""

import csv
import re
from typing import NamedTuple

from gmmf.read.names import ID_NAMES, TIME_NAMES, Request, bare, fold

SPACES = " "
"""As a separator: any run of white space."""
COMMENT = re.compile(r"\s*(#|//|```\w*\s*$|%(?!\w))")
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_LINES = 500
_BYTES = 1 << 20


class Heading(NamedTuple):
    names: list[str]
    separator: str
    line: int
    """Counted from 1."""
    end: int
    """Where the rows start, in bytes."""


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def find_heading(content: bytes, request: Request) -> Heading | None:
    """The line and separator that give the most expected names. None for a file with no text."""
    raw = content[:_BYTES].split(b"\n", _LINES)[:_LINES]
    lines = [(i, line.decode(errors="replace")) for i, line in enumerate(raw) if line.strip()]
    needed = [set(map(fold, request.spellings(name))) for name in request.columns]
    needed += [{fold(name)} for name in request.declared]
    best: tuple[tuple[int, ...], Heading] | None = None
    for place, (i, line) in enumerate(lines):
        below = next((other for _, other in lines[place + 1 :] if _is_row(other)), "")
        commented = COMMENT.match(line)
        for separator in _SEPARATORS:
            if separator not in (",", SPACES) and separator not in line:
                continue
            names = split(line, separator)
            if commented and fold(names[0]) not in set().union(*needed):
                names = split(line[commented.end() :].lstrip("#"), separator)
            if separator == "," and "," not in line:
                separator = "\x1f"  # One column, whose numbers may have decimal commas.
            forms = {form(name) for name in names for form in (fold, bare)}
            width = len(split(below, separator))
            score = (
                sum(bool(forms & spellings) for spellings in needed),
                len(forms.intersection((*ID_NAMES, *TIME_NAMES))) if separator != SPACES else 0,
                not commented,
                width == len(names),
                any(cell[:1].isalpha() for cell in names),
                separator != SPACES,
                len(names),
            )
            if best is None or score > best[0]:
                best = score, Heading(names, separator, i + 1, sum(map(len, raw[: i + 1])) + i + 1)
        if best and best[0][0] == len(needed) and best[0][2] and best[0][3] and i > best[1].line + 20:
            break
    return best[1] if best else None


def _is_row(line: str) -> bool:
    return not COMMENT.match(line) and any(map(str.isdigit, line))
