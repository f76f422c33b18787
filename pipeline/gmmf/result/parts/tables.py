"""Writing and reading a NetCDF file of tables: variables that are cut into chunks along their first axis."""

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
from gmmf.result.failures import Damaged, writing
from gmmf.result.file import SPARE_BYTES, ChunkFile, require_room
from gmmf.result.lock import direct_access
from gmmf.result.no_flock import open_netcdf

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
    """The file appears whole or not at all. Only one variable's `values` are asked for at a time.

    A variable is compressed, which gives it a checksum, unless it is `unchecked`. `synced` is as
    for `replacing`.
    """
    shapes = {name: _chunk_shape(field, sizes) for name, field in fields.items()}
    with writing(path), replacing(path, synced=synced) as temporary:
        require_room(path.parent, SPARE_BYTES + sum(len(str(text)) for text in attrs.values()))
        with direct_access(), open_netcdf(temporary, "w") as defined:
            defined.setncatts(attrs)
            for dim in dict.fromkeys(dim for field in fields.values() for dim in field.dims):
                defined.createDimension(dim, sizes[dim])
            for name, field in fields.items():
                _define(defined, name, field, shapes[name], shuffle)
        with ChunkFile(temporary) as file:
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
    lines, *rest = (max(sizes[dim], 1) for dim in field.dims)
    count = -(-lines // max(1, CHUNK_BYTES // (8 * math.prod(rest))))
    return -(-lines // count), *rest


def _define(file: Any, name: str, field: Field, shape: tuple[int, ...], shuffle: bool) -> None:
    if field.dtype == "str":
        variable = file.createVariable(name, str, field.dims)
    else:
        filters = {"compression": "zlib", "complevel": 1, "shuffle": shuffle, "chunksizes": shape}
        variable = file.createVariable(name, field.dtype, field.dims, fill_value=field.fill, **filters)
    variable.setncatts(field.attrs)


def _chunks(name: str, values: NDArray[Any], lines: int, unchecked: bool, shuffle: bool) -> Iterator[Chunk]:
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
    """Hold this round reading. It turns HDF5's complaints into Damaged."""
    try:
        with direct_access():
            yield
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        if getattr(error, "errno", None):
            raise  # The system's fault, and not the file's.
        raise Damaged(path, str(error).strip("'\"")) from None


def open_file(path: Path) -> Any:
    """Open an index or a part, unless it leads to a file outside its folder."""
    check_inside(path.parent, path)
    return h5py.File(path, "r", locking=False, rdcc_nbytes=0)


def read(file: Any, name: str, lines: slice = slice(None)) -> NDArray[Any]:
    """As stored, but for text."""
    check_hdf5_variable(file, name)
    variable = file[name]
    return (variable.asstr() if variable.dtype == object else variable)[lines]
