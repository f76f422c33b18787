"""Finding the header of a text table, and its separator, from the names that the model expects."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import MISSING_TEXTS
from gmmf.read.names import ID_NAMES, TIME_NAMES, ColumnNames, Request, base_name, fold_name
from gmmf.read.notes import Notes

SPACES = " "
"""The separator that stands for any run of white space."""
COMMENT = re.compile(r"\s*(#|//|```\w*\s*$|%(?!\w))")
"""The start of a comment line or a Markdown fence. `%time`, as ROS writes it, is a name and no comment."""
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_NUMBER = re.compile(r"[+-]?\.?\d")
_HEADER_SEARCH_LINES = 500
_HEADER_SEARCH_BYTES = 1 << 20
FIRST_ROW_ADVICE = (
    " If the rows start further down, give their first line as [data] first_line, or the header's as "
    "header_line."
)


class TableHeader(NamedTuple):
    """The column names of a text table, its separator, and where its header lies in the file."""

    names: list[str]
    separator: str
    names_line: int
    """The header's line number, counted from 1."""
    line: int
    """The number of lines above the rows. It exceeds `names_line` only under `[data] first_line`."""
    end: int
    """The byte offset at which the rows start."""
    columns: dict[str, str] = {}
    """The table's name for each of the model's columns. `read_header` fills this in."""
    used: Sequence[str] = ()
    """Those columns, and any that may hold the ids or the time. `read_header` fills this in."""


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into stripped cells, honouring quotes. A line that `csv` rejects is one cell."""
    if separator == SPACES:
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def searched_lines(data: DataSection) -> int:
    """Return how many of a table's first lines `find_header` needs."""
    return _HEADER_SEARCH_LINES + (data.first_line or data.header_line or 0)


def match_header(header: TableHeader, origin: str, request: Request, notes: Notes) -> dict[str, str]:
    """Return the header's name for each of the model's columns. An error says which line was taken for it."""
    try:
        return ColumnNames(header.names, origin, request, notes).match_requested()
    except DataError as error:
        raise DataError(
            f"{error} Line {header.names_line} was taken for the header; [data] header_line chooses another."
        ) from None


def find_header(
    content: bytes, origin: str, request: Request, separators: Sequence[str] = _SEPARATORS
) -> TableHeader | None:
    """Return the likeliest header among a file's first lines, or None if it has no text.

    Files often begin with titles or metadata, so every line is scored with every separator. A header may
    itself be commented, as numpy's `# t x y` is. In order of importance, the best candidate:

    - has the most of the names that the request needs;
    - has the most of the usual names of ids and times, unless split at spaces, where any sentence might;
    - is not a comment;
    - has as many cells as the next row of data;
    - has a cell that starts with a letter;
    - is not split at spaces;
    - has the most cells, and then comes first.

    A title may name the model's columns too. It yields to a later line that names as many, unless rows of
    data lie between them. `[data] header_line` and `first_line` limit the candidates. Errors name `origin`.
    """
    header_line, first_line = request.data.header_line, request.data.first_line
    limit = searched_lines(request.data)
    head = content if header_line or first_line else content[:_HEADER_SEARCH_BYTES]
    raw = head.split(b"\n", limit)[:limit]
    lines = [(i, line.decode(errors="replace")) for i, line in enumerate(raw) if line.strip()]
    needed = [set(map(fold_name, request.spellings(name))) for name in request.columns]
    needed += [{fold_name(name)} for name in request.role_columns]
    best: TableHeader | None = None
    best_score: tuple[int, ...] = ()
    is_convincing = False
    has_number: list[bool] = []  # For each line since the best candidate, other than comments.
    for position, (i, line) in enumerate(lines):
        if (header_line and i + 1 != header_line) or (first_line and i + 1 >= first_line):
            continue
        later = (other for j, other in lines[position + 1 :] if j + 1 >= (first_line or 0))
        below = next(filter(_looks_like_data, later), "")
        commented = COMMENT.match(line)
        for separator in separators:
            if separator not in (",", SPACES) and separator not in line:
                continue
            names = split_line(line, separator)
            if commented and fold_name(names[0]) not in set().union(*needed):
                names = split_line(line[commented.end() :].lstrip("#"), separator)
            if separator == "," and "," not in line:
                separator = "\x1f"  # One column: never split it, as it may have decimal commas.
            unqualified = names
            if _has_duplicates(names) and not commented and not any(map(_NUMBER.match, names)):
                above = [split_line(other, separator) for _, other in lines[max(position - 3, 0) : position]]
                names = _qualify_names(names, above, request)
            forms = {form(name) for name in (*unqualified, *names) for form in (fold_name, base_name)}
            width = len(split_line(below, separator))
            n_matched = sum(bool(forms & spellings) for spellings in needed)
            score = (
                n_matched,
                len(forms.intersection((*ID_NAMES, *TIME_NAMES))) if separator != SPACES else 0,
                not commented,
                width == len(names),
                any(cell[:1].isalpha() for cell in names),
                separator != SPACES,
                len(names),
            )
            heads_rows = not commented and width == len(names)
            is_better = score > best_score
            if best and not is_better and heads_rows and n_matched >= max(best_score[0], 1):
                may_be_units = i == best.names_line and score < best_score  # They may repeat a name, as `m`.
                is_better = not may_be_units and _is_title(best, has_number, names, separator)
            if is_better:
                n_above = first_line - 1 if first_line else i + 1
                end = sum(map(len, raw[:n_above])) + n_above
                best_score, best = score, TableHeader(names, separator, i + 1, n_above, end)
                is_convincing, has_number = n_matched == len(needed) and heads_rows, []
        if best and i >= best.names_line and not commented:
            has_number.append(any(map(_NUMBER.match, split_line(line, best.separator))))
        # Look a little further, in case that was a line of metadata that lists the columns.
        if best and is_convincing and 2 * sum(has_number) > len(has_number) and i > best.names_line + 20:
            break
    if not best and (header_line or first_line):
        key = "header_line" if header_line else "first_line"
        place = f"on line {header_line}" if header_line else f"above line {first_line}"
        raise DataError(f"{origin}: there is no header {place}. Correct [data] {key}, which counts from 1.")
    return best


