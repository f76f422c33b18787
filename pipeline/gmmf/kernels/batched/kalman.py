"""The square-root Kalman filter and Rauch-Tung-Striebel smoother, with a track in each lane.

They serve linear models of one component, so a track's state is one Gaussian and nothing is reduced.
`gaussian` and `smooth.rts` have the equations.
"""

import math

from gmmf.kernels.angles import add_other_turns
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.batched.cursor import (
    LaneCursor,
    advance,
    assign_lane,
    begin_saving,
    fail_lane,
    fail_lanes,
    is_data_row,
    is_runnable,
    new_cursor,
    prepare_step,
    prepare_update,
    should_advance,
    track_and_row,
)
from gmmf.kernels.batched.noise import matrices_of
from gmmf.kernels.batched.recording import record_row
from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, select
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import ANGLES, WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.linearisation import linear_prediction
from gmmf.kernels.filter.monitoring import inflation_log_ratio, monitor_innovations
from gmmf.kernels.filter.noise import prepare_prior
from gmmf.kernels.filter.recording import record_component, record_moments
from gmmf.kernels.filter.state import is_first_row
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
from gmmf.kernels.smooth.rts import BackwardTransition, find_rts_gain, rts_step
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
    system: System, tracks: Tracks, first: int, last: int, initial: State, local: BatchedSystem, out: Results
) -> None:
    """Run the Kalman filter over the tracks `first:last`, and fill `out`.

    A track starts from its entry of `initial` if that holds a state, and otherwise from the prior.
    """
    x, updated, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    cursor, period = new_cursor(), system.process.period
    _clear(x)
    for track in range(first, last):
        if is_runnable(tracks, track, out):
            lane_id = assign_lane(system, tracks, track, tracks.start[track], out, local, cursor)
            if is_first_row(tracks, initial, track, tracks.start[track]):
                fail_lane(load_prior(system.prior, tracks, track, lane_id, x), out, cursor, lane_id)
            else:
                _load_lane(initial.components, track, lane_id, x)
        while should_advance(cursor, track + 1 < last):
            prepare_step(system, tracks, initial, out, local, cursor)
            linear_prediction(matrices_of(local.process, 0), N, x, prediction)
            propagate(prediction, period, updated)
            copy_where(cursor.gap[0] > 0.0, updated, x)
            _record_gaussians(x, cursor, out.predicted, out, PROCESS)

            observed = prepare_update(system, tracks, False, out, local, cursor)
            linear_prediction(matrices_of(local.measurement, 0), P, x, prediction)
            update_gaussian(x, prediction, cursor.y, (system.measurement.period, period), updated, innovation)
            if ANGLES:
                add_other_turns(
                    prediction, cursor.y, (system.measurement.period, period), updated, innovation
                )
            copy_where(observed > 0.0, updated, x)
            _record_innovation(innovation, cursor, out)
            _record_gaussians(x, cursor, out.filtered, out, MEASUREMENT)
            if len(out.history.states.size) or len(out.checkpoints.entry):
                _save_gaussians(x, cursor, tracks, out)
            advance(1, out, cursor)


@routine
def smooth_gaussians(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    initial: State,
    local: BatchedSystem,
    out: Results,
    backward: SmootherWorkspace,
) -> None:
    """Run the RTS smoother back over the tracks `first:last`, and fill `out.smoothed`.

    The filter must have filled `out.history`, given the same arguments. A single track may be smoothed a
    segment at a time: `backward.smoothed` passes its Gaussian, in the first lane, from one call to the next.
    """
    x, filtered, earlier, prediction = new_gaussian(), new_gaussian(), new_gaussian(), new_prediction()
    cursor, period, history = new_cursor(), system.process.period, out.history
    transition = BackwardTransition(filtered.mean, tile(1, N), tile(JOINT, JOINT))
    _clear(x)
    _clear(filtered)
    for track in range(first, last):
        if is_runnable(tracks, track, out):
            lane_id = assign_lane(system, tracks, track, tracks.stop[track] - 1, out, local, cursor)
            if backward.resumes:
                load_gaussian(backward.smoothed, 0, x)
            else:
                _load_lane(history.states.components, tracks.stop[track] - 1 - history.first_row, lane_id, x)
        while should_advance(cursor, track + 1 < last):
            _record_gaussians(x, cursor, out.smoothed, out, PROCESS)
            prepare_step(system, tracks, initial, out, local, cursor)
            _load_previous(tracks, initial, cursor, out, filtered)
            linear_prediction(matrices_of(local.process, 0), N, filtered, prediction)
            find_rts_gain(filtered, prediction, transition.joint)
            for i in range(N):
                transition.predicted_mean[i] = wrap(prediction.mean[i], period[i])
            rts_step(transition, period, x, earlier)
            copy_where(cursor.gap[0] > 0.0, earlier, x)
            advance(-1, out, cursor)
    store_gaussian(backward.smoothed, 0, x)


@inlined
def _clear(x: Gaussian) -> None:
    """Set a Gaussian to zeros, so that lanes which never get a track compute on defined values."""
    for i in range(N):
        x.mean[i] = 0.0
        for k in range(N):
            x.factor[i, k] = 0.0


