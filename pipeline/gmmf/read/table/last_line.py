"""The last line of a text table, which a logger or a copy may have left unfinished."""

import re

from gmmf.read.notes import Notes
from gmmf.read.table.header import COMMENT, TableHeader, split_line

TAIL_BYTES = 1 << 16
_TELLING_ROWS = 30
"""So many cells of one form show that the form is fixed, even if none is padded with a zero."""


def drop_truncated_line(body: bytes, header: TableHeader, origin: str, notes: Notes) -> bytes:
    """The rows, less a last one that has no line end and stops sooner than those above it."""
    if body.endswith(b"\n"):
        return body.rstrip(b"\n")
    *lines, last = body[-TAIL_BYTES:].decode(errors="replace").split("\n")
    if (
        not last.strip()
        or COMMENT.match(last)
        or last.count('"') % 2
        or (len(body) > TAIL_BYTES and not lines)
    ):
        return body
    lines = [line for line in lines[len(body) > TAIL_BYTES :] if line.strip() and not COMMENT.match(line)]
    above, cells = [split_line(line, header.separator) for line in lines], split_line(last, header.separator)
    line = header.line + body.count(b"\n") + 1
    is_read = len(cells) <= len(header.names) and header.names[len(cells) - 1] in header.used
    width = min(map(len, above), default=len(list(filter(None, header.names))))
    lacks_cells = len(cells) < width and any(header.names[len(cells) :])
    if lacks_cells or (
        is_read and _stops_early(cells[-1], [row[len(cells) - 1] for row in above if len(row) >= len(cells)])
    ):
        notes.add(f"{origin}, line {line}: it is cut short, and was dropped.")
        return body[: body.rfind(b"\n") + 1].rstrip(b"\n")
    if is_read and cells[-1]:
        notes.count("Files with no end to their last line, whose last cell was taken to be whole", 1)
    return body


def _stops_early(cell: str, above: list[str]) -> bool:
    """Whether a cell has only the start of a form that all those above it share, such as two decimals."""
    above = [other for other in above if any(map(str.isdigit, other))]
    forms = set(map(_form, above))
    fixed = len(above) >= _TELLING_ROWS or any(other.endswith("0") for other in above)
    if not cell or len(forms) != 1 or not fixed:
        return False
    (form,) = forms
    return form != _form(cell) and form.startswith(_form(cell))


def _form(cell: str) -> str:
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", cell))