def _is_title(earlier: TableHeader, has_number: list[bool], names: list[str], separator: str) -> bool:
    """Return whether an `earlier` candidate is only a title above the header `names`.

    `has_number` says which of the lines between them hold a number. Below a true header, most do.
    """
    is_repeat = list(map(base_name, names)) == list(map(base_name, earlier.names))
    has_value = any(
        _NUMBER.match(name) or name.lower() in (*MISSING_TEXTS, "true", "false") for name in names if name
    )
    is_other_header = separator == earlier.separator and not is_repeat and not has_value
    return is_other_header and 2 * sum(has_number) < max(len(has_number), 1)


def _has_duplicates(names: list[str]) -> bool:
    """Return whether any name that is not blank occurs twice."""
    named = list(filter(None, names))
    return len(set(named)) < len(named)


def _qualify_names(names: list[str], above: list[list[str]], request: Request) -> list[str]:
    """Make repeated names distinct by prefixing the group names in the rows `above`, nearest row first.

    Pose trackers write `nose,nose,tail,tail` above `x,y,x,y`, which gives `nose.x` to `tail.y`. If those rows
    do not make the names distinct, they are returned unchanged.
    """
    # The time and the ids get no prefix if they are yet to be found by their usual names.
    usual = list(TIME_NAMES) if request.data.time is None else []
    usual += ID_NAMES if request.data.trajectory is None else []
    counts, qualified = Counter(name for name in names if base_name(name) not in usual), names
    for row in reversed(above):
        if len(row) != len(names):
            break
        # A cell that spans several columns is written only in the first.
        groups = list(accumulate(row, lambda previous, cell: cell or previous, initial=""))[1:]
        qualified = [
            ".".join(filter(None, (group, name))) if (counts[original] > 1 if original else cell) else name
            for group, cell, name, original in zip(groups, row, qualified, names, strict=True)
        ]
        if not _has_duplicates([name for name in qualified if base_name(name) not in usual]):
            return qualified
    return names


def _looks_like_data(line: str) -> bool:
    """Return whether a line has a digit and is not a comment."""
    return not COMMENT.match(line) and any(map(str.isdigit, line))
