"""From a file or a DataFrame to a table, whatever its format."""

from contextlib import suppress
from pathlib import Path

import pandas as pd

from gmmf.errors import DataError
from gmmf.read.formats import geojson, geopackage, gpx, json_lines, nmea, points, workbook
from gmmf.read.formats.detection import Format, format_of
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import decompressed
from gmmf.read.table.delimited import read_delimited
from gmmf.read.table.table import Table, from_frame, is_parquet, read_parquet

_READERS = {
    Format.TEXT: read_delimited,
    Format.WORKBOOK: workbook.read,
    Format.GEOPACKAGE: geopackage.read,
    Format.GEOJSON: geojson.read,
    Format.JSON_LINES: json_lines.read,
    Format.NMEA: nmea.read,
}


def open_tables(names: dict[Path, str], request: Request, notes: Notes) -> list[tuple[Table, str]]:
    """Each file's table, with the id of its rows if they have none."""
    tables = [(open_table(path, name, request, notes), name) for path, name in names.items()]
    gpx.check_namesakes([table for table, _ in tables], request)
    return tables


def open_frame(frame: pd.DataFrame, request: Request, notes: Notes) -> Table:
    return points.with_frame_geometry(from_frame(frame, "the DataFrame"), frame, request, notes)


def open_table(path: Path, name: str, request: Request, notes: Notes) -> Table:
    if is_parquet(path):
        notes.find("format", "Parquet")
        return read_parquet(path)
    # The reader gets the only reference, so that it can free a large text once it has split it.
    content = [decompressed(path)]
    found = format_of(content[0], path)
    if found is Format.GPX:
        return gpx.read(content.pop(), path, name, request, notes)
    if found is Format.NMEA:
        with suppress(DataError):
            read_delimited(content[0], path, request, Notes())
            found = Format.TEXT
    return _READERS[found](content.pop(), path, request, notes)
