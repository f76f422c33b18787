"""Putting together a Dataset whose parts are known to agree.

xarray's constructor aligns and merges its arguments, which takes longer than filtering a short track. This
is the one place that calls its private constructor, and only once that has been seen to give the same.
"""

from collections.abc import Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex


class Contents(NamedTuple):
    """The Dataset takes these for its own, without copying them."""

    variables: dict[Hashable, xr.Variable]
    coords: dict[Hashable, xr.Variable]
    indexes: dict[Hashable, Any]
    sizes: dict[Hashable, int]
    """In the order in which `variables`, then `coords`, first have the dimensions."""
    attrs: dict[str, Any]


def assembled(contents: Contents) -> xr.Dataset:
    return _directly(contents) if _direct_way_works() else _by_merging(contents)


def _by_merging(contents: Contents) -> xr.Dataset:
    return xr.Dataset(contents.variables, xr.Coordinates(contents.coords, contents.indexes), contents.attrs)


def _directly(contents: Contents) -> xr.Dataset:
    return xr.Dataset._construct_direct(
        variables=contents.variables | contents.coords,
        coord_names=set(contents.coords),
        dims=contents.sizes,
        attrs=contents.attrs,
        indexes=contents.indexes,
    )


@cache
def _direct_way_works() -> bool:
    index = PandasIndex.from_variables({"x": xr.Variable("x", np.arange(2))}, options={})
    values = xr.Variable(("x", "y"), np.zeros((2, 3)))
    coords = {**index.create_variables(), "time": values}
    sample = Contents({"value": values}, coords, {"x": index}, {"x": 2, "y": 3}, {"title": "sample"})
    try:
        return _directly(sample).sel(x=[1]).identical(_by_merging(sample).sel(x=[1]))
    except Exception:  # Whatever a later xarray may object to.
        return False
