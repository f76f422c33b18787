"""Converting a source to a Dataset on (trajectory, step), and recovering the source of a lazy one."""

import uuid
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.errors import ModelError
from gmmf.model import Model
from gmmf.read.partitions import Partition, PartitionedSource
from gmmf.result.definition import origin_of
from gmmf.result.variables import ROW
from gmmf.tracks import Rows
from gmmf.tracks.geographic import POSITION
from gmmf.tracks.padding import pad

EAGER_CELLS = 1 << 22
"""A variable with more cells than this, padding included, is a dask array."""
_SOURCES: WeakValueDictionary[tuple[str, str | None], PartitionedSource] = WeakValueDictionary()
"""The source of each lazy Dataset, by its token and its map unit. The Dataset's graph keeps it alive."""


def to_dataset(source: PartitionedSource, model: Model) -> xr.Dataset:
    """Return the tracks of `source`, padded to (trajectory, step). Large ones are backed by dask."""
    shape = (len(source.ids), int(source.lengths.max(initial=0)))
    lazy = shape[0] * shape[1] > EAGER_CELLS
    rows = source.read(0, 0 if lazy else shape[0])
    reserved = [name for name in ("time", *ROW, *rows.per_trajectory) if name in rows.columns]
    if reserved:
        raise ModelError(
            f"{reserved[0]!r} has a meaning of its own in a Dataset of tracks. Give the observation or input "
            f'another name, and point it at the data with [data] columns = {{ NAME = "{reserved[0]}" }}.'
        )
    variables: dict[str, Any] = {}
    token = uuid.uuid4().hex
    for name in ("time", *rows.columns):
        values = _lazy_column(source, name, shape, token) if lazy else _pad(rows, name, shape[1]).copy()
        units = None if name == "time" else model.spec.units.get(name)
        variables[name] = (ROW, values, {"units": units} if units else {})
    for name, values in rows.per_trajectory.items():
        if lazy:
            values = np.concatenate([_per_trajectory(partition)[name] for partition in source.partitions])
        variables[name] = ("trajectory", values)
    if lazy:
        _SOURCES[token, _map_unit(model)] = source
    coords = {"trajectory": source.ids, "time": variables.pop("time")}
    origins = [f"{origin.sha256}  {origin.name}" for origin in map(origin_of, source.files)]
    texts = {"gmmf_notes": source.notes, "gmmf_sources": origins}
    attrs = {"gmmf_tracks": 1} | {key: "\n".join(lines) for key, lines in texts.items() if lines}
    return xr.Dataset({"length": ("trajectory", source.lengths)} | variables, coords, attrs)


def recover_source(dataset: xr.Dataset, model: Model, extra: Sequence[str]) -> PartitionedSource | None:
    """Return the source from which `to_dataset` made this lazy Dataset, or None if it has been changed since.

    Reading the source avoids padding the rows and unpadding them again. Any operation on a dask array gives
    it a new name, so the names show whether the times, the model's columns and the `extra` ones are intact.
    """

    def dask_name(name: str) -> str:
        """Return the name of a variable's dask array, or "" if it has none on (trajectory, step)."""
        variable = dataset.variables.get(name)
        return variable.data.name if variable is not None and variable.chunks and variable.dims == ROW else ""

    token = dask_name("time").rpartition("-")[2]
    source = _SOURCES.get((token, _map_unit(model)))
    names = ("time", *model.columns, *extra, *(POSITION if model.spec.data.geographic else ()))
    if source is None or any(dask_name(name) != f"gmmf-{name}-{token}" for name in names):
        return None
    return source if np.array_equal(dataset["trajectory"].values, source.ids) else None


def _per_trajectory(partition: Partition) -> dict[str, NDArray[Any]]:
    """Return a partition's values for each trajectory, without loading the rows of a long one."""
    return (partition.load_segment(0, 0) if partition.load_segment else partition.load()).per_trajectory


def _map_unit(model: Model) -> str | None:
    """Return the unit of length of the model's map projections, or None if it is not geographic."""
    return model.spec.data.geographic.unit if model.spec.data.geographic else None


def _pad(rows: Rows, name: str, steps: int) -> NDArray[Any]:
    """Return a column, or the times for the name "time", padded to (trajectory, `steps`)."""
    return pad(rows.time if name == "time" else rows.columns[name], rows.lengths, steps)


class _PaddedColumn:
    """One column of a source as an array-like on (trajectory, step), for `dask.array.from_array`."""

    ndim = 2

    def __init__(self, source: PartitionedSource, column: str, shape: tuple[int, int]) -> None:
        self.source, self.column, self.shape = source, column, shape
        self.dtype = source.time_dtype if column == "time" else np.dtype(np.float64)

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        """Read and pad a contiguous range of trajectories."""
        start, stop, _ = key[0].indices(self.shape[0])
        return _pad(self.source.read(start, stop), self.column, self.shape[1])[:, key[1]].astype(self.dtype)


def _lazy_column(source: PartitionedSource, name: str, shape: tuple[int, int], token: str) -> Any:
    """Return a column as a dask array in chunks of whole trajectories, named for `recover_source`."""
    import dask.array

    array = _PaddedColumn(source, name, shape)
    chunks = (max(EAGER_CELLS // 4 // shape[1], min(shape[0], 4)), shape[1])
    key, meta = f"gmmf-{name}-{token}", np.empty((0, 0), array.dtype)
    return dask.array.from_array(array, chunks, name=key, meta=meta, getitem=_get_chunk, asarray=False)


def _get_chunk(array: _PaddedColumn, key: tuple[slice, slice], *_: Any, **__: Any) -> NDArray[Any]:
    """Read one chunk. dask's default getter would fuse later indexing in, which `array` does not support."""
    return array[key]
