"""GeoPackage: a row for each point of one layer."""

import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from gmmf.containment import ExternalReference
from gmmf.errors import DataError
from gmmf.read.cells.cells import locator
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.points import check_crs, point_coordinates, with_points
from gmmf.read.libraries import import_optional
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable, from_frame


def matches(file: InputFile) -> bool:
    """Return whether the file is an SQLite database that mentions GeoPackage's table of contents."""
    return file.content.startswith(b"SQLite format 3\0") and b"gpkg_contents" in file.content


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read one layer's attributes, and add the coordinates of its points as columns."""
    path, content = file.path, file.pop_content()
    pyogrio, shapely = import_optional(path, "a GeoPackage", "pyogrio", "shapely")
    log = Path(f"{path}-wal")
    if log.is_file() and log.stat().st_size:
        raise DataError(f"{path}: its latest changes are still in {log.name}. Close it in the GIS first.")
    # SQLite opens a database in memory only if its header claims no such log.
    content = content[:18] + b"\1\1" + content[20:]
    try:
        _check_database(content, path)
        with warnings.catch_warnings(action="ignore"):
            layer = _choose_layer(dict(pyogrio.list_layers(content)), path, request.data.layer)
            metadata, rows = pyogrio.read_arrow(content, layer=layer, datetime_as_string=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, sqlite3.Error, OSError):
        raise DataError(
            f"{path}: it cannot be read as a GeoPackage of points. Check that it is whole."
        ) from None
    notes.add_detail("format", f"GeoPackage, layer {layer!r}")
    frame, origin = rows.to_pandas(integer_object_nulls=True), f"{path}, layer {layer!r}"
    if not metadata["geometry_type"]:
        return from_frame(frame, origin)

    locate = locator(f"{origin}, row", range(1, len(frame) + 1))

    shapes = frame.pop(metadata["geometry_name"] or "wkb_geometry").to_numpy(object, na_value=None)
    try:
        xyz = point_coordinates(shapely.from_wkb(shapes), locate)
    except (shapely.errors.ShapelyError, NotImplementedError):
        raise DataError(f"{origin}: not all of its shapes are points. Give a point for each fix.") from None
    return with_points(from_frame(frame, origin), xyz, metadata["crs"], locate, request, notes)


def _check_database(content: bytes, path: Path) -> None:
    """Refuse a database that would make GDAL read other files.

    GDAL adds SpatiaLite to SQLite, and some of its virtual tables and functions read any file that they are
    given. So every table and view must compile in plain SQLite.
    """
    with closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(content)
        database.text_factory = lambda text: text.decode(errors="replace")
        query = "SELECT name FROM sqlite_master WHERE lower(type) NOT IN ('index', 'trigger')"
        names = [str(name) for (name,) in database.execute(query)]
        for name in names:
            quoted = name.replace('"', '""')
            try:
                database.execute(f'EXPLAIN SELECT * FROM "{quoted}"')
            except sqlite3.OperationalError as error:
                raise ExternalReference(
                    f"{path}: {name!r} needs more than plain SQLite ({error}), so it could read other files. "
                    "Export the layer of points to a new GeoPackage."
                ) from None
        if "gpkg_geometry_columns" in names:
            used = "SELECT srs_id FROM gpkg_geometry_columns"
            for system in database.execute(f"SELECT * FROM gpkg_spatial_ref_sys WHERE srs_id IN ({used})"):
                check_crs(" ".join(map(str, system)), str(path))


def _choose_layer(layers: dict[str, Any], path: Path, requested: str | None) -> str:
    """Return the `requested` layer's name, or else that of the only layer of points, or of the only layer.

    `layers` gives each layer's type of geometry.
    """
    points = [name for name, kind in layers.items() if kind and ("Point" in kind or kind == "Unknown")]
    likely = [name for name in layers if name == requested] if requested else points or list(layers)
    if len(likely) == 1:
        return likely[0]
    listing = ", ".join(f"{name!r} ({kind or 'no geometry'})" for name, kind in layers.items())
    problem = f"there is no layer {requested!r}" if requested else f"it has {len(layers)} layers"
    raise DataError(f"{path}: {problem}. Name one of points as [data] layer. It has: {listing or 'none'}.")
