"""Finding the layout, ids and times of an array store, from `[data]`, CF attributes, names and shapes."""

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
from gmmf.read.names import ID_NAMES, TIME_NAMES, ColumnNames, Request, fold_name
from gmmf.read.netcdf import packing
from gmmf.read.netcdf.layouts import TrackLayout, interleaved_layout
from gmmf.read.netcdf.model_names import request_for_gmmf_tracks, request_for_model_names
from gmmf.read.netcdf.ragged_layouts import RaggedLayoutFinder
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.netcdf.unused import UnusedVariables
from gmmf.read.notes import Notes
from gmmf.read.roles.ids import find_ids
from gmmf.tracks.geographic import POSITION

_CF_ID_ROLES = ("trajectory_id", "timeseries_id", "profile_id")
_ROW_DIMS = ("step", "obs", "observation", "row", "sample", "index", *TIME_NAMES)
"""The usual names of the dimension along which a trajectory's rows lie."""
_DEGREES = {
    "longitude": ("degreeseast", "degreeeast", "degreese"),
    "latitude": ("degreesnorth", "degreenorth"),
}
"""The units by which CF marks a longitude or a latitude, as `fold_name` spells them."""


@dataclass(frozen=True)
class StoreStructure:
    """Where an array store keeps its trajectories, and what each of its variables is for."""

    request: Request
    """The request as it applies to this store, without the columns that only other files have."""
    names: ColumnNames
    layout: TrackLayout
    columns: dict[str, str]
    """The store's variable for each of the model's columns."""
    time: list[str]
    """The variables that together give the time. There may be none."""
    ids: NDArray[Any] | None
    """The trajectories' ids, or None if the store has none."""
    is_gmmf_tracks: bool
    """Whether gmmf made these tracks, in which case repeated rows are deliberate and are kept."""


def find_structure(store: ArrayStore, request: Request, notes: Notes) -> StoreStructure:
    """Find and note a store's layout, its ids, and its variables for the time and the model's columns."""
    adapted = gmmf_request = request_for_gmmf_tracks(store, request)
    if not adapted and not _cf_positions(store, request):
        adapted = request_for_model_names(store, request, notes)
    finder = _StructureFinder(store, adapted or request, notes)
    layout, id_name = finder.layout()
    declared = finder.data.trajectory
    if declared and declared not in store.sizes and not finder.names.match(declared):
        notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
    time, data = finder.unused.time(layout, id_name)
    for name in (*finder.columns.values(), *time):
        layout.check_covers(store, name)
    notes.add_detail("layout", layout.name)
    notes.add_detail("ids", repr(id_name) if id_name else "none")
    notes.add_detail("times", " and ".join(map(repr, time)) or "none, so t is 1, 2, 3, ...")
    ids = finder.ids(id_name, layout) if id_name else None
    if ids is None:
        finder.names.require_all()
    request = replace(adapted or request, data=data).without(finder.names.absent)
    return StoreStructure(request, finder.names, layout, finder.columns, time, ids, gmmf_request is not None)


def _cf_positions(store: ArrayStore, request: Request) -> dict[str, str]:
    """Return the variables that CF attributes mark as positions, where `[data]` does not name them."""

    def rank(name: str, axis: str) -> tuple[int, bool, bool]:
        """Rank a variable by size first, so that a track's positions beat its `deploy_lon`."""
        array = store.arrays[name]
        size = math.prod(store.sizes[dim] for dim in array.dims)
        return size, axis.startswith(fold_name(name)), array.text_attr("standard_name") == axis

    positions, geographic = {}, request.data.geographic
    for axis in POSITION:
        marked = [
            name
            for name, array in store.arrays.items()
            if array.text_attr("standard_name") == axis
            or fold_name(array.text_attr("units")) in _DEGREES[axis]
            if array.dims and not name.endswith(("_bnds", "_bounds"))
        ]
        if marked and geographic and not getattr(geographic, axis):
            positions[axis] = max(marked, key=partial(rank, axis=axis))
    return positions


