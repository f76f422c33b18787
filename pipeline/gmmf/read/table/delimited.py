"""Reading a text table: its header, then its rows as text, each with the line it came from."""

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
from gmmf.read.batch import Unsettled
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, trim_text
from gmmf.read.names import ID_NAMES, TIME_NAMES, Names, Request, bare
from gmmf.read.notes import Notes
from gmmf.read.table.data_rows import find_data_rows
from gmmf.read.table.decoding import to_utf8
from gmmf.read.table.header import COMMENT, SPACES, TableHeader, find_header
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.last_line import drop_truncated_line
from gmmf.read.table.wide import named_columns_request

_BATCH = 10_000
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


def read_header(content: bytes, path: Path, request: Request, notes: Notes) -> TableHeader:
    if (header := find_header(content, request)) is None:
        raise DataError(f"{path}: the file is empty. Give a table with a header and rows.")
    if not all(name.isprintable() or name.split() != [name] for name in header.names) or b"\0" in content[:8]:
        raise DataError(
            f"{path}: this is not a text table, nor any other format that is read. Save it as CSV."
        )
    found = Names(header.names, str(path), request, notes).columns()
    if request.data.wide:
        found = {name: name for name in filter(None, header.names)}
    if header.separator in _SEPARATORS:
        notes.find(
            "format", f"text separated by {_SEPARATORS[header.separator]}, header on line {header.line}"
        )
    roles = [
        name for name in header.names if bare(name) in (*TIME_NAMES, *ID_NAMES) or name in request.declared
    ]
    return header._replace(columns=found, used=[*found.values(), *roles])


def read_delimited(content: bytes, path: Path, request: Request, notes: Notes) -> InputTable:
    request = named_columns_request(request)
    content = to_utf8(content, path, request, notes)
    header = read_header(content, path, request, notes)
    body = drop_truncated_line(content[header.end :], header, str(path), notes)
    del content
    columns, lines = parse_with_arrow(body, header) or LineParser(body, header, str(path), notes).read()
    wanted = find_data_rows(columns, header.names, header.columns, request, notes)
    if not wanted.all():
        columns, lines = [column.filter(wanted) for column in columns], lines[wanted]

    def place(row: int) -> str:
        return f"{path}, line {lines[row]}"

    cells = [Cells(column, name, place) for name, column in zip(header.names, columns, strict=True)]
    return InputTable(str(path), header.names, len(lines), cells.__getitem__, header.separator)


def parse_with_arrow(body: bytes, header: TableHeader) -> tuple[list[Any], NDArray[np.int64]] | None:
    """The rows of a file in which every line is one whole row. None for any other."""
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
    odd = [pc.starts_with(columns[0], mark) for mark in ("#", "//", "%", "`")]
    odd += [pc.starts_with(column, '"') for column in columns if b'"' in body]
    if len(table) != body.count(b"\n") + 1 or any(pc.any(found).as_py() for found in odd):
        return None
    return columns, header.line + 1 + np.arange(len(table))


class LineParser:
    """The rows of a file that has comments, blank lines, uneven rows or line breaks inside cells."""

    def __init__(
        self, body: bytes, header: TableHeader, origin: str, notes: Notes, *, is_whole: bool = True
    ) -> None:
        self.body, self.origin, self.notes, self.is_whole = body, origin, notes, is_whole
        self.header, self.used = header, header.columns.values()
        self.width = len(self.header.names)
        self.line = self.first_line = self.header.line
        self.between_rows = True

    def read(self) -> tuple[list[Any], NDArray[np.int64]]:
        rows, batches, lines = self._rows(), [], [np.zeros(0, np.int64)]
        while batch := list(islice(rows, _BATCH)):
            lines.append(np.array([line for line, _ in batch]))
            batches.append(
                [pa.array(cells, pa.string()) for cells in zip(*(row for _, row in batch), strict=True)]
            )
        pieces = [pa.chunked_array([batch[i] for batch in batches], pa.string()) for i in range(self.width)]
        return [trim_text(piece) for piece in pieces], np.concatenate(lines)

    def _text(self) -> Iterator[str]:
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
            raise self._fault("a quotation mark opens here and never closes. Close or remove it.")

    def _is_comment(self, line: str) -> bool:
        if not COMMENT.match(line):
            return False
        first = line.split(self.header.separator)[0].strip()
        if first.lower() in MISSING_TEXTS or re.fullmatch(r"#[A-Z/0]+[!?]", first):
            return False  # A spreadsheet's #N/A or #VALUE!
        # An id such as #12 starts a row, unless the same id stands elsewhere without the mark.
        whole = line.count(self.header.separator) >= self.width - 1 > 0
        if not whole or not re.fullmatch(r"#[^\s#].*", first) or self.header.names[0] in self.used:
            return True
        is_comment = first[1:].encode() in self._first_cells or bare(self.header.names[0]) in TIME_NAMES
        if not (is_comment or self.is_whole):
            raise Unsettled(f"{first!r} may be an id or a comment")
        return is_comment

    @cached_property
    def _first_cells(self) -> set[bytes]:
        return set(re.findall(rb"(?m)^([^#\n].*?)" + re.escape(self.header.separator).encode(), self.body))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        separator = self.header.separator
        try:
            for row in csv.reader(self._text(), delimiter=separator, skipinitialspace=True):
                self.between_rows = True
                if self.line > self.first_line and self._swallows_rows(row):
                    raise self._fault(
                        "a quotation mark opens here and takes in other rows. Close or remove it."
                    )
                yield self.first_line, row if len(row) == self.width else self._fitted(row)
        except csv.Error as error:
            raise self._fault(f"{error}. Look for a quotation mark that never closes.") from None

    def _swallows_rows(self, row: list[str]) -> bool:
        inner = [line for cell in row for line in cell.split("\n")[1:]]
        return any(line.count(self.header.separator) >= max(self.width - 1, 2) for line in inner)

    def _fitted(self, row: list[str]) -> list[str]:
        short = any(map(str.strip, row)) and any(self.header.names[len(row) :])
        if any(map(str.strip, row[self.width :])) or (short and self.header.separator == SPACES):
            raise self._fault(
                f"there are {len(row)} cells, but the header names {self.width}. "
                "Name every column, and put quotes round cells that hold the separator."
            )
        self.notes.count("Rows shorter than the header, their last cells read as missing", short)
        return [*row, *[""] * self.width][: self.width]

    def _fault(self, problem: str) -> DataError:
        return DataError(f"{self.origin}, line {self.first_line}: {problem}")
