"""How the rows of each trajectory lie in a store's arrays: on a grid, end to end, or interleaved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.tracks import offsets_of

_SLAB_ROWS = 1 << 20
"""The most rows that are read at once when gathering interleaved ones."""


@dataclass(frozen=True)
class TrackLayout:
    """Maps a store's arrays to one flat sequence of cells, in which the trajectories lie end to end.

    A cell is a row or, on a grid, the padding after a trajectory's last row.
    """

    name: str
    """A description of the layout, for `gmmf check`."""
    track_dim: str | None
    """The dimension of trajectories. A single trajectory and a flat table have none."""
    row_dim: str
    offsets: Integers
    """Trajectory i has the cells `offsets[i]:offsets[i + 1]`."""
    order: Integers | None = None
    """For interleaved trajectories, each cell's index along `row_dim`."""
    is_grid: bool = False
    """Whether every trajectory has a cell at each index of `row_dim`."""

    def covers(self, store: ArrayStore, name: str) -> bool:
        """Return whether a variable gives one value for each cell, directly or by broadcasting."""
        dims = store.arrays[name].dims
        both = self.track_dim in dims and self.row_dim in dims
        layout_dims = (self.track_dim, self.row_dim)
        return (self.is_grid or not both) and all(dim in layout_dims or store.sizes[dim] == 1 for dim in dims)

    def check_covers(self, store: ArrayStore, name: str) -> None:
        """Raise a `DataError` unless a variable gives one value for each cell."""
        if not self.covers(store, name):
            raise DataError(
                f"{store.origin}: {name!r} has the dimensions {store.arrays[name].dims}, but rows lie along "
                f"{self.row_dim!r}. Give variables that share their dimensions, with one value a row."
            )

    def cells(self, store: ArrayStore, names: list[str], start: int, stop: int) -> dict[str, NDArray[Any]]:
        """Read each variable's stored values for trajectories `start:stop`, flat, with one for each cell."""
        window = {self.track_dim: slice(start, stop)} if self.track_dim else {}
        if self.is_grid:
            shape = (stop - start, store.sizes[self.row_dim])
            arrays = store.read(names, window)
            return {name: self._flatten_grid(arrays[name], store.arrays[name].dims, shape) for name in names}
        low, high = self.offsets[start], self.offsets[stop]
        by_row = [name for name in names if self.row_dim in store.arrays[name].dims]
        if self.order is None:
            arrays = store.read(by_row, {self.row_dim: slice(low, high)})
        else:
            arrays = self._gather(store, by_row, self.order[low:high])
        lengths = np.diff(self.offsets[start : stop + 1])
        if shared := [name for name in names if name not in arrays]:
            for name, values in store.read(shared, window).items():
                arrays[name] = np.repeat(np.broadcast_to(values.ravel(), lengths.shape), lengths)
        return {name: values.ravel() for name, values in arrays.items()}

    def _flatten_grid(self, values: NDArray[Any], dims: Sequence[str], shape: Sequence[int]) -> NDArray[Any]:
        """Transpose and broadcast an array on `dims` to `shape`, (tracks, rows), and flatten it."""
        grid_dims = (self.track_dim, self.row_dim)
        axes = [dims.index(dim) for dim in grid_dims if dim in dims]
        values = values.transpose(*axes, *(axis for axis in range(values.ndim) if axis not in axes))
        sizes = [size if dim in dims else 1 for dim, size in zip(grid_dims, shape, strict=True)]
        values = values.reshape(sizes)
        return (values if values.shape == shape else np.broadcast_to(values, shape).copy()).ravel()

    def _gather(self, store: ArrayStore, names: list[str], indices: Integers) -> dict[str, NDArray[Any]]:
        """Read the rows at these `indices`, in that order, holding only one slab of the file at a time."""
        order = np.argsort(indices)
        ascending = indices[order]
        slabs = []
        for group in np.split(ascending, np.flatnonzero(np.diff(ascending // _SLAB_ROWS)) + 1):
            low, high = (group[0], group[-1] + 1) if len(group) else (0, 0)
            arrays = store.read(names, {self.row_dim: slice(low, high)})
            slabs.append({name: values.ravel()[group - low] for name, values in arrays.items()})
        inverse = np.argsort(order)
        return {name: np.concatenate([slab[name] for slab in slabs])[inverse] for name in names}

    def position(self, cell: int) -> tuple[int, int]:
        """Return a cell's trajectory, and its index along the row dimension."""
        track = min(int(np.searchsorted(self.offsets, cell, "right")), len(self.offsets) - 1) - 1
        if self.is_grid:
            return track, int(cell - self.offsets[track])
        return track, int(cell if self.order is None else self.order[cell])


def interleaved_layout(
    name: str, track_dim: str | None, row_dim: str, index: Integers, count: int
) -> TrackLayout:
    """Return the layout of `count` trajectories whose rows are mixed along the dimension `row_dim`.

    `index` gives each row's trajectory, or -1 for none. `track_dim` is the trajectories' dimension, if the
    store has one.
    """
    order = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
    offsets = offsets_of(np.bincount(index[index >= 0], minlength=count))
    return TrackLayout(name, track_dim, row_dim, offsets, order)
