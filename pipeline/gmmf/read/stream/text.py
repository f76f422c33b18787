"""Dividing a large text table into byte ranges at line ends, and parsing each range by itself."""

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
from gmmf.read.stream.batches import StoredBatch, store_batch
from gmmf.read.table import decoding, last_line
from gmmf.read.table.data_rows import find_data_rows, summary_labels
from gmmf.read.table.delimited import LineParser, parse_with_arrow, read_header
from gmmf.read.table.header import TableHeader, searched_lines
from gmmf.read.table.input_table import InputTable

_MAX_LINE_BYTES = 1 << 22
_BOUNDARY_SEARCH_LINES = 100


class ByteRange(NamedTuple):
    """Bytes `start:stop` of a text table in UTF-8, which are whole lines."""

    path: Path
    origin: str
    header: TableHeader
    start: int
    stop: int
    is_last: bool


class ParsedRange(NamedTuple):
    """The batch from one byte range, with what is needed to check it against the other ranges."""

    batch: StoredBatch
    notes: tuple[Notes, Notes, Notes]
    """The notes of each stage: checking the last line, splitting the lines, and dropping non-data rows."""
    summary_labels: list[str]
    """The first cells that look like `Total`. For the last range, only those of rows that were dropped."""
    used_arrow: bool
    """Whether Arrow's parser read it. The fallback is `LineParser`."""
    needs_arrow: bool
    """Whether `LineParser` would read it differently."""


def split_at_lines(
    path: Path, origin: str, copy: Path, size: int, request: Request, notes: Notes
) -> list[ByteRange]:
    """Read a text table's header, and return ranges of about `size` bytes, or none if one would cover it.

    A file that is compressed or not UTF-8 is first written out to `copy`, and the ranges refer to that.
    """
    path = _as_utf8(path, copy, request)
    length = path.stat().st_size
    if not may_be_text_table(path):
        raise NeedsWholeTable("it is not a text table")
    with path.open("rb") as file:
        head = [_read_line(file) for _ in range(searched_lines(request.data))]
        header = read_header(_normalise(b"".join(head)), path, request, notes)
        starts, offset = [0], sum(map(len, head[: header.line]))
        while (offset := _find_row_end(file, offset + size, header)) < length - size // 2:
            starts.append(offset)
    if len(starts) == 1:
        return []
    bounds = pairwise([*starts, length])
    return [ByteRange(path, origin, header, start, stop, stop == length) for start, stop in bounds]


def _as_utf8(path: Path, copy: Path, request: Request) -> Path:
    """Return `path` if it is uncompressed UTF-8. Otherwise convert it into `copy`, and return that."""
    blocks = decoding.iter_decompressed(path)
    first = next(blocks)
    encoding = "utf-8" if first.startswith(codecs.BOM_UTF8) else decoding.detect_unicode_encoding(first)
    encoding = encoding or request.data.encoding or "utf-8"
    try:
        b" ".decode(encoding, "ignore")  # This refuses codecs that are not text encodings, such as "zip".
        content = chain([first], blocks)
        if codecs.lookup(encoding).name != "utf-8":
            content = chain(map(str.encode, codecs.iterdecode(content, encoding)))
        elif not decoding.is_compressed(path):
            return path
        with spill.open_atomic(copy) as file:
            file.writelines(content)
    except (LookupError, UnicodeError):
        raise NeedsWholeTable(f"it is not {encoding}") from None
    return copy


def _read_line(file: BinaryIO) -> bytes:
    """Read one line. Raise if it is too long, as where lines end in carriage returns alone."""
    line = file.readline(_MAX_LINE_BYTES)
    if len(line) == _MAX_LINE_BYTES:
        raise NeedsWholeTable("a line is too long")
    return line


def _find_row_end(file: BinaryIO, offset: int, header: TableHeader) -> int:
    """Return the end of the first line after `offset` that looks like a whole row.

    A quoted cell may contain line ends, and a range must not start inside one. A line with paired quotes and
    enough separators is unlikely to be in one, and `parse_range` raises if it was.
    """
    file.seek(offset)
    _read_line(file)
    separator, width = header.separator.encode(), len(header.names)
    for _ in range(_BOUNDARY_SEARCH_LINES):
        line = _read_line(file)
        if line.count(b'"') % 2 == 0 and line.count(separator) >= width - 1:
            break
    return file.tell()


