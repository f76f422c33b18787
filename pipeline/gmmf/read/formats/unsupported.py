"""Formats that are recognised only to tell the user what the file is, and how to convert it."""

import re
from typing import NoReturn

from gmmf.errors import DataError
from gmmf.read.formats.gpx import xml_root
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.workbook import zip_members
from gmmf.read.names import Request
from gmmf.read.notes import Notes

_SIGNATURES = {
    rb"CDF[\x01\x02\x05]|\x89HDF": "a compressed NetCDF file. Decompress it first",
    rb"PAR1\x15": "a compressed Parquet file. Decompress it first",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF",
    rb"GRIB...[\x01\x02]": "a GRIB file. Convert it to NetCDF",
    rb"SQLite format 3\0": "an SQLite database, but no GeoPackage. Export its table as CSV",
    rb"\0\0\x27\x0a": "a shapefile. Save it as a GeoPackage, or open it as a GeoDataFrame",
    rb"fgb\x03": "a FlatGeobuf file. Save it as a GeoPackage, or open it as a GeoDataFrame",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f]...\0": "a dBASE table. Save it as CSV",
    rb"ARROW1\0|FEA1.{0,3}\0": "an Arrow or Feather file. Save it as Parquet",
    rb"[\x0c\x0e].{7}\.FIT": "a FIT activity. Export it as GPX",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Save its data as CSV or NetCDF",
    rb"\x93NUMPY": "a NumPy array. Save it as CSV, with a header",
    rb"\x80[\x02-\x05]": "a Python pickle. Save its data as CSV or Parquet",
    rb"(RDX\d\n)?X\n\0\0\0": "an R data file. Save its table as CSV",
    rb"#ROSBAG V|\x89MCAP": "a ROS recording. Export its topic as CSV",
    rb"%PDF-": "a PDF document. Give the data as CSV",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture. Give the data as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "a tar, 7z or RAR archive. Extract its files",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": "compressed with zstd or LZ4. Decompress it first",
}
"""For a pattern of a file's first bytes, what the file is and what to do with it."""
_XML_ROOTS = {
    "kml": "KML. Convert it to GPX or GeoJSON",
    "trainingcenterdatabase": "a TCX activity. Export it as GPX",
    "html": "a web page. Download the data itself, or save its table as CSV",
    "workbook": "an XML spreadsheet. Save it as .xlsx",
    "document": "a flat OpenDocument file. Save it as .ods",
}
"""The same, for the root element of an XML file."""
_TEXT_SIGNATURES = {
    r"(?s)\AA\w{3}.*[\r\n]H[FOP]DTE": "an IGC flight log. Convert it to GPX, as GPSBabel does",
    r"(?m)^# ?(Raw,(utcTimeMillis|ElapsedRealtimeMillis)|Fix,Provider),": (
        "an Android GnssLogger log, which mixes several tables. Save its Fix lines, with their header, as CSV"
    ),
    r"\A.{0,60}RINEX VERSION / TYPE": "a RINEX file. Compute positions from it first, as RTKLIB does",
    r"\A(OziExplorer Track|Geolife trajectory)": "an OziExplorer track. Convert it to GPX, as GPSBabel does",
    r"\AFMT, ?128,": "an ArduPilot log. Export its GPS messages as CSV",
}
"""The same, for the first text of a file that could not be read as a table."""
_ZIP_SUFFIXES = {".kml": "a KMZ file", ".shp": "a zipped shapefile", ".npy": "an archive of NumPy arrays"}


def matches(file: InputFile) -> bool:
    """Return whether the file is in a known format that cannot be read."""
    return _describe(file) is not None


def read(file: InputFile, request: Request, notes: Notes) -> NoReturn:
    """Raise the error that names the file's format."""
    raise DataError(f"{file.path}: this is {_describe(file)}.")


def describe_text(head: str) -> str | None:
    """Return what a file that starts with this text is and what to do with it, or None if that is unknown."""
    return next((kind for signature, kind in _TEXT_SIGNATURES.items() if re.search(signature, head)), None)


def _describe(file: InputFile) -> str | None:
    """Return what the file is and what to do with it, or None if it is not recognised."""
    if file.content.startswith(b"PK\x03\x04"):
        return _describe_zip(zip_members(file.content))
    for signature, description in _SIGNATURES.items():
        if re.match(signature, file.content, re.DOTALL):
            return description
    head, tail = file.ends
    root = xml_root(head)
    # A text table may have a title in XML, or column names like <DATE>, but it does not end with a tag.
    if root and tail.endswith(">"):
        return _XML_ROOTS.get(root.lower(), f"XML of <{root}>, and not GPX. Save its table as CSV")
    return None


def _describe_zip(members: list[str]) -> str:
    """Describe a zip archive by its members' names. An archive of one file has already been extracted."""
    kinds = [kind for end, kind in _ZIP_SUFFIXES.items() for name in members if name.lower().endswith(end)]
    if kinds or "word/document.xml" in members:
        return f"{kinds[0] if kinds else 'a Word document'}. Save its data as CSV, GPX or a GeoPackage"
    return f"a zip archive of {len(members):,} files. Extract those that hold tracks"
