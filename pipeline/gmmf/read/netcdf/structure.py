"""Finding the ids, the times and the layout of a store: by [data], CF attributes, names and shapes."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.cells.cells import factorize_text
from gmmf.read.expansion import check_expansion
from gmmf.read.names import ID_NAMES, TIME_NAMES, Names, Request, fold
from gmmf.read.netcdf import packing
from gmmf.read.netcdf.layouts import TrackLayout, interleaved_layout
from gmmf.read.netcdf.model_names import request_for_gmmf_tracks, request_for_model_names
from gmmf.read.netcdf.ragged_layouts import RaggedLayoutFinder
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.netcdf.unused import UnusedVariables
from gmmf.read.notes import Notes
from gmmf.read.roles.ids import find_ids
from gmmf.tracks.geographic import POSITION

_ROLES = ("trajectory_id", "timeseries_id", "profile_id")
_ROW_DIMS = ("step", "obs", "observation", "row", "sample", "index", *TIME_NAMES)
_DEGREES = {
    "longitude": ("degreeseast", "degreeeast", "degreese"),
    "latitude": ("degreesnorth", "degreenorth"),
}


@dataclass(frozen=True)
class StoreStructure:
    request: Request
    names: Names
    layout: TrackLayout
    columns: dict[str, str]
    time: list[str]
    """No variable, one, or the parts of a time."""
    ids: NDArray[Any] | None
    """None where the data names no trajectories."""
    is_ours: bool
    """Whether gmmf made these tracks, so that their repeats are meant."""


def find_structure(store: ArrayStore, request: Request, notes: Notes) -> StoreStructure:
    own = request_for_gmmf_tracks(store, request)
    plain = own or (
        None if _marked_positions(store, request) else request_for_model_names(store, request, notes)
    )
    finder = _StructureFinder(store, plain or request, notes)
    layout, label = finder.layout()
    declared = finder.data.trajectory
    if declared and declared not in store.sizes and not finder.names.match(declared):
        notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
    time, data = finder.unread.time(layout, label)
    for name in (*finder.columns.values(), *time):
        layout.check_covers(store, name)
    notes.find("layout", layout.name)
    notes.find("ids", repr(label) if label else "none")
    notes.find("times", " and ".join(map(repr, time)) or "none, so t is 1, 2, 3, ...")
    ids = finder.ids(label, layout) if label else None
    if ids is None:
        finder.names.lack_nothing()
    request = replace(plain or request, data=data).without(finder.names.lacking)
    return StoreStructure(request, finder.names, layout, finder.columns, time, ids, own is not None)


def _marked_positions(store: ArrayStore, request: Request) -> dict[str, str]:
    """The longitude and latitude that CF attributes point out, where the model does not name them."""

    def likeness(name: str, axis: str) -> tuple[int, bool, bool]:
        array = store.arrays[name]
        size = math.prod(store.sizes[dim] for dim in array.dims)
        return size, axis.startswith(fold(name)), array.text_attr("standard_name") == axis

    found, geographic = {}, request.data.geographic
    for axis in POSITION:
        marked = [
            name
            for name, array in store.arrays.items()
            if array.text_attr("standard_name") == axis or fold(array.text_attr("units")) in _DEGREES[axis]
            if array.dims and not name.endswith(("_bnds", "_bounds"))
        ]
        if marked and geographic and not getattr(geographic, axis):
            found[axis] = max(marked, key=partial(likeness, axis=axis))
    return found


class _StructureFinder:
    def __init__(self, store: ArrayStore, request: Request, notes: Notes) -> None:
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
        if store.path:
            # A trajectory is read whole, and may be as long as a dimension.
            check_expansion(Path(store.origin), 8 * len(self.columns) * max(store.sizes[dim] for dim in dims))
        self.dims = dims
        self.unread = UnusedVariables(store, self.names, self.free)
        self.labels = self._labels()
        self.row_ids: NDArray[Any] | None = None

    def _labels(self) -> list[str]:
        """The variables that may hold the ids, the likeliest first."""
        declared = self.data.trajectory
        if declared and (name := self.names.match(declared)):
            return [name]
        if declared == "" or declared in self.store.sizes:
            return []
        plain = self.names.obvious(ID_NAMES, [*self.columns.values(), *self.unread.dated])
        marked = [name for name in self.free if self.arrays[name].text_attr("cf_role").lower() in _ROLES]
        marked.sort(
            key=lambda name: (self.arrays[name].text_attr("cf_role") != _ROLES[0], name not in plain[:1])
        )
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

    def layout(self) -> tuple[TrackLayout, str | None]:
        """The layout, and the variable that holds its ids."""
        if len(self.dims) == 2:
            track, row = sorted(self.dims, key=self._as_tracks, reverse=True)
            offsets = np.arange(self.store.sizes[track] + 1) * self.store.sizes[row]
            layout = TrackLayout(f"multidimensional ({track}, {row})", track, row, offsets, is_grid=True)
            return layout, self._label_on(track)
        (row,) = self.dims
        # An id for the whole file outranks less likely ones on its rows, such as the number of a tag.
        ahead = takewhile(lambda name: self.arrays[name].dims, self.labels)
        by_row = [name for name in ahead if self.arrays[name].dims == (row,)]
        declared = bool(by_row) and by_row[0] == self.names.match(self.data.trajectory or "")
        links = RaggedLayoutFinder(self.store, row, self.free, self.labels, self.notes)
        if not declared and (linked := links.contiguous() or links.indexed()):
            return linked, self._label_on(linked.track_dim)
        offsets = np.array([0, self.store.sizes[row]])
        single = TrackLayout(f"single trajectory ({row})", None, row, offsets, is_grid=True)
        if declared or (by_row and self.arrays[by_row[0]].text_attr("cf_role")):
            return self._listed(row, by_row[0]), by_row[0]
        is_named = self.labels or self.data.trajectory in self.store.sizes
        if (by_row or not is_named) and (listed := find_ids(self.unread.candidates(single, 1))):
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
        times = [self.arrays[name].dims for name in self.unread.timely]
        times = [dims for dims in times if set(dims) & set(self.dims)]
        return (
            dim == self.data.trajectory,
            fold(dim) in ID_NAMES,
            fold(dim) not in _ROW_DIMS,
            any(self.arrays[name].dims == (dim,) for name in self.labels[:1]),
            not any(set(dims) & set(self.dims) == {dim} for dims in times[:1]),
        )

    def _listed(self, row: str, name: str) -> TrackLayout:
        """The layout of a flat table, in which every row gives its id."""
        index, ids = pd.factorize(self._read_ids(name))
        if ids.dtype == object and "" in ids:
            raise DataError(
                f"{self.store.origin}, {row}[{index.tolist().index(list(ids).index(''))}], column {name!r}: "
                "the id is missing. Fill it in, or remove the row."
            )
        self.row_ids = ids
        return interleaved_layout(f"table along {row!r}", None, row, index, len(ids))

    def _read_ids(self, name: str) -> NDArray[Any]:
        raw = self.store.read_all(name).ravel()
        cells = packing.unpack(raw, self.arrays[name], name, str)
        if not cells.is_text and cells.values.dtype.kind in "iu":
            return cells.values
        codes, texts = factorize_text(cells)
        return np.array(texts, object)[codes]

    def ids(self, name: str, layout: TrackLayout) -> NDArray[Any]:
        ids = self._read_ids(name) if self.row_ids is None else self.row_ids
        if ids.dtype == object:
            # CF leaves the ids of unused trajectories blank.
            for blank in np.flatnonzero(ids == ""):
                ids[blank] = f"{layout.track_dim or name}[{blank}]"
        if len(ids) > 1 and not (index := pd.Index(ids)).is_unique:
            raise DataError(
                f"{self.store.origin}: {name!r} gives the id {str(ids[index.duplicated()][0])!r} to several "
                'trajectories. Give each its own, or set [data] trajectory = "" to number them.'
            )
        return ids
