"""Finding the header of a text table, and its separator, by the names that the model expects."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from gmmf.read.names import ID_NAMES, TIME_NAMES, Request, bare, fold

SPACES = " "
"""As a separator: any run of white space."""
COMMENT = re.compile(r"\s*(#|//|```\w*\s*$|%(?!\w))")
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_NUMBER = re.compile(r"[+-]?\.?\d")
HEADER_SEARCH_LINES = 500
_BYTES = 1 << 20


class TableHeader(NamedTuple):
    names: list[str]
    separator: str
    line: int
    """Counted from 1."""
    end: int
    """Where the rows start, in bytes."""
    columns: dict[str, str] = {}
    """The table's name for each of the model's columns. `read_header` fills this in."""
    used: Sequence[str] = ()
    """Those columns, and any that may hold the ids or the time. `read_header` fills this in."""


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def find_header(
    content: bytes, request: Request, separators: Sequence[str] = _SEPARATORS
) -> TableHeader | None:
    """The line and separator that give the most expected names. None for a file with no text."""
    raw = content[:_BYTES].split(b"\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]
    lines = [(i, line.decode(errors="replace")) for i, line in enumerate(raw) if line.strip()]
    needed = [set(map(fold, request.spellings(name))) for name in request.columns]
    needed += [{fold(name)} for name in request.declared]
    best: tuple[tuple[int, ...], TableHeader] | None = None
    for place, (i, line) in enumerate(lines):
        below = next((other for _, other in lines[place + 1 :] if _is_row(other)), "")
        commented = COMMENT.match(line)
        for separator in separators:
            if separator not in (",", SPACES) and separator not in line:
                continue
            names = split_line(line, separator)
            if commented and fold(names[0]) not in set().union(*needed):
                names = split_line(line[commented.end() :].lstrip("#"), separator)
            if separator == "," and "," not in line:
                separator = "\x1f"  # One column, whose numbers may have decimal commas.
            own = names
            if _repeats(names) and not commented and not any(map(_NUMBER.match, names)):
                above = [split_line(other, separator) for _, other in lines[max(place - 3, 0) : place]]
                names = _stacked(names, above, request)
            forms = {form(name) for name in (*own, *names) for form in (fold, bare)}
            width = len(split_line(below, separator))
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
                best = score, TableHeader(names, separator, i + 1, sum(map(len, raw[: i + 1])) + i + 1)
        if best and best[0][0] == len(needed) and best[0][2] and best[0][3] and i > best[1].line + 20:
            break
    return best[1] if best else None


def _repeats(names: list[str]) -> bool:
    return len(set(named := list(filter(None, names)))) < len(named)


def _stacked(names: list[str], above: list[list[str]], request: Request) -> list[str]:
    """Names that repeat, led by as many of the rows above as tell them apart: `nose.x` and `tail.x`."""
    # A longer name would hide the time or the ids from those who look for them by their usual ones.
    usual = (
        *(TIME_NAMES if request.data.time is None else ()),
        *(ID_NAMES if request.data.trajectory is None else ()),
    )
    counts, longer = Counter(name for name in names if bare(name) not in usual), names
    for row in reversed(above):
        if len(row) != len(names):
            break
        # A cell that spans several columns is written only in the first.
        groups = list(accumulate(row, _carried))
        longer = [
            ".".join(filter(None, (group, name))) if (counts[own] > 1 if own else cell) else name
            for group, cell, name, own in zip(groups, row, longer, names, strict=True)
        ]
        if not _repeats([name for name in longer if bare(name) not in usual]):
            return longer
    return names


def _carried(last: str, cell: str) -> str:
    return cell or last


def _is_row(line: str) -> bool:
    return not COMMENT.match(line) and any(map(str.isdigit, line))
