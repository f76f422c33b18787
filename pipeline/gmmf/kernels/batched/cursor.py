"""The track and the row that each lane is at, and what the kernels read for that row.

A batched kernel gives each track in turn to an idle lane, and advances all the lanes a row at a time while
none is idle. A lane becomes idle when its track ends or fails. `local` is each lane's copy of the model's
matrices (see `noise`).
"""

import math
from typing import NamedTuple

from gmmf.kernels.batched.layout import is_set
from gmmf.kernels.batched.noise import discretise_lanes, invalidate, is_stale, refresh_lanes
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Mask,
    Tile,
    any_lane,
    broadcast,
    extract_lane,
    lane_min,
    lane_range,
    select,
)
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, P
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.filter.noise import ALL_OUTPUTS, observed_columns
from gmmf.kernels.filter.state import begin_checkpoint, is_first_row, previous_row, save_state_header
from gmmf.kernels.structures import BatchedSystem, Results, State, System, Tracks

_IDLE = -1.0


class LaneCursor(NamedTuple):
    """The position of each lane. The fields have one cell each, except for `y` and `monitor`."""

    track: Tile
    """_IDLE in a lane that has none. Such a lane still computes, and its results are ignored."""
    row: Tile
    remaining: Tile
    """How many of the track's rows are to come after this one."""
    gap: Tile
    """The length of the time step that leads to the row; 0 if none does."""
    sensor_gap: Tile
    """As in `Tracks`: NaN on a row that was added to the data."""
    y: Tile
    """The row's observation, of shape (P,), with NaN where it is missing."""
    monitor: Tile
    """The track's monitor, which is copied to the results at checkpoints and when the track ends."""


@in_callers_frame
def new_cursor() -> LaneCursor:
    """Allocate a cursor on the caller's stack, with every lane idle."""
    track, row, remaining, monitor = tile(1, 1), tile(1, 1), tile(1, 1), tile(1, MONITOR_SIZE)
    track[0], row[0], remaining[0] = _IDLE, 0.0, 0.0
    for cell in range(MONITOR_SIZE):
        monitor[cell] = 0.0
    return LaneCursor(track, row, remaining, tile(1, 1), tile(1, 1), tile(1, P), monitor)


@inlined
def is_busy(cursor: LaneCursor) -> Mask:
    """Return the lanes that have a track."""
    return cursor.track[0] > _IDLE


@inlined
def is_data_row(cursor: LaneCursor) -> Mask:
    """Return the lanes whose row comes from the data, as opposed to one added for a grid or a forecast."""
    return is_busy(cursor) & (cursor.sensor_gap[0] == cursor.sensor_gap[0])


@inlined
def track_and_row(cursor: LaneCursor, lane_id: int) -> tuple[int, int]:
    """Return one lane's track, which is negative if the lane is idle, and its row."""
    return int(get_lane(cursor.track, 0, lane_id)), int(get_lane(cursor.row, 0, lane_id))


@inlined
def is_runnable(tracks: Tracks, track: int, out: Results) -> bool:
    """Return whether a track has rows and has not failed."""
    return tracks.start[track] < tracks.stop[track] and not out.faults[track, 0]


@routine
def assign_lane(
    system: System,
    tracks: Tracks,
    track: int,
    row: int,
    out: Results,
    local: BatchedSystem,
    cursor: LaneCursor,
) -> int:
    """Put a track in the first idle lane, and return that lane. There must be one.

    The track starts at `row`, which is its first for a forward pass and its last for a backward pass.
    """
    lane_id = int(lane_min(select(is_busy(cursor), WIDTH, lane_range(0))))
    set_lane(cursor.track, 0, lane_id, track)
    set_lane(cursor.row, 0, lane_id, row)
    set_lane(cursor.remaining, 0, lane_id, tracks.stop[track] - tracks.start[track] - 1)
    for cell in range(MONITOR_SIZE if len(out.monitor) else 0):
        set_lane(cursor.monitor, cell, lane_id, out.monitor[track, cell])
    if len(system.process.track_parameters):  # The lane's matrices were made with another track's parameters.
        invalidate(local.process, lane_id)
        invalidate(local.measurement, lane_id)
    return lane_id


@inlined
def should_advance(cursor: LaneCursor, more_tracks: bool) -> bool:
    """Return whether to run another row now: when no lane is idle or, with no `more_tracks`, any is busy."""
    return not any_lane(~is_busy(cursor)) if more_tracks else any_lane(is_busy(cursor))


@inlined
def prepare_step(
    system: System, tracks: Tracks, initial: State, out: Results, local: BatchedSystem, cursor: LaneCursor
) -> None:
    """Set `cursor.gap`, and bring `local.process` up to date for the time step that leads to each lane's row.

    A track fails if the process model is invalid there.
    """
    gaps, noise = broadcast(0.0), system.process
    for lane_id in range(WIDTH):
        track, row = track_and_row(cursor, lane_id)
        if track >= 0 and tracks.gap[row] > 0 and not is_first_row(tracks, initial, track, row):
            (t, inputs), gap = previous_row(tracks, initial, track, row), tracks.gap[row]
            gaps = select(lane_range(0) == lane_id, gap, gaps)
            if is_stale(noise, t, gap, inputs, ALL_OUTPUTS, lane_id, local.process):
                lanes = _with_idle_lanes(cursor, lane_id)
                failure = refresh_lanes(
                    noise, tracks, track, t, gap, inputs, ALL_OUTPUTS, lanes, local.process
                )
                fail_lane(failure, out, cursor, lane_id)
    cursor.gap[0] = gaps
    discretise_lanes(noise, gaps, local.process)


