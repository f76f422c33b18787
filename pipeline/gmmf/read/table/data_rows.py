"""Finding the rows of a table that are not data: empty rows, repeated headers, units, totals and legends."""

import re
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells.cells import MISSING_TEXTS, cell_text
from gmmf.read.cells.numbers import matches, to_mask
from gmmf.read.names import TIME_NAMES, Request, base_name, calendar_unit, fold_name, missing_markers
from gmmf.read.notes import Notes

REMARKS_NOTE = "Rows of remarks below the table skipped"
_BLANKS = ("", "-", "--", "---")
_UNIT = re.compile(r"(?:[^\d.]|(?<=[^\W\d_])\^?-?[1-4](?![\d.])|1/)*|\w+ since .*|[-=:]*")
"""A unit such as `m/s`, `m s-1`, `1/s` or `days since 2000-01-01`, or a rule such as Markdown's `:---`."""
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NUMBER = re.compile(r"[+\u2212-]?[.,]?\d[\d.,' ]*([ed][+-]?\d+)?|true|false|[+-]?inf(inity)?", re.IGNORECASE)
_SCALE = re.compile(r"1|1e-?\d+|0\.0*1", re.IGNORECASE)
"""A number that CF uses as the unit of a ratio."""
_FIELD_TYPE = re.compile(r"\d*[sdn]", re.IGNORECASE)
"""A column's width and type in the RDB format of the USGS, such as `14n`."""
_DATE = re.compile(r"\d+([-/.])\w+\1\d|\d+:\d\d")
_MAX_UNIT_ROWS = 3
_MAX_LEGEND_ROWS = 200


def find_data_rows(
    columns: list[Any],
    lines: Integers,
    names: list[str],
    matched: dict[str, str],
    request: Request,
    notes: Notes,
    *,
    starts: bool = True,
    ends: bool = True,
) -> NDArray[np.bool_]:
    """Return a mask of the rows that hold data, and note those that are skipped.

    `columns` holds the Arrow text of each of `names`, `lines` each row's line number, and `matched` the
    table's name for each of the model's columns. For a batch, `starts` and `ends` say whether it has the
    table's first and last rows.

    Skipped are empty rows, repeats of the header (left by concatenating files), first rows of units, a legend
    below the table, and a last row labelled `Total` or the like, unless other rows have that label too and so
    it may be an id.
    """
    blanks = pa.array(_BLANKS, columns[0].type)
    empty = np.all([to_mask(pc.is_in(column, blanks)) for column in columns], axis=0)
    keep = ~empty
    has_time = request.data.wide and request.data.time != ""  # A wide table's time is among `matched`.
    if set(filter(None, names)) <= set(matched.values()) and not has_time:
        # With no id, time or other column, an empty row is how a missing observation looks.
        keep = np.logical_or.accumulate(keep[::-1])[::-1] | (not ends)
        label = "Empty rows read as missing observations, there being no other column"
        notes.count(label, (keep & empty).sum())
    rows = _RowClassifier(columns, names, matched, request)
    headers = rows.repeats_of_header(notes)
    notes.count("Repeats of the header skipped", headers.sum())
    keep &= ~headers
    if not (starts and ends) and ((starts and len(keep) <= _MAX_UNIT_ROWS) or (ends and not keep.any())):
        raise NeedsWholeTable("the first or the last row is in another batch")
    if keep.sum() > 1 or not (starts and ends):
        if starts and keep[0] and not request.data.first_line and (count := rows.count_unit_rows()):
            which = "row below the header was" if count == 1 else f"{count} rows below the header were"
            notes.add(f"The {which} taken for units, and skipped.")
            keep[:count] = False
        if not ends or not keep.any():
            return keep
        legend = rows.find_legend(np.flatnonzero(keep & ~empty), lines)
        notes.count(REMARKS_NOTE, len(legend))
        keep[legend] = False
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


