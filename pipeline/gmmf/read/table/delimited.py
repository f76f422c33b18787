"""Parsing a delimited text table into columns of text, keeping the line number of each row."""

import csv
import io
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.plurals import format_count
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, locator, trim_text
from gmmf.read.names import ID_NAMES, TIME_NAMES, Request, base_name
from gmmf.read.notes import Notes
from gmmf.read.table.data_rows import find_data_rows
from gmmf.read.table.decoding import to_utf8
from gmmf.read.table.header import COMMENT, FIRST_ROW_ADVICE, SPACES, TableHeader, find_header, match_header
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.last_line import drop_truncated_line
from gmmf.read.table.wide import named_columns_request

_ROWS_PER_ARRAY = 10_000
"""Rows are converted to Arrow this many at a time, since Python's strings take far more memory."""
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


def read_header(content: bytes, path: Path, request: Request, notes: Notes) -> TableHeader:
    """Find the header in UTF-8 `content` and match the model's columns to it.

    Raises a `DataError` if the file is empty or binary, or lacks a column that it must have.
    """
    header = find_header(content, str(path), request)
    if header is None:
        raise DataError(f"{path}: the file is empty. Give a table with a header and rows.")
    has_control_codes = any(not name.isprintable() and name.split() == [name] for name in header.names)
    if has_control_codes or b"\0" in content[:8]:
        raise DataError(
            f"{path}: this is not a text table, nor any other format that is read. Save it as CSV."
        )
    columns = match_header(header, str(path), request, notes)
    if request.data.wide:
        columns = {name: name for name in filter(None, header.names)}
    if header.separator in _SEPARATOR_NAMES:
        separator = _SEPARATOR_NAMES[header.separator]
        notes.add_detail("format", f"text separated by {separator}, header on line {header.names_line}")
    usual = (*TIME_NAMES, *ID_NAMES)
    roles = [name for name in header.names if base_name(name) in usual or name in request.role_columns]
    return header._replace(columns=columns, used=[*columns.values(), *roles])


def read_delimited(content: bytes, path: Path, request: Request, notes: Notes) -> InputTable:
    """Read the decompressed bytes of a text table, in any encoding, as a table of its data rows."""
    request = named_columns_request(request)
    content = to_utf8(content, path, request, notes)
    header = read_header(content, path, request, notes)
    body = drop_truncated_line(content[header.end :], header, str(path), notes)
    del content
    columns, lines = parse_with_arrow(body, header) or LineParser(body, header, str(path), notes).read()
    keep = find_data_rows(columns, lines, header.names, header.columns, request, notes)
    if not keep.all():
        columns, lines = [column.filter(keep) for column in columns], lines[keep]

    locate = locator(f"{path}, line", lines)

    cells = [
        Cells(column, name, locate, first_row_advice=FIRST_ROW_ADVICE)
        for name, column in zip(header.names, columns, strict=True)
    ]
    return InputTable(str(path), header.names, len(lines), cells.__getitem__, header.separator)


