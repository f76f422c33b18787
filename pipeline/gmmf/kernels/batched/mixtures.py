"""Algorithm 2 of Wills et al. with a track in each lane. It matches `filter.filtering` to the bit.

It serves linear models with no switching, heavy tails or angles. The mixtures are batched, as `layout`
describes. An update of a mixture of `size` slots puts component i under noise component j in
slot j * size + i, in every lane. A lane that has no update to make is inactive, and passes its components on
unchanged under j = 0.
"""

import math

from gmmf.kernels.arithmetic import unfused
from gmmf.kernels.batched.cursor import (
    LaneCursor,
    advance,
    assign_lane,
    fail_lane,
    fail_lanes,
    is_busy,
    is_data_row,
    is_runnable,
    new_cursor,
    prepare_step,
    prepare_update,
    should_advance,
)
from gmmf.kernels.batched.layout import copy_into_lane, slots_in_use
from gmmf.kernels.batched.noise import is_prepared, matrices_of, weight_of
from gmmf.kernels.batched.recording import record_mixtures, record_row, save_mixtures, save_owners
from gmmf.kernels.batched.reduction import reduce_batched
from gmmf.kernels.compiler.lanes import Lanes, Mask, absolute, any_lane, broadcast, lane_range, select
from gmmf.kernels.compiler.memory import batched, gather, tile
from gmmf.kernels.compiler.sizes import WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault
from gmmf.kernels.fields import COUNT, HEADER, OWNER, POSTERIOR_WEIGHT, WEIGHT
from gmmf.kernels.filter.linearisation import linear_prediction
from gmmf.kernels.filter.monitoring import (
    mixture_log_ratio,
    monitor_innovations,
    monitor_merges,
    monitor_weights,
)
from gmmf.kernels.filter.noise import prepare_prior
from gmmf.kernels.filter.state import is_first_row, load_state
from gmmf.kernels.filter.updates import SMALLEST_WEIGHT, initialise, normalise_log_weights, store_log_weights
from gmmf.kernels.gaussian import (
    LOG_ROOT_2PI,
    is_singular,
    new_innovation,
    new_prediction,
    propagate,
    update_gaussian,
)
from gmmf.kernels.limits import NOISE_COMPONENTS
from gmmf.kernels.mixture import copy_where, fault_code, load_gaussian, new_gaussian, store_gaussian
from gmmf.kernels.structures import (
    BatchedNoise,
    BatchedSystem,
    CompiledNoise,
    Floats,
    Results,
    State,
    System,
    Tracks,
    Workspace,
)


@routine
def filter_mixtures(
    system: System,
    tracks: Tracks,
    first: int,
    last: int,
    initial: State,
    local: BatchedSystem,
    out: Results,
    work: Workspace,
    single: Workspace,
) -> None:
    """Run the mixture filter over the tracks `first:last`, and fill `out`.

    A track starts from its entry of `initial` if that holds a state, and otherwise from the prior. `work` is
    the workspace for the batched mixtures, and `single` an ordinary one for a single track.
    """
    cursor, period, reducer = new_cursor(), system.process.period, work.reducer
    propagated, predicted = work.propagated, work.predicted
    conditioned, filtered = work.conditioned, work.filtered
    # A prior is not reduced, so the lanes that hold one are left out of the next reduction.
    at_prior = lane_range(0) < 0.0
    for track in range(first, last):
        if is_runnable(tracks, track, out):
            row = tracks.start[track]
            lane_id = assign_lane(system, tracks, track, row, out, local, cursor)
            from_prior = is_first_row(tracks, initial, track, row)
            if from_prior:
                fail_lane(prepare_prior(system.prior, tracks, track, row), out, cursor, lane_id)
                initialise(system.prior, single.predicted)
            else:
                load_state(initial, track, single.predicted)
            copy_into_lane(single.predicted, lane_id, filtered)
            this_lane = lane_range(0) == lane_id
            at_prior = at_prior | this_lane if from_prior else at_prior & ~this_lane
        while should_advance(cursor, track + 1 < last):
            prepare_step(system, tracks, initial, out, local, cursor)
            previous_size = slots_in_use(filtered)
            slots = _predict(system.process, local.process, cursor, filtered, previous_size, propagated)
            reduce_batched(propagated, slots, system.predicted, ~at_prior, reducer, single, predicted)
            record_mixtures(predicted, period, cursor, out.predicted, out, PROCESS)
            if len(out.history.reductions.owners):
                save_owners(propagated, filtered, local.process, cursor.gap[0] > 0.0, cursor, out, 0)

            observed, size = prepare_update(system, tracks, True, out, local, cursor), slots_in_use(predicted)
            log_likelihood = _update(system, local.measurement, observed, cursor, work, out)
            slots = len(system.measurement.kind) * size
            reduce_batched(conditioned, slots, system.filtered, is_busy(cursor), reducer, single, filtered)
            record_mixtures(filtered, period, cursor, out.filtered, out, MEASUREMENT)
            if len(out.history.reductions.owners):
                save_owners(conditioned, predicted, local.measurement, observed > 0.0, cursor, out, 1)

            _finish_row(system, local.measurement, previous_size, observed, log_likelihood, cursor, work, out)
            if len(out.history.states.size) or len(out.checkpoints.entry):
                save_mixtures(work, cursor, tracks, out)
            advance(1, out, cursor)
            at_prior = lane_range(0) < 0.0


