"""Opening files and DataFrames as tables, whatever their format."""

from pathlib import Path

import pandas as pd

from gmmf.read.formats import gpx, nmea, points, text
from gmmf.read.formats.input_file import SAMPLE_BYTES, InputFile
from gmmf.read.formats.registry import detect_format
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable, from_frame


def open_tables(names: dict[Path, str], request: Request, notes: Notes) -> list[tuple[InputTable, str]]:
    """Read each file as a table, paired with its entry in `names`: the id for rows that have none."""
    tables = [(open_table(path, name, request, notes), name) for path, name in names.items()]
    gpx.check_track_names([table for table, _ in tables], request)
    return tables


def open_frame(frame: pd.DataFrame, request: Request, notes: Notes) -> InputTable:
    """Wrap a DataFrame as a table, with columns for its points if it is a GeoDataFrame."""
    return points.with_frame_geometry(from_frame(frame, "the DataFrame"), frame, request, notes)


def open_table(path: Path, name: str, request: Request, notes: Notes) -> InputTable:
    """Read a file in any table format. `name` is the id of its rows, if they have none."""
    file = InputFile(path, name)
    return detect_format(file).read(file, request, notes)


def may_be_text_table(path: Path) -> bool:
    """Return whether a large uncompressed file may be delimited text, reading only its two ends."""
    file = InputFile(path)
    with path.open("rb") as stream:
        head = stream.read(SAMPLE_BYTES)
        stream.seek(max(path.stat().st_size - SAMPLE_BYTES, stream.tell()))
        file.content = head + stream.read(SAMPLE_BYTES)
    return detect_format(file) in (text, nmea)