def parse_with_arrow(body: bytes, header: TableHeader) -> tuple[list[Any], NDArray[np.int64]] | None:
    """Parse the rows with Arrow's fast CSV reader. Return the text columns and each row's line number.

    Returns None unless every line is exactly one full row, with no comments and no spaces before quotes.
    `LineParser` then reads the file instead.
    """
    if header.separator == SPACES or len(header.names) == 1:
        return None
    names = [str(i) for i in range(len(header.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=header.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [trim_text(column) for column in table.columns]
    irregular = [pc.starts_with(columns[0], prefix) for prefix in ("#", "//", "%", "`")]
    irregular += [pc.starts_with(column, '"') for column in columns if b'"' in body]
    if len(table) != body.count(b"\n") + 1 or any(pc.any(mask).as_py() for mask in irregular):
        return None
    return columns, header.line + 1 + np.arange(len(table))


class LineParser:
    """The slow, tolerant parser, for tables with comments, blank lines, uneven rows or multi-line cells.

    `body` is the text below the header. `is_whole` is False if it is only a batch of that text.
    """

    def __init__(
        self, body: bytes, header: TableHeader, origin: str, notes: Notes, *, is_whole: bool = True
    ) -> None:
        """Prepare to parse `body` under its `header`. `origin` names the file in errors."""
        self.body, self.origin, self.notes, self.is_whole = body, origin, notes, is_whole
        self.header, self.matched = header, header.columns.values()
        self.width = len(self.header.names)
        self.line = self.first_line = self.header.line
        self.between_rows = True

    def read(self) -> tuple[list[Any], NDArray[np.int64]]:
        """Return the text columns, and the line on which each row starts."""
        rows, lines = self._rows(), [np.zeros(0, np.int64)]
        arrays: list[list[Any]] = [[] for _ in range(self.width)]
        while group := list(islice(rows, _ROWS_PER_ARRAY)):
            numbers, cells = zip(*group, strict=True)
            lines.append(np.array(numbers))
            for column, texts in zip(arrays, zip(*cells, strict=True), strict=True):
                column.append(pa.array(texts, pa.string()))
        return [trim_text(pa.chunked_array(column, pa.string())) for column in arrays], np.concatenate(lines)

    def _data_lines(self) -> Iterator[str]:
        """Yield the lines for `csv` to parse, skipping comments and blank lines between rows."""
        for line in io.TextIOWrapper(io.BytesIO(self.body), "utf-8", newline="\n"):
            self.line += 1
            if self.between_rows:
                if self._is_comment(line):
                    self.notes.count("Comment lines skipped", 1)
                    continue
                if self.width > 1 and not line.strip():
                    continue
                self.first_line, self.between_rows = self.line, False
            yield " ".join(line.split()) if self.header.separator == SPACES else line
        if not self.between_rows:
            raise self._error("a quotation mark opens here and never closes. Close or remove it.")

    def _is_comment(self, line: str) -> bool:
        """Return whether a line is a comment, and not a row whose first cell happens to start with `#`."""
        if not COMMENT.match(line):
            return False
        first = line.split(self.header.separator)[0].strip()
        if first.lower() in MISSING_TEXTS or re.fullmatch(r"#[A-Z/0]+[!?]", first):
            return False  # A spreadsheet's #N/A or #VALUE!
        # An id such as #12 starts a row, unless 12 starts another, which shows a row commented out.
        is_full_row = line.count(self.header.separator) >= self.width - 1 > 0
        if not is_full_row or not re.fullmatch(r"#[^\s#].*", first) or self.header.names[0] in self.matched:
            return True
        is_comment = first[1:].encode() in self._first_cells or base_name(self.header.names[0]) in TIME_NAMES
        if not (is_comment or self.is_whole):
            raise NeedsWholeTable(f"{first!r} may be an id or a comment")
        return is_comment

    @cached_property
    def _first_cells(self) -> set[bytes]:
        """The distinct first cells of the lines that do not start with `#`."""
        return set(re.findall(rb"(?m)^([^#\n].*?)" + re.escape(self.header.separator).encode(), self.body))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's first line number and its cells, as many as the header has."""
        separator = self.header.separator
        try:
            for row in csv.reader(self._data_lines(), delimiter=separator, skipinitialspace=True):
                self.between_rows = True
                if self.line > self.first_line and self._contains_rows(row):
                    raise self._error(
                        "a quotation mark opens here and takes in other rows. Close or remove it."
                    )
                yield self.first_line, row if len(row) == self.width else self._fit_to_header(row)
        except csv.Error as error:
            raise self._error(f"{error}. Look for a quotation mark that never closes.") from None

    def _contains_rows(self, row: list[str]) -> bool:
        """Return whether a multi-line cell seems to hold full rows, as after a stray quotation mark."""
        inner = [line for cell in row for line in cell.split("\n")[1:]]
        return any(line.count(self.header.separator) >= max(self.width - 1, 2) for line in inner)

    def _fit_to_header(self, row: list[str]) -> list[str]:
        """Pad a short row with blanks, or drop a long row's trailing blanks, to the header's width.

        Extra cells with text are an error. So is a short row of a table separated by spaces, where nothing
        shows which cell is missing.
        """
        is_short = any(map(str.strip, row)) and any(self.header.names[len(row) :])
        if any(map(str.strip, row[self.width :])) or (is_short and self.header.separator == SPACES):
            raise self._error(
                f"there {'is' if len(row) == 1 else 'are'} {format_count(len(row), 'cell')}, "
                f"but the header names {self.width}. "
                "Name every column, and put quotes round cells that hold the separator."
            )
        self.notes.count("Rows shorter than the header, their last cells read as missing", is_short)
        return [*row, *[""] * self.width][: self.width]

    def _error(self, problem: str) -> DataError:
        """Return an error that names the line on which the current row starts."""
        advice = FIRST_ROW_ADVICE if self.first_line == self.header.line + 1 else ""
        return DataError(f"{self.origin}, line {self.first_line}: {problem}{advice}")
