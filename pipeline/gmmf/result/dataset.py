"""A result as an xarray Dataset, the same as the one that xarray reads from its file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.result.definition import Field, Layout
from gmmf.tracks import Block

_ENCODING = ("coordinates", "calendar")
"""Attributes that xarray moves to a variable's encoding as it reads, as it does the units of dates."""


def read_dtype(field: Field) -> np.dtype[Any]:
    """The type in which xarray reads a variable."""
    if field.dtype in ("str", "char"):
        return np.dtype(object)
    if "calendar" in field.attrs:
        return np.dtype("M8[ns]")
    return np.dtype(field.dtype) if field.fill is None else np.result_type(field.dtype, np.float32)


def padded(block: Block, fields: Mapping[str, Field], steps: int) -> dict[str, NDArray[Any]]:
    """Each variable on (trajectory, step): a view of the block where all lengths are `steps`."""
    found = {
        name: np.asarray(values, read_dtype(fields[name])) for name, values in block.per_trajectory.items()
    }
    count = len(block.ids)
    inside = None if block.offsets[-1] == count * steps else np.arange(steps) < block.lengths[:, None]
    for name, values in block.per_row.items():
        dtype = read_dtype(fields[name])
        if values.dtype.kind in "iub":
            values = values.astype(dtype)
            values[values < 0] = np.nan
        shape = (count, steps, *values.shape[1:])
        if inside is None:
            found[name] = values.reshape(shape)
        else:
            found[name] = np.full(shape, "NaT" if dtype.kind == "M" else np.nan, dtype)
            found[name][inside] = values
    return found


def dataset(layout: Layout, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label numpy or dask arrays."""
    arrays = {**layout.known, **arrays}
    variables = {}
    coordinates = set(layout.sizes)
    for name, field in layout.fields.items():
        attrs = dict(field.attrs)
        moved = (*_ENCODING, "units") if "calendar" in attrs else _ENCODING
        encoding = {key: attrs.pop(key) for key in moved if key in attrs}
        coordinates.update(encoding.pop("coordinates", "").split())
        if field.on_rows:
            encoding |= {"dtype": np.dtype(field.dtype), "_FillValue": field.fill}
        # The fast path keeps xarray from searching dates and text for other types.
        variables[name] = xr.Variable(field.dims, arrays[name], attrs, encoding, fastpath=True)
    coords = {name: variables.pop(name) for name in layout.fields if name in coordinates}
    return xr.Dataset(variables, coords, dict(layout.attrs))
