"""From a source to a Dataset on (trajectory, step), and back to the source where nothing has changed."""

import uuid
import weakref
from collections.abc import Sequence
from typing import Any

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
"""A variable with more cells than this, padding included, is left to dask."""
_SOURCES: "weakref.WeakValueDictionary[tuple[str, str | None], PartitionedSource]" = (
    weakref.WeakValueDictionary()
)
"""The source of each lazy Dataset, by its token and its maps' unit. The Dataset's graph keeps it alive."""


def to_dataset(source: PartitionedSource, model: Model) -> xr.Dataset:
    shape = (len(source.ids), int(source.lengths.max(initial=0)))
    lazy = shape[0] * shape[1] > EAGER_CELLS
    rows = source.read(0, 0 if lazy else shape[0])
    if taken := [name for name in ("time", *ROW, *rows.per_trajectory) if name in rows.columns]:
        raise ModelError(
            f"{taken[0]!r} has a meaning of its own in a Dataset of tracks. Give the observation or input "
            f'another name, and point it at the data with [data] columns = {{ NAME = "{taken[0]}" }}.'
        )
    variables: dict[str, Any] = {}
    token = uuid.uuid4().hex
    for name in (None, *rows.columns):
        values = _lazily(source, name, shape, token) if lazy else _pad(rows, name, shape[1]).copy()
        units = model.spec.units.get(name or "")
        variables[name or "time"] = (ROW, values, {"units": units} if units else {})
    for name, values in rows.per_trajectory.items():
        if lazy:
            values = np.concatenate([rows.per_trajectory[name] for rows in map(_any_rows, source.partitions)])
        variables[name] = ("trajectory", values)
    if lazy:
        _SOURCES[token, _map_unit(model)] = source
    coords = {"trajectory": source.ids, "time": variables.pop("time")}
    origins = [f"{origin.sha256}  {origin.name}" for origin in map(origin_of, source.files)]
    texts = {"gmmf_notes": source.notes, "gmmf_sources": origins}
    attrs = {"gmmf_tracks": 1} | {key: "\n".join(lines) for key, lines in texts.items() if lines}
    return xr.Dataset({"length": ("trajectory", source.lengths)} | variables, coords, attrs)


def source_behind(dataset: xr.Dataset, model: Model, extra: Sequence[str]) -> PartitionedSource | None:
    """The source of a lazy Dataset of ours that is as it was made. Reading that skips the padding."""

    def key(name: str) -> str:
        variable = dataset.variables.get(name)
        return variable.data.name if variable is not None and variable.chunks and variable.dims == ROW else ""

    token = key("time").rpartition("-")[2]
    source = _SOURCES.get((token, _map_unit(model)))
    names = ("time", *model.columns, *extra, *(POSITION if model.spec.data.geographic else ()))
    if source is None or any(key(name) != f"gmmf-{name}-{token}" for name in names):
        return None
    return source if np.array_equal(dataset["trajectory"].values, source.ids) else None


def _any_rows(page: Partition) -> Rows:
    return page.stretch(0, 0) if page.stretch else page.load()


def _map_unit(model: Model) -> str | None:
    return model.spec.data.geographic.unit if model.spec.data.geographic else None


def _pad(rows: Rows, name: str | None, steps: int) -> NDArray[Any]:
    """A column, or the time."""
    return pad(rows.time if name is None else rows.columns[name], rows.lengths, steps)


class _Padded:
    """What dask needs of an array, to cut chunks from it."""

    ndim = 2

    def __init__(self, source: PartitionedSource, name: str | None, shape: tuple[int, int]) -> None:
        self.source, self.column, self.shape = source, name, shape
        self.dtype = source.time_dtype if name is None else np.dtype(np.float64)

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        start, stop, _ = key[0].indices(self.shape[0])
        return _pad(self.source.read(start, stop), self.column, self.shape[1])[:, key[1]].astype(self.dtype)


def _lazily(source: PartitionedSource, name: str | None, shape: tuple[int, int], token: str) -> Any:
    import dask.array

    array = _Padded(source, name, shape)
    chunks = (max(EAGER_CELLS // 4 // shape[1], min(shape[0], 4)), shape[1])
    key, meta = f"gmmf-{name or 'time'}-{token}", np.empty((0, 0), array.dtype)
    return dask.array.from_array(array, chunks, name=key, meta=meta, getitem=_chunk, asarray=False)


def _chunk(array: _Padded, key: tuple[slice, slice], *_: Any, **__: Any) -> NDArray[Any]:
    # dask folds later indexing into its own getter, and `_Padded` takes only whole chunks.
    return array[key]
