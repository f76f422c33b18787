"""The variables that the model does not read, offered to `gmmf.read.roles` with what their attributes say."""

from contextlib import suppress
from functools import partial

import numpy as np

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells
from gmmf.read.names import TIME_NAMES, Names, fold
from gmmf.read.netcdf import packing, time_units
from gmmf.read.netcdf.layouts import TrackLayout
from gmmf.read.netcdf.stores import ArrayStore, VariableInfo
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.ids import doubt_one_trajectory
from gmmf.read.roles.times import Times
from gmmf.tracks import ragged
from gmmf.tracks.track_ranges import split_by_rows

_WEIGHED_CELLS = 1 << 16
"""About so many rows, of whole trajectories, are looked at to choose a time."""


class UnusedVariables:
    def __init__(self, store: ArrayStore, names: Names, free: list[str]) -> None:
        self.store, self.names, self.free, self.data = store, names, free, names.request.data
        self.dated = [name for name in free if _is_dated(store.arrays[name])]
        marked = [name for name in free if _is_marked(store.arrays[name]) or fold(name) == "time"]
        self.marked = sorted(
            marked, key=lambda x: (not _is_marked(store.arrays[x]), fold(x) != "time", x not in self.dated)
        )
        usual = [name for name in names.obvious(TIME_NAMES, ()) if name in free]
        self.timely = [
            *filter(None, map(names.match, self.data.time_columns)),
            *self.marked,
            *self.dated,
            *usual,
        ]
        """Those that [data], attributes or names point out as times, wherever they lie."""

    def candidates(self, layout: TrackLayout, stop: int, label: str | None = None) -> Candidates:
        """Those that have a value on each row, as trajectories `:stop` show them."""
        store, arrays = self.store, self.store.arrays

        def cells(name: str) -> Cells:
            layout.check_covers(store, name)
            raw, array = layout.cells(store, [name], 0, stop)[name], arrays[name]
            if name in self.dated:
                with suppress(DataError):  # If it is the time, it will be refused with its place.
                    return Cells(packing.unpack_times(raw, array, name, str, self.data, Notes()), name, str)
            return packing.unpack(raw, array, name, str)

        free = [name for name in self.free if layout.row_dim in arrays[name].dims and name != label]
        free = [name for name in free if layout.covers(store, name) and arrays[name].dtype.kind != "V"]
        numeric = [name for name in free if arrays[name].dtype.kind in "fiu" and name not in self.dated]
        return Candidates(self.names, free, cells, numeric)

    def time(self, layout: TrackLayout, label: str | None) -> tuple[list[str], DataSection]:
        """The variables that make the time, and [data] as it applies to them."""
        lengths, data = np.diff(layout.offsets), self.data
        stops = (stop for _, stop in split_by_rows(lengths, _WEIGHED_CELLS) if layout.offsets[stop])
        among = self.candidates(layout, stop := next(stops, len(lengths)), label)
        marked = [name for name in self.marked if name in among.free]
        if marked and isinstance(data.time, str) and data.time and not self.names.match(data.time):
            # [data] often describes the user's tables, while their NetCDF files follow CF.
            among.notes.add(f"There is no variable {data.time!r}, so {marked[0]!r} is the time.")
            data = data.model_copy(update={"time_format": None})
        found = Times(among, partial(ragged.track_indices, layout.offsets[: stop + 1])).find(
            marked, self.dated
        )
        if label is None and layout.track_dim is None:
            time = among.cells(found[0]) if len(found) == 1 else None
            rising = time and not time.is_text and (time.values[1:] > time.values[:-1]).all()
            others = [name for name in among.free if name not in found]
            doubt_one_trajectory(among, others, suspicious=not rising)
        if not found and data.time is None:
            self._check_times_apart(layout)
        return found, data

    def _check_times_apart(self, layout: TrackLayout) -> None:
        """Rows may be grouped by a time that they do not carry, as particle models write them."""
        for name in self.timely:
            dims = [dim for dim in self.store.arrays[name].dims if self.store.sizes[dim] > 1]
            mistaken = dims == [name] == [layout.track_dim] and not layout.is_grid
            if layout.row_dim in dims or not (mistaken or set(dims) - {layout.track_dim}):
                continue
            problem = (
                f"{name!r} lies along {dims}, but rows lie along {layout.row_dim!r}. "
                'Give each row its time, or set [data] time = "" if rows are a step apart.'
            )
            if mistaken or self.names.request.model.uses_dt:
                raise DataError(f"{self.store.origin}: {problem}")
            self.names.notes.add(problem)


def _is_dated(array: VariableInfo) -> bool:
    return array.dtype.kind == "M" or time_units.has_origin(array.text_attr("units"))


def _is_marked(array: VariableInfo) -> bool:
    return array.text_attr("standard_name") == "time" or array.text_attr("axis").upper() == "T"
