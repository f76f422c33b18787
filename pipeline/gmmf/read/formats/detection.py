"""What a file is, to judge by its content."""

import io
import re
import zipfile
from enum import Enum, auto
from pathlib import Path

from gmmf.errors import DataError
from gmmf.read.table.decoding import glimpse

REMARK = r"(?m)^[ \t]*(#|//|```)[^\r\n]*"
"""A line that no JSON can hold, and that people put round it."""
GLIMPSE = 1 << 16
_FOREIGN = {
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
_XML_ROOTS = {
    "kml": "KML. Convert it to GPX or GeoJSON",
    "trainingcenterdatabase": "a TCX activity. Export it as GPX",
    "html": "a web page. Download the data itself, or save its table as CSV",
    "workbook": "an XML spreadsheet. Save it as .xlsx",
    "document": "a flat OpenDocument file. Save it as .ods",
}
_XML_ROOT = re.compile(r"(?:<\?.*?\?>|<!--.*?-->|<![^>]*>|[\s\]>])*+<(?:[\w.-]+:)?([\w.-]+)[\s/>]", re.DOTALL)
_JSON = re.compile(r'\x1e?\{\s*["}]|\[\s*[\[{]')
_GEOJSON = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')
_SENTENCE = re.compile(
    r"\$[A-Z]{2}(RMC|GGA|GLL|GNS|GSV|GSA|VTG|ZDA|TXT),|\$[A-Z]{5},.*\*[\dA-F]{2}|![A-Z]{2}VD[MO],"
)


class Format(Enum):
    TEXT = auto()
    WORKBOOK = auto()
    GEOPACKAGE = auto()
    GEOJSON = auto()
    JSON_LINES = auto()
    GPX = auto()
    NMEA = auto()
    """Or a table that quotes such sentences."""


def format_of(content: bytes, path: Path) -> Format:
    """Of content that has been decompressed. Raises for one that is known, and cannot be read."""
    if content.startswith(b"\xd0\xcf\x11\xe0") or (
        content.startswith(b"PK\x03\x04") and _is_workbook(content, path)
    ):
        return Format.WORKBOOK
    if content.startswith(b"SQLite format 3\0") and b"gpkg_contents" in content:
        return Format.GEOPACKAGE
    for signature, what in _FOREIGN.items():
        if re.match(signature, content, re.DOTALL):
            raise DataError(f"{path}: this is {what}.")
    head, tail = (text.strip("\ufeff\0\x1a \t\r\n") for text in glimpse(content, GLIMPSE))
    # A table may have a title of XML or JSON, or names like <DATE>, but it does not end as those do.
    if root := _XML_ROOT.match(head):
        if (name := root[1].lower()) == "gpx":
            return Format.GPX
        if tail.endswith(">"):
            what = _XML_ROOTS.get(name, f"XML of <{root[1]}>, and not GPX. Save its table as CSV")
            raise DataError(f"{path}: this is {what}.")
    sentence = _SENTENCE.search(head)
    head, tail = (re.sub(REMARK, "", text).strip() for text in (head, tail))
    if _JSON.match(head) and re.search(r'[{}]|\]|":', tail.splitlines()[-1] if tail else "}"):
        return Format.GEOJSON if _GEOJSON.search(head) or _GEOJSON.search(tail) else Format.JSON_LINES
    return Format.NMEA if sentence else Format.TEXT


def _is_workbook(content: bytes, path: Path) -> bool:
    """Raises for any other zip, whose one file would have been extracted by now."""
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except zipfile.BadZipFile:
        names = []
    if any(re.match(r"xl[/\\]workbook\.|content\.xml$", name, re.IGNORECASE) for name in names):
        return True
    known = {".kml": "a KMZ file", ".shp": "a zipped shapefile", ".npy": "an archive of NumPy arrays"}
    kinds = (what for end, what in known.items() if any(name.lower().endswith(end) for name in names))
    if what := next(kinds, "a Word document" if "word/document.xml" in names else ""):
        raise DataError(f"{path}: this is {what}. Save its data as CSV, GPX or a GeoPackage.")
    raise DataError(f"{path}: this is a zip archive of {len(names):,} files. Extract those that hold tracks.")
