"""The variables that the model does not read, as candidates for the time and the ids in `read.roles`."""

from contextlib import suppress
from functools import partial

import numpy as np

from gmmf.errors import DataError
from gmmf.model.schema import DataSection
from gmmf.read.cells.cells import Cells
from gmmf.read.names import TIME_NAMES, ColumnNames, fold_name
from gmmf.read.netcdf import packing, time_units
from gmmf.read.netcdf.layouts import TrackLayout
from gmmf.read.netcdf.stores import ArrayStore, VariableInfo
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.hemispheres import check_signed
from gmmf.read.roles.ids import note_possible_ids
from gmmf.read.roles.times import TimeFinder
from gmmf.tracks import ragged
from gmmf.tracks.track_ranges import split_by_rows

_SAMPLE_CELLS = 1 << 16
"""The time is chosen from the first trajectories, up to about this many rows."""


class UnusedVariables:
    """A store's unused variables, `free`, with what their attributes and names suggest about time.

    `dated` are those that hold datetimes or have CF time units. `marked` are those that `standard_name`,
    `axis` or the name `time` declares to be the time, the likeliest first.
    """

    def __init__(self, store: ArrayStore, names: ColumnNames, free: list[str]) -> None:
        """Find which of the variables `free` may be times, and put the likeliest first."""
        self.store, self.names, self.free, self.data = store, names, free, names.request.data
        self.dated = [name for name in free if _holds_dates(store.arrays[name])]
        by_attrs = [name for name in free if _is_cf_time(store.arrays[name])]
        self.marked = [name for name in free if name in by_attrs or fold_name(name) == "time"]
        self.marked.sort(
            key=lambda name: (name not in by_attrs, fold_name(name) != "time", name not in self.dated)
        )
        usual = [name for name in names.find_known(TIME_NAMES, ()) if name in free]
        declared = filter(None, map(names.match, self.data.time_columns))
        self.time_like = [*declared, *self.marked, *self.dated, *usual]
        """All the variables that `[data]`, attributes or names suggest are times, on any dimensions."""

    def candidates(self, layout: TrackLayout, stop: int, id_name: str | None = None) -> Candidates:
        """Return the variables with a value on each row, but `id_name`, sampled on trajectories `:stop`."""
        store, arrays = self.store, self.store.arrays

        def cells(name: str) -> Cells:
            """Read and decode the sample of one variable."""
            layout.check_covers(store, name)
            raw, array = layout.cells(store, [name], 0, stop)[name], arrays[name]
            if name in self.dated:
                with suppress(DataError):  # If it is the time, it will be refused with its place.
                    return Cells(packing.unpack_times(raw, array, str, self.data, Notes()), name, str)
            return packing.unpack(raw, array)

        free = [name for name in self.free if layout.row_dim in arrays[name].dims and name != id_name]
        free = [name for name in free if layout.covers(store, name) and arrays[name].dtype.kind != "V"]
        numeric = [name for name in free if arrays[name].dtype.kind in "fiu" and name not in self.dated]
        return Candidates(self.names, free, cells, numeric)

    def time(self, layout: TrackLayout, id_name: str | None) -> tuple[list[str], DataSection]:
        """Choose the variables that give the time. Return their names, and `[data]` as it applies to them.

        For a single trajectory with no id, this also notes any variable that might tell trajectories apart.
        """
        lengths, data = np.diff(layout.offsets), self.data
        stops = (stop for _, stop in split_by_rows(lengths, _SAMPLE_CELLS) if layout.offsets[stop])
        stop = next(stops, len(lengths))
        candidates = self.candidates(layout, stop, id_name)
        check_signed(candidates)
        marked = [name for name in self.marked if name in candidates.free]
        if marked and isinstance(data.time, str) and data.time and not self.names.match(data.time):
            # [data] often describes the user's tables, while their NetCDF files follow CF.
            candidates.notes.add(f"There is no variable {data.time!r}, so {marked[0]!r} is the time.")
            data = data.model_copy(update={"time_format": None})
        tracks = partial(ragged.track_indices, layout.offsets[: stop + 1])
        time_names = TimeFinder(candidates, tracks).find(marked, self.dated)
        if id_name is None and layout.track_dim is None:
            time = candidates.cells(time_names[0]) if len(time_names) == 1 else None
            rising = time and not time.is_text and (time.values[1:] > time.values[:-1]).all()
            others = [name for name in candidates.free if name not in time_names]
            note_possible_ids(candidates, others, irregular_times=not rising)
        if not time_names and data.time is None:
            self._check_time_dimension(layout)
        return time_names, data

    def _check_time_dimension(self, layout: TrackLayout) -> None:
        """Report a time variable that lies on another dimension than the rows, when the rows have no time.

        Particle models write `time(time)` with a count of the rows at each time, which looks like a ragged
        array with one trajectory for each time. That is an error, as is any such time if the model uses `dt`.
        Otherwise it is a note.
        """
        for name in self.time_like:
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


def _holds_dates(array: VariableInfo) -> bool:
    """Return whether a variable holds datetimes, or has units such as `days since 2000-01-01`."""
    return array.dtype.kind == "M" or time_units.has_origin(array.text_attr("units"))


def _is_cf_time(array: VariableInfo) -> bool:
    """Return whether CF's `standard_name` or `axis` marks a variable as the time."""
    return array.text_attr("standard_name") == "time" or array.text_attr("axis").upper() == "T"
