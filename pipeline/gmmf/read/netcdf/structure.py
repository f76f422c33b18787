"""Finding the ids, the times and the layout of a store: by [data], CF attributes, names and shapes."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, words
from gmmf.read.expansion import check_expansion
from gmmf.read.names import ID_NAMES, TIME_NAMES, Names, Request, fold
from gmmf.read.netcdf import packing, time_units
from gmmf.read.netcdf.layouts import Layout, interleaved
from gmmf.read.netcdf.links import Links
from gmmf.read.netcdf.own import as_made_here, under_our_names
from gmmf.read.netcdf.stores import Array, FileStore, Store
from gmmf.read.notes import Notes
from gmmf.read.roles import Roles
from gmmf.tracks import ragged
from gmmf.tracks.geographic import POSITION
from gmmf.tracks.spans import spans

_ROLES = ("trajectory_id", "timeseries_id", "profile_id")
_ROW_DIMS = ("step", "obs", "observation", "row", "sample", "index", *TIME_NAMES)
_WEIGHED_CELLS = 1 << 16
"""About so many rows, of whole trajectories, are looked at to choose a time."""
_DEGREES = {
    "longitude": ("degreeseast", "degreeeast", "degreese"),
    "latitude": ("degreesnorth", "degreenorth"),
}


@dataclass(frozen=True)
class Structure:
    request: Request
    names: Names
    layout: Layout
    columns: dict[str, str]
    time: list[str]
    """No variable, one, or the parts of a time."""
    ids: NDArray[Any] | None
    """None where the data names no trajectories."""
    is_ours: bool
    """Whether gmmf made these tracks, so that their repeats are meant."""


def find_structure(store: Store, request: Request, notes: Notes) -> Structure:
    own = as_made_here(store, request)
    plain = own or (None if _marked_positions(store, request) else under_our_names(store, request, notes))
    finder = _Finder(store, plain or request, notes)
    layout, label = finder.layout()
    if (
        (declared := finder.data.trajectory)
        and declared not in store.sizes
        and not finder.names.match(declared)
    ):
        notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
    time = finder.time(layout, label)
    for name in (*finder.columns.values(), *time):
        _check_covered(store, layout, name)
    notes.find("layout", layout.name)
    notes.find("ids", repr(label) if label else "none")
    notes.find("times", " and ".join(map(repr, time)) or "none, so t is 1, 2, 3, ...")
    ids = finder.ids(label, layout) if label else None
    if ids is None:
        finder.names.lack_nothing()
    request = replace(plain or request, data=finder.data).without(finder.names.lacking)
    return Structure(request, finder.names, layout, finder.columns, time, ids, own is not None)


def _check_covered(store: Store, layout: Layout, name: str) -> None:
    if not layout.covers(store, name):
        raise DataError(
            f"{store.origin}: {name!r} has the dimensions {store.arrays[name].dims}, but rows lie along "
            f"{layout.row_dim!r}. Give variables that share their dimensions, with one value a row."
        )


def _marked_positions(store: Store, request: Request) -> dict[str, str]:
    """The longitude and latitude that CF attributes point out, where the model does not name them."""

    def likeness(name: str, axis: str) -> tuple[int, bool, bool]:
        array = store.arrays[name]
        size = math.prod(store.sizes[dim] for dim in array.dims)
        return size, axis.startswith(fold(name)), array.says("standard_name") == axis

    found, geographic = {}, request.data.geographic
    for axis in POSITION:
        marked = [
            name
            for name, array in store.arrays.items()
            if array.says("standard_name") == axis or fold(array.says("units")) in _DEGREES[axis]
            if array.dims and not name.endswith(("_bnds", "_bounds"))
        ]
        if marked and geographic and not getattr(geographic, axis):
            found[axis] = max(marked, key=partial(likeness, axis=axis))
    return found


def _is_dated(array: Array) -> bool:
    return array.dtype.kind == "M" or time_units.has_origin(array.says("units"))


def _is_marked_time(array: Array) -> bool:
    return array.says("standard_name") == "time" or array.says("axis").upper() == "T"


class _Finder:
    def __init__(self, store: Store, request: Request, notes: Notes) -> None:
        self.store, self.arrays, self.data, self.notes = store, store.arrays, request.data, notes
        self.names = Names(store.arrays, store.origin, request, notes)
        self.columns = self.names.columns(_marked_positions(store, request))
        self.free = [name for name in self.arrays if name not in self.columns.values()]
        dims = max(
            (self.arrays[self.columns[name]].dims for name in request.observed if name in self.columns),
            key=len,
        )
        while len(dims) > 2 and (single := [dim for dim in dims if store.sizes[dim] == 1]):
            spare = max(reversed(single), key=lambda dim: fold(dim) not in (*ID_NAMES, *_ROW_DIMS))
            dims = tuple(dim for dim in dims if dim != spare)
        if len(set(dims)) not in (1, 2):
            raise DataError(
                f"{store.origin}: the observations have the dimensions {dims}. Give each as a variable of "
                "its own on (trajectory, step), or on one dimension of rows."
            )
        if isinstance(store, FileStore):
            # A trajectory is read whole, and may be as long as a dimension.
            check_expansion(Path(store.origin), 8 * len(self.columns) * max(store.sizes[dim] for dim in dims))
        self.dims = dims
        self.dated = [name for name in self.free if _is_dated(self.arrays[name])]
        self.marked_times = [name for name in self.free if _is_marked_time(self.arrays[name])]
        self.labels = self._labels()
        self.row_ids: NDArray[Any] | None = None

    def _timely(self) -> list[str]:
        """The variables that [data], attributes or names point out as times, wherever they lie."""
        declared = filter(None, map(self.names.match, self.data.time_columns))
        return [
            *declared,
            *self.marked_times,
            *self.names.obvious(TIME_NAMES, self.columns.values()),
            *self.dated,
        ]

    def _roles(self, layout: Layout, stop: int) -> Roles:
        """For the variables that have a value on each row, as trajectories `:stop` show them."""

        def cells(name: str) -> Cells:
            _check_covered(self.store, layout, name)
            raw, array = layout.cells(self.store, [name], 0, stop)[name], self.arrays[name]
            if name in self.dated:
                with suppress(DataError):  # If it is the time, it will be refused with its place.
                    return Cells(packing.unpack_times(raw, array, name, str, self.data, Notes()), name, str)
            return packing.unpack(raw, array, name, str)

        free = [name for name in self.free if layout.row_dim in self.arrays[name].dims]
        free = [name for name in free if layout.covers(self.store, name)]
        numeric = [name for name in free if self.arrays[name].dtype.kind in "fiu" and name not in self.dated]
        return Roles(self.names, free, cells, numeric)

    def _labels(self) -> list[str]:
        """The variables that may hold the ids, the likeliest first."""
        declared = self.data.trajectory
        if declared and (name := self.names.match(declared)):
            return [name]
        if declared == "" or declared in self.store.sizes:
            return []
        plain = self.names.obvious(ID_NAMES, [*self.columns.values(), *self.dated])
        marked = [name for name in self.free if self.arrays[name].says("cf_role").lower() in _ROLES]
        marked.sort(key=lambda name: (self.arrays[name].says("cf_role") != _ROLES[0], name not in plain[:1]))
        found = [name for name in (*marked, *plain) if len(self.arrays[name].dims) <= 1]
        return found

    def _label_on(self, dim: str | None) -> str | None:
        """The ids along a dimension, or those of a lone trajectory."""
        lone = dim is None or self.store.sizes[dim] == 1
        for name in self.labels:
            dims = self.arrays[name].dims
            if dims == (dim,) or (lone and all(self.store.sizes[other] == 1 for other in dims)):
                return name
        if self.data.trajectory and self.labels[:1] == [self.names.match(self.data.trajectory)]:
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
        # An id for the whole file outranks less likely ones on its rows, such as the number of a tag.
        ahead = takewhile(lambda name: self.arrays[name].dims, self.labels)
        by_row = [name for name in ahead if self.arrays[name].dims == (row,)]
        declared = bool(by_row) and by_row[0] == self.names.match(self.data.trajectory or "")
        links = Links(self.store, row, self.free, self.labels, self.notes)
        if not declared and (linked := links.contiguous() or links.indexed()):
            return linked, self._label_on(linked.track_dim)
        offsets = np.array([0, self.store.sizes[row]])
        single = Layout(f"single trajectory ({row})", None, row, offsets, is_grid=True)
        marked = [name for name in by_row if self.arrays[name].says("cf_role")]
        if (by_row or not (self.labels or self.data.trajectory in self.store.sizes)) and (
            listed := self._roles(single, 1).ids(marked)
        ):
            return self._listed(row, listed), listed
        self.labels = [name for name in self.labels if row not in self.arrays[name].dims]
        for name in self.labels[:1]:
            if any(self.store.sizes[dim] > 1 for dim in self.arrays[name].dims):
                raise DataError(
                    f"{self.store.origin}: {name!r} lists several trajectories, but nothing says which rows "
                    "are whose. Add a count variable with sample_dimension or an index variable with "
                    'instance_dimension; or set [data] trajectory = "" if all rows are one trajectory.'
                )
        return single, self._label_on(None)

    def _as_tracks(self, dim: str) -> tuple[bool, ...]:
        """The signs that a dimension of a grid is that of trajectories, the strongest first."""
        return (
            dim == self.data.trajectory,
            fold(dim) in ID_NAMES,
            fold(dim) not in _ROW_DIMS,
            any(self.arrays[name].dims == (dim,) for name in self.labels[:1]),
            not any(self.arrays[name].dims == (dim,) for name in self._timely()[:1]),
        )

    def _listed(self, row: str, name: str) -> Layout:
        """The layout of a flat table, in which every row gives its id."""
        index, ids = pd.factorize(self._read_ids(name))
        if ids.dtype == object and "" in ids:
            raise DataError(
                f"{self.store.origin}, {row}[{index.tolist().index(list(ids).index(''))}], column {name!r}: "
                "the id is missing. Fill it in, or remove the row."
            )
        self.row_ids = ids
        return interleaved(f"table along {row!r}", None, row, index, len(ids))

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

    def time(self, layout: Layout, label: str | None) -> list[str]:
        lengths = np.diff(layout.offsets)
        stop = next(
            (stop for _, stop in spans(lengths, _WEIGHED_CELLS) if layout.offsets[stop]), len(lengths)
        )
        roles = self._roles(layout, stop)
        marked = [name for name in roles.free if name in self.marked_times or fold(name) == "time"]
        marked.sort(
            key=lambda name: (name not in self.marked_times, fold(name) != "time", name not in self.dated)
        )
        if (
            isinstance(declared := self.data.time, str)
            and declared
            and marked
            and not self.names.match(declared)
        ):
            # [data] often describes the user's tables, while their NetCDF files follow CF.
            self.notes.add(f"There is no variable {declared!r}, so {marked[0]!r} is the time.")
            self.data = self.data.model_copy(update={"time_format": None})
        found = roles.time(label, partial(ragged.owners, layout.offsets[: stop + 1]), marked, self.dated)
        if label is None and layout.track_dim is None:
            time = roles.cells(found[0]) if len(found) == 1 else None
            rising = time and not time.is_text and (time.values[1:] > time.values[:-1]).all()
            roles.doubt([name for name in roles.free if name not in found], suspicious=not rising)
        if not found and self.data.time is None:
            self._check_times_apart(layout)
        return found

    def _check_times_apart(self, layout: Layout) -> None:
        """Rows may be grouped by a time that they do not carry, as particle models write them."""
        for name in self._timely():
            dims = [dim for dim in self.arrays[name].dims if self.store.sizes[dim] > 1]
            mistaken = dims == [name] == [layout.track_dim] and not layout.is_grid
            if layout.row_dim in dims or not (mistaken or set(dims) - {layout.track_dim}):
                continue
            problem = (
                f"{name!r} lies along {dims}, but rows lie along {layout.row_dim!r}. "
                'Give each row its time, or set [data] time = "" if rows are a step apart.'
            )
            if mistaken or self.names.request.model.uses_dt:
                raise DataError(f"{self.store.origin}: {problem}")
            self.notes.add(problem)
