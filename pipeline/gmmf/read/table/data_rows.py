"""The rows of a text table that are not data: empty ones, repeated headers, units and totals."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.read.batch import Unsettled
from gmmf.read.cells.cells import MISSING_TEXTS
from gmmf.read.cells.numbers import matches, to_mask
from gmmf.read.names import Request
from gmmf.read.notes import Notes

_BLANKS = ("", "-", "--", "---")
_UNIT = re.compile(r"(?:[^\d.]|(?<=[^\W\d_])\^?-?[1-4](?![\d.])|1/)*|\w+ since .*|[-=:]*")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def find_data_rows(
    columns: list[Any],
    names: list[str],
    found: dict[str, str],
    request: Request,
    notes: Notes,
    *,
    starts: bool = True,
    ends: bool = True,
) -> NDArray[np.bool_]:
    """Which rows to keep. `found` gives the table's name for each of the model's columns.

    A batch says whether it `starts` or `ends` the table.
    """
    blanks = pa.array(_BLANKS, columns[0].type)
    empty = np.all([to_mask(pc.is_in(column, blanks)) for column in columns], axis=0)
    wanted = ~empty
    if set(filter(None, names)) <= set(found.values()):
        # With no id, time or other column, an empty row is how a missing observation looks.
        wanted = np.logical_or.accumulate(wanted[::-1])[::-1] | (not ends)
        label = "Empty rows read as missing observations, there being no other column"
        notes.count(label, (wanted & empty).sum())
    headers = np.all([to_mask(pc.equal(columns[names.index(name)], name)) for name in found.values()], axis=0)
    notes.count("Repeats of the header skipped", headers.sum())
    wanted &= ~headers
    if not (starts and ends) and ((starts and not len(wanted)) or (ends and not wanted.any())):
        raise Unsettled("the first or the last row is in another batch")
    if wanted.sum() > 1 or not (starts and ends):
        numeric = [names.index(name) for ours, name in found.items() if ours not in request.data.lookup]
        if starts and wanted[0] and _are_units([column[0].as_py() for column in columns], numeric):
            notes.add("The row below the header was taken for units, and skipped.")
            wanted[0] = False
        if not ends:
            return wanted
        last = int(np.flatnonzero(wanted)[-1])
        label = columns[0][last].as_py()
        if _SUMMARY.fullmatch(label) and to_mask(pc.equal(columns[0], label)).sum() == 1:
            notes.add(f"The last row, {label!r}, was taken for a summary, and skipped.")
            wanted[last] = False
    return wanted


def summary_labels(column: Any) -> list[str]:
    """The cells of a first column that would make a last row a summary."""
    labels: list[str] = pc.unique(column.filter(matches(column, f"(?i)^({_SUMMARY.pattern})$"))).to_pylist()
    return labels


def _are_units(row: list[str], numeric: list[int]) -> bool:
    """Whether no cell of a row holds a number or a date, though those that should hold something."""
    values = {*MISSING_TEXTS, "true", "false", "inf", "-inf", "infinity"}
    said = any(row[i].lower() not in values and not row[i].startswith("#") for i in numeric)
    lone = len(row) == 1 and not row[0].startswith(("[", "("))
    return said and not lone and all(_UNIT.fullmatch(cell) for cell in row)
