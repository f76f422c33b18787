"""One interface to named arrays, with its implementations for NetCDF files and xarray Datasets."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gmmf.containment import check_hdf5
from gmmf.errors import DataError
from gmmf.netcdf3 import is_truncated
from gmmf.result.lock import NETCDF_LOCK, direct_access
from gmmf.result.no_flock import open_netcdf

_ENCODING_KEYS = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")


class VariableInfo(NamedTuple):
    """The name, dimensions, type and attributes of one variable, without its values."""

    name: str
    dims: tuple[str, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    stored: "VariableInfo | None" = None
    """The variable as its file has it, if xarray has masked or unpacked its numbers."""

    def text_attr(self, key: str) -> str:
        """Return an attribute as stripped text, or "" if it is absent."""
        return str(self.attrs.get(key, "")).strip()


class ArrayStore:
    """Named arrays with dimensions and attributes, which are read a slice at a time.

    Values come as stored, with no CF decoding, except that arrays of characters come as strings. A subclass
    passes its metadata to `__init__` and implements `_fetch`. One that reads a file also sets `path`, and
    must be picklable, since it is sent to workers.
    """

    path: Path | None = None

    def __init__(self, origin: str, sizes: Any, variables: list[VariableInfo], attrs: Any) -> None:
        """Keep the store's name for messages, its dimensions' sizes, variables and global attributes.

        The last dimension of an array of characters is its strings' length, unless other arrays use it too.
        """
        self.origin, self.attrs = origin, dict(attrs)
        self.sizes: dict[str, int] = {str(dim): size for dim, size in sizes.items()}
        self.arrays = {array.name: array for array in variables}
        used = {dim for array in variables if array.dtype != "S1" for dim in array.dims}
        self._char_arrays: set[str] = set()
        for array in variables:
            if array.dtype == "S1" and array.dims and array.dims[-1] not in used:
                self._char_arrays.add(array.name)
                self.arrays[array.name] = array._replace(dims=array.dims[:-1])

    def read(self, names: Iterable[str], window: dict[str, slice]) -> dict[str, NDArray[Any]]:
        """Read these variables. `window` has a slice for some dimensions, and the others are read in full."""
        keys = {name: tuple(window.get(dim, slice(None)) for dim in self.arrays[name].dims) for name in names}
        values = self._fetch(keys)
        for name in self._char_arrays.intersection(values):
            letters = np.ascontiguousarray(values[name])
            width = letters.shape[-1]
            values[name] = letters.view(f"S{width}")[..., 0] if width else np.zeros(letters.shape[:-1], "S1")
        return values

    def read_all(self, name: str) -> NDArray[Any]:
        """Read all the values of one variable."""
        return self.read([name], {})[name]

    def _fetch(self, keys: dict[str, tuple[slice, ...]]) -> dict[str, NDArray[Any]]:
        """Return the stored values of each named variable, indexed by the slices given for it."""
        raise NotImplementedError


class DatasetStore(ArrayStore):
    """An xarray Dataset as an array store. It may be in memory, lazily loaded or backed by dask."""

    def __init__(self, dataset: xr.Dataset) -> None:
        """Record the Dataset's variables and their metadata, without loading any values."""
        self.variables = {str(name): variable for name, variable in dataset.variables.items()}
        arrays = [_describe_variable(name, variable) for name, variable in self.variables.items()]
        super().__init__("the Dataset", dataset.sizes, arrays, dataset.attrs)

    def in_memory(self, names: Iterable[str]) -> bool:
        """Return whether all these variables are already loaded."""
        return all(is_in_memory(self.variables[name]) for name in names)

    def _fetch(self, keys: dict[str, tuple[slice, ...]]) -> dict[str, NDArray[Any]]:
        """Slice each variable, and compute it if it is lazy."""
        return {name: self._read_slice(name, key) for name, key in keys.items()}

    def _read_slice(self, name: str, key: tuple[slice, ...]) -> NDArray[Any]:
        """Return a slice of one variable as a numpy array. Datetimes with a zone become UTC."""
        variable = self.variables[name]
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            return pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()[key]
        if self.in_memory([name]):
            return np.asarray(variable.values[key])
        with NETCDF_LOCK:
            # This may run inside a dask task, where waiting for other tasks could wait for ever.
            return variable[key].compute(scheduler="synchronous").values


