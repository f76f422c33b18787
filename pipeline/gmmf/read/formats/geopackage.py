"""GeoPackage: a row for each point of one layer."""

import warnings
from pathlib import Path
from typing import Any

from gmmf.errors import DataError
from gmmf.read.formats.points import coordinates, with_points
from gmmf.read.libraries import need
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.table import Table, from_frame


def read(content: bytes, path: Path, request: Request, notes: Notes) -> Table:
    pyogrio, shapely = need(path, "a GeoPackage", "pyogrio", "shapely")
    if (log := Path(f"{path}-wal")).is_file() and log.stat().st_size:
        raise DataError(f"{path}: its latest changes are still in {log.name}. Close it in the GIS first.")
    # SQLite opens a database in memory only if its header claims no such log.
    content = content[:18] + b"\1\1" + content[20:]
    try:
        with warnings.catch_warnings(action="ignore"):
            layer = _chosen(dict(pyogrio.list_layers(content)), path, request.data.layer)
            about, found = pyogrio.read_arrow(content, layer=layer, datetime_as_string=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, OSError):
        raise DataError(
            f"{path}: it cannot be read as a GeoPackage of points. Check that it is whole."
        ) from None
    notes.find("format", f"GeoPackage, layer {layer!r}")
    frame, origin = found.to_pandas(integer_object_nulls=True), f"{path}, layer {layer!r}"
    if not about["geometry_type"]:
        return from_frame(frame, origin)

    def place(row: int) -> str:
        return f"{origin}, row {row + 1}"

    shapes = frame.pop(about["geometry_name"] or "wkb_geometry").to_numpy(object, na_value=None)
    try:
        xyz = coordinates(shapely.from_wkb(shapes), place)
    except (shapely.errors.ShapelyError, NotImplementedError):
        raise DataError(f"{origin}: not all of its shapes are points. Give a point for each fix.") from None
    return with_points(from_frame(frame, origin), xyz, about["crs"], place, request, notes)


def _chosen(layers: dict[str, Any], path: Path, asked: str | None) -> str:
    """`layers` has each one's kind of geometry."""
    points = [name for name, kind in layers.items() if kind and ("Point" in kind or kind == "Unknown")]
    likely = [name for name in layers if name == asked] if asked else points or list(layers)
    if len(likely) == 1:
        return likely[0]
    listing = ", ".join(f"{name!r} ({kind or 'no geometry'})" for name, kind in layers.items())
    problem = f"there is no layer {asked!r}" if asked else f"it has {len(layers)} layers"
    raise DataError(f"{path}: {problem}. Name one of points as [data] layer. It has: {listing or 'none'}.")
