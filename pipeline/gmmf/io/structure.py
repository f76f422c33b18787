"""Finding the ids, the times and the layout of a store: by [data], CF attributes, names and shapes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.io import packing, times
from gmmf.io.cells import words
from gmmf.io.layouts import Layout
from gmmf.io.names import ID_NAMES, POSITION, TIME_NAMES, Header, Request, fold
from gmmf.io.notes import Notes
from gmmf.io.stores import Store
from gmmf.model.schema import Data
from gmmf.tracks import offsets_of

_ROLES = ("trajectory_id", "timeseries_id", "profile_id")
_ROW_DIMS = ("step", "obs", "observation", "row", "sample", "index", *TIME_NAMES)
_COUNTS = ("rowsize", "rowsizes", "count", "counts", "length", "lengths", "nobs", "numobs", "size")
_DEGREES = {
    "longitude": ("degreeseast", "degreeeast", "degreese"),
    "latitude": ("degreesnorth", "degreenorth"),
}


@dataclass(frozen=True)
class Structure:
    request: Request
    layout: Layout
    columns: dict[str, str]
    time: str | None
    ids: NDArray[Any] | None
    """None where the data names no trajectories."""
    is_ours: bool


def own_request(store: Store, request: Request) -> Request | None:
    """How to read tracks that gmmf made, which need nothing of [data]. None for any other data."""
    arrays, model = store.arrays, request.model
    if not {"time", "length", *model.columns} <= set(arrays) or "step" not in arrays["time"].dims:
        return None
    if "truth" not in arrays and "gmmf_tracks" not in store.attrs:
        # Without either sign the likeness may be chance, so [data] holds wherever it can.
        data = request.data
        declared = {*request.columns.values(), data.time or "time", data.trajectory or "trajectory"}
        if declared <= {*arrays, "trajectory"} and (data != Data() or "trajectory" not in store.sizes):
            return None
    located = POSITION if request.data.geographic and {"projection", *POSITION} <= set(arrays) else ()
    columns = {name: name for name in (*model.columns, *located, *request.extra)}
    return replace(request, columns=columns, observed=model.observations, data=Data(time="time"))


def find_structure(store: Store, request: Request, notes: Notes) -> Structure:
    own = own_request(store, request)
    finder = _Finder(store, own or request, notes)
    layout, label = finder.layout()
    time = finder.time(layout)
    for name in filter(None, (*finder.columns.values(), time)):
        if not layout.covers(store, name):
            raise DataError(
                f"{store.origin}: {name!r} has the dimensions {store.arrays[name].dims}, but rows lie along "
                f"{layout.row_dim!r}. Give variables that share their dimensions, with one value a row."
            )
    notes.find("layout", layout.name)
    notes.find("ids", repr(label) if label else "none")
    notes.find("times", repr(time) if time else "none, so t is 1, 2, 3, ...")
    ids = finder.ids(label, layout) if label else None
    return Structure(own or request, layout, finder.columns, time, ids, own is not None)


class _Finder:
    def __init__(self, store: Store, request: Request, notes: Notes) -> None:
        self.store, self.arrays, self.data, self.notes = store, store.arrays, request.data, notes
        self.header = Header(store.arrays, store.origin, request, notes)
        self.columns = self.header.columns(self._marked_positions())
        self.free = [name for name in self.arrays if name not in self.columns.values()]
        dims = max((self.arrays[self.columns[name]].dims for name in request.observed), key=len)
        while len(dims) > 2 and (single := [dim for dim in dims if store.sizes[dim] == 1]):
            spare = max(reversed(single), key=lambda dim: fold(dim) not in (*ID_NAMES, *_ROW_DIMS))
            dims = tuple(dim for dim in dims if dim != spare)
        if len(set(dims)) not in (1, 2):
            raise DataError(
                f"{store.origin}: the observations have the dimensions {dims}. Give each as a variable of "
                "its own on (trajectory, step), or on one dimension of rows."
            )
        self.dims = dims
        self.times = self._times()
        self.labels = self._labels()
        self.row_ids: NDArray[Any] | None = None

    def _marked_positions(self) -> dict[str, str]:
        found = {}
        for axis in POSITION:
            if self.data.geographic and not getattr(self.data.geographic, axis):
                marked = [
                    name
                    for name, array in self.arrays.items()
                    if array.says("standard_name") == axis or fold(array.says("units")) in _DEGREES[axis]
                ]
                if marked:
                    found[axis] = max(marked, key=lambda name: self._likeness(name, axis))
        return found

    def _likeness(self, name: str, axis: str) -> tuple[int, bool, bool]:
        array = self.arrays[name]
        size = int(np.prod([self.store.sizes[dim] for dim in array.dims]))
        return size, axis.startswith(fold(name)), array.says("standard_name") == axis

    def _times(self) -> list[str]:
        """The variables that may be the time, the likeliest first."""
        if self.data.time is not None:
            return [self.header.require(self.data.time, "[data] time")] if self.data.time else []
        plain = self.header.obvious(TIME_NAMES, self.columns.values())

        def signs(name: str) -> tuple[bool, ...]:
            array = self.arrays[name]
            marked = array.says("standard_name") == "time" or array.says("axis").upper() == "T"
            dated = array.dtype.kind == "M" or times.has_origin(array.says("units"))
            return marked, fold(name) == "time", name in plain and dated, dated, name in plain

        fitting = [name for name in self.free if any(signs(name)) and self._along(name)]
        return sorted(fitting, key=signs, reverse=True)

    def _along(self, name: str) -> list[str]:
        """The dimensions of the observations that a variable has, if it has no others that matter."""
        dims = [dim for dim in self.arrays[name].dims if dim in self.dims or self.store.sizes[dim] != 1]
        return dims if set(dims) <= set(self.dims) else []

    def _labels(self) -> list[str]:
        """The variables that may hold the ids, the likeliest first."""
        declared = self.data.trajectory
        if declared and (name := self.header.match(declared)):
            return [name]
        if declared == "" or declared in self.store.sizes:
            return []
        plain = self.header.obvious(ID_NAMES, [*self.columns.values(), *self.times])
        marked = [name for name in self.free if self.arrays[name].says("cf_role").lower() in _ROLES]
        marked.sort(key=lambda name: (self.arrays[name].says("cf_role") != _ROLES[0], name not in plain[:1]))
        found = [name for name in (*marked, *plain) if len(self.arrays[name].dims) <= 1]
        if declared:
            instead = f", so {found[0]!r} names the trajectories" if found else ""
            self.notes.add(f"There is no variable {declared!r}, which [data] trajectory names{instead}.")
        return found

    def _label_on(self, dim: str | None) -> str | None:
        """The ids along a dimension, or those of a lone trajectory."""
        lone = dim is None or self.store.sizes[dim] == 1
        for name in self.labels:
            dims = self.arrays[name].dims
            if dims == (dim,) or (lone and all(self.store.sizes[other] == 1 for other in dims)):
                return name
        if self.data.trajectory and self.labels[:1] == [self.header.match(self.data.trajectory)]:
            raise DataError(
                f"{self.store.origin}: {self.labels[0]!r} does not hold one id for each trajectory. "
                "Name a variable that does as [data] trajectory."
            )
        return dim if dim in self.arrays and self.arrays[dim].dims == (dim,) else None

    def layout(self) -> tuple[Layout, str | None]:
        """The layout, and the variable that holds its ids."""
        if len(self.dims) == 2:
            track, row = sorted(self.dims, key=self._as_tracks, reverse=True)
            offsets = np.arange(self.store.sizes[track] + 1) * self.store.sizes[row]
            layout = Layout(f"multidimensional ({track}, {row})", track, row, offsets, is_grid=True)
            return layout, self._label_on(track)
        (row,) = self.dims
        by_row = [name for name in self.labels if self.arrays[name].dims == (row,)]
        declared = bool(self.data.trajectory) and bool(by_row) and len(self.labels) == 1
        if not declared and (ragged := self._contiguous(row) or self._indexed(row)):
            return ragged, self._label_on(ragged.track_dim)
        for name in by_row:
            if listed := self._listed(row, name, declared):
                return listed, name
        self.labels = [name for name in self.labels if name not in by_row]
        for name in self.labels[:1]:
            if any(self.store.sizes[dim] > 1 for dim in self.arrays[name].dims):
                raise DataError(
                    f"{self.store.origin}: {name!r} lists several trajectories, but nothing says which rows "
                    "are whose. Add a count variable with sample_dimension or an index variable with "
                    'instance_dimension; or set [data] trajectory = "" if all rows are one trajectory.'
                )
        offsets = np.array([0, self.store.sizes[row]])
        return Layout(f"single trajectory ({row})", None, row, offsets, is_grid=True), self._label_on(None)

    def _as_tracks(self, dim: str) -> tuple[bool, ...]:
        """The signs that a dimension of a grid is that of trajectories, the strongest first."""
        return (
            dim == self.data.trajectory,
            fold(dim) in ID_NAMES,
            fold(dim) not in _ROW_DIMS,
            any(self.arrays[name].dims == (dim,) for name in self.labels[:1]),
            not any(self._along(name) == [dim] for name in self.times[:1]),
        )

    def _whole_numbers(self, name: str) -> NDArray[np.int64] | None:
        """A variable of counts or indices, with -1 where it is missing."""
        raw = self.store.whole(name)
        values = np.where(packing.filled(raw, self.arrays[name]) | ~(raw >= 0), -1, raw.astype(np.float64))
        return values.astype(np.int64) if ((values == np.floor(values)) & (values < 2**53)).all() else None

    def _vectors(self) -> list[str]:
        return [n for n in self.free if len(self.arrays[n].dims) == 1 and self.arrays[n].dtype.kind in "iuf"]

    def _contiguous(self, row: str) -> Layout | None:
        size = self.store.sizes[row]
        for name in sorted(
            self._vectors(), key=lambda name: self.arrays[name].says("sample_dimension") != row
        ):
            array = self.arrays[name]
            track, claimed = array.dims[0], array.says("sample_dimension")
            listed = array.dtype.kind != "f" and any(self.arrays[n].dims == (track,) for n in self.labels)
            likely = claimed or fold(name) in _COUNTS or (listed and name not in self.labels)
            if track == row or not likely or (counts := self._whole_numbers(name)) is None:
                continue
            offsets = offsets_of(np.maximum(counts, 0))
            if claimed == row and offsets[-1] > size:
                raise DataError(
                    f"{self.store.origin}: the counts in {name!r} add up to {offsets[-1]}, but {row!r} has "
                    f"only {size} rows. Correct the counts."
                )
            if claimed == row or offsets[-1] == size:
                self.notes.count(f"Rows past the counts in {name!r}, left out", size - offsets[-1])
                return Layout(f"contiguous ragged, counted by {name!r}", track, row, offsets)
        return None

    def _indexed(self, row: str) -> Layout | None:
        listed = [dim for name in self.labels for dim in self.arrays[name].dims if dim != row]
        listed += [dim for dim in self.store.sizes if fold(dim) in ID_NAMES and dim != row]
        for name in sorted(
            self._vectors(), key=lambda name: not self.arrays[name].says("instance_dimension")
        ):
            claimed = self.arrays[name].says("instance_dimension")
            tracks = [dim for dim in (claimed, *listed) if dim in self.store.sizes and dim != row]
            named = fold(name).endswith(("index", "idx")) and name != row
            if self.arrays[name].dims != (row,) or not tracks or not (claimed or named):
                continue
            count, index = self.store.sizes[tracks[0]], self._whole_numbers(name)
            if index is not None and index.max(initial=0) == count and not (index == 0).any():
                self.notes.add(f"{name!r} counts trajectories from 1, where CF counts from 0.")
                index -= 1
            if index is not None and index.max(initial=-1) < count:
                self.notes.count(f"Rows that {name!r} gives to no trajectory, left out", (index < 0).sum())
                return _interleaved(f"indexed ragged, by {name!r}", tracks[0], row, index, count)
            if claimed:
                raise DataError(
                    f"{self.store.origin}: {name!r} holds values that are not indices of the {count} "
                    f"trajectories along {tracks[0]!r}. Correct it, or name it as [data] trajectory."
                )
        return None

    def _listed(self, row: str, name: str, declared: bool) -> Layout | None:
        """The layout of a flat table, in which every row gives its id."""
        index, ids = pd.factorize(self._read_ids(name))
        sure = declared or self.arrays[name].says("cf_role")
        if not sure and fold(name) == "id" and len(ids) == len(index) > 1:
            return None
        if ids.dtype == object and "" in ids:
            raise DataError(
                f"{self.store.origin}, {row}[{index.tolist().index(list(ids).index(''))}], column {name!r}: "
                "the id is missing. Fill it in, or remove the row."
            )
        if not sure:
            self.notes.add(f"{name!r} was taken for the ids. Set [data] trajectory to choose otherwise.")
        self.row_ids = ids
        return _interleaved(f"table along {row!r}", None, row, index, len(ids))

    def _read_ids(self, name: str) -> NDArray[Any]:
        raw = self.store.whole(name).ravel()
        cells = packing.unpack(raw, self.arrays[name], name, str)
        if not cells.is_text and cells.values.dtype.kind in "iu":
            return cells.values
        codes, texts = words(cells)
        return np.array(texts, object)[codes]

    def ids(self, name: str, layout: Layout) -> NDArray[Any]:
        ids = self._read_ids(name) if self.row_ids is None else self.row_ids
        if ids.dtype == object:
            # CF leaves the ids of unused trajectories blank.
            for blank in np.flatnonzero(ids == ""):
                ids[blank] = f"{layout.track_dim or name}[{blank}]"
        if not (index := pd.Index(ids)).is_unique:
            raise DataError(
                f"{self.store.origin}: {name!r} gives the id {str(ids[index.duplicated()][0])!r} to several "
                'trajectories. Give each its own, or set [data] trajectory = "" to number them.'
            )
        return ids

    def time(self, layout: Layout) -> str | None:
        if self.data.time:
            return self.times[0]
        found = next((name for name in self.times if layout.row_dim in self.arrays[name].dims), None)
        if found and fold(found) != "time" and not self.arrays[found].says("standard_name"):
            self.notes.add(f"{found!r} was taken for the time. Set [data] time to choose otherwise.")
        return found


def _interleaved(name: str, track: str | None, row: str, index: NDArray[Any], count: int) -> Layout:
    order = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
    return Layout(name, track, row, offsets_of(np.bincount(index[index >= 0], minlength=count)), order)
