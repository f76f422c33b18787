"""GeoJSON: a row for each point. GDAL is not used, since it fetches a coordinate system that is a link."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from gmmf.errors import DataError
from gmmf.read.cells.cells import locator
from gmmf.read.formats import json_lines
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.points import not_a_point_error, with_points
from gmmf.read.formats.records import from_records
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable

_FEATURE = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')
_CRS_NAME = re.compile(r"urn:[\w:.,-]+|\w+:\w+|https?://www\.opengis\.net/def/crs/[\w/.-]+", re.IGNORECASE)
"""The names that PROJ looks up in its own database. Other text could name files for it to open."""


def matches(file: InputFile) -> bool:
    """Return whether the file is JSON with a Feature or FeatureCollection near its start or end."""
    return json_lines.matches(file) and any(map(_FEATURE.search, json_lines.uncommented_ends(file)))


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the properties of the point features, and add their coordinates as columns.

    Other geometries are skipped if they are fewer than the points, as when an export adds the track's line to
    its fixes. Otherwise the file is refused.
    """
    path = file.path
    documents = _parse_documents(json_lines.json_text(file, request, notes), path, notes)
    numbers, records, xyz, non_points = [], [], [], []
    try:
        features = [feature for document in documents for feature in document.get("features", [document])]
        systems = {_crs_name(document) for document in documents}
        # A feature's `id` member is mostly a row's key, so it becomes a column only if its values recur.
        distinct = len({str(feature.get("id")) for feature in features})
        has_ids = request.data.trajectory == "id" or 2 * distinct <= len(features)
        for number, feature in enumerate(features, 1):
            kind, point = _parse_geometry(feature["geometry"])
            if kind != "Point":
                non_points.append((f"{path}, feature {number}", kind))
                continue
            id_column = {"id": feature["id"]} if has_ids and "id" in feature else {}
            records.append(id_column | dict(json_lines.flatten(feature.get("properties") or {})))
            xyz.append([*point, np.nan, np.nan, np.nan][:3])
            numbers.append(number)
        points = np.array(xyz, np.float64).reshape(-1, 3)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise DataError(
            f"{path}, feature {len(xyz) + len(non_points) + 1}: this JSON is not laid out as GeoJSON is. "
            "Export it as GeoJSON or CSV."
        ) from None
    if non_points and len(non_points) >= np.isfinite(points[:, 0]).sum():
        raise not_a_point_error(*non_points[0])
    if not records:
        raise DataError(f"{path}: this GeoJSON has no features. Give one with points.")
    crs, *other_systems = systems
    if other_systems or not _CRS_NAME.fullmatch(crs):
        raise DataError(f'{path}: its "crs" does not name one system. Give a name such as "EPSG:32633".')
    notes.add_detail("format", "GeoJSON")
    notes.count("Features that are not points skipped", len(non_points))

    locate = locator(f"{path}, feature", numbers)

    table = from_records(str(path), records, locate, request.data)
    return with_points(table, points, crs, locate, request, notes)


def _parse_documents(text: bytes, path: Path, notes: Notes) -> list[Any]:
    """Return the top-level JSON objects: one, the items of an array, or one from each line of a sequence."""
    try:
        parsed = json.loads(text.strip(b"\x1e"))
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            return [document for _, document in json_lines.parse_objects(text, path, notes)]
        raise DataError(
            f"{path}, line {error.lineno}: this GeoJSON is not well formed ({error.msg}). Export it again."
        ) from None
    except RecursionError:
        raise DataError(f"{path}: this JSON is nested too deeply. Export it as GeoJSON or CSV.") from None
    return parsed if isinstance(parsed, list) else [parsed]


def _crs_name(document: dict[str, Any]) -> str:
    """Return the name of a document's coordinate system, which is WGS 84 by default.

    The `crs` member was dropped from the standard, but GIS programs still write it.
    """
    if not (crs := document.get("crs")):
        return "OGC:CRS84"
    properties = crs.get("properties", {}) if isinstance(crs, dict) else {"name": crs}
    return f"EPSG:{properties['code']}" if "code" in properties else str(properties.get("name"))


def _parse_geometry(geometry: dict[str, Any] | None) -> tuple[str, list[float]]:
    """Return a geometry's type and, for a point, its coordinates. A null geometry is a point with none."""
    kind, values = (geometry["type"], geometry.get("coordinates") or []) if geometry else ("Point", [])
    if kind == "MultiPoint" and len(values) == 1:
        kind, values = "Point", values[0]
    return kind, [np.nan if x is None else float(x) for x in values] if kind == "Point" else []
