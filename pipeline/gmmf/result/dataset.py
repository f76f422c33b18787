"""A result as an xarray Dataset, the same as the one that xarray reads from its file."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from gmmf.result.definition import Definition, Field
from gmmf.tracks import Block
from gmmf.tracks.padding import pad

_ENCODING = ("coordinates", "calendar")
"""Attributes that xarray moves to a variable's encoding as it reads, as it does the units of dates."""


def read_dtype(field: Field) -> np.dtype[Any]:
    """The type in which xarray reads a variable."""
    if field.dtype in ("str", "char"):
        return np.dtype(object)
    if "calendar" in field.attrs:
        return np.dtype("M8[ns]")
    return np.dtype(field.dtype) if field.fill is None else np.result_type(field.dtype, np.float32)


def on_steps(block: Block, fields: Mapping[str, Field], steps: int) -> dict[str, NDArray[Any]]:
    """Each variable on (trajectory, step): a view of the block where all lengths are `steps`."""
    found = {
        name: np.asarray(values, read_dtype(fields[name])) for name, values in block.per_trajectory.items()
    }
    for name in block.per_row.keys() & fields.keys():
        values = block.per_row[name]
        if values.dtype.kind in "iub":
            values = values.astype(read_dtype(fields[name]))
            values[values < 0] = np.nan
        elif values.dtype.kind == "f":
            values = fields[name].stored(values)
        found[name] = pad(values, block.lengths, steps)
    return found


def dataset(definition: Definition, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label numpy or dask arrays."""
    arrays = {**definition.known, **arrays}
    variables = {}
    coordinates = set(definition.sizes)
    for name, field in definition.fields.items():
        attrs = dict(field.attrs)
        moved = (*_ENCODING, "units") if "calendar" in attrs else _ENCODING
        encoding = {key: attrs.pop(key) for key in moved if key in attrs}
        coordinates.update(encoding.pop("coordinates", "").split())
        if field.on_rows:
            encoding |= {"dtype": np.dtype(field.dtype), "_FillValue": field.fill}
        # The fast path keeps xarray from searching dates and text for other types.
        variables[name] = xr.Variable(field.dims, arrays[name], attrs, encoding, fastpath=True)
    coords = {name: variables.pop(name) for name in definition.fields if name in coordinates}
    indexes = {dim: _index(dim, arrays[dim]) for dim in coords if dim in definition.sizes}
    for dim, index in indexes.items():
        coords |= index.create_variables({dim: coords[dim]})
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), dict(definition.attrs))


def _index(dim: str, labels: NDArray[Any]) -> PandasIndex:
    """Making the model's own again for every result would be a fifth of the time of a short call."""
    return _new_index(dim, labels) if dim == "trajectory" else _known_index(dim, tuple(labels))


@lru_cache(maxsize=256)
def _known_index(dim: str, labels: tuple[str, ...]) -> PandasIndex:
    return _new_index(dim, np.array(labels, object))


def _new_index(dim: str, labels: NDArray[Any]) -> PandasIndex:
    return PandasIndex.from_variables({dim: xr.Variable(dim, labels, fastpath=True)}, options={})
