"""The time loop for linear models of one component, where the lanes would stand empty: a track in each."""

import math
from typing import NamedTuple

from gmmf.kernels.charts import MONITOR
from gmmf.kernels.compiler.lanes import Tile, lane, select
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault
from gmmf.kernels.filter.linearisation import linear_prediction
from gmmf.kernels.filter.monitoring import judge_side_by_side, widening_gain
from gmmf.kernels.filter.noise import (
    EVERY_OUTPUT,
    NOISE,
    OFFSET,
    argument,
    observed_columns,
    ready_prior,
    refresh,
    take_parameters,
)
from gmmf.kernels.filter.recording import record_component, record_likelihood, record_moments
from gmmf.kernels.filter.state import checkpoint, departure, is_first_row, stamp
from gmmf.kernels.gaussian import (
    LOG_ROOT_2PI,
    Innovation,
    covariance,
    is_singular,
    new_innovation,
    new_prediction,
    observe,
    propagate,
    surprise,
)
from gmmf.kernels.limits import INPUTS
from gmmf.kernels.mixture import Gaussian, fault, new_gaussian
from gmmf.kernels.qr import wrapped
from gmmf.kernels.structures import (
    FIRST_INPUT,
    NOT_READY,
    CompiledNoise,
    Floats,
    Results,
    Stage,
    State,
    System,
    Tracks,
    Workspace,
)

_BLOCK = NOISE + D
_ARGUMENTS = FIRST_INPUT + INPUTS


class _Laned(NamedTuple):
    """The one component of a noise mixture as each track needs it, and what it was made ready for."""

    block: Tile
    arguments: Tile
    outputs: Tile


class _Rows(NamedTuple):
    """Where each lane's track has got to."""

    row: Tile
    """-1 where the track has ended or failed. Such a lane computes on, and is ignored."""
    stepping: Tile
    sensing: Tile
    judged: Tile
    monitor: Tile
    y: Tile
    process: _Laned
    measurement: _Laned


@routine
def filter_side_by_side(
    system: System, tracks: Tracks, first: int, last: int, before: State, work: Workspace, out: Results
) -> None:
    """As `filtering.filter_tracks`."""
    x, moved, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    process = _Laned(tile(D, _BLOCK), tile(1, _ARGUMENTS), tile(1, 1))
    measurement = _Laned(tile(D, _BLOCK), tile(1, _ARGUMENTS), tile(1, 1))
    rows = _Rows(
        tile(1, 1), tile(1, 1), tile(1, 1), tile(1, 1), tile(1, MONITOR), tile(1, P), process, measurement
    )
    period = work.reducer.period
    _clear(process, x)
    _clear(measurement, x)
    for group in range(first, last, WIDTH):
        size, longest = min(WIDTH, last - group), 0
        for track in range(group, group + size):
            longest = max(longest, tracks.stop[track] - tracks.start[track])
        if len(system.process.own):
            process.outputs[0] = measurement.outputs[0] = NOT_READY
        _take_monitors(out, group, size, rows.monitor)
        for step in range(longest):
            rows.row[0], rows.stepping[0], rows.sensing[0], rows.judged[0] = -1.0, 0.0, 0.0, 0.0
            for k in range(P):
                rows.y[k] = math.nan
            for which in range(size):
                track = group + which
                row = tracks.start[track] + step
                if row < tracks.stop[track] and not out.faults[track, 0]:
                    failure = _begin(system.prior, tracks, before, track, which, x) if step == 0 else 0
                    failure = failure or _enter(system, tracks, before, track, row, which, rows)
                    set_lane(rows.row, 0, which, row)
                    _stop(failure, rows, which, out, group)

            linear_prediction(process.block, N, x, prediction)
            propagate(prediction, period, moved)
            _take(rows.stepping, moved, x)
            _record(x, rows, out.predicted, out, group, fault(Fault.OVERFLOW, PROCESS, 0, 0))

            linear_prediction(measurement.block, P, x, prediction)
            observe(x, prediction, rows.y, (system.measurement.period, period), moved, innovation)
            _take(rows.sensing, moved, x)
            _record_likelihood(innovation, rows, tracks, out, group)
            _record(x, rows, out.filtered, out, group, fault(Fault.OVERFLOW, MEASUREMENT, 0, 0))
            if len(out.history.states.size) or len(out.kept.entry):
                _leave(x, rows, tracks, out, group)
        for which in range(size):
            _leave_monitor(rows.monitor, which, out, group + which)