@inlined
def _joint_weight(
    local: BatchedNoise, j: int, active: Mask, cursor: LaneCursor, source: Floats, i: int
) -> Lanes:
    """Return the weight of component i of `source` times the probability of noise component j.

    In a lane that is not `active`, that probability is 1 for j = 0 and otherwise 0. The result is 0 in a lane
    that is idle or has no component i.
    """
    exists = is_busy(cursor) & (batched(source)[HEADER, COUNT] > i)
    probability = select(active, weight_of(local, j), 0.0 if j else 1.0)
    return select(exists, batched(source)[WEIGHT, i] * probability, 0.0)


@routine
def _predict(
    noise: CompiledNoise, local: BatchedNoise, cursor: LaneCursor, source: Floats, size: int, target: Floats
) -> int:
    """Make the time update of the `size` slots of `source`, and return how many slots of `target` that fills.

    A process component with matrix A, offset b and covariance Q takes N(m, P) to N(A m + b, A P A' + Q).
    """
    before, after, prediction, active = new_gaussian(), new_gaussian(), new_prediction(), cursor.gap[0] > 0.0
    for j in range(len(noise.kind)):
        for i in range(size):
            load_gaussian(source, i * WIDTH, before)
            linear_prediction(matrices_of(local, j), N, before, prediction)
            propagate(prediction, noise.period, after)
            if any_lane(~active):
                copy_where(~active, before, after)
            store_gaussian(target, (j * size + i) * WIDTH, after)
            batched(target)[WEIGHT, j * size + i] = _joint_weight(local, j, active, cursor, source, i)
    return len(noise.kind) * size


@routine
def _update(
    system: System, local: BatchedNoise, observed: Lanes, cursor: LaneCursor, work: Workspace, out: Results
) -> Lanes:
    """Make the measurement update from `work.predicted` to `work.conditioned`, and return the log-likelihood.

    Each component takes a Kalman update under each measurement component, and is weighted by the density
    that the two give to `cursor.y`. `observed` is how many values each lane has. A track fails if an
    innovation's covariance is singular, or if its log-likelihood is not finite.
    """
    before, after, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    source, target, size = work.predicted, work.conditioned, slots_in_use(work.predicted)
    noise, active, failures, fields = system.measurement, observed > 0.0, broadcast(0.0), batched(target)
    for j in range(len(noise.kind)):
        for i in range(size):
            load_gaussian(source, i * WIDTH, before)
            linear_prediction(matrices_of(local, j), P, before, prediction)
            update_gaussian(
                before, prediction, cursor.y, (noise.period, system.process.period), after, innovation
            )
            if any_lane(~active):
                copy_where(~active, before, after)
            store_gaussian(target, (j * size + i) * WIDTH, after)
            weight = _joint_weight(local, j, active, cursor, source, i)
            live = active & (weight > SMALLEST_WEIGHT)
            store_log_weights(weight, live, innovation, target, (j * size + i) * WIDTH)
            for k in range(P):
                singular = live & is_singular(innovation, k) & (failures == 0.0)
                failures = select(singular, fault_code(Fault.SINGULAR, MEASUREMENT, j, k), failures)
    log_total = normalise_log_weights(fields, 0, len(noise.kind) * size, 1.0)
    overflowed = active & ~(absolute(log_total) < math.inf) & (failures == 0.0)
    fail_lanes(select(overflowed, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0), failures), out, cursor)
    # Normalising made nonsense of the other lanes' weights, so those are set again.
    updated = active & is_busy(cursor)
    for j in range(len(noise.kind) if any_lane(~updated) else 0):
        for i in range(size):
            weight = _joint_weight(local, j, updated, cursor, source, i)
            fields[WEIGHT, j * size + i] = select(updated, fields[WEIGHT, j * size + i], weight)
    return select(active, log_total - unfused(observed * LOG_ROOT_2PI), 0.0)


