"""Checkpoints: all that is needed to go on from a row of a trajectory, as if it had been taken whole.

They are the lines of a `Table`. `gmmf.result.parts.layout.CHECKPOINT` says what each column holds.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.arrays.kernel_rows import fill_missing, first_per_track, first_valid_row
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
    """For trajectories that have yet to start. Beside each checkpoint is what has been said of its track."""
    slots, states = model.component_slots(smooth=False), len(model.states)
    zeros = {
        "weight": (slots,),
        "mean": (slots, states),
        "sqrt_cov": (slots, states, states),
        "mode": (slots,),
        "inputs": (len(model.inputs),),
        "monitor": (MONITOR_SIZE,),
    } | dict.fromkeys(("t", "log_likelihood", "components", "longest", "fixes", "strays"), ())
    unknown = {"firsts": len(model.columns), "first_fix": 2, "last_fix": 2}
    return (
        {name: np.zeros(count, np.int64) for name in ("step", "seen", "size")}
        | {name: np.full(count, missing_value(time_dtype)) for name in ("time", "data_time", "first_time")}
        | {name: np.zeros((count, *shape)) for name, shape in zeros.items()}
        | {name: np.full((count, size), np.nan) for name, size in unknown.items()}
        | {"shortest": np.full(count, np.inf)}
        | empty_track_summary(count)
    )


def empty_track_summary(count: int) -> Records:
    blank = np.full(count, "", object)
    return {"status": np.zeros(count, np.int8), "message": blank, "findings": blank.copy()}


def state_of(checkpoints: Records) -> State:
    held = Components._make(np.swapaxes(checkpoints[name], 0, 1).copy() for name in Components._fields)
    return State(checkpoints["size"].copy(), held, checkpoints["t"].copy(), checkpoints["inputs"].copy())


class CheckpointRecorder:
    """Makes a checkpoint after each trajectory's last row and, if `to_store`, those that go into a part."""

    def __init__(
        self, rows: Rows, tracks: Tracks, start_checkpoint: Records, model: Model, *, to_store: bool
    ) -> None:
        self._rows, self._tracks, self._start_checkpoint, self._model = rows, tracks, start_checkpoint, model
        self._real = ~np.isnan(tracks.sensor_gap)
        self._before = offsets_of(self._real)
        chosen = np.zeros(len(rows.time), bool)
        if to_store:
            real, data = np.flatnonzero(self._real), self._before[rows.offsets]
            seen = ragged.ranges(start_checkpoint["seen"] + 1, np.diff(data))
            chosen[real[seen % CHECKPOINT_ROWS == 0]] = chosen[real[data[1:][data[1:] > data[:-1]] - 1]] = (
                True
            )
        chosen[rows.offsets[1:][rows.lengths > 0] - 1] = True
        self._at = np.flatnonzero(chosen)
        self._owner = np.searchsorted(rows.offsets, self._at, "right") - 1
        entry, count = np.full(len(chosen), -1), len(self._at)
        entry[self._at] = np.arange(count)
        states = new_state(count, model.component_slots(smooth=False), len(model.states), len(model.inputs))
        for array in states.components:
            array[:] = 0
        self.buffers = CheckpointBuffers(entry, states, np.zeros((count, MONITOR_SIZE)))

    def collect(self, out: Results) -> Records:
        """Once the rows are filtered. `track` is each one's trajectory; `lasting` marks those to store."""
        at, owner, rows, states = self._at, self._owner, self._rows, self.buffers.states
        found = take(self._start_checkpoint, owner)
        starts = rows.offsets[owner]
        found["step"] += at + 1 - starts
        found["seen"] += self._before[at + 1] - self._before[starts]
        found["data_time"] = fill_missing(self._latest(rows.time, self._real), found["data_time"])
        found["first_time"] = fill_missing(found["first_time"], rows.time[starts])
        found |= {"time": rows.time[at], "t": self._tracks.t[at], "inputs": self._tracks.inputs[at]}
        found |= {name: np.swapaxes(array, 0, 1) for name, array in states.components._asdict().items()}
        # A track that has failed leaves nothing, and its monitor stands still.
        monitor = np.where(states.size[:, None] > 0, self.buffers.monitor, out.monitor[owner])
        found |= {"size": states.size, "monitor": monitor, "track": owner}
        for name in self._model.first_values_used:
            k, row = self._model.columns.index(name), first_valid_row(rows.columns[name], rows.offsets)[owner]
            value = np.where(row <= at, rows.columns[name][np.minimum(row, at)], np.nan)
            found["firsts"][:, k] = fill_missing(found["firsts"][:, k], value)
        # A state that rests on the first value of a later row would not outlive a change to that row.
        settled = (np.isnan(found["firsts"]) == np.isnan(self._tracks.first_values[owner])).all(axis=1)
        found["lasting"] = self._real[at] & settled
        gap = self._tracks.gap
        self._run(found, "log_likelihood", np.add, out.log_likelihood)
        self._run(found, "components", np.add, np.maximum(out.filtered.size, 0, dtype=np.float64))
        self._run(found, "shortest", np.minimum, np.where(gap > 0, gap, np.inf))
        self._run(found, "longest", np.maximum, gap)
        if set(POSITION) <= rows.columns.keys():
            self._add_fixes(found)
        return found

    def _add_fixes(self, found: Records) -> None:
        fixes = classify_fixes(self._rows, self._start_checkpoint["first_fix"])
        self._run(found, "fixes", np.add, fixes["fixed"].astype(np.float64))
        self._run(found, "strays", np.add, fixes["strays"])
        found["first_fix"] = np.where(found["fixes"][:, None] > 0, fixes["first_fix"][self._owner], np.nan)
        latest = [self._latest(self._rows.columns[name], fixes["fixed"]) for name in POSITION]
        found["last_fix"] = fill_missing(np.column_stack(latest), found["last_fix"])

    def _latest(self, values: NDArray[Any], marked: NDArray[np.bool_]) -> NDArray[Any]:
        """At each checkpoint, the value of its trajectory's last marked row, if it has had one here."""
        rows: Integers = np.append(-1, np.flatnonzero(marked))
        row = rows[np.searchsorted(rows, self._at, "right") - 1]
        return np.where(row >= self._rows.offsets[self._owner], values[row], missing_value(values.dtype))

    def _run(self, found: Records, name: str, combine: np.ufunc, values: NDArray[Any]) -> None:
        """Bring a running sum, least or greatest up to each checkpoint."""
        with np.errstate(over="ignore", invalid="ignore"):
            so_far = combine.reduceat(values, np.append(0, self._at + 1)[:-1])
            if (self._owner[1:] == self._owner[:-1]).any():
                how = {"add": "cumsum", "minimum": "cummin", "maximum": "cummax"}[combine.__name__]
                # pandas compensates its sums, which would turn infinity into NaN.
                bounded = pd.Series(so_far if combine is not np.add else np.clip(so_far, -1e300, 1e300))
                so_far = bounded.groupby(self._owner).transform(how).to_numpy()
            found[name] = combine(found[name], so_far)


def classify_fixes(rows: Rows, first_fix: NDArray[np.float64]) -> Records:
    """Which rows are `fixed`, their `strays`, and each trajectory's `first_fix` unless it has one."""
    from gmmf.tracks.projection import strays

    longitude, latitude = (rows.columns[name] for name in POSITION)
    fixed, far = ~np.isnan(longitude + latitude), np.zeros(len(longitude))
    offsets = offsets_of(fixed)[rows.offsets]
    here = np.column_stack([first_per_track(axis[fixed], offsets) for axis in (longitude, latitude)])
    first_fix = fill_missing(first_fix, here)
    far[fixed] = strays(longitude[fixed], latitude[fixed], *first_fix[ragged.track_indices(offsets)].T)
    return {"fixed": fixed, "strays": far, "first_fix": first_fix}