@routine
def _take_monitors(out: Results, group: int, size: int, monitors: Tile) -> None:
    for cell in range(MONITOR):
        monitors[cell] = 0.0
        for which in range(size if len(out.monitor) else 0):
            set_lane(monitors, cell, which, out.monitor[group + which, cell])


@routine
def _leave_monitor(monitors: Tile, which: int, out: Results, track: int) -> None:
    for cell in range(MONITOR if len(out.monitor) else 0):
        out.monitor[track, cell] = get_lane(monitors, cell, which)


@inlined
def _clear(laned: _Laned, x: Gaussian) -> None:
    laned.outputs[0] = NOT_READY
    for i in range(D):
        for k in range(_BLOCK):
            laned.block[i, k] = 1.0 if k == NOISE + i else 0.0
    for i in range(N):
        x.mean[i] = 0.0
        for k in range(N):
            x.factor[i, k] = 0.0


@routine
def _begin(prior: CompiledNoise, tracks: Tracks, before: State, track: int, which: int, x: Gaussian) -> int:
    """Start a lane from the prior, or from its state."""
    fresh, held = is_first_row(tracks, before, track, tracks.start[track]), before.components
    failure = ready_prior(prior, tracks, track, tracks.start[track]) if fresh else 0
    for i in range(N):
        mean = wrapped(prior.ready[0, i, OFFSET], prior.period[i]) if fresh else held.mean[0, track, i]
        set_lane(x.mean, i, which, mean)
        for k in range(N):
            entry = prior.ready[0, i, NOISE + k] if fresh else held.sqrt_cov[0, track, i, k]
            set_lane(x.factor, (i, k), which, entry)
    return failure


@inlined
def _enter(
    system: System, tracks: Tracks, before: State, track: int, row: int, which: int, rows: _Rows
) -> int:
    """Make a lane's noise and observation ready for a row."""
    failure, outputs = 0, observed_columns(tracks.observed[row])
    if tracks.gap[row] > 0 and not is_first_row(tracks, before, track, row):
        set_lane(rows.stepping, 0, which, 1.0)
        t, inputs = departure(tracks, before, track, row)
        failure = _ready(
            system.process, tracks, track, t, tracks.gap[row], inputs, EVERY_OUTPUT, which, rows.process
        )
    if not math.isnan(tracks.sensor_gap[row]):
        set_lane(rows.judged, 0, which, 1.0)
    if outputs and not failure:
        set_lane(rows.sensing, 0, which, 1.0)
        t, gap, inputs = tracks.t[row], tracks.sensor_gap[row], tracks.inputs[row]
        failure = _ready(system.measurement, tracks, track, t, gap, inputs, outputs, which, rows.measurement)
        for k in range(P):
            set_lane(rows.y, k, which, tracks.observed[row, k])
    return failure


@inlined
def _ready(
    noise: CompiledNoise,
    tracks: Tracks,
    track: int,
    t: float,
    gap: float,
    inputs: Floats,
    outputs: int,
    which: int,
    laned: _Laned,
) -> int:
    changed = get_lane(laned.outputs, 0, which) != outputs
    for index in noise.used:
        value = argument(index, t, gap, inputs)
        if get_lane(laned.arguments, index, which) != value:
            changed = True
            set_lane(laned.arguments, index, which, value)
    if not changed:
        return 0
    take_parameters(noise, tracks, track)
    failure = refresh(noise, t, gap, inputs, outputs)
    set_lane(laned.outputs, 0, which, noise.ready_outputs[0])
    for i in range(len(noise.period)):
        for k in range(NOISE + len(noise.period)):
            set_lane(laned.block, (i, k), which, noise.ready[0, i, k])
    return failure


