"""A result as an xarray Dataset, the same as the one that xarray reads from its file."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from gmmf.result.assembly import Contents, Heading, assembled
from gmmf.result.definition import Definition, Field
from gmmf.tracks import BlockResult
from gmmf.tracks.padding import pad

_ENCODING = ("coordinates", "calendar")
"""Attributes that xarray moves to a variable's encoding as it reads, as it does the units of dates."""


def read_dtype(field: Field) -> np.dtype[Any]:
    """The type in which xarray reads a variable."""
    if field.dtype in ("str", "char"):
        return np.dtype(object)
    if "calendar" in field.attrs:
        return np.dtype("M8[ns]")
    return np.dtype(field.dtype) if field.fill is None else np.promote_types(field.dtype, np.float32)


def on_steps(block: BlockResult, fields: Mapping[str, Field], steps: int) -> dict[str, NDArray[Any]]:
    """Each variable on (trajectory, step): a view of the block where all lengths are `steps`."""
    found = {
        name: np.asarray(values, read_dtype(fields[name])) for name, values in block.per_trajectory.items()
    }
    lengths = block.lengths
    for name in block.per_row.keys() & fields.keys():
        values, field = block.per_row[name], fields[name]
        if values.dtype.kind in "iub":
            whole, values = values, values.astype(read_dtype(field))
            if whole.min(initial=0) < 0:
                values[whole < 0] = np.nan
        elif values.dtype.kind == "f" and values.dtype != field.dtype:
            values = field.stored(values)
        found[name] = pad(values, lengths, steps)
    return found


def dataset(definition: Definition, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label numpy or dask arrays."""
    return Template(definition).filled(definition, arrays)


class _Index(NamedTuple):
    """The labels of a dimension. xarray never changes an index, so results may share one."""

    lookup: PandasIndex
    coordinate: xr.Variable


class Template:
    """What is common to the Datasets of definitions that differ only in trajectories, steps and attrs."""

    def __init__(self, definition: Definition) -> None:
        headings = {name: _heading(field) for name, field in definition.fields.items()}
        named = " ".join(field.attrs.get("coordinates", "") for field in definition.fields.values())
        coordinates = {*definition.sizes, *named.split()}
        self._coords = {name: headings.pop(name) for name in definition.fields if name in coordinates}
        self._variables = headings
        self._indexes = {
            dim: _index(dim, definition.known[dim])
            for dim in self._coords
            if dim in definition.sizes and dim != "trajectory"
        }
        self._axes: dict[Hashable, tuple[str, int]] = {}
        """The first variable that has each dimension, and where."""
        for name, heading in (self._variables | self._coords).items():
            for axis, dim in enumerate(heading.dims):
                self._axes.setdefault(dim, (name, axis))

    def filled(self, definition: Definition, arrays: Mapping[str, Any]) -> xr.Dataset:
        arrays = {**definition.known, **arrays}
        ids = arrays["trajectory"]
        own = _lone_index(ids.item(), ids.dtype) if len(ids) == 1 else _index("trajectory", ids)
        indexes = {"trajectory": own} | self._indexes
        contents = Contents(
            {name: heading.over(arrays[name]) for name, heading in self._variables.items()},
            {
                name: heading.of(indexes[name].coordinate) if name in indexes else heading.over(arrays[name])
                for name, heading in self._coords.items()
            },
            {dim: index.lookup for dim, index in indexes.items()},
            {dim: arrays[name].shape[axis] for dim, (name, axis) in self._axes.items()},
            dict(definition.attrs),
        )
        return assembled(contents)


def _heading(field: Field) -> Heading:
    attrs = dict(field.attrs)
    moved = (*_ENCODING, "units") if "calendar" in attrs else _ENCODING
    encoding = {key: attrs.pop(key) for key in moved if key in attrs}
    encoding.pop("coordinates", None)
    if field.on_rows:
        encoding |= {"dtype": np.dtype(field.dtype), "_FillValue": field.fill}
    return Heading(field.dims, attrs, encoding)


def _index(dim: str, labels: NDArray[Any]) -> _Index:
    keys = pd.Index(labels, object if labels.dtype == object else None, name=dim)
    lookup = PandasIndex(keys, dim, labels.dtype)
    return _Index(lookup, lookup.create_variables()[dim])


@lru_cache(maxsize=256, typed=True)
def _lone_index(name: Any, dtype: np.dtype[Any]) -> _Index:
    """Lone trajectories mostly have the same id, and making its index is a tenth of a short call."""
    return _index("trajectory", np.array([name], dtype))
