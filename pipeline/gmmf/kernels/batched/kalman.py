"""The Kalman filter and the Rauch-Tung-Striebel smoother, for linear models of one component."""

import math

from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.batched.noise import block_of
from gmmf.kernels.batched.recording import record_row
from gmmf.kernels.batched.rows import (
    Rows,
    busy,
    enter_step,
    enter_update,
    is_data,
    kept_entry,
    move_on,
    new_rows,
    place_of,
    stop,
    stop_lane,
    take_track,
)
from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, any_lane, select
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.linearisation import linear_prediction
from gmmf.kernels.filter.monitoring import inflation_log_ratio, monitor_innovations
from gmmf.kernels.filter.noise import prepare_prior
from gmmf.kernels.filter.recording import record_component, record_moments
from gmmf.kernels.filter.state import is_first_row, save_state_header
from gmmf.kernels.gaussian import (
    JOINT,
    LOG_ROOT_2PI,
    Innovation,
    covariance,
    is_singular,
    neg_log_likelihood,
    new_innovation,
    new_prediction,
    propagate,
    update_gaussian,
)
from gmmf.kernels.mixture import Gaussian, copy_where, fault_code, load_gaussian, new_gaussian, store_gaussian
from gmmf.kernels.smooth.rts import Reversal, reverse, step_back
from gmmf.kernels.structures import (
    BatchedSystem,
    CompiledNoise,
    Components,
    Results,
    SmootherWorkspace,
    Stage,
    State,
    System,
    Tracks,
)


@routine
def filter_gaussians(
    system: System, tracks: Tracks, first: int, last: int, before: State, laned: BatchedSystem, out: Results
) -> None:
    """As `filtering.filter_tracks`."""
    x, moved, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    rows, period, following = new_rows(), system.process.period, first
    _clear(x)
    while following < last or any_lane(busy(rows)):
        for which in range(WIDTH if following < last and any_lane(~busy(rows)) else 0):
            if place_of(rows, which)[0] < 0:
                following = take_track(system, tracks, following, last, False, out, laned, rows, which)
                _begin(system.prior, tracks, before, out, rows, which, x)

        enter_step(system, tracks, before, out, laned, rows)
        linear_prediction(block_of(laned.process, 0), N, x, prediction)
        propagate(prediction, period, moved)
        copy_where(rows.gap[0] > 0.0, moved, x)
        _record(x, rows, out.predicted, out, fault_code(Fault.OVERFLOW, PROCESS, 0, 0))

        seen = enter_update(system, tracks, False, out, laned, rows)
        linear_prediction(block_of(laned.measurement, 0), P, x, prediction)
        update_gaussian(x, prediction, rows.y, (system.measurement.period, period), moved, innovation)
        copy_where(seen > 0.0, moved, x)
        _record_likelihood(innovation, rows, out)
        _record(x, rows, out.filtered, out, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0))
        if len(out.history.states.size) or len(out.checkpoints.entry):
            _leave(x, rows, tracks, out)
        move_on(1, out, rows)


@routine
def smooth_gaussians(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    before: State,
    laned: BatchedSystem,
    out: Results,
    back: SmootherWorkspace,
) -> None:
    """As `smoothing.smooth_tracks`. `back.smoothed` is that of the first lane."""
    x, earlier, moved, prediction = new_gaussian(), new_gaussian(), new_gaussian(), new_prediction()
    rows, period, following, history = new_rows(), system.process.period, first, out.history
    reversal = Reversal(earlier.mean, tile(1, N), tile(JOINT, JOINT))
    _clear(x)
    _clear(earlier)
    while following < last or any_lane(busy(rows)):
        for which in range(WIDTH if following < last and any_lane(~busy(rows)) else 0):
            if place_of(rows, which)[0] < 0:
                following = take_track(system, tracks, following, last, True, out, laned, rows, which)
                track, row = place_of(rows, which)
                if track >= 0 and back.resumes:
                    load_gaussian(back.smoothed, 0, x)
                elif track >= 0:
                    _recall(history.states.components, row - history.first_row, which, x)

        _record(x, rows, out.smoothed, out, fault_code(Fault.OVERFLOW, PROCESS, 0, 0))
        enter_step(system, tracks, before, out, laned, rows)
        for which in range(WIDTH):
            track, row = place_of(rows, which)
            if track < 0:
                continue
            out.smoothed.process_probability[row, 0] = 1.0 if get_lane(rows.gap, 0, which) else math.nan
            if row > tracks.start[track]:
                _recall(history.states.components, row - 1 - history.first_row, which, earlier)
            elif not is_first_row(tracks, before, track, row):
                _recall(before.components, track, which, earlier)
        linear_prediction(block_of(laned.process, 0), N, earlier, prediction)
        reverse(earlier, prediction, reversal.joint)
        for i in range(N):
            reversal.predicted[i] = wrap(prediction.mean[i], period[i])
        step_back(reversal, period, x, moved)
        for i in range(N):
            moved.mean[i] = wrap(moved.mean[i], period[i])
        copy_where(rows.gap[0] > 0.0, moved, x)
        move_on(-1, out, rows)
    store_gaussian(back.smoothed, 0, x)


