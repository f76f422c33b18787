"""Parsing files into stored batches. Large text and Parquet files have many, and any other file has one."""

from functools import partial
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gmmf.read.batch import NeedsWholeTable
from gmmf.read.formats import geoparquet, parquet
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.opening import open_table
from gmmf.read.formats.parquet import from_arrow, open_parquet
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.staging import Staging
from gmmf.read.stream import text
from gmmf.read.stream.batches import BATCHES_PER_TASK, TEXT, StoredBatch, StoredTable, store_batch
from gmmf.read.table import decoding
from gmmf.tracks.track_ranges import split_by_rows

BATCH_BYTES = 2 << 20
_CELL_BYTES = 8
_COMPRESSION_RATIO = 8
"""About how far compression shrinks a table."""


class _FileToSplit(NamedTuple):
    """One input file, as a worker needs it."""

    path: Path
    """The absolute path, since a worker may have another working folder."""
    origin: str
    """The path as the user gave it, for messages."""
    default_id: str
    stem: Path
    """The path in the spill after which its batches are named."""


class _RowGroups(NamedTuple):
    """Consecutive row groups of a Parquet file, which one task reads."""

    path: Path
    groups: range
    batch_rows: int


class _OpenedFile(NamedTuple):
    """A file's column names, with either its one batch or the ranges that are still to be parsed."""

    names: list[str]
    notes: Notes
    batches: list[StoredBatch]
    ranges: list[text.ByteRange] | list[_RowGroups]


def estimate_bytes(path: Path) -> int:
    """Estimate the size of a file's cells, which is more than the file's if it is compressed or Parquet."""
    is_compressed = parquet.matches(InputFile(path)) or decoding.is_compressed(path)
    return path.stat().st_size * (_COMPRESSION_RATIO if is_compressed else 1)


def split_files(
    default_ids: dict[Path, str], folder: Path, request: Request, notes: Notes, staging: Staging
) -> list[StoredTable]:
    """Parse each file into batches in `folder`. `default_ids` maps the files to their default ids."""
    files = [
        _FileToSplit(path.absolute(), str(path), default_id, folder / str(i))
        for i, (path, default_id) in enumerate(default_ids.items())
    ]
    total_bytes = max(sum(map(estimate_bytes, default_ids)), 1)
    files_per_task = max(BATCHES_PER_TASK * BATCH_BYTES * len(files) // total_bytes, 1)
    opened_files = list(
        zip(files, staging.map(partial(_open_file, request), files, files_per_task), strict=True)
    )
    tasks = [
        (range_, f"{file.stem}-{i}")
        for file, opened in opened_files
        for i, range_ in enumerate(opened.ranges)
    ]
    all_text = all(isinstance(range_, text.ByteRange) for range_, _ in tasks)
    results = iter(staging.map(partial(_parse_range, request), tasks, BATCHES_PER_TASK if all_text else 1))
    tables = []
    for file, opened in opened_files:
        notes.extend(opened.notes)
        batches, parsed = opened.batches, list(islice(results, len(opened.ranges)))
        if parsed:
            is_text = isinstance(parsed[0], text.ParsedRange)
            batches = text.combine_ranges(parsed, notes) if is_text else _unify_types(list(chain(*parsed)))
            batches = [batch for batch in batches if batch.size]
            file.stem.with_suffix(".copy").unlink(missing_ok=True)
        tables.append(StoredTable(file.origin, file.default_id, opened.names, batches))
    if len(notes.details.get("coordinates", ())) > 1:
        raise NeedsWholeTable("the layers have several coordinate systems")
    return tables


def _open_file(request: Request, file: _FileToSplit) -> _OpenedFile:
    """Worker task: divide a large file into ranges to parse, or store a small one as one batch."""
    if parquet.matches(InputFile(file.path)):
        opened = _open_large_parquet(file.path, request)
        if opened:
            return opened
    elif any(size > 2 * BATCH_BYTES for size in accumulate(map(len, decoding.iter_decompressed(file.path)))):
        copy, notes = file.stem.with_suffix(".copy"), Notes()
        ranges = text.split_at_lines(file.path, file.origin, copy, BATCH_BYTES, request, notes)
        if ranges:
            return _OpenedFile(ranges[0].header.names, notes, [], ranges)
    notes = Notes()
    table = open_table(file.path, file.default_id, request, notes)
    if table.fixed_roles:
        raise NeedsWholeTable("the names of its tracks must be compared with those in other files")
    notes.replace_text(str(file.path), file.origin)
    return _OpenedFile(table.names, notes, [store_batch(table, file.stem)], [])


def _open_large_parquet(path: Path, request: Request) -> _OpenedFile | None:
    """Divide a Parquet file into ranges of row groups, or return None if it fits in two batches."""
    with open_parquet(path) as file:
        metadata, schema = file.metadata, file.schema_arrow
    rows = max(BATCH_BYTES // (_CELL_BYTES * max(metadata.num_columns, 1)), 1)
    if metadata.num_rows <= 2 * rows:
        return None
    if geoparquet.needed_geometry(schema, path, request):
        raise NeedsWholeTable("its positions are GeoParquet's points")
    # pandas stores a named RangeIndex as its bounds alone, from which a batch cannot rebuild its values.
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(isinstance(index, dict) and index.get("name") is not None for index in indexes):
        raise NeedsWholeTable("a column is stored only as a range")
    sizes = np.array([metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)])
    ranges = [_RowGroups(path, range(*ends), rows) for ends in split_by_rows(sizes, BATCHES_PER_TASK * rows)]
    notes = Notes()
    notes.add_detail("format", "Parquet")
    return _OpenedFile(from_arrow(schema.empty_table(), "").names, notes, [], ranges)


def _parse_range(
    request: Request, task: tuple[text.ByteRange | _RowGroups, str]
) -> text.ParsedRange | list[StoredBatch]:
    """Worker task: parse a range of a text or Parquet file, and store its batches under the given stem."""
    range_, stem = task
    if isinstance(range_, text.ByteRange):
        return text.parse_range(range_, Path(stem), request)
    with open_parquet(range_.path, buffer_size=1 << 16, pre_buffer=False) as file:
        batches = file.iter_batches(range_.batch_rows, range_.groups, use_threads=False)
        return [store_batch(from_arrow(rows, ""), Path(f"{stem}-{i}")) for i, rows in enumerate(batches)]


def _unify_types(batches: list[StoredBatch]) -> list[StoredBatch]:
    """Give each column one type in all the batches of a Parquet file.

    Integers with a missing value are read as text, so they become text in every batch, as they would in the
    whole table. Any other mixture of types raises.
    """
    unified = []
    for types in map(set, zip(*(batch.types for batch in batches), strict=True)):
        dtypes = types - {TEXT}
        if len(types) > 1 and (len(dtypes) > 1 or np.dtype(*dtypes).kind not in "iu"):
            raise NeedsWholeTable("the type of a column depends on its values")
        unified.append(TEXT if TEXT in types else types.pop())
    return [batch._replace(types=tuple(unified)) for batch in batches]
