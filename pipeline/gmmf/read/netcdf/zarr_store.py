"""Zarr stores, as folders or zip archives."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.containment import check_inside
from gmmf.errors import DataError
from gmmf.read.expansion import check_expansion
from gmmf.read.libraries import import_optional
from gmmf.read.netcdf.stores import ArrayStore, VariableInfo
from gmmf.read.netcdf.zarr_codecs import METADATA_FILES, check_codecs
from gmmf.read.notes import Notes

_READ_ERRORS = (OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile)
_ROOT_FILES = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    """Return whether a path is a folder or a zip archive that holds Zarr metadata."""
    if path.is_dir():
        return any((path / name).is_file() for name in _ROOT_FILES)
    return _root_in_zip(path) is not None


def _root_in_zip(path: Path) -> str | None:
    """Return the folder of the Zarr store in a zip ("" for its top level), or None if it has none."""
    try:
        with path.open("rb") as file:
            names = zipfile.ZipFile(file).namelist() if file.read(4) == b"PK\x03\x04" else []
    except zipfile.BadZipFile:
        return None
    paths = (name.rpartition("/") for name in names)
    return min((folder for folder, _, name in paths if name in _ROOT_FILES), key=len, default=None)


class ZarrStore(ArrayStore):
    """A Zarr group as an array store. It is opened for each read, so it can be pickled."""

    path: Path

    def __init__(self, path: Path, notes: Notes) -> None:
        """Read the store's metadata, after refusing unsafe codecs and links that lead out of it."""
        self.origin, self.path = str(path), path.absolute()
        import_optional(path, "a Zarr store", "zarr")
        self._root = None if path.is_dir() else _root_in_zip(path)
        for document in self._metadata():
            check_codecs(document, self.origin)
        with self._open() as dataset:
            arrays = [
                VariableInfo(str(name), tuple(map(str, var.dims)), _legacy_dtype(var.dtype), dict(var.attrs))
                for name, var in sorted(dataset.variables.items())
            ]
            super().__init__(str(path), dataset.sizes, arrays, dataset.attrs)
        notes.add_detail("format", "Zarr")
        zero_filled = [array.name for array in arrays if np.array_equal(array.attrs.get("_FillValue", 1), 0)]
        for name in zero_filled:
            notes.add(
                f"The fill value of {name!r} is 0, so its zeros are missing. Zarr sets that by default."
            )

    def _metadata(self) -> Iterator[bytes]:
        """Yield each file that can name a codec. A folder with a link that leads out of it is refused."""
        if self._root is None:
            for file in self.path.rglob("*"):
                if file.is_symlink():
                    check_inside(self.path, file)
                if file.name.lower() in METADATA_FILES and file.is_file():
                    yield file.read_bytes()
        else:
            with zipfile.ZipFile(self.path) as archive:
                check_expansion(Path(self.origin), sum(info.file_size for info in archive.infolist()))
                yield from map(
                    archive.read, [name for name in archive.namelist() if name.endswith(METADATA_FILES)]
                )

    @contextmanager
    def _open(self) -> Iterator[xr.Dataset]:
        """Open the store as an undecoded Dataset, and turn the libraries' errors into a `DataError`."""
        from zarr.storage import LocalStore, ZipStore

        try:
            with ExitStack() as stack:
                store: Any = LocalStore(self.path, read_only=True)
                if self._root is not None:
                    store = stack.enter_context(ZipStore(self.path, mode="r"))
                yield xr.open_dataset(
                    store,
                    engine="zarr",
                    cache=False,
                    group=self._root or None,
                    consolidated=False,
                    decode_cf=False,
                )
        except _READ_ERRORS as error:
            if getattr(error, "errno", None):
                raise  # The system's fault and not the store's, so a retry may help.
            raise DataError(
                f"{self.origin}: it cannot be read as Zarr ({str(error)[:200]}). Check that it is whole, and "
                "a group whose arrays name their dimensions, as xarray writes them."
            ) from None

    def _fetch(self, keys: dict[str, tuple[slice, ...]]) -> dict[str, NDArray[Any]]:
        """Open the store once, and read a slice of each variable."""
        with self._open() as dataset:
            arrays = {name: dataset.variables[name][key].values for name, key in keys.items()}
        return {name: np.asarray(values, _legacy_dtype(values.dtype)) for name, values in arrays.items()}


def _legacy_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return `object` in place of numpy's variable-width string type, which the readers do not handle."""
    return np.dtype(object) if dtype.kind == "T" else dtype
