"""Cutting a large text table at line ends, and parsing each cut by itself."""

import codecs
import csv
from collections.abc import Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow.compute as pc

from gmmf.read import spill
from gmmf.read.batch import NeedsWholeTable
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.numbers import to_mask
from gmmf.read.formats.opening import may_be_text_table
from gmmf.read.names import Request
from gmmf.read.notes import BatchNotes, Notes
from gmmf.read.stream.pieces import Piece, store
from gmmf.read.table import decoding, last_line
from gmmf.read.table.data_rows import find_data_rows, summary_labels
from gmmf.read.table.delimited import LineParser, parse_with_arrow, read_header
from gmmf.read.table.header import HEADER_SEARCH_LINES, TableHeader
from gmmf.read.table.input_table import InputTable

_LONGEST_LINE = 1 << 22
_TRIED_LINES = 100


class Cut(NamedTuple):
    """Bytes `start:stop` of a file of UTF-8."""

    path: Path
    origin: str
    header: TableHeader
    start: int
    stop: int
    ends: bool


class Parsed(NamedTuple):
    piece: Piece
    notes: tuple[Notes, Notes, Notes]
    """Of the last line, of the lines, and of the rows that are not data."""
    labels: list[str]
    """Those in the first column that could mark a summary."""
    is_quick: bool
    must_be_quick: bool
    """Whether it would be read otherwise line by line, as the whole is if any of it is."""


def cut_up(path: Path, origin: str, copy: Path, size: int, request: Request, notes: Notes) -> list[Cut]:
    """Cuts of about `size` bytes. A file that is compressed or not UTF-8 is first written out to `copy`."""
    path = _as_utf8(path, copy, request)
    length = path.stat().st_size
    if not may_be_text_table(path):
        raise NeedsWholeTable("it is no text table")
    with path.open("rb") as file:
        head = [_line(file) for _ in range(HEADER_SEARCH_LINES)]
        header = read_header(_decoded(b"".join(head)), path, request, notes)
        starts, place = [0], sum(map(len, head[: header.line]))
        while (place := _row_end(file, place + size, header)) < length - size // 2:
            starts.append(place)
    if len(starts) == 1:
        return []
    return [Cut(path, origin, header, *span, span[1] == length) for span in pairwise([*starts, length])]


def _as_utf8(path: Path, copy: Path, request: Request) -> Path:
    blocks = decoding.iter_decompressed(path)
    first = next(blocks)
    encoding = "utf-8" if first.startswith(codecs.BOM_UTF8) else decoding.detect_unicode_encoding(first)
    encoding = encoding or request.data.encoding or "utf-8"
    try:
        b" ".decode(encoding, "ignore")  # This refuses the codecs that are not of text.
        content = chain([first], blocks)
        if codecs.lookup(encoding).name != "utf-8":
            content = chain(map(str.encode, codecs.iterdecode(content, encoding)))
        elif not decoding.is_compressed(path):
            return path
        with spill.writing(copy) as file:
            file.writelines(content)
    except (LookupError, UnicodeError):
        raise NeedsWholeTable(f"it is not {encoding}") from None
    return copy


def _line(file: BinaryIO) -> bytes:
    if len(line := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise NeedsWholeTable("a line has no end in sight")
    return line


def _row_end(file: BinaryIO, place: int, header: TableHeader) -> int:
    """The end of a line that looks like a whole row, and so is hardly within quotes. `parse` makes sure."""
    file.seek(place)
    _line(file)
    separator, width = header.separator.encode(), len(header.names)
    for _ in range(_TRIED_LINES):
        line = _line(file)
        if line.count(b'"') % 2 == 0 and line.count(separator) >= width - 1:
            break
    return file.tell()


def _decoded(content: bytes) -> bytes:
    try:
        content = content if content.isascii() else content.decode().replace("\ufeff", "").encode()
    except UnicodeError:
        raise NeedsWholeTable("its encoding is to be guessed") from None
    return decoding.normalise_newlines(content)


def _lines_before(cut: Cut) -> int:
    count = 0
    with cut.path.open("rb") as file:
        while left := cut.start - file.tell():
            if not (block := file.read(min(left, _LONGEST_LINE))):
                raise NeedsWholeTable("it changed")
            count += _decoded(block + (_line(file) if file.tell() < cut.start else b"")).count(b"\n")
    return count


def _body(cut: Cut, notes: Notes) -> bytes:
    header = cut.header
    with cut.path.open("rb") as file:
        file.seek(cut.start)
        body = _decoded(file.read(cut.stop - cut.start))[0 if cut.start else header.end :]
    if not body.endswith(b"\n"):
        if not cut.ends or len(body) <= last_line.TAIL_BYTES:
            raise NeedsWholeTable("the last line is judged by more lines than these")
        header = header._replace(line=_lines_before(cut))
    return last_line.drop_truncated_line(body, header, cut.origin, notes) if cut.ends else body


def parse(cut: Cut, path: Path, request: Request) -> Parsed:
    header, notes = cut.header, (Notes(), Notes(), BatchNotes())
    body = _body(cut, notes[0])
    rows = body if cut.ends else body[:-1]
    if quick := parse_with_arrow(rows, header):
        # Arrow lets a quotation mark stay open at the end, and this raises for one.
        LineParser(rows[rows.rfind(b"\n") + 1 :], cut.header, cut.origin, Notes()).read()
    columns, _ = quick or LineParser(body, cut.header, cut.origin, notes[1], is_whole=False).read()
    labels = summary_labels(columns[0])
    must_be_quick = bool(quick) and _is_fragile(columns, header.separator)
    wanted = find_data_rows(
        columns, header.names, cut.header.columns, request, notes[2], starts=not cut.start, ends=cut.ends
    )
    if cut.ends:
        labels = sorted(set(labels) - set(summary_labels(columns[0].filter(wanted))))
    if not wanted.all():
        columns = [column.filter(wanted) for column in columns]
    cells = [Cells(column, name, str) for name, column in zip(header.names, columns, strict=True)]
    table = InputTable("", header.names, int(wanted.sum()), cells.__getitem__, header.separator)
    return Parsed(store(table, path), notes, labels, bool(quick), must_be_quick)


def _is_fragile(columns: list[Any], separator: str) -> bool:
    """Line by line, a very long cell is refused and a row of nothing but tabs is a blank line."""
    if any(pc.max(pc.binary_length(column)).as_py() > csv.field_size_limit() for column in columns):
        return True
    return separator == "\t" and bool(np.all([to_mask(pc.equal(column, "")) for column in columns], 0).any())


def joined(parsed: Sequence[Parsed], notes: Notes) -> list[Piece]:
    """The pieces of one file, if its cuts bear each other out."""
    *others, last = parsed
    if any(set(one.labels) & set(last.labels) for one in others):
        raise NeedsWholeTable("the last row is no summary")
    if any(one.must_be_quick for one in parsed) and not all(one.is_quick for one in parsed):
        raise NeedsWholeTable("it must be read line by line throughout")
    if sum(one.piece.size for one in parsed) < 2:
        raise NeedsWholeTable("a lone row is neither units nor a summary")
    notes.extend(*map(BatchNotes.total, zip(*(one.notes for one in parsed), strict=True)))
    return [one.piece for one in parsed]