@inlined
def _clear(x: Gaussian) -> None:
    for i in range(N):
        x.mean[i] = 0.0
        for k in range(N):
            x.factor[i, k] = 0.0


@routine
def _begin(
    prior: CompiledNoise, tracks: Tracks, before: State, out: Results, rows: Rows, which: int, x: Gaussian
) -> None:
    """Start a lane's new track, if it has one, from the prior or from its state."""
    track, row = place_of(rows, which)
    if track >= 0 and not is_first_row(tracks, before, track, row):
        _recall(before.components, track, which, x)
    elif track >= 0:
        stop_lane(prepare_prior(prior, tracks, track, row), out, rows, which)
        for i in range(N):
            set_lane(x.mean, i, which, wrap(prior.prepared[0, i, OFFSET], prior.period[i]))
            for k in range(N):
                set_lane(x.factor, (i, k), which, prior.prepared[0, i, NOISE + k])


@inlined
def _recall(held: Components, entry: int, which: int, x: Gaussian) -> None:
    for i in range(N):
        set_lane(x.mean, i, which, held.mean[0, entry, i])
        for k in range(N):
            if k >= i:
                set_lane(x.factor, (i, k), which, held.sqrt_cov[0, entry, i, k])


@inlined
def log_density_of(innovation: Innovation, y: Tile) -> tuple[Lanes, Lanes, Lanes]:
    """Of the values that are not missing. Also their whitened sum of squares, and their number."""
    log_density, squares, seen = 0.0, 0.0, 0.0
    for k in range(P - 1, -1, -1):
        given = y[k] == y[k]
        log_density -= select(given, neg_log_likelihood(innovation, k) + LOG_ROOT_2PI, 0.0)
        squares += select(given, innovation.whitened[k] * innovation.whitened[k], 0.0)
        seen += select(given, 1.0, 0.0)
    return log_density, squares, seen


@inlined
def _record_likelihood(innovation: Innovation, rows: Rows, out: Results) -> None:
    log_density, squares, seen = log_density_of(innovation, rows.y)
    failures = select(log_density > -math.inf, 0.0, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0))
    for k in range(P - 1, -1, -1):
        singular = (rows.y[k] == rows.y[k]) & is_singular(innovation, k)
        failures = select(singular, fault_code(Fault.SINGULAR, MEASUREMENT, 0, k), failures)
    if len(out.monitor):
        monitor_innovations(rows.monitor, inflation_log_ratio(squares, seen), False, is_data(rows))
        rows.monitor[ROWS_SEEN] += select(is_data(rows), 1.0, 0.0)
    stepped, sensed = tile(1, 1), tile(1, 1)
    stepped[0], sensed[0] = select(rows.gap[0] > 0.0, 1.0, math.nan), select(is_data(rows), 1.0, math.nan)
    record_row(log_density, sensed, stepped, rows, out)
    stop(failures, out, rows)


@inlined
def _record(x: Gaussian, rows: Rows, stage: Stage, out: Results, overflow: int) -> None:
    cov, total = tile(N, N), 0.0
    for k in range(N):
        cov[k, k] = covariance(x.factor, k, k)
        total += cov[k, k] + x.mean[k]
    stop(select(absolute(total) < math.inf, 0.0, overflow), out, rows)
    if not len(stage.mean):
        return
    for k in range(N):
        for m in range(N):
            if m > k:
                cov[k, m] = covariance(x.factor, k, m)
    for which in range(WIDTH):
        track, row = place_of(rows, which)
        if track >= 0:
            record_moments(1, 0.0, x.mean, cov, which, stage, row)
            if len(stage.components.weight):
                record_component(1.0, 0.0, x, which, stage.components, 0, row)


@inlined
def _leave(x: Gaussian, rows: Rows, tracks: Tracks, out: Results) -> None:
    for which in range(WIDTH):
        (track, row), history = place_of(rows, which), out.history
        if track < 0:
            continue
        if len(history.states.size):
            _leave_lane(x, which, tracks, row, history.states, row - history.first_row)
        entry = kept_entry(out, rows, which)
        if entry >= 0:
            _leave_lane(x, which, tracks, row, out.checkpoints.states, entry)


@inlined
def _leave_lane(x: Gaussian, which: int, tracks: Tracks, row: int, state: State, entry: int) -> None:
    record_component(1.0, 0.0, x, which, state.components, 0, entry)
    save_state_header(1, tracks.t[row], tracks.inputs[row], state, entry)
