"""Checkpoints: all that a track passes from one row to the next.

Filtering from a checkpoint gives the same results as filtering the track from its start. Checkpoints are held
as `Records`, whose columns `gmmf.result.parts.layout.CHECKPOINT` describes.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.kernel_rows import fill_missing, first_per_track, first_valid_row, first_value_series
from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.structures import CheckpointBuffers, Components, Results, State, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model
from gmmf.result.parts.layout import CHECKPOINT_ROWS
from gmmf.tracks import Rows, offsets_of, ragged
from gmmf.tracks.geographic import POSITION
from gmmf.tracks.padding import missing_value
from gmmf.tracks.records import Records, take


def initial_checkpoints(model: Model, count: int, time_dtype: np.dtype[Any]) -> Records:
    """Return the checkpoints of `count` tracks before their first row, with their empty summaries."""
    slots, states = model.component_slots(smooth=False), len(model.states)
    zero_shapes = {
        "weight": (slots,),
        "mean": (slots, states),
        "sqrt_cov": (slots, states, states),
        "mode": (slots,),
        "inputs": (len(model.inputs),),
        "monitor": (MONITOR_SIZE,),
    } | dict.fromkeys(("t", "log_likelihood", "components", "longest", "fixes", "strays"), ())
    nan_sizes = {"firsts": model.arguments.first_values_size, "first_fix": 2, "last_fix": 2}
    return (
        {name: np.zeros(count, np.int64) for name in ("step", "seen", "size")}
        | {name: np.full(count, missing_value(time_dtype)) for name in ("time", "data_time", "first_time")}
        | {name: np.zeros((count, *shape)) for name, shape in zero_shapes.items()}
        | {name: np.full((count, size), np.nan) for name, size in nan_sizes.items()}
        | {"shortest": np.full(count, np.inf)}
        | empty_track_summary(count)
    )


def empty_track_summary(count: int) -> Records:
    """Return the status, fault message and alarm cache ("findings") of tracks that have had no problem."""
    blank = np.full(count, "", object)
    return {"status": np.zeros(count, np.int8), "message": blank, "findings": blank.copy()}


def to_state(checkpoints: Records) -> State:
    """Copy the filter's state out of each checkpoint, into the layout that the kernels take."""
    components = Components(**{name: checkpoints[name].swapaxes(0, 1).copy() for name in Components._fields})
    return State(
        checkpoints["size"].copy(), components, checkpoints["t"].copy(), checkpoints["inputs"].copy()
    )


