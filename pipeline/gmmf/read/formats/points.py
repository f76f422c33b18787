"""Adding columns of coordinates to a table from point geometry, in any coordinate system."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.containment import ExternalReference
from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, Locator
from gmmf.read.formats.records import position_names
from gmmf.read.names import ColumnNames, Request, fold_name
from gmmf.read.notes import Notes
from gmmf.read.table.input_table import InputTable

_AXES = ("x", "y", "z")
_NAMES_A_FILE = re.compile(
    r"""
    init [\s;]*= (?! epsg:\d+ [\s"] )
    | grids [\s;]*= (?! @null [\s"] )
    | (file | model) [\s;]*=
    | PARAMETERFILE | PROJ4_GRIDS | GEOIDMODEL \W+ PROJ
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""The ways in which WKT, or a PROJ string or pipeline inside it, makes PROJ open a file."""


def check_crs(text: str, origin: str) -> None:
    """Refuse a coordinate system from a data file if it names another file, such as a grid."""
    if match := _NAMES_A_FILE.search(text):
        raise ExternalReference(
            f"{origin}: its coordinate system names another file ({text[match.start() :]!r:.60}), which is "
            "not read. Convert the points to a system with an EPSG code."
        )


def with_points(
    table: InputTable, xyz: NDArray[np.float64], crs: Any, locate: Locator, request: Request, notes: Notes
) -> InputTable:
    """Return the table with columns for the points `xyz`, of shape (rows, 3), in the coordinate system `crs`.

    `x`, `y` and `z` are added untransformed, unless the table has those names. WGS 84 longitude and latitude
    are added if the model asks for them. Reading `x` and `y` from files in different systems is an error.
    """
    import pyproj

    if isinstance(crs, str):
        check_crs(crs, table.origin)
    existing, requested = set(map(fold_name, table.names)), set(map(fold_name, request.columns.values()))
    axes = {name: values for name, values in zip(_AXES, xyz.T, strict=True) if name not in existing}
    columns = {name: values for name, values in axes.items() if not np.isnan(values).all()}
    position = position_names(request)
    try:
        system = pyproj.CRS.from_user_input(crs) if crs else None
        if requested & set(map(fold_name, position)):
            to_degrees = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
            degrees = np.array(to_degrees.transform(*xyz.T[:2].tolist()))
            degrees[:, np.isnan(xyz[:, 0] + xyz[:, 1])] = np.nan
            columns |= dict(zip(position, degrees, strict=True))
    except pyproj.exceptions.ProjError:
        raise DataError(
            f"{table.origin}: its coordinate system ({str(crs or 'none')[:60]}) does not lead to longitude "
            "and latitude. Set the system that the points are in."
        ) from None
    notes.add_detail("coordinates", system.name.removesuffix(" (CRS84)") if system else "unknown")
    systems = notes.details["coordinates"]
    if requested & {"x", "y"} & set(axes) and len(systems) > 1:
        raise DataError(
            f"{table.origin}: x and y would mix {' and '.join(systems)}. Convert the files to one coordinate "
            "system, or read them with [data.geographic]."
        )
    return table.with_columns([Cells(values, name, locate) for name, values in columns.items()])


def needs_points(names: list[str], origin: str, request: Request) -> bool:
    """Return whether a table with these columns lacks one that the model needs and that points supply."""
    columns = ColumnNames(names, origin, request, Notes())
    supplied = {*_AXES, *map(fold_name, position_names(request))}
    wanted = [ours for ours, theirs in request.columns.items() if fold_name(theirs) in supplied]
    return not all(any(map(columns.match, request.spellings(name))) for name in wanted)


def with_frame_geometry(table: InputTable, frame: pd.DataFrame, request: Request, notes: Notes) -> InputTable:
    """Add a GeoDataFrame's points to its table, but only if the table lacks a column that the model needs."""
    shapes = [column.array for _, column in frame.items() if column.dtype.name == "geometry"]
    if not shapes or not needs_points(table.names, table.origin, request):
        return table
    active = frame.geometry.array if getattr(frame, "active_geometry_name", None) else shapes[0]
    locate = table.cells_at(0).locate
    return with_points(
        table, point_coordinates(np.asarray(active), locate), active.crs, locate, request, notes
    )


def point_coordinates(shapes: NDArray[Any], locate: Locator) -> NDArray[np.float64]:
    """Return the coordinates of shapely points, with shape (rows, 3) and NaN where there are none."""
    import shapely

    is_many = shapely.get_num_coordinates(shapes) > 1
    if is_many.any():
        raise not_a_point_error(locate(int(is_many.argmax())), shapes[is_many.argmax()].geom_type)
    xyz = np.full((len(shapes), 3), np.nan)
    values, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    xyz[rows] = values
    return xyz


def not_a_point_error(place: str, kind: str) -> DataError:
    """Return the error for a geometry of another `kind` than a point, at this place in a file."""
    return DataError(f"{place}: this is a {kind}, and only points are read. Give a point for each fix.")