def _normalise(content: bytes) -> bytes:
    """Return UTF-8 text without byte-order marks and with LF line ends. Raise if it is not UTF-8."""
    try:
        content = content if content.isascii() else content.decode().replace("\ufeff", "").encode()
    except UnicodeError:
        raise NeedsWholeTable("its encoding must be guessed") from None
    return decoding.normalise_newlines(content)


def _count_lines_before(range_: ByteRange) -> int:
    """Return the number of lines in the file before a range."""
    count = 0
    with range_.path.open("rb") as file:
        while file.tell() != range_.start:
            block = file.read(min(range_.start - file.tell(), _MAX_LINE_BYTES))
            if not block:
                raise NeedsWholeTable("it changed while it was read")
            if file.tell() < range_.start:
                block += _read_line(file)  # A block must not end within a character or a CR LF.
            count += _normalise(block).count(b"\n")
    return count


def _read_body(range_: ByteRange, notes: Notes) -> bytes:
    """Return a range's normalised text, without the file's header or a last line that was cut short."""
    header = range_.header
    with range_.path.open("rb") as file:
        file.seek(range_.start)
        body = _normalise(file.read(range_.stop - range_.start))[0 if range_.start else header.end :]
    if not body.endswith(b"\n"):
        if not range_.is_last or len(body) <= last_line.TAIL_BYTES:
            raise NeedsWholeTable("the last line must be compared with lines of an earlier batch")
        header = header._replace(line=_count_lines_before(range_))  # The note gives the line's number.
    return last_line.drop_truncated_line(body, header, range_.origin, notes) if range_.is_last else body


def parse_range(range_: ByteRange, path: Path, request: Request) -> ParsedRange:
    """Split a range into cells, and store the rows that are data as a batch at `path`."""
    header, is_first, is_last = range_.header, not range_.start, range_.is_last
    notes = tail_notes, line_notes, row_notes = Notes(), Notes(), BatchNotes()
    body = _read_body(range_, tail_notes)
    lines = body if is_last else body[:-1]
    by_arrow = parse_with_arrow(lines, header)
    if by_arrow:
        # A quote left open at the end shows a bad boundary. Arrow accepts one, but this raises.
        LineParser(lines[lines.rfind(b"\n") + 1 :], header, range_.origin, Notes()).read()
    columns, numbers = by_arrow or LineParser(body, header, range_.origin, line_notes, is_whole=False).read()
    labels = summary_labels(columns[0])
    needs_arrow = bool(by_arrow) and _parsers_differ(columns, header.separator)
    is_data = find_data_rows(
        columns, numbers, header.names, header.columns, request, row_notes, starts=is_first, ends=is_last
    )
    if is_last:
        labels = sorted(set(labels) - set(summary_labels(columns[0].filter(is_data))))
    if not is_data.all():
        columns = [column.filter(is_data) for column in columns]
    cells = [Cells(column, name, str) for name, column in zip(header.names, columns, strict=True)]
    table = InputTable("", header.names, int(is_data.sum()), cells.__getitem__, header.separator)
    return ParsedRange(store_batch(table, path), notes, labels, bool(by_arrow), needs_arrow)


def _parsers_differ(columns: list[Any], separator: str) -> bool:
    """Return whether `LineParser` would not give these columns, which Arrow parsed.

    It refuses a very long cell, and skips a row of nothing but tabs as a blank line.
    """
    if any(pc.max(pc.binary_length(column)).as_py() > csv.field_size_limit() for column in columns):
        return True
    return separator == "\t" and bool(np.all([to_mask(pc.equal(column, "")) for column in columns], 0).any())


def combine_ranges(parsed: Sequence[ParsedRange], notes: Notes) -> list[StoredBatch]:
    """Return the batches of one file and add their notes. Raise if the whole file would be read differently.

    A last row labelled `Total` is data if earlier rows have that label too. A whole file goes to `LineParser`
    if any of it must. And a file's only row is never dropped as units or a summary.
    """
    *others, last = parsed
    if any(set(range_.summary_labels) & set(last.summary_labels) for range_ in others):
        raise NeedsWholeTable("the last row is not a summary")
    if any(range_.needs_arrow for range_ in parsed) and not all(range_.used_arrow for range_ in parsed):
        raise NeedsWholeTable("it must be read line by line throughout")
    if sum(range_.batch.size for range_ in parsed) < 2:
        raise NeedsWholeTable("a lone row is neither units nor a summary")
    notes.extend(*map(BatchNotes.total, zip(*(range_.notes for range_ in parsed), strict=True)))
    return [range_.batch for range_ in parsed]