@inlined
def prepare_update(
    system: System, tracks: Tracks, always: bool, out: Results, local: BatchedSystem, cursor: LaneCursor
) -> Lanes:
    """Read each lane's observation into the cursor, and bring `local.measurement` up to date for its row.

    Return how many values each lane observed. A row of the data that has none is skipped, unless `always` is
    set because the measurement's weights are wanted there too. An invalid model fails a track only at a row
    that has values.
    """
    observed, sensor_gaps, y, noise = broadcast(0.0), broadcast(math.nan), tile(1, P), system.measurement
    for k in range(P):
        y[k] = math.nan
    for lane_id in range(WIDTH):
        track, row = track_and_row(cursor, lane_id)
        if track < 0 or math.isnan(tracks.sensor_gap[row]):
            continue
        t, gap, inputs = tracks.t[row], tracks.sensor_gap[row], tracks.inputs[row]
        outputs, this_lane = observed_columns(tracks.observed[row]), lane_range(0) == lane_id
        sensor_gaps = select(this_lane, gap, sensor_gaps)
        for k in range(P):
            y[k] = select(this_lane, tracks.observed[row, k], y[k])
        if (outputs or always) and is_stale(noise, t, gap, inputs, outputs, lane_id, local.measurement):
            lanes = _with_idle_lanes(cursor, lane_id)
            failure = refresh_lanes(noise, tracks, track, t, gap, inputs, outputs, lanes, local.measurement)
            fail_lane(failure if outputs else 0, out, cursor, lane_id)
    cursor.sensor_gap[0] = sensor_gaps
    for k in range(P):
        cursor.y[k] = y[k]
        observed += select(y[k] == y[k], 1.0, 0.0)
    return observed


@inlined
def _with_idle_lanes(cursor: LaneCursor, lane_id: int) -> Mask:
    """Return a mask of one lane and all the idle ones.

    Idle lanes copy a busy lane's matrices, because a zero in a matrix is skipped only if every lane has it.
    """
    return (lane_range(0) == lane_id) | ~is_busy(cursor)


@inlined
def advance(direction: int, out: Results, cursor: LaneCursor) -> None:
    """Move each lane one row forwards (`direction` 1) or backwards (-1). One with no more becomes idle."""
    ended = is_busy(cursor) & (cursor.remaining[0] == 0.0)
    for lane_id in range(WIDTH if any_lane(ended) else 0):
        if is_set(ended, lane_id):
            _release(out, cursor, lane_id)
    cursor.row[0] += direction
    cursor.remaining[0] -= 1.0


@inlined
def fail_lanes(failures: Lanes, out: Results, cursor: LaneCursor) -> None:
    """End the track of each lane whose fault code in `failures` is not 0."""
    for lane_id in range(WIDTH if any_lane(is_busy(cursor) & (failures > 0.0)) else 0):
        fail_lane(int(extract_lane(failures, lane_id)), out, cursor, lane_id)


@routine
def fail_lane(failure: int, out: Results, cursor: LaneCursor, lane_id: int) -> None:
    """Record a fault at a lane's row and make the lane idle, unless `failure` is 0 or it is idle already."""
    track, row = track_and_row(cursor, lane_id)
    if failure and track >= 0:
        out.faults[track, 0], out.faults[track, 1] = failure, row
        _release(out, cursor, lane_id)


@inlined
def begin_saving(
    size: int, tracks: Tracks, out: Results, cursor: LaneCursor, lane_id: int
) -> tuple[int, int]:
    """Save all of a lane's state but its `size` components, wherever the state after its row is wanted.

    Return the entry of the smoother's history and the entry of the checkpoints to which the caller must add
    the components. Each is -1 if it is not wanted, or if the lane is idle.
    """
    (track, row), history_entry = track_and_row(cursor, lane_id), -1
    if track < 0:
        return -1, -1
    if len(out.history.states.size):
        history_entry = row - out.history.first_row
        save_state_header(size, tracks.t[row], tracks.inputs[row], out.history.states, history_entry)
    if len(out.checkpoints.entry) and out.checkpoints.entry[row] >= 0:
        _save_monitor(out, cursor, lane_id)
        save_state_header(
            size, tracks.t[row], tracks.inputs[row], out.checkpoints.states, out.checkpoints.entry[row]
        )
    return history_entry, begin_checkpoint(out, track, row)


@inlined
def _release(out: Results, cursor: LaneCursor, lane_id: int) -> None:
    """Save a lane's monitor, and make the lane idle."""
    _save_monitor(out, cursor, lane_id)
    set_lane(cursor.track, 0, lane_id, _IDLE)


@routine
def _save_monitor(out: Results, cursor: LaneCursor, lane_id: int) -> None:
    """Copy a busy lane's monitor to its track's row of `out.monitor`, if monitors are kept."""
    track, _ = track_and_row(cursor, lane_id)
    for cell in range(MONITOR_SIZE if len(out.monitor) else 0):
        out.monitor[track, cell] = get_lane(cursor.monitor, cell, lane_id)