class NetcdfStore(ArrayStore):
    """A NetCDF file's root group as an array store. It is opened for each read, so it can be pickled."""

    path: Path

    def __init__(self, path: Path) -> None:
        """Read the file's metadata, refusing a file that refers to others or is truncated."""
        self.origin, self.path = str(path), path.absolute()
        self._stamp = self._stat()
        with self._open(check=True) as file:
            sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
            variables = file.variables.values()
            arrays = [VariableInfo(var.name, var.dimensions, _dtype(var), var.__dict__) for var in variables]
            super().__init__(str(path), sizes, arrays, file.__dict__)
            classic = file.data_model.startswith("NETCDF3")
        if classic and is_truncated(path):
            raise DataError(f"{path}: the file is cut short. Copy or write it again.")

    def _stat(self) -> tuple[int, int]:
        """Return the file's size and modification time, which show whether it has changed."""
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def _open(self, *, check: bool = False) -> Iterator[Any]:
        """Open the file with decoding turned off, and turn the library's errors into a `DataError`.

        `check` looks for external references first. Once is enough, since a changed file is refused.
        """
        with direct_access():
            if self._stat() != self._stamp:
                raise DataError(f"{self.origin}: the file changed while it was being read. Run again.")
            try:
                if check:
                    check_hdf5(self.path)
                with open_netcdf(self.path) as file:
                    file.set_auto_maskandscale(False)
                    file.set_auto_chartostring(False)
                    yield file
            except (OSError, RuntimeError) as error:
                if (getattr(error, "errno", None) or 0) > 0:
                    raise  # The system's fault and not the file's, so a retry may help.
                cause = getattr(error, "strerror", None) or error
                raise DataError(
                    f"{self.origin}: it cannot be read as NetCDF ({cause}). "
                    "Check that the file is whole and that nothing is writing it."
                ) from None

    def _fetch(self, keys: dict[str, tuple[slice, ...]]) -> dict[str, NDArray[Any]]:
        """Open the file once, and read a slice of each variable."""
        with self._open() as file:
            return {name: np.asarray(file.variables[name][(*key, ...)]) for name, key in keys.items()}


def is_netcdf(path: Path) -> bool:
    """Return whether the file starts with the signature of classic NetCDF or of HDF5."""
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable's values are loaded.

    xarray has no public test for this. False is always safe, as the values are then read lazily.
    """
    return getattr(variable, "_in_memory", False) or isinstance(variable, xr.IndexVariable)


def is_chunked(variable: xr.Variable) -> bool:
    """Return whether a variable is backed by dask. `chunks` alone is slow for an array in memory."""
    return not is_in_memory(variable) and bool(variable.chunks)


def _describe_variable(name: str, variable: xr.Variable) -> VariableInfo:
    """Return the metadata of an xarray variable, with its stored form if xarray has masked or unpacked it."""
    dtype = np.dtype("M8[ns]") if variable.dtype.kind == "M" else _dtype(variable)
    array = VariableInfo(name, tuple(map(str, variable.dims)), dtype, dict(variable.attrs))
    encoding = {
        key: variable.encoding[key] for key in _ENCODING_KEYS if variable.encoding.get(key) is not None
    }
    if not encoding or dtype.kind not in "fiu":
        return array
    stored = array._replace(
        dtype=np.dtype(variable.encoding.get("dtype", dtype)), attrs=array.attrs | encoding
    )
    if stored.dtype.kind == "f" and set(encoding) == {"_FillValue"}:
        return array
    # xarray leaves the valid range in the file's terms.
    attrs = {key: value for key, value in array.attrs.items() if not str(key).startswith("valid_")}
    return array._replace(attrs=attrs, stored=stored)


def _dtype(variable: Any) -> np.dtype[Any]:
    """Return a variable's numpy type, or `object` for any other, such as NetCDF's variable-length strings."""
    return variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
