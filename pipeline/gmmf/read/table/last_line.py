"""Detecting a truncated last line of a text table, as a logger or an interrupted copy leaves."""

import re

from gmmf.read.notes import Notes
from gmmf.read.table.header import COMMENT, TableHeader, split_line

TAIL_BYTES = 1 << 16
"""The number of bytes at the end of a file whose lines the last one is compared with."""
_MIN_FIXED_ROWS = 30
"""This many cells of one pattern show a fixed format, even if none is padded with a zero."""


def drop_truncated_line(body: bytes, header: TableHeader, origin: str, notes: Notes) -> bytes:
    """Return the text below the header, without its last line if that was cut short.

    Only a line with no line end is suspected. It is dropped, with a note, if it has fewer cells than the rows
    above, or if its last cell is used and is shorter than their format: `12.3` below `11.50`.
    """
    if body.endswith(b"\n"):
        return body.rstrip(b"\n")
    *lines, last = body[-TAIL_BYTES:].decode(errors="replace").split("\n")
    is_partial_tail = len(body) > TAIL_BYTES  # Then the first of `lines` lacks its start.
    if not last.strip() or COMMENT.match(last) or last.count('"') % 2 or (is_partial_tail and not lines):
        return body
    lines = [line for line in lines[is_partial_tail:] if line.strip() and not COMMENT.match(line)]
    above, cells = [split_line(line, header.separator) for line in lines], split_line(last, header.separator)
    line = header.line + body.count(b"\n") + 1
    is_used = len(cells) <= len(header.names) and header.names[len(cells) - 1] in header.used
    width = min(map(len, above), default=len(list(filter(None, header.names))))
    lacks_cells = len(cells) < width and any(header.names[len(cells) :])
    column = [row[len(cells) - 1] for row in above if len(row) >= len(cells)]
    if lacks_cells or (is_used and _is_truncated_cell(cells[-1], column)):
        notes.add(f"{origin}, line {line}: it is cut short, and was dropped.")
        return body[: body.rfind(b"\n") + 1].rstrip(b"\n")
    if is_used and cells[-1]:
        notes.count("Files with no end to their last line, whose last cell was taken to be whole", 1)
    return body


def _is_truncated_cell(cell: str, above: list[str]) -> bool:
    """Return whether a cell has only the start of a fixed format that all the cells `above` it share.

    A trailing zero, as in `11.50`, shows that the writer pads its numbers to a fixed format.
    """
    above = [other for other in above if any(map(str.isdigit, other))]
    patterns = set(map(_digit_pattern, above))
    is_fixed = len(above) >= _MIN_FIXED_ROWS or any(other.endswith("0") for other in above)
    if not cell or len(patterns) != 1 or not is_fixed:
        return False
    (pattern,) = patterns
    return pattern != _digit_pattern(cell) and pattern.startswith(_digit_pattern(cell))


def _digit_pattern(cell: str) -> str:
    """Return the text after a cell's leading integer, with its digits zeroed: `-12.34` gives `.00`."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", cell))