class CheckpointRecorder:
    """Records checkpoints while a block is filtered from the checkpoints `start`.

    There is one after each track's last row. With `to_store` there are also those that a part stores: after
    every `CHECKPOINT_ROWS` rows of data, and after the last row of data. Give `buffers` to the kernel as
    `Results.checkpoints`, filter, and then call `collect`.
    """

    def __init__(self, rows: Rows, tracks: Tracks, start: Records, model: Model, *, to_store: bool) -> None:
        """Choose the rows that get a checkpoint, and allocate the buffers for the kernel to fill."""
        self._rows, self._tracks, self._start, self._model = rows, tracks, start, model
        self._is_data = ~np.isnan(tracks.sensor_gap)
        self._data_rows_before = offsets_of(self._is_data)
        has_checkpoint = np.zeros(len(rows.time), bool)
        has_checkpoint[_last_rows(rows.offsets)] = True
        if to_store:
            data_rows, data_offsets = np.flatnonzero(self._is_data), self._data_rows_before[rows.offsets]
            seen = ragged.ranges(start["seen"] + 1, np.diff(data_offsets))
            has_checkpoint[data_rows[seen % CHECKPOINT_ROWS == 0]] = True
            has_checkpoint[data_rows[_last_rows(data_offsets)]] = True
        # For each checkpoint: the row that it follows, and its track.
        self._row = np.flatnonzero(has_checkpoint)
        self._track = np.searchsorted(rows.offsets, self._row, "right") - 1
        entry, count = np.full(len(rows.time), -1), len(self._row)
        entry[self._row] = np.arange(count)
        states = new_state(count, model.component_slots(smooth=False), len(model.states), len(model.inputs))
        for array in states.components:
            array[:] = 0
        self.buffers = CheckpointBuffers(entry, states, np.zeros((count, MONITOR_SIZE)))

    def collect(self, out: Results) -> Records:
        """Return the checkpoints, from the buffers that the kernel filled and from its results `out`.

        The column "track" has each one's track, and "resumable" marks those that later data can follow.
        """
        row, track, rows, tracks = self._row, self._track, self._rows, self._tracks
        new, first_row, states = take(self._start, track), rows.offsets[track], self.buffers.states
        new["step"] += row + 1 - first_row
        new["seen"] += self._data_rows_before[row + 1] - self._data_rows_before[first_row]
        new["data_time"] = fill_missing(self._latest(rows.time, self._is_data), new["data_time"])
        new["first_time"] = fill_missing(new["first_time"], rows.time[first_row])
        new |= {"track": track, "time": rows.time[row], "t": tracks.t[row], "inputs": tracks.inputs[row]}
        new |= {name: array.swapaxes(0, 1) for name, array in states.components._asdict().items()}
        new["size"] = states.size
        # The kernel writes no checkpoint after a fault, so the monitor stays as it was when the track failed.
        new["monitor"] = np.where(states.size[:, None] > 0, self.buffers.monitor, out.monitor[track])
        for k, series in first_value_series(rows, self._model, self._start).items():
            value = series[
                np.minimum(first_valid_row(series, rows.offsets)[track], row)
            ]  # NaN until that row.
            new["firsts"][:, k] = fill_missing(new["firsts"][:, k], value)
        # A state that depends on a first value from a later row would be wrong if that row were corrected.
        has_first_values = (np.isnan(new["firsts"]) == np.isnan(tracks.first_values[track])).all(axis=1)
        new["resumable"] = self._is_data[row] & has_first_values
        self._accumulate(new, "log_likelihood", np.add, out.log_likelihood)
        self._accumulate(new, "components", np.add, np.maximum(out.filtered.size, 0, dtype=np.float64))
        self._accumulate(new, "shortest", np.minimum, np.where(tracks.gap > 0, tracks.gap, np.inf))
        self._accumulate(new, "longest", np.maximum, tracks.gap)
        if set(POSITION) <= rows.columns.keys():
            self._add_fixes(new)
        return new

    def _add_fixes(self, new: Records) -> None:
        """Update the checkpoints' columns on geographic fixes, which decide if a track keeps its map."""
        fixes = classify_fixes(self._rows, self._start["first_fix"])
        self._accumulate(new, "fixes", np.add, fixes["fixed"].astype(np.float64))
        self._accumulate(new, "strays", np.add, fixes["strays"])
        new["first_fix"] = np.where(new["fixes"][:, None] > 0, fixes["first_fix"][self._track], np.nan)
        latest = [self._latest(self._rows.columns[name], fixes["fixed"]) for name in POSITION]
        new["last_fix"] = fill_missing(np.column_stack(latest), new["last_fix"])

    def _latest(self, values: NDArray[Any], mask: NDArray[np.bool_]) -> NDArray[Any]:
        """Return, for each checkpoint, the value on its track's latest row in `mask`, or a missing value."""
        rows: Integers = np.append(-1, np.flatnonzero(mask))
        row = rows[np.searchsorted(rows, self._row, "right") - 1]
        return np.where(row >= self._rows.offsets[self._track], values[row], missing_value(values.dtype))

    def _accumulate(self, new: Records, name: str, combine: np.ufunc, values: NDArray[Any]) -> None:
        """Update a running sum, minimum or maximum, `new[name]`, with the rows up to each checkpoint."""
        with np.errstate(over="ignore", invalid="ignore"):
            running = combine.reduceat(values, np.append(0, self._row + 1)[:-1])
            if (self._track[1:] == self._track[:-1]).any():  # Some track has several checkpoints.
                method = {"add": "cumsum", "minimum": "cummin", "maximum": "cummax"}[combine.__name__]
                # pandas compensates its sums, which would turn infinity into NaN.
                bounded = pd.Series(np.clip(running, -1e300, 1e300) if combine is np.add else running)
                running = bounded.groupby(self._track).transform(method).to_numpy()
            new[name] = combine(new[name], running)


def classify_fixes(rows: Rows, first_fix: Floats) -> Records:
    """Find the rows that have a longitude and a latitude, and those among them far from their track's first.

    `first_fix` is (track, 2), and NaN for a track that had no fix before `rows`. The result has "fixed" and
    "strays" (`projection.stray_weights`) for each row, and the completed "first_fix" for each track.
    """
    from gmmf.tracks.projection import stray_weights

    longitude, latitude = (rows.columns[name] for name in POSITION)
    fixed, strays = ~np.isnan(longitude + latitude), np.zeros(len(longitude))
    offsets = offsets_of(fixed)[rows.offsets]
    first_here = np.column_stack([first_per_track(axis[fixed], offsets) for axis in (longitude, latitude)])
    first_fix = fill_missing(first_fix, first_here)
    origins = first_fix[ragged.track_indices(offsets)]
    strays[fixed] = stray_weights(longitude[fixed], latitude[fixed], *origins.T)
    return {"fixed": fixed, "strays": strays, "first_fix": first_fix}


def _last_rows(offsets: Integers) -> Integers:
    """Return the index of the last row of each track that has any."""
    return offsets[1:][offsets[1:] > offsets[:-1]] - 1
