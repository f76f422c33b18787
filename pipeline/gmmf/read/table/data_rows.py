"""Finding the rows of a table that are not data: empty rows, repeated headers, units and totals."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells.cells import MISSING_TEXTS
from gmmf.read.cells.numbers import matches, to_mask
from gmmf.read.names import Request
from gmmf.read.notes import Notes

_BLANKS = ("", "-", "--", "---")
_UNIT = re.compile(r"(?:[^\d.]|(?<=[^\W\d_])\^?-?[1-4](?![\d.])|1/)*|\w+ since .*|[-=:]*")
"""A unit such as `m/s`, `m s-1`, `1/s` or `days since 2000-01-01`, or a rule such as Markdown's `:---`."""
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def find_data_rows(
    columns: list[Any],
    names: list[str],
    matched: dict[str, str],
    request: Request,
    notes: Notes,
    *,
    starts: bool = True,
    ends: bool = True,
) -> NDArray[np.bool_]:
    """Return a mask of the rows that hold data, and note those that are skipped.

    `columns` holds the Arrow text of each of `names`, and `matched` gives the table's name for each of the
    model's columns. For a batch, `starts` and `ends` say whether it has the table's first and last rows.

    Skipped are empty rows, repeats of the header (left by concatenating files), a first row of units, and a
    last row labelled `Total` or the like, unless other rows have that label too and so it may be an id.
    """
    blanks = pa.array(_BLANKS, columns[0].type)
    empty = np.all([to_mask(pc.is_in(column, blanks)) for column in columns], axis=0)
    keep = ~empty
    if set(filter(None, names)) <= set(matched.values()):
        # With no id, time or other column, an empty row is how a missing observation looks.
        keep = np.logical_or.accumulate(keep[::-1])[::-1] | (not ends)
        label = "Empty rows read as missing observations, there being no other column"
        notes.count(label, (keep & empty).sum())
    equals_name = [to_mask(pc.equal(columns[names.index(name)], name)) for name in matched.values()]
    headers = np.all(equals_name, axis=0)
    notes.count("Repeats of the header skipped", headers.sum())
    keep &= ~headers
    if not (starts and ends) and ((starts and not len(keep)) or (ends and not keep.any())):
        raise NeedsWholeTable("the first or the last row is in another batch")
    if keep.sum() > 1 or not (starts and ends):
        numeric = [names.index(matched[name]) for name in matched if name not in request.data.lookup]
        if starts and keep[0] and _is_units_row([column[0].as_py() for column in columns], numeric):
            notes.add("The row below the header was taken for units, and skipped.")
            keep[0] = False
        if not ends:
            return keep
        last = int(np.flatnonzero(keep)[-1])
        label = columns[0][last].as_py()
        if _SUMMARY.fullmatch(label) and to_mask(pc.equal(columns[0], label)).sum() == 1:
            notes.add(f"The last row, {label!r}, was taken for a summary, and skipped.")
            keep[last] = False
    return keep


def summary_labels(column: Any) -> list[str]:
    """Return the distinct cells of a first column, such as `Total`, that would mark a summary row."""
    labels: list[str] = pc.unique(column.filter(matches(column, f"(?i)^({_SUMMARY.pattern})$"))).to_pylist()
    return labels


def _is_units_row(row: list[str], numeric: list[int]) -> bool:
    """Return whether a row gives units, as `UTC,m,m/s` does below `time,depth,speed`.

    No cell may look like a number or a date, and one of the columns at the indices `numeric` must hold text
    that is not a value. In a table of one column the unit must be in brackets, since a bare word is as likely
    to be a bad cell.
    """
    data_words = {*MISSING_TEXTS, "true", "false", "inf", "-inf", "infinity"}
    has_text = any(row[i].lower() not in data_words and not row[i].startswith("#") for i in numeric)
    is_bare_word = len(row) == 1 and not row[0].startswith(("[", "("))
    return has_text and not is_bare_word and all(_UNIT.fullmatch(cell) for cell in row)
