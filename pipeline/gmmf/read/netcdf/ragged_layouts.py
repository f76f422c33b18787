"""Finding the count or index variable that ties the rows of a ragged array to their trajectories."""

import numpy as np

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.names import ID_NAMES, fold
from gmmf.read.netcdf import packing
from gmmf.read.netcdf.layouts import TrackLayout, interleaved_layout
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.notes import Notes
from gmmf.tracks import offsets_of

_COUNTS = ("rowsize", "rowsizes", "count", "counts", "length", "lengths", "nobs", "numobs", "size")


class RaggedLayoutFinder:
    """CF's attributes are believed first. Without them, the numbers must fit the dimensions."""

    def __init__(self, store: ArrayStore, row: str, free: list[str], labels: list[str], notes: Notes) -> None:
        """`row` is the dimension of rows, `free` the unread variables, `labels` those that may be ids."""
        self.store, self.row, self.labels, self.notes = store, row, labels, notes
        arrays = {name: store.arrays[name] for name in free}
        self.vectors = {n: a for n, a in arrays.items() if len(a.dims) == 1 and a.dtype.kind in "iuf"}
        self.labelled = [dim for name in labels for dim in store.arrays[name].dims if dim != row]

    def contiguous(self) -> TrackLayout | None:
        row, size = self.row, self.store.sizes[self.row]
        for name, array in sorted(
            self.vectors.items(), key=lambda x: x[1].text_attr("sample_dimension") != row
        ):
            track, claimed = array.dims[0], array.text_attr("sample_dimension")
            beside_ids = array.dtype.kind != "f" and track in self.labelled and name not in self.labels
            if track == row or not (claimed or fold(name) in _COUNTS or beside_ids):
                continue
            if (counts := self._whole_numbers(name)) is None:
                continue
            offsets = offsets_of(np.maximum(counts, 0))
            if claimed == row and offsets[-1] > size:
                raise DataError(
                    f"{self.store.origin}: the counts in {name!r} add up to {offsets[-1]}, but {row!r} has "
                    f"only {size} rows. Correct the counts."
                )
            if claimed == row or offsets[-1] == size:
                self.notes.count(f"Rows past the counts in {name!r}, left out", size - offsets[-1])
                return TrackLayout(f"contiguous ragged, counted by {name!r}", track, row, offsets)
        return None

    def indexed(self) -> TrackLayout | None:
        row, sizes = self.row, self.store.sizes
        likely = [*self.labelled, *(dim for dim in sizes if fold(dim) in ID_NAMES)]
        for name, array in sorted(
            self.vectors.items(), key=lambda x: not x[1].text_attr("instance_dimension")
        ):
            claimed = array.text_attr("instance_dimension")
            track = next((dim for dim in (claimed, *likely) if dim in sizes and dim != row), None)
            named = fold(name).endswith(("index", "idx")) and name != row
            if array.dims != (row,) or not track or not (claimed or named):
                continue
            count, index = sizes[track], self._whole_numbers(name)
            if index is not None and index.max(initial=0) == count and not (index == 0).any():
                self.notes.add(f"{name!r} counts trajectories from 1, where CF counts from 0.")
                index -= 1
            if index is not None and index.max(initial=-1) < count:
                self.notes.count(f"Rows that {name!r} gives to no trajectory, left out", (index < 0).sum())
                return interleaved_layout(f"indexed ragged, by {name!r}", track, row, index, count)
            if claimed:
                raise DataError(
                    f"{self.store.origin}: {name!r} holds values that are not indices of the {count} "
                    f"trajectories along {track!r}. Correct it, or name it as [data] trajectory."
                )
        return None

    def _whole_numbers(self, name: str) -> Integers | None:
        """A variable of counts or indices, with -1 where it is missing."""
        raw = self.store.read_all(name)
        values = np.where(
            packing.is_fill_value(raw, self.vectors[name]) | ~(raw >= 0), -1, raw.astype(np.float64)
        )
        return values.astype(np.int64) if ((values == np.floor(values)) & (values < 2**53)).all() else None
