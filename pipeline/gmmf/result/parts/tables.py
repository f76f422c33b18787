"""Writing and reading the NetCDF file of a part or an index, whose variables are chunked along one axis."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from gmmf.containment import check_hdf5_variable, check_inside
from gmmf.result.atomic import replacing
from gmmf.result.chunks import SKIP_ZLIB, Chunk, deflated
from gmmf.result.definition import Field
from gmmf.result.failures import DamagedFile, writing
from gmmf.result.file import SPARE_BYTES, ChunkFile, require_disk_space
from gmmf.result.lock import direct_access
from gmmf.result.no_flock import open_netcdf
from gmmf.result.placing import PlacingFile

CHUNK_BYTES = 2**18


def write(
    path: Path,
    fields: Mapping[str, Field],
    sizes: Mapping[str, int],
    values: Callable[[str], NDArray[Any]],
    attrs: Mapping[str, Any],
    *,
    unchecked: Callable[[str], bool] = lambda _: False,
    shuffle: bool = False,
    synced: bool = True,
) -> None:
    """Write a file of these `fields` atomically, asking `values(name)` for one variable at a time.

    Numbers are compressed by zlib, which gives them a checksum. With `shuffle` all of them are, after HDF5's
    byte shuffle. Without it, a variable is stored raw if `unchecked(name)` is true. Without `synced`, the
    caller must flush the file to the disk.
    """
    shapes = {name: _chunk_shape(field, sizes) for name, field in fields.items()}
    with writing(path), replacing(path, synced=synced) as temporary:
        require_disk_space(path.parent, SPARE_BYTES + sum(len(str(text)) for text in attrs.values()))
        with direct_access(), open_netcdf(temporary, "w") as defined:
            defined.setncatts(attrs)
            for dim in dict.fromkeys(dim for field in fields.values() for dim in field.dims):
                defined.createDimension(dim, sizes[dim])
            for name, field in fields.items():
                _define(defined, name, field, shapes[name], shuffle)
        with PlacingFile(temporary) as raw, ChunkFile(temporary, raw) as file:
            for name, field in fields.items():
                # Text that is never written reads as empty.
                if not (array := values(name)).size or (field.dtype == "str" and (array == "").all()):
                    continue
                if field.dtype == "str":
                    file.write([], 0, **{name: array})
                else:
                    file.write(
                        list(_chunks(name, field.stored(array), shapes[name][0], unchecked(name), shuffle))
                    )


def _chunk_shape(field: Field, sizes: Mapping[str, int]) -> tuple[int, ...]:
    """Return a chunk shape that cuts the first axis evenly, into chunks of at most about `CHUNK_BYTES`."""
    lines, *rest = (max(sizes[dim], 1) for dim in field.dims)
    count = -(-lines // max(1, CHUNK_BYTES // (8 * math.prod(rest))))
    return -(-lines // count), *rest


def _define(file: Any, name: str, field: Field, shape: tuple[int, ...], shuffle: bool) -> None:
    """Create a variable: text as plain strings, and numbers in chunks of this `shape` under zlib.

    `shuffle` puts HDF5's byte shuffle before zlib.
    """
    if field.dtype == "str":
        variable = file.createVariable(name, str, field.dims)
    else:
        filters = {"compression": "zlib", "complevel": 1, "shuffle": shuffle, "chunksizes": shape}
        variable = file.createVariable(name, field.dtype, field.dims, fill_value=field.fill, **filters)
    variable.setncatts(field.attrs)


def _chunks(name: str, values: NDArray[Any], lines: int, unchecked: bool, shuffle: bool) -> Iterator[Chunk]:
    """Encode `values` as chunks of `lines` records each, with the last one padded by zeros.

    With `shuffle` they are compressed after HDF5's byte shuffle. Without it they are just compressed or, if
    `unchecked`, left raw and so without zlib's checksum.
    """
    values, rest = np.ascontiguousarray(values), values.shape[1:]
    for start in range(0, len(values), lines):
        data, corner = values[start : start + lines], (start, *(0,) * len(rest))
        if len(data) < lines:
            data = np.concatenate([data, np.zeros((lines - len(data), *rest), data.dtype)])
        if unchecked and not shuffle:
            yield Chunk(name, corner, data, SKIP_ZLIB)
        else:
            yield Chunk(name, corner, deflated(data, shuffle=shuffle), 0)


@contextmanager
def access(path: Path) -> Iterator[None]:
    """Hold the NetCDF locks for reading the file at `path`, and turn HDF5's errors into `DamagedFile`."""
    try:
        with direct_access():
            yield
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        if getattr(error, "errno", None):
            raise  # The system's fault, and not the file's.
        raise DamagedFile(path, str(error).strip("'\"")) from None


def open_file(path: Path) -> Any:
    """Open an index or a part, unless it leads to a file outside its folder."""
    check_inside(path.parent, path)
    return h5py.File(path, "r", locking=False, rdcc_nbytes=0)


def read(file: Any, name: str, lines: slice = slice(None)) -> NDArray[Any]:
    """Read a slice of a variable in its stored type, with text decoded."""
    check_hdf5_variable(file, name)
    variable = file[name]
    return (variable.asstr() if variable.dtype == object else variable)[lines]
