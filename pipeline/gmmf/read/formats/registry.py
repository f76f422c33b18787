"""The list of input formats. A file's format is detected from its content, never from its name.

To add a format of rows and columns:

1. Write a module in this folder with the two functions of `TableFormat`: `matches` and `read`.
   `json_lines.py` is a short example. `records.from_records` builds the table from dicts, and
   `points.with_points` adds positions from geometry. Finding the ids and times, parsing numbers and dates,
   and sorting are all done later, in the same way for every format.
2. List the module in `table_formats`, before `unsupported`, and delete any entry for it in that module.

To add a format of named n-dimensional arrays, subclass `netcdf.stores.ArrayStore`, whose docstring says what
to supply, and add a branch to `open_store`.

Either way, describe the format in docs/input-data.md. Import a library that not every user has through
`read.libraries`. If the format can refer to other files, refuse that: see `gmmf.containment`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from gmmf.errors import DataError
from gmmf.read.formats.input_file import InputFile
from gmmf.read.names import Request
from gmmf.read.netcdf.stores import ArrayStore, NetcdfStore, is_netcdf
from gmmf.read.netcdf.zarr_store import ZarrStore, is_zarr
from gmmf.read.notes import Notes

if TYPE_CHECKING:
    from gmmf.read.table.input_table import InputTable


class TableFormat(Protocol):
    """The functions that the module of a table format supplies."""

    def matches(self, file: InputFile) -> bool:
        """Return whether the file is in this format, from its signature or its first and last text."""

    def read(self, file: InputFile, request: Request, notes: Notes) -> "InputTable":
        """Return the file's cells, with a row for each instant of a track.

        Name the format with `notes.add_detail("format", ...)`, and note anything that is skipped or assumed.
        For a bad file, raise a `DataError` that gives the path, the place in the file and the remedy.
        """


def table_formats() -> list[TableFormat]:
    """Return the table formats in the order in which they are tried. The last matches any file."""
    # Imported here so that a run on NetCDF files does not load the parsers of the other formats.
    from gmmf.read.formats import (
        geojson,
        geopackage,
        gpx,
        json_lines,
        nmea,
        parquet,
        text,
        unsupported,
        workbook,
    )

    # `nmea` finds sentences anywhere in a file, even inside a tar archive, so it follows `unsupported`.
    return [parquet, workbook, geopackage, gpx, geojson, json_lines, unsupported, nmea, text]


def detect_format(file: InputFile) -> TableFormat:
    """Return the module of the first table format that matches the file."""
    return next(candidate for candidate in table_formats() if candidate.matches(file))


def open_store(path: Path, notes: Notes) -> ArrayStore | None:
    """Open a file in one of the array formats, Zarr or NetCDF. Return None if it is in neither."""
    try:
        if is_zarr(path):
            return ZarrStore(path, notes)
        return NetcdfStore(path) if is_netcdf(path) else None
    except (PermissionError, FileNotFoundError) as error:
        raise DataError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
