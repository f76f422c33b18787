"""From files to pieces. A small file is one piece, read as ever."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmmf.read.batch import NeedsWholeTable
from gmmf.read.formats import parquet
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.opening import open_table
from gmmf.read.formats.parquet import from_arrow, open_parquet
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.staging import Staging
from gmmf.read.stream import text
from gmmf.read.stream.pieces import PIECES_A_TASK, TEXT, Piece, Split, store
from gmmf.read.table import decoding
from gmmf.tracks.track_ranges import split_by_rows

PIECE_BYTES = 2 << 20
_CELL_BYTES = 8
_SHRINKING = 8
"""About how far compression shrinks a table."""


class _File(NamedTuple):
    path: Path
    """Absolute."""
    origin: str
    name: str
    stem: Path
    """What its pieces are named after."""


class _Groups(NamedTuple):
    """Some row groups of a Parquet file."""

    path: Path
    groups: range
    rows: int
    """To a piece."""


class _Opened(NamedTuple):
    names: list[str]
    notes: Notes
    pieces: list[Piece]
    cuts: list[text.Cut] | list[_Groups]
    """What is still to be parsed."""


def weight(path: Path) -> int:
    """About how many bytes of cells a file holds."""
    return path.stat().st_size * (
        _SHRINKING if parquet.matches(InputFile(path)) or decoding.is_compressed(path) else 1
    )


def split(
    names: dict[Path, str], folder: Path, request: Request, notes: Notes, staging: Staging
) -> list[Split]:
    """`names` gives the id of each file's rows, in case they have none."""
    files = [_File(path.absolute(), str(path), names[path], folder / str(i)) for i, path in enumerate(names)]
    together = max(PIECES_A_TASK * PIECE_BYTES * len(files) // max(sum(map(weight, names)), 1), 1)
    opened = staging.map(partial(_open, request), files, together)
    cuts = [
        (cut, f"{file.stem}-{i}")
        for file, one in zip(files, opened, strict=True)
        for i, cut in enumerate(one.cuts)
    ]
    all_text = all(isinstance(cut, text.Cut) for cut, _ in cuts)
    results = iter(staging.map(partial(_parse, request), cuts, PIECES_A_TASK if all_text else 1))
    tables = []
    for file, one in zip(files, opened, strict=True):
        notes.extend(one.notes)
        pieces, parsed = one.pieces, list(islice(results, len(one.cuts)))
        if parsed:
            is_text = isinstance(parsed[0], text.Parsed)
            pieces = text.joined(parsed, notes) if is_text else _alike([p for some in parsed for p in some])
            pieces = [piece for piece in pieces if piece.size]
            file.stem.with_suffix(".copy").unlink(missing_ok=True)
        tables.append(Split(file.origin, file.name, one.names, pieces))
    if len(notes.details.get("coordinates", ())) > 1:
        raise NeedsWholeTable("the layers have several coordinate systems")
    return tables


def _open(request: Request, file: _File) -> _Opened:
    notes = Notes()
    if parquet.matches(InputFile(file.path)):
        if found := _open_parquet(file.path):
            return found
    elif any(size > 2 * PIECE_BYTES for size in accumulate(map(len, decoding.iter_decompressed(file.path)))):
        copy = file.stem.with_suffix(".copy")
        if cuts := text.cut_up(file.path, file.origin, copy, PIECE_BYTES, request, notes):
            return _Opened(cuts[0].header.names, notes, [], cuts)
    table = open_table(file.path, file.name, request, notes := Notes())
    if table.fixed_roles:
        raise NeedsWholeTable("its tracks are compared with their namesakes in other files")
    notes.rename(str(file.path), file.origin)
    return _Opened(table.names, notes, [store(table, file.stem)], [])


def _open_parquet(path: Path) -> _Opened | None:
    """None for a small file."""
    with open_parquet(path) as file:
        about, schema = file.metadata, file.schema_arrow
    rows = max(PIECE_BYTES // (_CELL_BYTES * max(about.num_columns, 1)), 1)
    if about.num_rows <= 2 * rows:
        return None
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(isinstance(index, dict) and index.get("name") is not None for index in indexes):
        raise NeedsWholeTable("a column is stored only as a range")
    sizes = np.array([about.row_group(i).num_rows for i in range(about.num_row_groups)])
    cuts = [_Groups(path, range(*span), rows) for span in split_by_rows(sizes, PIECES_A_TASK * rows)]
    notes = Notes()
    notes.add_detail("format", "Parquet")
    return _Opened(from_arrow(schema.empty_table(), "").names, notes, [], cuts)


def _parse(request: Request, item: tuple[text.Cut | _Groups, str]) -> text.Parsed | list[Piece]:
    cut, stem = item
    if isinstance(cut, text.Cut):
        return text.parse(cut, Path(stem), request)
    return [store(from_arrow(rows, ""), Path(f"{stem}-{i}")) for i, rows in enumerate(_batches(cut))]


def _batches(cut: _Groups) -> Iterator[Any]:
    with open_parquet(cut.path, buffer_size=1 << 16, pre_buffer=False) as file:
        yield from file.iter_batches(cut.rows, cut.groups, use_threads=False)


def _alike(pieces: list[Piece]) -> list[Piece]:
    """A column of integers is text throughout if any of them is missing."""
    types = []
    for found in map(set, zip(*(piece.types for piece in pieces), strict=True)):
        typed = found - {TEXT}
        if len(found) > 1 and (len(typed) > 1 or np.dtype(*typed).kind not in "iu"):
            raise NeedsWholeTable("the type of a column depends on its values")
        types.append(TEXT if TEXT in found else found.pop())
    return [piece._replace(types=tuple(types)) for piece in pieces]
