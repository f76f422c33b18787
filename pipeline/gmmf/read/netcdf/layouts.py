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

_SLAB = 1 << 20
"""Rows read at once when picking out interleaved ones."""


@dataclass(frozen=True)
class TrackLayout:
    name: str
    track_dim: str | None
    row_dim: str
    offsets: Integers
    """Where the cells of each trajectory start, padding included, once they lie end to end."""
    order: Integers | None = None
    """For interleaved trajectories, the place in the file of each of those cells."""
    is_grid: bool = False

    def covers(self, store: ArrayStore, name: str) -> bool:
        """Whether a variable has one value for each row, or one that rows share."""
        dims = store.arrays[name].dims
        both = self.track_dim in dims and self.row_dim in dims
        ours = (self.track_dim, self.row_dim)
        return (self.is_grid or not both) and all(dim in ours or store.sizes[dim] == 1 for dim in dims)

    def check_covers(self, store: ArrayStore, name: str) -> None:
        if not self.covers(store, name):
            raise DataError(
                f"{store.origin}: {name!r} has the dimensions {store.arrays[name].dims}, but rows lie along "
                f"{self.row_dim!r}. Give variables that share their dimensions, with one value a row."
            )

    def cells(
        self, store: ArrayStore, names: Sequence[str], start: int, stop: int
    ) -> dict[str, NDArray[Any]]:
        """The stored values of trajectories `start:stop`, end to end."""
        window = {self.track_dim: slice(start, stop)} if self.track_dim else {}
        if self.is_grid:
            shape = (stop - start, store.sizes[self.row_dim])
            found = store.read(names, window)
            return {name: self._flat(found[name], store.arrays[name].dims, shape) for name in names}
        low, high = self.offsets[start], self.offsets[stop]
        by_row = [name for name in names if self.row_dim in store.arrays[name].dims]
        if self.order is None:
            found = store.read(by_row, {self.row_dim: slice(low, high)})
        else:
            found = self._picked(store, by_row, self.order[low:high])
        lengths = np.diff(self.offsets[start : stop + 1])
        if shared := [name for name in names if name not in found]:
            for name, values in store.read(shared, window).items():
                found[name] = np.repeat(np.broadcast_to(values.ravel(), lengths.shape), lengths)
        return {name: values.ravel() for name, values in found.items()}

    def _flat(self, values: NDArray[Any], dims: tuple[str, ...], shape: tuple[int, int]) -> NDArray[Any]:
        ours = (self.track_dim, self.row_dim)
        axes = [dims.index(dim) for dim in ours if dim in dims]
        values = values.transpose(*axes, *(axis for axis in range(values.ndim) if axis not in axes))
        values = values.reshape([size if dim in dims else 1 for dim, size in zip(ours, shape, strict=True)])
        return (values if values.shape == shape else np.broadcast_to(values, shape).copy()).ravel()

    def _picked(self, store: ArrayStore, names: list[str], places: Integers) -> dict[str, NDArray[Any]]:
        rank = np.argsort(places)
        rising = places[rank]
        slabs = []
        for some in np.split(rising, np.flatnonzero(np.diff(rising // _SLAB)) + 1):
            low, high = (some[0], some[-1] + 1) if len(some) else (0, 0)
            found = store.read(names, {self.row_dim: slice(low, high)})
            slabs.append({name: values.ravel()[some - low] for name, values in found.items()})
        back = np.argsort(rank)
        return {name: np.concatenate([slab[name] for slab in slabs])[back] for name in names}

    def position(self, cell: int) -> tuple[int, int]:
        """The trajectory of a cell, and its index along the row dimension."""
        track = min(int(np.searchsorted(self.offsets, cell, "right")), len(self.offsets) - 1) - 1
        if self.is_grid:
            return track, int(cell - self.offsets[track])
        return track, int(cell if self.order is None else self.order[cell])


def interleaved_layout(
    name: str, track_dim: str | None, row_dim: str, index: Integers, count: int
) -> TrackLayout:
    """The layout in which `index` gives each row's trajectory, or -1 for none."""
    order = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
    return TrackLayout(
        name, track_dim, row_dim, offsets_of(np.bincount(index[index >= 0], minlength=count)), order
    )
