"""Finding the count or index variable that ties the rows of a CF ragged array to their trajectories."""

import numpy as np

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.plurals import format_count, format_trajectories
from gmmf.read.names import ID_NAMES, fold_name
from gmmf.read.netcdf import packing
from gmmf.read.netcdf.layouts import TrackLayout, interleaved_layout
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.notes import Notes
from gmmf.tracks import offsets_of

_COUNT_NAMES = ("rowsize", "rowsizes", "count", "counts", "length", "lengths", "nobs", "numobs", "size")


class RaggedLayoutFinder:
    """Looks for a ragged layout by CF's attributes or, since many files omit those, by names and values."""

    def __init__(
        self, store: ArrayStore, row: str, free: list[str], id_names: list[str], notes: Notes
    ) -> None:
        """Search the unused variables `free` for the rows along `row`. `id_names` may hold the ids."""
        self.store, self.row, self.id_names, self.notes = store, row, id_names, notes
        arrays = [store.arrays[name] for name in free]
        self.vectors = [array for array in arrays if len(array.dims) == 1 and array.dtype.kind in "iuf"]
        self.id_dims = [dim for name in id_names for dim in store.arrays[name].dims if dim != row]

    def contiguous(self) -> TrackLayout | None:
        """Return the layout in which a variable counts the consecutive rows of each trajectory, or None.

        That variable has `sample_dimension`. Failing that, it has a name like `rowSize` or holds integers
        beside the ids, and it must add up to exactly the number of rows.
        """
        row, size = self.row, self.store.sizes[self.row]
        for array in sorted(self.vectors, key=lambda array: array.text_attr("sample_dimension") != row):
            name, track, declared = array.name, array.dims[0], array.text_attr("sample_dimension")
            beside_ids = array.dtype.kind != "f" and track in self.id_dims and name not in self.id_names
            if track == row or not (declared or fold_name(name) in _COUNT_NAMES or beside_ids):
                continue
            counts = self._read_integers(name)
            if counts is None:
                continue
            offsets = offsets_of(np.maximum(counts, 0))
            if declared == row and offsets[-1] > size:
                raise DataError(
                    f"{self.store.origin}: the counts in {name!r} add up to {offsets[-1]}, but {row!r} has "
                    f"only {format_count(size, 'row')}. Correct the counts."
                )
            if declared == row or offsets[-1] == size:
                self.notes.count(f"Rows past the counts in {name!r}, left out", size - offsets[-1])
                return TrackLayout(f"contiguous ragged, counted by {name!r}", track, row, offsets)
        return None

    def indexed(self) -> TrackLayout | None:
        """Return the layout in which a variable gives the trajectory index of each row, or None.

        That variable has `instance_dimension`, or a name like `trajectory_index`. Indices that reach the
        number of trajectories and are never 0 count from 1, as MATLAB and Fortran programs write them.
        """
        row, sizes = self.row, self.store.sizes
        likely = [*self.id_dims, *(dim for dim in sizes if fold_name(dim) in ID_NAMES)]
        for array in sorted(self.vectors, key=lambda array: not array.text_attr("instance_dimension")):
            name, declared = array.name, array.text_attr("instance_dimension")
            track = next((dim for dim in (declared, *likely) if dim in sizes and dim != row), None)
            named = fold_name(name).endswith(("index", "idx")) and name != row
            if array.dims != (row,) or not track or not (declared or named):
                continue
            count, index = sizes[track], self._read_integers(name)
            if index is not None and index.max(initial=0) == count and not (index == 0).any():
                self.notes.add(f"{name!r} counts trajectories from 1, where CF counts from 0.")
                index -= 1
            if index is not None and index.max(initial=-1) < count:
                self.notes.count(f"Rows that {name!r} gives to no trajectory, left out", (index < 0).sum())
                return interleaved_layout(f"indexed ragged, by {name!r}", track, row, index, count)
            if declared:
                raise DataError(
                    f"{self.store.origin}: {name!r} holds values that are not indices of the "
                    f"{format_trajectories(count)} along {track!r}. "
                    "Correct it, or name it as [data] trajectory."
                )
        return None

    def _read_integers(self, name: str) -> Integers | None:
        """Read counts or indices, with -1 where missing or negative. Return None if any is not an integer."""
        raw = self.store.read_all(name)
        missing = packing.is_fill_value(raw, self.store.arrays[name]) | ~(raw >= 0)
        values = np.where(missing, -1, raw.astype(np.float64))
        return values.astype(np.int64) if ((values == np.floor(values)) & (values < 2**53)).all() else None