@routine
def _finish_row(
    system: System,
    local: BatchedNoise,
    previous_size: int,
    observed: Lanes,
    log_likelihood: Lanes,
    cursor: LaneCursor,
    work: Workspace,
    out: Results,
) -> None:
    """Update each lane's monitor, and record its log-likelihood and its noise components' probabilities.

    `local` is the measurement, and `previous_size` the number of slots that went into the time update.
    """
    # The probability of each measurement component before and after the observation is seen.
    before, after, process = tile(1, NOISE_COMPONENTS), tile(1, NOISE_COMPONENTS), tile(1, NOISE_COMPONENTS)
    conditioned, predicted, noise = batched(work.conditioned), batched(work.predicted), system.measurement
    size, is_data = slots_in_use(work.predicted), is_data_row(cursor)
    for i in range(size):
        predicted[POSTERIOR_WEIGHT, i] = 0.0
    for j in range(len(noise.kind)):
        before[j], after[j] = weight_of(local, j), 0.0
        for i in range(size):
            after[j] += conditioned[WEIGHT, j * size + i]
            predicted[POSTERIOR_WEIGHT, i] += conditioned[WEIGHT, j * size + i]
    if len(out.monitor):
        is_mixture, updated = len(noise.kind) > 1, is_busy(cursor) & (observed > 0.0)
        gain = mixture_log_ratio(conditioned, len(noise.kind) * size, observed)
        monitor_innovations(cursor.monitor, gain, is_mixture, updated)
        if is_mixture:
            monitor_weights(cursor.monitor, noise, before, after, updated)
        monitor_merges(cursor.monitor, system, predicted, batched(work.filtered), is_data)
        cursor.monitor[ROWS_SEEN] += select(is_data, 1.0, 0.0)
    if len(out.filtered.process_probability):
        for j in range(len(noise.kind)):
            after[j] = select(
                observed > 0.0, after[j], select(is_data & is_prepared(local), before[j], math.nan)
            )
        for j in range(len(system.process.kind)):
            process[j] = select(cursor.gap[0] > 0.0, _process_probability(j, previous_size, work), math.nan)
    record_row(log_likelihood, after, process, cursor, out)


@inlined
def _process_probability(j: int, size: int, work: Workspace) -> Lanes:
    """Return the probability, given the row's observation, that process component j made the step to the row.

    Each of the `size` components that j made contributes its fraction of the predicted component into which
    it was merged, times that component's POSTERIOR_WEIGHT.
    """
    propagated, total = batched(work.propagated), broadcast(0.0)
    for s in range(j * size, (j + 1) * size):
        kept = propagated[OWNER, s] >= 0.0
        owner = lane_range(select(kept, propagated[OWNER, s], 0.0) * WIDTH)
        fraction = propagated[WEIGHT, s] / gather(work.predicted, WEIGHT, owner)
        total += select(kept, fraction * gather(work.predicted, POSTERIOR_WEIGHT, owner), 0.0)
    return total
