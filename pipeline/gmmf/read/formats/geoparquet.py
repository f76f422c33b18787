"""GeoParquet: the points of a Parquet file whose metadata describes a column of geometry."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmmf.errors import DataError
from gmmf.read.cells.cells import locator
from gmmf.read.formats import points
from gmmf.read.libraries import import_optional
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable


class GeometryColumn(NamedTuple):
    """What a file's `geo` metadata says of its primary geometry."""

    column: str
    encoding: str
    """`WKB`, or a GeoArrow type such as `point`."""
    crs: Any
    """PROJJSON, WKT in early files, or None if the coordinate system is unknown."""


def needed_geometry(schema: Any, path: Path, request: Request) -> GeometryColumn | None:
    """Return the primary geometry of a file with this Arrow schema, if it has one and the model needs it."""
    text = (schema.metadata or {}).get(b"geo")
    if not text or not points.needs_points(schema.names, str(path), request):
        return None
    try:
        metadata = json.loads(text)
        name = schema.field(metadata["primary_column"]).name
        column = metadata["columns"][name]
        return GeometryColumn(name, column["encoding"], column.get("crs", "OGC:CRS84"))
    except (ValueError, KeyError, TypeError, IndexError, RecursionError):
        raise DataError(f"{path}: its GeoParquet metadata cannot be read. Export it again.") from None


def with_geometry(
    table: InputTable, shapes: Any, geometry: GeometryColumn, request: Request, notes: Notes
) -> InputTable:
    """Return the table with columns for the points in the Arrow column `shapes`."""
    locate = locator(f"{table.origin}, row", range(1, table.size + 1))
    not_points = DataError(f"{table.origin}: not all of its shapes are points. Give a point for each fix.")
    if geometry.encoding == "WKB":
        (shapely,) = import_optional(Path(table.origin), "GeoParquet", "shapely")
        try:
            xyz = points.point_coordinates(shapely.from_wkb(shapes.to_numpy()), locate)
        except (shapely.errors.ShapelyError, NotImplementedError, TypeError):
            raise not_points from None
    elif geometry.encoding == "point" and pa.types.is_struct(shapes.type):
        xyz = np.full((table.size, 3), np.nan)
        for i, axis in enumerate("xyz"):
            if shapes.type.get_field_index(axis) >= 0:
                xyz[:, i] = pc.struct_field(shapes, axis).to_numpy()
    else:
        raise not_points
    return points.with_points(table, xyz, _crs_text(geometry.crs, table.origin), locate, request, notes)


def _crs_text(crs: Any, origin: str) -> str | None:
    """Return a coordinate system as a name or WKT, in which `with_points` can see any file that it names."""
    import pyproj

    if crs is None or (isinstance(crs, str) and "{" not in crs):
        return crs
    unreadable = DataError(f"{origin}: its coordinate system is not valid PROJJSON. Export it again.")
    # pyproj would take a dict with either of these keys for the parameters of a PROJ string.
    if not isinstance(crs, dict) or {"proj", "init"} & set(crs):
        raise unreadable
    points.check_crs(json.dumps(crs), origin)
    try:
        return pyproj.CRS.from_json_dict(crs).to_wkt()
    except pyproj.exceptions.ProjError:
        raise unreadable from None