@inlined
def load_prior(prior: CompiledNoise, tracks: Tracks, track: int, lane_id: int, x: Gaussian) -> int:
    """Evaluate a track's prior at its first row, and put it in one lane of `x`. Return the fault, or 0."""
    failure = prepare_prior(prior, tracks, track, tracks.start[track])
    for i in range(N):
        set_lane(x.mean, i, lane_id, wrap(prior.prepared[0, i, OFFSET], prior.period[i]))
        for k in range(N):
            set_lane(x.factor, (i, k), lane_id, prior.prepared[0, i, NOISE + k])
    return failure


@inlined
def _load_lane(saved: Components, entry: int, lane_id: int, x: Gaussian) -> None:
    """Put the Gaussian that was saved in an entry of `saved` into one lane of `x`."""
    for i in range(N):
        set_lane(x.mean, i, lane_id, saved.mean[0, entry, i])
        for k in range(N):
            if k >= i:
                set_lane(x.factor, (i, k), lane_id, saved.sqrt_cov[0, entry, i, k])


@inlined
def _load_previous(
    tracks: Tracks, initial: State, cursor: LaneCursor, out: Results, filtered: Gaussian
) -> None:
    """Load into each lane of `filtered` the filter's Gaussian at the row before the lane's, if there is one.

    Also record the smoothed probability of the only process component: 1, or NaN where no step was taken.
    """
    for lane_id in range(WIDTH):
        track, row = track_and_row(cursor, lane_id)
        if track >= 0:
            out.smoothed.process_probability[row, 0] = 1.0 if get_lane(cursor.gap, 0, lane_id) else math.nan
            if row > tracks.start[track]:
                _load_lane(out.history.states.components, row - 1 - out.history.first_row, lane_id, filtered)
            elif not is_first_row(tracks, initial, track, row):
                _load_lane(initial.components, track, lane_id, filtered)


@inlined
def innovation_statistics(innovation: Innovation, y: Tile) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log density of an observation, its whitened innovation's squared length, and its size.

    All three count only the values of `y`, of shape (P,), that are not NaN.
    """
    log_density, squares, observed = 0.0, 0.0, 0.0
    for k in range(P - 1, -1, -1):
        present = y[k] == y[k]
        log_density -= select(present, neg_log_likelihood(innovation, k) + LOG_ROOT_2PI, 0.0)
        if ANGLES:
            log_density += innovation.log_turns[k]
        squares += select(present, innovation.whitened[k] * innovation.whitened[k], 0.0)
        observed += select(present, 1.0, 0.0)
    return log_density, squares, observed


@inlined
def _record_innovation(innovation: Innovation, cursor: LaneCursor, out: Results) -> None:
    """Record each lane's log-likelihood and update its monitor, after a measurement update.

    A track fails if its innovation's covariance is singular, or its log-likelihood has overflowed.
    """
    log_density, squares, observed = innovation_statistics(innovation, cursor.y)
    failures = select(log_density > -math.inf, 0.0, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0))
    for k in range(P - 1, -1, -1):
        singular = (cursor.y[k] == cursor.y[k]) & is_singular(innovation, k)
        failures = select(singular, fault_code(Fault.SINGULAR, MEASUREMENT, 0, k), failures)
    if len(out.monitor):
        monitor_innovations(
            cursor.monitor, inflation_log_ratio(squares, observed), False, is_data_row(cursor)
        )
        cursor.monitor[ROWS_SEEN] += select(is_data_row(cursor), 1.0, 0.0)
    process, measurement = tile(1, 1), tile(1, 1)
    process[0] = select(cursor.gap[0] > 0.0, 1.0, math.nan)
    measurement[0] = select(is_data_row(cursor), 1.0, math.nan)
    record_row(log_density, measurement, process, cursor, out)
    fail_lanes(failures, out, cursor)


@inlined
def _record_gaussians(x: Gaussian, cursor: LaneCursor, stage: Stage, out: Results, role: int) -> None:
    """Write each lane's Gaussian to its row of `stage`, if that stage is wanted.

    A track whose mean or variances are not finite fails with an overflow in `role`: PROCESS or MEASUREMENT.
    """
    cov, total = tile(N, N), 0.0
    for k in range(N):
        cov[k, k] = covariance(x.factor, k, k)
        total += cov[k, k] + x.mean[k]
    fail_lanes(select(absolute(total) < math.inf, 0.0, fault_code(Fault.OVERFLOW, role, 0, 0)), out, cursor)
    if not len(stage.mean):
        return
    for k in range(N):
        for m in range(N):
            if m > k:
                cov[k, m] = covariance(x.factor, k, m)
    for lane_id in range(WIDTH):
        track, row = track_and_row(cursor, lane_id)
        if track >= 0:
            record_moments(1, 0.0, x.mean, cov, lane_id, stage, row)
            if len(stage.components.weight):
                record_component(1.0, 0.0, x, lane_id, stage.components, 0, row)


@inlined
def _save_gaussians(x: Gaussian, cursor: LaneCursor, tracks: Tracks, out: Results) -> None:
    """Save each lane's filtered Gaussian in the smoother's history and in the checkpoints, where wanted."""
    for lane_id in range(WIDTH):
        entry, checkpoint_entry = begin_saving(1, tracks, out, cursor, lane_id)
        if entry >= 0:
            record_component(1.0, 0.0, x, lane_id, out.history.states.components, 0, entry)
        if checkpoint_entry >= 0:
            record_component(1.0, 0.0, x, lane_id, out.checkpoints.states.components, 0, checkpoint_entry)
