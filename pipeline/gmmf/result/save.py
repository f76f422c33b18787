"""Storing any Dataset safely, and a result as compactly as `gmmf run` does."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.errors import GmmfError, ModelError
from gmmf.model.fields import parse_toml
from gmmf.result.atomic import StrPath, replacing
from gmmf.result.chunks import Chunk, ChunkEncoder, Tiling, chunk_shape
from gmmf.result.definition import DATES, NO_DATE, Definition, Field
from gmmf.result.failures import check_name, writing
from gmmf.result.file import SPARE_BYTES, ChunkFile, characters_dim, define, require_disk_space
from gmmf.result.lock import NETCDF_LOCK
from gmmf.result.variables import AS_STORED, ROW
from gmmf.tracks.track_ranges import split_by_rows

SLAB_BYTES = 2**27
"""About as much of a lazy Dataset as is in memory at once."""


def save(dataset: xr.Dataset, path: StrPath) -> None:
    """Store a result, tracks or any other Dataset as a NetCDF file.

    Parameters
    ----------
    dataset : xarray.Dataset
        What to store. A lazy result is computed once, a few blocks at a time.
    path : str or path-like
        The file to write. It keeps its old content until the new file is complete, and may be the file that
        `dataset` was read from.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> gmmf.save(result, "result.nc")
    >>> with gmmf.open_result("result.nc") as stored:
    ...     stored["smoothed_mean"].equals(result["smoothed_mean"])
    True
    """
    if not isinstance(dataset, xr.Dataset):
        raise GmmfError(f"save stores an xarray.Dataset, not a {type(dataset).__name__}. Give it one first.")
    fields = {
        str(name): _field(dataset, name)
        for name, variable in dataset.variables.items()
        if variable.dims[:2] == ROW
        and variable.dtype.kind in "fM"
        and variable.size
        and str(name).isidentifier()
    }
    check_name(path)
    with replacing(path) as temporary:
        rest = _store_rows(dataset, fields, temporary, path) if fields else dataset.compute()
        _store_with_xarray(rest.drop_encoding(), temporary, path)


def _store_with_xarray(rest: xr.Dataset, temporary: Path, path: StrPath) -> None:
    """Write the variables that are not on rows, and the attributes, by xarray's own writer."""
    for name in rest.dims:
        label = rest.variables.get(name)
        if label is not None and label.size and all(isinstance(value, str) for value in label.values):
            dim = characters_dim(str(name))
            label.encoding = {} if any(map(str.isdigit, dim)) else {"dtype": "S1", "char_dim_name": dim}
        elif label is not None:
            label.encoding = {"_FillValue": None}
    texts = (
        value for array in rest.variables.values() if array.dtype == object for value in array.values.flat
    )
    size = rest.nbytes + sum(len(str(text)) for text in (*texts, *rest.attrs.values()))
    with NETCDF_LOCK, _explaining_refusal(path), writing(path):
        require_disk_space(temporary.parent, SPARE_BYTES + size)
        rest.to_netcdf(temporary, mode="a" if temporary.exists() else "w", engine="netcdf4")


