"""Parquet files, with the points of GeoParquet."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from gmmf.errors import DataError
from gmmf.read.expansion import check_expansion
from gmmf.read.formats import geoparquet
from gmmf.read.formats.input_file import InputFile
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable, from_frame


def matches(file: InputFile) -> bool:
    """Return whether the file starts with Parquet's signature, without reading the rest of it."""
    with file.path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read all the row groups of a Parquet file."""
    notes.add_detail("format", "Parquet")
    with open_parquet(file.path) as parquet:
        rows = parquet.read()
    geometry = geoparquet.needed_geometry(rows.schema, file.path, request)
    if not geometry:
        return from_arrow(rows, str(file.path))
    table = from_arrow(rows.drop_columns(geometry.column), str(file.path))
    return geoparquet.with_geometry(table, rows[geometry.column], geometry, request, notes)


def from_arrow(rows: Any, origin: str) -> InputTable:
    """Wrap an Arrow table or record batch as a table. Integers with nulls keep all their digits."""
    return from_frame(rows.to_pandas(integer_object_nulls=True), origin)


@contextmanager
def open_parquet(path: Path, **options: Any) -> Iterator[Any]:
    """Open a `pyarrow.parquet.ParquetFile`, refusing one that would expand too far in memory.

    Arrow's errors within the `with` block become a `DataError`, but the operating system's pass through.
    """
    import pyarrow.parquet

    try:
        # pyarrow would take a relative name with a colon, such as `track:7.parquet`, for a URL.
        with pyarrow.parquet.ParquetFile(path.absolute(), **options) as file:
            metadata = file.metadata
            stored = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
            # A value that repeats is stored once, even before compression.
            check_expansion(path, max(stored, 8 * metadata.num_rows * metadata.num_columns))
            yield file
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise DataError(f"{path}: it cannot be read as Parquet ({error}). Check that it is whole.") from None