class _StructureFinder:
    """Finds the layout and the ids of a store, starting from the dimensions of its observations."""

    def __init__(self, store: ArrayStore, request: Request, notes: Notes) -> None:
        """Match the model's columns, and find the one or two dimensions on which the observations lie.

        Further dimensions of length 1, such as the depth of a surface drifter, are ignored.
        """
        self.store, self.arrays, self.data, self.notes = store, store.arrays, request.data, notes
        self.names = ColumnNames(store.arrays, store.origin, request, notes)
        self.columns = self.names.match_requested(_cf_positions(store, request))
        self.free = [name for name in self.arrays if name not in self.columns.values()]
        observed = [self.columns[name] for name in request.observed if name in self.columns]
        dims = max((self.arrays[name].dims for name in observed), key=len)
        while len(dims) > 2 and (singletons := [dim for dim in dims if store.sizes[dim] == 1]):
            spare = max(reversed(singletons), key=lambda dim: fold_name(dim) not in (*ID_NAMES, *_ROW_DIMS))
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
        self.unused = UnusedVariables(store, self.names, self.free)
        self.id_names = self._id_candidates()
        self.row_ids: NDArray[Any] | None = None

    def _id_candidates(self) -> list[str]:
        """Return the variables that may hold ids: the one in `[data]`, else by `cf_role`, then by name."""
        declared = self.data.trajectory
        if declared and (name := self.names.match(declared)):
            return [name]
        if declared == "" or declared in self.store.sizes:
            return []
        by_name = self.names.find_known(ID_NAMES, [*self.columns.values(), *self.unused.dated])
        roles = {name: self.arrays[name].text_attr("cf_role") for name in self.free}
        by_role = [name for name in self.free if roles[name].lower() in _CF_ID_ROLES]
        by_role.sort(key=lambda name: (roles[name] != "trajectory_id", name not in by_name[:1]))
        return [name for name in (*by_role, *by_name) if len(self.arrays[name].dims) <= 1]

    def _id_variable(self, dim: str | None) -> str | None:
        """Return the variable with an id for each trajectory along `dim`, or None.

        A `dim` of None means a single trajectory, whose id is a scalar. The dimension's coordinate serves if
        no other variable does.
        """
        is_single = dim is None or self.store.sizes[dim] == 1
        for name in self.id_names:
            dims = self.arrays[name].dims
            if dims == (dim,) or (is_single and all(self.store.sizes[other] == 1 for other in dims)):
                return name
        if self.data.trajectory and self.id_names[:1] == [self.names.match(self.data.trajectory)]:
            raise DataError(
                f"{self.store.origin}: {self.id_names[0]!r} does not hold one id for each trajectory. "
                "Name a variable that does as [data] trajectory."
            )
        return dim if dim in self.arrays and self.arrays[dim].dims == (dim,) else None

    def layout(self) -> tuple[TrackLayout, str | None]:
        """Return the layout, and the name of the variable that holds its ids, if any does.

        Two dimensions make a grid. On one, this tries CF's contiguous and indexed ragged arrays, then a flat
        table with an id on each row, and last a single trajectory.
        """
        if len(self.dims) == 2:
            track, row = sorted(self.dims, key=self._track_dim_score, reverse=True)
            offsets = np.arange(self.store.sizes[track] + 1) * self.store.sizes[row]
            layout = TrackLayout(f"multidimensional ({track}, {row})", track, row, offsets, is_grid=True)
            return layout, self._id_variable(track)
        (row,) = self.dims
        # An id for the whole file outranks less likely ones on its rows, such as the number of a tag.
        ranked = takewhile(lambda name: self.arrays[name].dims, self.id_names)
        by_row = [name for name in ranked if self.arrays[name].dims == (row,)]
        declared = bool(by_row) and by_row[0] == self.names.match(self.data.trajectory or "")
        ragged = RaggedLayoutFinder(self.store, row, self.free, self.id_names, self.notes)
        if not declared and (linked := ragged.contiguous() or ragged.indexed()):
            return linked, self._id_variable(linked.track_dim)
        offsets = np.array([0, self.store.sizes[row]])
        single = TrackLayout(f"single trajectory ({row})", None, row, offsets, is_grid=True)
        if declared or (by_row and self.arrays[by_row[0]].text_attr("cf_role")):
            return self._flat_layout(row, by_row[0]), by_row[0]
        is_named = self.id_names or self.data.trajectory in self.store.sizes
        if (by_row or not is_named) and (id_name := find_ids(self.unused.candidates(single, 1))):
            return self._flat_layout(row, id_name), id_name
        self.id_names = [name for name in self.id_names if row not in self.arrays[name].dims]
        for name in self.id_names[:1]:
            if any(self.store.sizes[dim] > 1 for dim in self.arrays[name].dims):
                raise DataError(
                    f"{self.store.origin}: {name!r} lists several trajectories, but nothing says which rows "
                    "are whose. Add a count variable with sample_dimension or an index variable with "
                    'instance_dimension; or set [data] trajectory = "" if all rows are one trajectory.'
                )
        return single, self._id_variable(None)

    def _track_dim_score(self, dim: str) -> tuple[bool, ...]:
        """Return a sort key that is higher for the dimension of a grid that indexes trajectories.

        In order of importance: `[data]` names it; it is named like ids; it is not named like rows; the ids
        lie along it; and it is not the only one of the two along which the time lies.
        """
        times = [self.arrays[name].dims for name in self.unused.time_like]
        times = [dims for dims in times if set(dims) & set(self.dims)]
        return (
            dim == self.data.trajectory,
            fold_name(dim) in ID_NAMES,
            fold_name(dim) not in _ROW_DIMS,
            any(self.arrays[name].dims == (dim,) for name in self.id_names[:1]),
            not any(set(dims) & set(self.dims) == {dim} for dims in times[:1]),
        )

    def _flat_layout(self, row: str, name: str) -> TrackLayout:
        """Return the layout of a flat table, whose variable `name` gives each row's id. Keep the ids."""
        index, ids = pd.factorize(self._read_ids(name))
        if ids.dtype == object and "" in ids:
            raise DataError(
                f"{self.store.origin}, {row}[{index.tolist().index(list(ids).index(''))}], column {name!r}: "
                "the id is missing. Fill it in, or remove the row."
            )
        self.row_ids = ids
        return interleaved_layout(f"table along {row!r}", None, row, index, len(ids))

    def _read_ids(self, name: str) -> NDArray[Any]:
        """Return all the values of a variable as ids: integers if they are stored so, and otherwise text."""
        raw = self.store.read_all(name).ravel()
        cells = packing.unpack(raw, self.arrays[name])
        if not cells.is_text and cells.values.dtype.kind in "iu":
            return cells.values
        codes, texts = factorize_text(cells)
        return np.array(texts, object)[codes]

    def ids(self, name: str, layout: TrackLayout) -> NDArray[Any]:
        """Return each trajectory's id from variable `name`, naming blank ones and refusing duplicates."""
        ids = self._read_ids(name) if self.row_ids is None else self.row_ids
        if ids.dtype == object:
            # CF leaves the ids of unused trajectories blank.
            for blank in np.flatnonzero(ids == ""):
                ids[blank] = f"{layout.track_dim or name}[{blank}]"
        if len(ids) > 1 and not pd.Index(ids).is_unique:
            duplicate = str(ids[pd.Index(ids).duplicated()][0])
            raise DataError(
                f"{self.store.origin}: {name!r} gives the id {duplicate!r} to several "
                'trajectories. Give each its own, or set [data] trajectory = "" to number them.'
            )
        return ids