@contextmanager
def _explaining_refusal(path: StrPath) -> Iterator[None]:
    """Turn an error about a value that NetCDF cannot store into a `GmmfError`."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        raise GmmfError(
            f"{path}: NetCDF cannot hold this Dataset. Drop or convert what is named: {error}"
        ) from None


def _field(dataset: xr.Dataset, name: Any) -> Field:
    """Return how one of a Dataset's variables on rows is stored. A result's counts become integers again."""
    variable = dataset.variables[name]
    dims = tuple(map(str, variable.dims))
    attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    coordinates = [str(other) for other in dataset[name].coords if other not in dataset.dims]
    if coordinates and name not in dataset.coords:
        attrs["coordinates"] = " ".join(coordinates)
    if variable.dtype.kind == "M":
        return Field(dims, "i8", NO_DATE, attrs | DATES)
    stored = np.dtype(variable.encoding.get("dtype", float))
    if "gmmf_format" in dataset.attrs and stored.kind == "i" and str(name).endswith(("_count", "added")):
        return Field(dims, stored.str[1:], -1, attrs)
    return Field(dims, "f4" if variable.dtype.itemsize <= 4 else "f8", np.nan, attrs)


def _store_rows(dataset: xr.Dataset, fields: dict[str, Field], temporary: Path, path: StrPath) -> xr.Dataset:
    """Store the `fields` a slab at a time, and return the other variables, computed in the same pass."""
    sizes = {dim: dataset.sizes[dim] for field in fields.values() for dim in field.dims}
    shape = chunk_shape(_lengths(dataset), max(1, dataset.sizes.get("state", 1)))
    compress = _asks_for_compression(dataset)
    with _explaining_refusal(path), writing(path):
        define(temporary, Definition(sizes, fields, {}, {}), shape, compress)
    rest = dataset.drop_vars(fields)
    lazy = [
        str(name) for name, array in rest.variables.items() if array.chunks and "trajectory" in array.dims
    ]
    parts = []
    with ChunkFile(temporary) as file:
        for start, stop, first, last in _slabs(dataset, fields, shape):
            window = {"trajectory": slice(start, stop), "step": slice(first, last)}
            wanted = {name: dataset.variables[name] for name in (*fields, *lazy)}
            slab = xr.Dataset({k: v.isel(window, missing_dims="ignore") for k, v in wanted.items()}).compute()
            tiling = Tiling(shape, start, np.full(stop - start, last - first), first)
            for name, field in fields.items():
                values = slab.variables[name].values
                file.write(list(_chunks(tiling, name, field, values, compress)))
            parts.append({name: slab.variables[name] for name in lazy})
    for name in lazy:
        rest[name] = xr.Variable.concat([part[name] for part in parts], "trajectory")
    return rest.compute()


def _chunks(tiling: Tiling, name: str, field: Field, values: Any, compress: bool) -> Iterator[Chunk]:
    """Encode a slab of one variable, leaving out the chunks that would hold only NaN."""
    for slot in range(values.shape[2]) if field.on_components else (None,):
        part = values if slot is None else values[:, :, slot]
        part = part.reshape(-1, *part.shape[2:])
        live = ~np.isnan(part).reshape(len(part), -1).all(axis=1)
        yield from ChunkEncoder(tiling, compress, live, slot)(name, field.stored(part), field.fill)


def _lengths(dataset: xr.Dataset) -> NDArray[np.int64]:
    """Return each trajectory's number of rows: its `length` if that is in memory, and otherwise all steps."""
    count, steps = (dataset.sizes[dim] for dim in ROW)
    lengths = np.full(count, steps)
    length = dataset.variables.get("length")
    if length is not None and length.dims == ROW[:1] and length.dtype.kind == "i" and not length.chunks:
        lengths = np.clip(length.values.astype(np.int64), 0, steps)
    return lengths


def _slabs(
    dataset: xr.Dataset, fields: dict[str, Field], shape: tuple[int, int]
) -> Iterator[tuple[int, int, int, int]]:
    """Yield (start, stop) of trajectories and (first, last) of steps for each slab to compute and store.

    A slab is about `SLAB_BYTES`, and is made of whole chunks of the file.
    """
    (count, steps), (height, width) = (dataset.sizes[dim] for dim in ROW), shape
    if any(array.chunks for array in dataset.variables.values()):
        yield from ((*span, 0, steps) for span in _ranges_of_dask_chunks(dataset, height))
        return
    rows = max(1, SLAB_BYTES * count * steps // dataset.nbytes)
    lengths = _lengths(dataset) if _ends_in_padding(dataset, fields) else np.full(count, steps)
    for start, stop in split_by_rows(lengths, rows, multiple=height, padded=True):
        longest, size = int(lengths[start:stop].max()), width * max(1, rows // (stop - start) // width)
        yield from ((start, stop, first, min(first + size, longest)) for first in range(0, longest, size))


def _ends_in_padding(dataset: xr.Dataset, fields: dict[str, Field]) -> bool:
    """Return whether the rows past each `length` are known to be padding, so that they need not be read.

    That holds for a result opened from parts, with its values unchanged and its steps not sliced.
    """
    names = {*fields, "time", "length"}
    if not all(name in dataset and dataset.variables[name].encoding.get(AS_STORED) for name in names):
        return False
    lengths, time = _lengths(dataset), dataset.variables["time"]
    unsliced = time.dims == ROW and time.encoding[AS_STORED] == time.shape[1]
    return unsliced and np.array_equal(time[:, 0].notnull().values, lengths > 0)


def _ranges_of_dask_chunks(dataset: xr.Dataset, height: int) -> Iterator[tuple[int, int]]:
    """Yield ranges of trajectories that end where a dask chunk does, rounded up to a multiple of `height`.

    The rounding aside, no dask chunk is then computed twice.
    """
    count = dataset.sizes["trajectory"]
    chunks = (array.chunksizes.get("trajectory") for array in dataset.variables.values())
    edges = np.cumsum(next(filter(None, chunks), np.ones(count, int)))
    size = max(1, SLAB_BYTES * count // dataset.nbytes)
    start = 0
    while start < count:
        stop = int(edges[min(int(np.searchsorted(edges, start + size)), len(edges) - 1)])
        stop = min(count, -(-stop // height) * height)
        yield start, stop
        start = stop


def _asks_for_compression(dataset: xr.Dataset) -> bool:
    """Return whether the Dataset is a result whose model sets `output.compress`."""
    try:
        return parse_toml(str(dataset.attrs["gmmf_model"]))["output"]["compress"] is True
    except (KeyError, TypeError, ModelError):
        return False