class _RowClassifier:
    """Tells rows of data from rows that describe them. The arguments are those of `find_data_rows`."""

    def __init__(
        self, columns: list[Any], names: list[str], matched: dict[str, str], request: Request
    ) -> None:
        self.columns, self.names, self.matched, self.data = columns, names, matched, request.data
        self.numeric = {
            names.index(name): ours for ours, name in matched.items() if ours not in self.data.lookup
        }
        """The model's name for each column that should hold numbers, by index."""

    def repeats_of_header(self, notes: Notes) -> NDArray[np.bool_]:
        """Return a mask of the rows that have the header's text in the model's columns.

        If those names could be values, as `10` could, the whole row must equal the header. If all the names
        could be, such a row is data.
        """
        compared = [self.names.index(name) for name in self.matched.values()]
        is_told_by_name = any(self._is_word(i, self.names[i]) for i in compared)
        compared = compared if is_told_by_name else list(range(len(self.names)))
        equal = np.all([to_mask(pc.equal(self.columns[i], self.names[i])) for i in compared], axis=0)
        if any(self._is_word(i, self.names[i]) for i in compared):
            return np.asarray(equal)
        notes.count("Rows that equal a header of numbers, read as data", equal.sum())
        return np.zeros_like(equal)

    def count_unit_rows(self) -> int:
        """Return how many rows below the header describe the columns, as `UTC,m,m/s` does."""
        first, *others = map(self._row, range(min(_MAX_UNIT_ROWS + 1, len(self.columns[0]))))
        times = self._time_columns(others)
        if not (self._is_all_units(first) or self._has_no_data(first, times)):
            return 0
        return 1 + len(list(takewhile(lambda row: self._has_no_data(row, times), others[:-1])))

    def find_legend(self, filled: Integers, lines: Integers) -> Integers:
        """Return the indices of the last rows, if they follow a blank line and have no time and no value.

        `filled` holds the indices of the rows that are not empty. A table with no times has no legend, since
        a row with no value may be a missing observation.
        """
        filled = filled[-_MAX_LEGEND_ROWS:]
        gaps = np.flatnonzero(np.diff(lines[filled]) > 1) + 1
        rows = list(map(self._row, filled)) if len(gaps) else []
        for start in gaps.tolist():
            above = rows[max(start - 2, 0) : start]
            times = self._time_columns(above)
            if times and all(self._is_remark(row, above, times) for row in reversed(rows[start:])):
                return filled[start:]
        return filled[:0]

    def _row(self, index: int) -> list[str]:
        """Return the cells of one row."""
        return [column[index].as_py() for column in self.columns]

    def _is_word(self, column: int, cell: str) -> bool:
        """Return whether a cell of this column is neither a number nor a missing value."""
        markers = missing_markers(self.data, self.names[column], self.numeric.get(column, ""))
        is_missing = cell.lower() in MISSING_TEXTS or cell.lower() in (cell_text(x).lower() for x in markers)
        return not (is_missing or cell.startswith("#") or _NUMBER.fullmatch(cell))

    def _time_columns(self, rows: list[list[str]]) -> list[int]:
        """Return the indices of the columns that may hold the time, by their names or these rows' cells."""
        known = {*TIME_NAMES, *map(fold_name, self.data.time_columns)}
        times = []
        for i, name in enumerate(self.names):
            is_named = known & {fold_name(name), base_name(name)} or calendar_unit(name)
            is_free = self.data.wide or i not in self.numeric
            if is_free and any(
                re.search(r"\d", row[i]) if is_named else _DATE.search(row[i]) for row in rows
            ):
                times.append(i)
        return times

    def _is_all_units(self, row: list[str]) -> bool:
        """Return whether every cell is a unit or a type, and a column of numbers has a word.

        In a table of one column the unit must be in brackets, since a bare word may be a bad cell.
        """
        if len(row) == 1 and not row[0].startswith(("[", "(")):
            return False
        has_word = any(self._is_word(i, row[i]) for i in self.numeric)
        return has_word and (all(map(_UNIT.fullmatch, row)) or all(map(_FIELD_TYPE.fullmatch, row)))

    def _has_no_data(self, row: list[str], times: list[int]) -> bool:
        """Return whether a row has no time, and words in place of the model's numbers.

        Its other cells may hold anything. A unit such as `1` counts as a word if the row has a real one.
        """
        values = [i for i in self.numeric if i not in times]
        has_time = not times or not all(
            _UNIT.fullmatch(row[i]) or not re.search(r"\d", row[i]) for i in times
        )
        has_number = any(_NUMBER.fullmatch(row[i]) and not _SCALE.fullmatch(row[i]) for i in values)
        has_word = any(self._is_word(i, row[i]) for i in values) or any(row[i] == "UTC" for i in times)
        return has_word and not has_time and not has_number

    def _is_remark(self, row: list[str], above: list[list[str]], times: list[int]) -> bool:
        """Return whether a row has no number for the model, and no time like those of the rows `above`."""
        for i in times:
            layout = _layout(row[i])
            is_like_above = "0" in layout and layout in (_layout(other[i]) for other in above)
            if is_like_above or _NUMBER.fullmatch(row[i]) or _DATE.match(row[i]):
                return False
        return not any(_NUMBER.fullmatch(row[i]) for i in self.numeric)


def _layout(cell: str) -> str:
    """Return a cell with each word as `a` and each number as `0`, so that `3 May 2024` gives `0 a 0`."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell))
