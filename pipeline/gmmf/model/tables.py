"""Tables to look values up in, such as maps: linear between points, and level past the edges."""

import hashlib
import itertools
import os
import weakref
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.containment import ExternalReference, check_hdf5
from gmmf.errors import ModelError
from gmmf.model import limits, schema
from gmmf.netcdf3 import is_truncated
from gmmf.netcdf_locks import XARRAY_LOCK
from gmmf.urls import refuse_url

_DIRECTIONS = dict.fromkeys(("lon", "longitude", "easting"), "east")
_DIRECTIONS |= dict.fromkeys(("lat", "latitude", "northing"), "north")
_grids: "weakref.WeakValueDictionary[tuple[str, str], Grid]" = weakref.WeakValueDictionary()
"""By SHA-256 and variable, so that the models made from one another share their grids."""


class Grid:
    """Values on rising axes. A worker that unpickles one needs no file."""

    def __init__(
        self, axes: list[Floats], values: Floats, key: tuple[str, str] | None = None, dims: Sequence[str] = ()
    ) -> None:
        self.dims = tuple(dims)
        self.axes = [np.ascontiguousarray(axis, np.float64) for axis in axes]
        self.values, self.key = np.ascontiguousarray(values, np.float64), key
        if key:
            _grids[key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Grid, (self.axes, self.values, self.key, self.dims)

    def at(self, *point: Any) -> Any:
        total, cells = 0.0, []
        for axis, given in zip(self.axes, point, strict=True):
            inside = np.clip(given, axis[0], axis[-1])
            low = np.clip(np.searchsorted(axis, inside, "right") - 1, 0, len(axis) - 2)
            share = (inside - axis[low]) / (axis[low + 1] - axis[low])
            cells.append(((low, 1 - share), (low + 1, share)))
        for corner in itertools.product(*cells):
            places, shares = zip(*corner, strict=True)
            total = total + np.prod(np.broadcast_arrays(*shares), axis=0) * self.values[places]
        return total


class LookupTable:
    """One with a `sha256` is read only when it is needed, so a result's model opens without the file."""

    def __init__(self, name: str, given: schema.TableSection) -> None:
        self.name, self.section, self.sha256 = name, given, given.sha256
        keys = {key for key in ("file", "variable", "x", "values") if getattr(given, key) is not None}
        if keys not in ({"file", "variable"}, {"x", "values"}):
            raise ModelError(f"tables.{name}: give either file and variable, or x and values.")
        if known := _grids.get((self.sha256 or "", given.variable or "")):
            self.grid = known
        elif not (given.file and self.sha256):
            self.grid = self._read()

    @cached_property
    def grid(self) -> Grid:
        return self._read()

    @property
    def is_loaded(self) -> bool:
        return "grid" in vars(self)

    def check_argument_count(self, count: int) -> None:
        if count != (wanted := len(self.grid.axes)):
            raise ModelError(
                f"{self.name}() is given {count} arguments. Give it {wanted}, one for each dimension."
            )

    def check_argument_order(self, names: Sequence[str]) -> None:
        """`names` has the name of each argument that is a bare name, and "" for the others."""
        given, dims = [*map(_direction, names)], [*map(_direction, self.grid.dims)]
        if given != dims and sorted(given) == sorted(dims):
            ordered = ", ".join(names[given.index(dim)] for dim in dims)
            raise ModelError(
                f"the dimensions of {self.name} are in the order {', '.join(self.grid.dims)}. "
                f"Write {self.name}({ordered})."
            )

    def _read(self) -> Grid:
        given = self.section
        try:
            if given.file is None:
                return Grid(*_rising({"x": np.array(given.x)}, np.array(given.values)))
            return self._from_file(Path(given.file), str(given.variable))
        except ModelError as error:
            raise ModelError(f"tables.{self.name}: {error}") from None

    def _from_file(self, path: Path, variable: str) -> Grid:
        if not os.path.isfile(path):
            raise ModelError(f"there is no file {str(path)!r}. Its path counts from the model's folder.")
        try:
            with path.open("rb") as file:
                found = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise ModelError(f"{path}: {error.strerror}. Check its permissions.") from None
        if self.sha256 not in (None, found):
            raise ModelError(
                f"{path} has changed: its SHA-256 is not the model's. Restore it, or remove sha256."
            )
        self.sha256 = found
        if known := _grids.get((found, variable)):
            return known
        axes, values = _read_netcdf(path, variable)
        return Grid(*_rising(axes, values), (found, variable), list(axes))


def _read_netcdf(path: Path, variable: str) -> tuple[dict[str, Any], Any]:
    """Not through xarray, which heeds neither valid ranges nor unwritten cells."""
    import netCDF4

    try:
        with XARRAY_LOCK:
            check_hdf5(path)
        with XARRAY_LOCK, netCDF4.Dataset(path) as file:
            if file.data_model.startswith("NETCDF3") and is_truncated(path):
                raise ModelError(f"{path} is cut short. Copy or write it again.")
            if variable not in file.variables:
                others = [name for name in file.variables if name not in file.dimensions]
                raise ModelError(f"{path} has no variable {variable!r}. It has: {', '.join(others)}.")
            array = file[variable]
            if not 1 <= array.ndim <= 3:
                raise ModelError(f"{variable!r} has {array.ndim} dimensions. Give one of 1 to 3.")
            if array.size > limits.TABLE_CELLS:
                raise ModelError(
                    f"{variable!r} has {array.size:,} cells, past the limit of {limits.TABLE_CELLS:,}. "
                    "Cut out the part that the tracks need, or coarsen it."
                )
            for dim in array.dimensions:
                if dim not in file.variables or file[dim].dimensions != (dim,):
                    raise ModelError(
                        f"the dimension {dim!r} has no coordinate. "
                        f"Add a variable {dim!r} that gives the place of each cell along it."
                    )
            return {dim: _unmasked(file[dim][:]) for dim in array.dimensions}, _unmasked(array[:])
    except ExternalReference as error:
        raise ModelError(str(error)) from None
    except (OSError, RuntimeError) as error:
        raise ModelError(f"{path} cannot be read as NetCDF ({error}). Check that it is whole.") from None


def _unmasked(values: Any) -> Any:
    if values.dtype.kind not in "fiu":
        return values
    numbers = np.ma.filled(values.astype(np.float64), np.nan)
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def _direction(name: str) -> str:
    return _DIRECTIONS.get(name.lower(), name.lower())


def _rising(axes: dict[str, Any], values: Any) -> tuple[list[Floats], Floats]:
    if values.dtype.kind not in "fiub" or values.shape != tuple(map(len, axes.values())):
        raise ModelError("its values must be numbers, one for each point.")
    found = []
    for number, (name, axis) in enumerate(axes.items()):
        steps = np.diff(axis.astype(np.float64)) if axis.dtype.kind in "fiu" else np.zeros(1)
        if not len(steps) or not np.isfinite(steps).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise ModelError(f"{name!r} must be two or more numbers that only rise or only fall.")
        found.append(axis if steps[0] > 0 else axis[::-1])
        values = values if steps[0] > 0 else np.flip(values, number)
    return found, values


def resolve_paths(fields: dict[str, Any], folder: str | os.PathLike[str]) -> None:
    """Make the paths of the tables absolute, from `folder`. What is malformed is left to the schema."""
    tables = fields.get("tables")
    for table in tables.values() if isinstance(tables, dict) else ():
        if isinstance(table, dict) and isinstance(table.get("file"), str | os.PathLike):
            refuse_url(table["file"], ModelError)
            table["file"] = os.path.abspath(os.path.join(folder, os.path.expanduser(table["file"])))
