"""Putting together a Dataset whose parts are known to agree.

xarray's constructors check, align and merge their arguments, which takes longer than filtering a short track.
This is the one place that goes round them, and only once that has been seen to give the same.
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


class Heading(NamedTuple):
    """A variable, but for its values. Each that is made has its own copy of the dicts."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    encoding: dict[str, Any]

    def over(self, values: Any) -> xr.Variable:
        if _direct_way_works():
            return self._directly(xr.Variable, values)
        # The fast path keeps xarray from searching dates and text for other types.
        return xr.Variable(self.dims, values, self.attrs, self.encoding, fastpath=True)

    def of(self, coordinate: xr.Variable) -> xr.Variable:
        """Over the labels of an index."""
        if _direct_way_works():
            return self._directly(xr.IndexVariable, coordinate._data)
        coordinate = coordinate.copy(deep=False)
        coordinate.attrs, coordinate.encoding = self.attrs, self.encoding
        return coordinate

    def _directly(self, kind: type[xr.Variable], data: Any) -> xr.Variable:
        variable = object.__new__(kind)
        variable._dims, variable._data = self.dims, data
        variable._attrs, variable._encoding = self.attrs.copy(), self.encoding.copy()
        return variable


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
    grid, line = (Heading(dims, {"units": "m"}, {"dtype": "f4"}) for dims in (("x", "y"), ("x",)))
    labels, zeros = index.create_variables()["x"], np.zeros((2, 3))
    labels.attrs, labels.encoding = line.attrs, line.encoding

    def sample(x: xr.Variable, values: xr.Variable) -> Contents:
        return Contents({"v": values}, {"x": x, "time": values}, {"x": index}, {"x": 2, "y": 3}, {"a": 1})

    try:
        ours = sample(line._directly(xr.IndexVariable, labels._data), grid._directly(xr.Variable, zeros))
        usual = sample(labels, xr.Variable(grid.dims, zeros, grid.attrs, grid.encoding))
        direct, public = (each.copy().sel(x=[1]) for each in (_directly(ours), _by_merging(usual)))
        return direct.identical(public) and direct["v"].encoding == grid.encoding
    except Exception:  # Whatever a later xarray may object to.
        return False