@inlined
def _take(acting: Tile, moved: Gaussian, x: Gaussian) -> None:
    """Move `x` on in the lanes where something acts."""
    for i in range(N):
        x.mean[i] = select(acting[0] > 0.0, moved.mean[i], x.mean[i])
        for k in range(N):
            if k >= i:
                x.factor[i, k] = select(acting[0] > 0.0, moved.factor[i, k], x.factor[i, k])


@inlined
def _stop(failure: int, rows: _Rows, which: int, out: Results, group: int) -> None:
    if failure:
        out.faults[group + which, 0], out.faults[group + which, 1] = (
            failure,
            int(get_lane(rows.row, 0, which)),
        )
        set_lane(rows.row, 0, which, -1.0)


@inlined
def _record_likelihood(innovation: Innovation, rows: _Rows, tracks: Tracks, out: Results, group: int) -> None:
    log_density, failures, squares, observed = 0.0, 0.0, 0.0, 0.0
    for k in range(P - 1, -1, -1):
        seen, loss = rows.y[k] == rows.y[k], surprise(innovation, k) + LOG_ROOT_2PI
        log_density -= select(seen, loss, 0.0)
        squares += innovation.whitened[k] * innovation.whitened[k]
        observed += select(seen, 1.0, 0.0)
        failures = select(seen & ~(loss < math.inf), fault(Fault.OVERFLOW, MEASUREMENT, 0, 0), failures)
        failures = select(
            seen & is_singular(innovation, k), fault(Fault.SINGULAR, MEASUREMENT, 0, k), failures
        )
    if len(out.monitor):
        judged = select(rows.row[0] >= 0.0, rows.judged[0], 0.0)
        judge_side_by_side(rows.monitor, widening_gain(squares, observed), judged)
    for which in range(WIDTH):
        row, stage = int(get_lane(rows.row, 0, which)), out.filtered
        if row < 0:
            continue
        record_likelihood(lane(log_density, which), out, group + which, row)
        if len(stage.process_probability):
            stage.process_probability[row, 0] = 1.0 if get_lane(rows.stepping, 0, which) else math.nan
            stage.measurement_probability[row, 0] = math.nan if math.isnan(tracks.sensor_gap[row]) else 1.0
        _stop(int(lane(failures, which)), rows, which, out, group)


@inlined
def _record(x: Gaussian, rows: _Rows, stage: Stage, out: Results, group: int, overflow: int) -> None:
    cov, total = tile(N, N), 0.0
    for k in range(N):
        for m in range(N):
            if m >= k:
                cov[k, m] = covariance(x.factor, k, m)
        total += cov[k, k] + x.mean[k]
    for which in range(WIDTH):
        row = int(get_lane(rows.row, 0, which))
        if row < 0:
            continue
        if not math.isfinite(lane(total, which)):
            _stop(overflow, rows, which, out, group)
        record_moments(1, 0.0, x.mean, cov, which, stage, row)
        if len(stage.components.weight):
            record_component(1.0, 0.0, x, which, stage.components, 0, row)


@inlined
def _leave(x: Gaussian, rows: _Rows, tracks: Tracks, out: Results, group: int) -> None:
    for which in range(WIDTH):
        row, history = int(get_lane(rows.row, 0, which)), out.history
        if row >= 0 and len(history.states.size):
            _leave_lane(x, which, tracks, row, history.states, row - history.first_row)
        if row >= 0 and len(out.kept.entry) and out.kept.entry[row] >= 0:
            _leave_monitor(rows.monitor, which, out, group + which)
            _leave_lane(x, which, tracks, row, out.kept.states, checkpoint(out, group + which, row))


@inlined
def _leave_lane(x: Gaussian, which: int, tracks: Tracks, row: int, state: State, entry: int) -> None:
    record_component(1.0, 0.0, x, which, state.components, 0, entry)
    stamp(1, tracks.t[row], tracks.inputs[row], state, entry)
