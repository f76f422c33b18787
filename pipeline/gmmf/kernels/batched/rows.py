"""Where each lane's track has got to. A lane whose track is over takes the next one."""

import math
from typing import NamedTuple

from gmmf.kernels.batched.noise import forget, is_stale, renew, step_over
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, extract_lane, lane_range, select
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, P
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.cusum import MONITOR_SIZE
from gmmf.kernels.filter.noise import ALL_OUTPUTS, observed_columns
from gmmf.kernels.filter.state import begin_checkpoint, is_first_row, previous_row
from gmmf.kernels.structures import BatchedSystem, Results, State, System, Tracks

IDLE = -1.0


class Rows(NamedTuple):
    track: Tile
    """IDLE in a lane that has none. Such a lane computes on, and is ignored."""
    row: Tile
    left: Tile
    """How many rows are to come after this one."""
    gap: Tile
    """Of the step that leads to the row; 0 if none does."""
    sensor_gap: Tile
    y: Tile
    monitor: Tile


@in_callers_frame
def new_rows() -> Rows:
    rows = Rows(tile(1, 1), tile(1, 1), tile(1, 1), tile(1, 1), tile(1, 1), tile(1, P), tile(1, MONITOR_SIZE))
    _clear(rows)
    return rows


@inlined
def _clear(rows: Rows) -> None:
    rows.track[0], rows.row[0], rows.left[0] = IDLE, 0.0, 0.0
    for cell in range(MONITOR_SIZE):
        rows.monitor[cell] = 0.0


@inlined
def busy(rows: Rows) -> Mask:
    return rows.track[0] > IDLE


@inlined
def place_of(rows: Rows, which: int) -> tuple[int, int]:
    """A lane's track, which is negative if it is idle, and its row."""
    return int(get_lane(rows.track, 0, which)), int(get_lane(rows.row, 0, which))


@routine
def take_track(
    system: System,
    tracks: Tracks,
    following: int,
    last: int,
    backward: bool,
    out: Results,
    laned: BatchedSystem,
    rows: Rows,
    which: int,
) -> int:
    """Give an idle lane the first sound track of `following:last` that has rows. Return the one after it."""
    for track in range(following, last):
        start, stop = tracks.start[track], tracks.stop[track]
        if start < stop and not out.faults[track, 0]:
            set_lane(rows.track, 0, which, track)
            set_lane(rows.row, 0, which, stop - 1 if backward else start)
            set_lane(rows.left, 0, which, stop - start - 1)
            for cell in range(MONITOR_SIZE if len(out.monitor) else 0):
                set_lane(rows.monitor, cell, which, out.monitor[track, cell])
            if len(system.process.track_parameters):
                forget(laned.process, which)
                forget(laned.measurement, which)
            return track + 1
    return last


@inlined
def enter_step(
    system: System, tracks: Tracks, before: State, out: Results, laned: BatchedSystem, rows: Rows
) -> None:
    """Make the process ready for the step that leads to each lane's row."""
    gaps = lane_range(0) * 0.0
    for which in range(WIDTH):
        track, row = place_of(rows, which)
        if track >= 0 and tracks.gap[row] > 0 and not is_first_row(tracks, before, track, row):
            (t, inputs), gap, noise = (
                previous_row(tracks, before, track, row),
                tracks.gap[row],
                system.process,
            )
            gaps = select(lane_range(0) == which, gap, gaps)
            if is_stale(noise, t, gap, inputs, ALL_OUTPUTS, which, laned.process):
                lanes = _with_idle(rows, which)
                failure = renew(noise, tracks, track, t, gap, inputs, ALL_OUTPUTS, lanes, laned.process)
                stop_lane(failure, out, rows, which)
    rows.gap[0] = gaps
    step_over(system.process, gaps, laned.process)


@inlined
def enter_update(
    system: System, tracks: Tracks, weighed: bool, out: Results, laned: BatchedSystem, rows: Rows
) -> Lanes:
    """Read each lane's observation, and make the measurement ready. Return how many values were seen.

    If `weighed`, the weights are wanted even on a row that has no values.
    """
    seen, y = lane_range(0) * 0.0, tile(1, P)
    sensor_gaps = seen + math.nan
    for k in range(P):
        y[k] = math.nan
    for which in range(WIDTH):
        track, row = place_of(rows, which)
        if track < 0 or math.isnan(tracks.sensor_gap[row]):
            continue
        t, gap, inputs, noise = tracks.t[row], tracks.sensor_gap[row], tracks.inputs[row], system.measurement
        outputs, own = observed_columns(tracks.observed[row]), lane_range(0) == which
        sensor_gaps = select(own, gap, sensor_gaps)
        for k in range(P):
            y[k] = select(own, tracks.observed[row, k], y[k])
        if (outputs or weighed) and is_stale(noise, t, gap, inputs, outputs, which, laned.measurement):
            lanes = _with_idle(rows, which)
            failure = renew(noise, tracks, track, t, gap, inputs, outputs, lanes, laned.measurement)
            stop_lane(failure if outputs else 0, out, rows, which)
    rows.sensor_gap[0] = sensor_gaps
    for k in range(P):
        rows.y[k] = y[k]
        seen += select(y[k] == y[k], 1.0, 0.0)
    return seen


@inlined
def _with_idle(rows: Rows, which: int) -> Mask:
    """Idle lanes take a busy one's noise, so that they have its zeros, which can then be skipped."""
    return (lane_range(0) == which) | ~busy(rows)


@inlined
def is_data(rows: Rows) -> Mask:
    """Whether the row was given, and not added."""
    return busy(rows) & (rows.sensor_gap[0] == rows.sensor_gap[0])


@inlined
def move_on(direction: int, out: Results, rows: Rows) -> None:
    """To each lane's next row. A lane that has none falls idle."""
    ended = busy(rows) & (rows.left[0] == 0.0)
    for which in range(WIDTH if any_lane(ended) else 0):
        if extract_lane(select(ended, 1.0, 0.0), which):
            _release(out, rows, which)
    rows.row[0] += direction
    rows.left[0] -= 1.0


@inlined
def stop(failures: Lanes, out: Results, rows: Rows) -> None:
    """End the tracks that have a fault."""
    for which in range(WIDTH if any_lane(busy(rows) & (failures > 0.0)) else 0):
        stop_lane(int(extract_lane(failures, which)), out, rows, which)


@routine
def stop_lane(failure: int, out: Results, rows: Rows, which: int) -> None:
    track, row = place_of(rows, which)
    if failure and track >= 0:
        out.faults[track, 0], out.faults[track, 1] = failure, row
        _release(out, rows, which)


@inlined
def kept_entry(out: Results, rows: Rows, which: int) -> int:
    """As `state.begin_checkpoint`, for a busy lane."""
    track, row = place_of(rows, which)
    if len(out.checkpoints.entry) and out.checkpoints.entry[row] >= 0:
        _leave_monitor(out, rows, which)
    return begin_checkpoint(out, track, row)


@inlined
def _release(out: Results, rows: Rows, which: int) -> None:
    _leave_monitor(out, rows, which)
    set_lane(rows.track, 0, which, IDLE)


@routine
def _leave_monitor(out: Results, rows: Rows, which: int) -> None:
    for cell in range(MONITOR_SIZE if len(out.monitor) else 0):
        out.monitor[place_of(rows, which)[0], cell] = get_lane(rows.monitor, cell, which)
