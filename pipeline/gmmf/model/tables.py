"""A model's lookup tables, such as maps. They are linear between points, and constant past the edges."""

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
from gmmf.errors import ModelError, prefix_errors
from gmmf.model import limits, schema
from gmmf.netcdf3 import is_truncated
from gmmf.netcdf_locks import XARRAY_LOCK
from gmmf.plurals import format_count
from gmmf.urls import refuse_url

_DIRECTIONS = dict.fromkeys(("lon", "longitude", "easting"), "east")
_DIRECTIONS |= dict.fromkeys(("lat", "latitude", "northing"), "north")
_grids: "weakref.WeakValueDictionary[tuple[str, str], Grid]" = weakref.WeakValueDictionary()
"""The grids in memory, by their file's SHA-256 and variable, so that a model's copies share them."""


class Grid:
    """A lookup table's values, on increasing axes whose names are `dims`.

    A grid with a `key` enters this process's cache, so a worker that has unpickled it needs no file.
    """

    def __init__(
        self, axes: list[Floats], values: Floats, key: tuple[str, str] | None = None, dims: Sequence[str] = ()
    ) -> None:
        """Hold the axes and values as contiguous floats, and enter the cache under any `key`."""
        self.dims = tuple(dims)
        self.axes = [np.ascontiguousarray(axis, np.float64) for axis in axes]
        self.values, self.key = np.ascontiguousarray(values, np.float64), key
        if key:
            _grids[key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the grid as its constructor's arguments, so that unpickling puts it in the cache."""
        return Grid, (self.axes, self.values, self.key, self.dims)

    def interpolate(self, *point: Any) -> Any:
        """Interpolate multilinearly at `point`, which has a number or an array for each axis."""
        total, neighbours = 0.0, []
        for axis, x in zip(self.axes, point, strict=True):
            clipped = np.clip(x, axis[0], axis[-1])
            low = np.clip(np.searchsorted(axis, clipped, "right") - 1, 0, len(axis) - 2)
            fraction = (clipped - axis[low]) / (axis[low + 1] - axis[low])
            neighbours.append(((low, 1 - fraction), (low + 1, fraction)))
        for corner in itertools.product(*neighbours):
            indices, weights = zip(*corner, strict=True)
            total = total + np.prod(np.broadcast_arrays(*weights), axis=0) * self.values[indices]
        return total


class LookupTable:
    """One entry of `[tables]`, which expressions call like a function.

    A table with a `sha256` is read only when it is needed, so that a result's model opens without the file.
    """

    def __init__(self, name: str, section: schema.TableSection) -> None:
        """Check the section's keys, and find or read its grid, unless a file's digest lets that wait."""
        self.name, self.section, self.sha256 = name, section, section.sha256
        keys = {key for key in ("file", "variable", "x", "values") if getattr(section, key) is not None}
        if keys not in ({"file", "variable"}, {"x", "values"}):
            raise ModelError(f"tables.{name}: give either file and variable, or x and values.")
        if cached := _grids.get((self.sha256 or "", section.variable or "")):
            self.grid = cached
        elif not (section.file and self.sha256):
            self.grid = self._read()

    @cached_property
    def grid(self) -> Grid:
        """The table's values, which are read on first use."""
        return self._read()

    @property
    def is_loaded(self) -> bool:
        """Whether the grid is already in memory."""
        return "grid" in vars(self)

    def check_argument_count(self, count: int) -> None:
        """Raise an error unless a call with `count` arguments has one for each of the table's axes."""
        ndim = len(self.grid.axes)
        if count != ndim:
            raise ModelError(
                f"{self.name}() is given {format_count(count, 'argument')}. "
                f"Give it {ndim}, one for each dimension."
            )

    def check_argument_order(self, names: Sequence[str]) -> None:
        """Raise an error if a call's arguments are named like the table's dimensions, but in another order.

        `names` has the name of each argument that is a bare name, and "" for the others.
        """
        arguments, dims = [*map(_canonical_name, names)], [*map(_canonical_name, self.grid.dims)]
        if arguments != dims and sorted(arguments) == sorted(dims):
            ordered = ", ".join(names[arguments.index(dim)] for dim in dims)
            raise ModelError(
                f"the dimensions of {self.name} are in the order {', '.join(self.grid.dims)}. "
                f"Write {self.name}({ordered})."
            )

    def _read(self) -> Grid:
        """Build the grid from the table's file or its inline values. Any error names the table."""
        section = self.section
        with prefix_errors(f"tables.{self.name}"):
            if section.file is None:
                return Grid(*_sort_axes({"x": np.array(section.x)}, np.array(section.values)))
            return self._read_file(Path(section.file), str(section.variable))

    def _read_file(self, path: Path, variable: str) -> Grid:
        """Check a file against any `sha256` that the model has, record its digest, and return its grid."""
        if not os.path.isfile(path):
            raise ModelError(f"there is no file {str(path)!r}. Its path counts from the model's folder.")
        try:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise ModelError(f"{path}: {error.strerror}. Check its permissions.") from None
        if self.sha256 not in (None, digest):
            raise ModelError(
                f"{path} has changed: its SHA-256 is not the model's. Restore it, or remove sha256."
            )
        self.sha256 = digest
        if cached := _grids.get((digest, variable)):
            return cached
        axes, values = _read_netcdf(path, variable)
        return Grid(*_sort_axes(axes, values), (digest, variable), list(axes))


def _read_netcdf(path: Path, variable: str) -> tuple[dict[str, Any], Any]:
    """Return a NetCDF variable's coordinates by dimension, and its values.

    This uses netCDF4 directly, because xarray masks neither values outside a valid range nor unwritten cells.
    """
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
            return {dim: _masked_to_nan(file[dim][:]) for dim in array.dimensions}, _masked_to_nan(array[:])
    except ExternalReference as error:
        raise ModelError(str(error)) from None
    except (OSError, RuntimeError) as error:
        raise ModelError(f"{path} cannot be read as NetCDF ({error}). Check that it is whole.") from None


def _masked_to_nan(values: Any) -> Any:
    """Return a masked array of numbers as floats, with NaN where it is masked or infinite."""
    if values.dtype.kind not in "fiu":
        return values
    numbers = np.ma.filled(values.astype(np.float64), np.nan)
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def _canonical_name(name: str) -> str:
    """Return a name in lower case, with the synonyms for a map's axes replaced by "east" or "north"."""
    return _DIRECTIONS.get(name.lower(), name.lower())


def _sort_axes(axes: dict[str, Any], values: Any) -> tuple[list[Floats], Floats]:
    """Check that every axis is strictly monotonic, and return the axes and values in increasing order."""
    if values.dtype.kind not in "fiub" or values.shape != tuple(map(len, axes.values())):
        raise ModelError("its values must be numbers, one for each point.")
    increasing = []
    for k, (name, axis) in enumerate(axes.items()):
        steps = np.diff(axis.astype(np.float64)) if axis.dtype.kind in "fiu" else np.zeros(1)
        if not len(steps) or not np.isfinite(steps).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise ModelError(f"{name!r} must be two or more numbers that only rise or only fall.")
        increasing.append(axis if steps[0] > 0 else axis[::-1])
        values = values if steps[0] > 0 else np.flip(values, k)
    return increasing, values


def resolve_paths(fields: dict[str, Any], folder: str | os.PathLike[str]) -> None:
    """Make the tables' paths absolute, in place, counting from `folder`. The schema reports any bad key."""
    tables = fields.get("tables")
    for table in tables.values() if isinstance(tables, dict) else ():
        if isinstance(table, dict) and isinstance(table.get("file"), str | os.PathLike):
            refuse_url(table["file"], ModelError)
            table["file"] = os.path.abspath(os.path.join(folder, os.path.expanduser(table["file"])))
