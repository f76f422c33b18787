"""A result as an xarray Dataset, the same as the one that xarray reads from its file."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from gmmf.result.definition import Definition, Field
from gmmf.tracks import BlockResult
from gmmf.tracks.padding import pad


def read_dtype(field: Field) -> np.dtype[Any]:
    """Return the type that xarray gives a stored variable: integers with a fill value become floats."""
    if field.dtype in ("str", "char"):
        return np.dtype(object)
    if "calendar" in field.attrs:
        return np.dtype("M8[ns]")
    return np.dtype(field.dtype) if field.fill is None else np.promote_types(field.dtype, np.float32)


def padded_arrays(block: BlockResult, fields: Mapping[str, Field], steps: int) -> dict[str, NDArray[Any]]:
    """Pad each of a block's variables to (trajectory, `steps`, ...), in the type that xarray would read.

    Where every trajectory has `steps` rows, the arrays are views of the block.
    """
    arrays = {
        name: np.asarray(values, read_dtype(fields[name])) for name, values in block.per_trajectory.items()
    }
    lengths = block.lengths
    for name in block.per_row.keys() & fields.keys():
        values, field = block.per_row[name], fields[name]
        if values.dtype.kind in "iub":
            integers, values = values, values.astype(read_dtype(field))
            if integers.min(initial=0) < 0:
                values[integers < 0] = np.nan
        elif values.dtype.kind == "f" and values.dtype != field.dtype:
            values = field.stored(values)
        arrays[name] = pad(values, lengths, steps)
    return arrays


def to_dataset(definition: Definition, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label the numpy or dask `arrays` of a result, by the dimensions and attributes in `definition`."""
    arrays = {**definition.known, **arrays}
    variables = {name: _variable(field, arrays[name]) for name, field in definition.fields.items()}
    named = " ".join(field.attrs.get("coordinates", "") for field in definition.fields.values())
    coordinates = {*definition.sizes, *named.split()}
    coords = {name: variables.pop(name) for name in definition.fields if name in coordinates}
    indexes: dict[Hashable, PandasIndex] = {}
    for dim in (dim for dim in coords if dim in definition.sizes):
        labels = arrays[dim]
        make = _index if len(labels) > _MAX_CACHED_LABELS else _cached_index
        indexes[dim], coordinate = make(dim, tuple(labels.tolist()), labels.dtype)
        attrs, coords[dim] = coords[dim].attrs, coordinate.copy(deep=False)
        coords[dim].attrs = attrs
    return xr.Dataset(variables, xr.Coordinates(coords, indexes), dict(definition.attrs))


def _index(dim: str, labels: tuple[Any, ...], dtype: np.dtype[Any]) -> tuple[PandasIndex, xr.Variable]:
    """Return the index of a dimension with these labels, and its coordinate."""
    index = PandasIndex(pd.Index(labels, object if dtype.kind in "OUT" else dtype, name=dim), dim, dtype)
    return index, index.create_variables()[dim]


# Making the indexes would be a third of a short call. They never change, so results may share them.
_cached_index = lru_cache(maxsize=256)(_index)
_MAX_CACHED_LABELS = 64


def _variable(field: Field, values: Any) -> xr.Variable:
    """Wrap `values` with the attributes and the encoding that xarray gives `field` when it reads a file."""
    attrs = {key: value for key, value in field.attrs.items() if key != "coordinates"}
    encoding = {key: attrs.pop(key) for key in ("calendar", "units") if "calendar" in field.attrs}
    if field.on_rows:
        encoding |= {"dtype": np.dtype(field.dtype), "_FillValue": field.fill}
    # The fast path keeps xarray from searching dates and text for other types.
    return xr.Variable(field.dims, values, attrs, encoding, fastpath=True)
