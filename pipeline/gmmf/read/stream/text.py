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
from gmmf.read.batch import Unsettled
from gmmf.read.cells.cells import Cells
from gmmf.read.cells.numbers import flags
from gmmf.read.formats.detection import GLIMPSE, Format, format_of
from gmmf.read.names import Request
from gmmf.read.notes import BatchNotes, Notes
from gmmf.read.stream.pieces import Piece, store
from gmmf.read.table import decoding, ending
from gmmf.read.table.delimited import Header, Lines, quickly, read_header
from gmmf.read.table.heading import LINES
from gmmf.read.table.oddities import data_rows, summary_labels
from gmmf.read.table.table import Table

_LONGEST_LINE = 1 << 22
_TRIED_LINES = 100


class Cut(NamedTuple):
    """Bytes `start:stop` of a file of UTF-8."""

    path: Path
    origin: str
    header: Header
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
    with path.open("rb") as file:
        glimpse = file.read(GLIMPSE)
        file.seek(max(length - GLIMPSE, file.tell()))
        if format_of(glimpse + file.read(GLIMPSE), path) not in (Format.TEXT, Format.NMEA):
            raise Unsettled("it is no text table")
        file.seek(0)
        head = [_line(file) for _ in range(LINES)]
        header = read_header(_decoded(b"".join(head)), path, request, notes)
        starts, place = [0], sum(map(len, head[: header.heading.line]))
        while (place := _row_end(file, place + size, header)) < length - size // 2:
            starts.append(place)
    if len(starts) == 1:
        return []
    return [Cut(path, origin, header, *span, span[1] == length) for span in pairwise([*starts, length])]


def _as_utf8(path: Path, copy: Path, request: Request) -> Path:
    blocks = decoding.blocks(path)
    first = next(blocks)
    encoding = "utf-8" if first.startswith(codecs.BOM_UTF8) else decoding.marked_encoding(first)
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
        raise Unsettled(f"it is not {encoding}") from None
    return copy


def _line(file: BinaryIO) -> bytes:
    if len(line := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise Unsettled("a line has no end in sight")
    return line


def _row_end(file: BinaryIO, place: int, header: Header) -> int:
    """The end of a line that looks like a whole row, and so is hardly within quotes. `parse` makes sure."""
    file.seek(place)
    _line(file)
    separator, width = header.heading.separator.encode(), len(header.heading.names)
    for _ in range(_TRIED_LINES):
        line = _line(file)
        if line.count(b'"') % 2 == 0 and line.count(separator) >= width - 1:
            break
    return file.tell()


def _decoded(content: bytes) -> bytes:
    try:
        content = content if content.isascii() else content.decode().replace("\ufeff", "").encode()
    except UnicodeError:
        raise Unsettled("its encoding is to be guessed") from None
    return decoding.plain_lines(content)


def _lines_before(cut: Cut) -> int:
    count = 0
    with cut.path.open("rb") as file:
        while left := cut.start - file.tell():
            if not (block := file.read(min(left, _LONGEST_LINE))):
                raise Unsettled("it changed")
            count += _decoded(block + (_line(file) if file.tell() < cut.start else b"")).count(b"\n")
    return count


def _body(cut: Cut, notes: Notes) -> bytes:
    heading = cut.header.heading
    with cut.path.open("rb") as file:
        file.seek(cut.start)
        body = _decoded(file.read(cut.stop - cut.start))[0 if cut.start else heading.end :]
    if not body.endswith(b"\n"):
        if not cut.ends or len(body) <= ending.TAIL_BYTES:
            raise Unsettled("the last line is judged by more lines than these")
        heading = heading._replace(line=_lines_before(cut))
    return ending.whole_lines(body, heading, cut.origin, cut.header.read, notes) if cut.ends else body


def parse(cut: Cut, path: Path, request: Request) -> Parsed:
    heading, notes = cut.header.heading, (Notes(), Notes(), BatchNotes())
    body = _body(cut, notes[0])
    rows = body if cut.ends else body[:-1]
    if quick := quickly(rows, heading):
        # Arrow lets a quotation mark stay open at the end, and this raises for one.
        Lines(rows[rows.rfind(b"\n") + 1 :], cut.header, cut.origin, Notes()).read()
    columns, _ = quick or Lines(body, cut.header, cut.origin, notes[1], is_whole=False).read()
    labels = summary_labels(columns[0])
    must_be_quick = bool(quick) and _is_fragile(columns, heading.separator)
    wanted = data_rows(
        columns, heading.names, cut.header.found, request, notes[2], starts=not cut.start, ends=cut.ends
    )
    if cut.ends:
        labels = sorted(set(labels) - set(summary_labels(columns[0].filter(wanted))))
    if not wanted.all():
        columns = [column.filter(wanted) for column in columns]
    cells = [Cells(column, name, str) for name, column in zip(heading.names, columns, strict=True)]
    table = Table("", heading.names, int(wanted.sum()), cells.__getitem__, heading.separator)
    return Parsed(store(table, path), notes, labels, bool(quick), must_be_quick)


def _is_fragile(columns: list[Any], separator: str) -> bool:
    """Line by line, a very long cell is refused and a row of nothing but tabs is a blank line."""
    if any(pc.max(pc.binary_length(column)).as_py() > csv.field_size_limit() for column in columns):
        return True
    return separator == "\t" and bool(np.all([flags(pc.equal(column, "")) for column in columns], 0).any())


def joined(parsed: Sequence[Parsed], notes: Notes) -> list[Piece]:
    """The pieces of one file, if its cuts bear each other out."""
    *others, last = parsed
    if any(set(one.labels) & set(last.labels) for one in others):
        raise Unsettled("the last row is no summary")
    if any(one.must_be_quick for one in parsed) and not all(one.is_quick for one in parsed):
        raise Unsettled("it must be read line by line throughout")
    if sum(one.piece.size for one in parsed) < 2:
        raise Unsettled("a lone row is neither units nor a summary")
    notes.extend(*map(BatchNotes.total, zip(*(one.notes for one in parsed), strict=True)))
    return [one.piece for one in parsed]
