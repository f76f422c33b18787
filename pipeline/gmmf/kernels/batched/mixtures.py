"""Algorithm 2 for a track in each lane. It gives the results of `filter.filtering`, to the bit.

It takes linear models with no switching, heavy tails or angles. Component i under noise component j is in
slot j * size + i, in every lane. A lane in which nothing acts passes its components on under j = 0.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import unfused
from gmmf.kernels.batched.noise import block_of, is_ready, weight_of
from gmmf.kernels.batched.recording import leave, leave_owners, record, record_row
from gmmf.kernels.batched.reduction import put_lane, reduce_batched, slots_of
from gmmf.kernels.batched.rows import (
    Rows,
    busy,
    enter_step,
    enter_update,
    is_data,
    move_on,
    new_rows,
    place_of,
    stop,
    stop_lane,
    take_track,
)
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, any_lane, broadcast, lane_range, select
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
    before: State,
    laned: BatchedSystem,
    out: Results,
    work: Workspace,
    alone: Workspace,
) -> None:
    """As `filtering.filter_tracks`. `alone` is room for one track, and `work` for one in each lane."""
    rows, period, following = new_rows(), system.process.period, first
    while following < last or any_lane(busy(rows)):
        fresh = ~busy(rows) & busy(rows)
        for which in range(WIDTH if following < last and any_lane(~busy(rows)) else 0):
            if place_of(rows, which)[0] < 0:
                following = take_track(system, tracks, following, last, False, out, laned, rows, which)
                if _begin(system.prior, tracks, before, out, rows, which, alone.predicted, work.filtered):
                    fresh = fresh | (lane_range(0) == which)

        enter_step(system, tracks, before, out, laned, rows)
        origins = slots_of(work.filtered)
        slots = _predict(system.process, laned.process, rows, work.filtered, origins, work.propagated)
        reduce_batched(work.propagated, slots, system.predicted, ~fresh, work.reducer, alone, work.predicted)
        record(work.predicted, period, rows, out.predicted, out, fault_code(Fault.OVERFLOW, PROCESS, 0, 0))
        if len(out.history.reductions.owners):
            leave_owners(
                work.propagated, work.filtered, laned.process, rows.gap[0] > 0.0, rows, out.history, 0
            )

        seen = enter_update(system, tracks, True, out, laned, rows)
        size = slots_of(work.predicted)
        likelihood = _update(
            system, laned.measurement, seen, rows, out, work.predicted, size, work.conditioned
        )
        slots = len(system.measurement.kind) * size
        reduce_batched(
            work.conditioned, slots, system.filtered, busy(rows), work.reducer, alone, work.filtered
        )
        record(work.filtered, period, rows, out.filtered, out, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0))
        if len(out.history.reductions.owners):
            leave_owners(
                work.conditioned, work.predicted, laned.measurement, seen > 0.0, rows, out.history, 1
            )

        _conclude(system, laned.measurement, origins, size, seen, likelihood, rows, work, out)
        if len(out.history.states.size) or len(out.checkpoints.entry):
            leave(work, rows, tracks, out)
        move_on(1, out, rows)


@routine
def _begin(
    prior: CompiledNoise,
    tracks: Tracks,
    before: State,
    out: Results,
    rows: Rows,
    which: int,
    scratch: Floats,
    filtered: Floats,
) -> bool:
    """Start a lane's new track, if it has one. Return whether from the prior, which is never reduced."""
    track, row = place_of(rows, which)
    if track < 0:
        return False
    fresh = is_first_row(tracks, before, track, row)
    if fresh:
        stop_lane(prepare_prior(prior, tracks, track, row), out, rows, which)
        initialise(prior, scratch)
    else:
        load_state(before, track, scratch)
    put_lane(scratch, which, filtered)
    return fresh


@inlined
def _branch_weight(laned: BatchedNoise, j: int, acting: Mask, rows: Rows, source: Floats, i: int) -> Lanes:
    held = busy(rows) & (batched(source)[HEADER, COUNT] > i)
    probability = select(acting, weight_of(laned, j), 0.0 if j else 1.0)
    return select(held, batched(source)[WEIGHT, i] * probability, 0.0)


@routine
def _predict(
    noise: CompiledNoise, laned: BatchedNoise, rows: Rows, source: Floats, size: int, target: Floats
) -> int:
    """Return how many slots there then are."""
    before, after, prediction, acting = new_gaussian(), new_gaussian(), new_prediction(), rows.gap[0] > 0.0
    for j in range(len(noise.kind)):
        for i in range(size):
            load_gaussian(source, i * WIDTH, before)
            linear_prediction(block_of(laned, j), N, before, prediction)
            propagate(prediction, noise.period, after)
            if any_lane(~acting):
                copy_where(~acting, before, after)
            store_gaussian(target, (j * size + i) * WIDTH, after)
            batched(target)[WEIGHT, j * size + i] = _branch_weight(laned, j, acting, rows, source, i)
    return len(noise.kind) * size


@routine
def _update(
    system: System,
    laned: BatchedNoise,
    seen: Lanes,
    rows: Rows,
    out: Results,
    source: Floats,
    size: int,
    target: Floats,
) -> Lanes:
    """Return the row's log-likelihood."""
    before, after, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    noise, acting, failures = system.measurement, seen > 0.0, broadcast(0.0)
    for j in range(len(noise.kind)):
        for i in range(size):
            load_gaussian(source, i * WIDTH, before)
            linear_prediction(block_of(laned, j), P, before, prediction)
            update_gaussian(
                before, prediction, rows.y, (noise.period, system.process.period), after, innovation
            )
            if any_lane(~acting):
                copy_where(~acting, before, after)
            store_gaussian(target, (j * size + i) * WIDTH, after)
            weight = _branch_weight(laned, j, acting, rows, source, i)
            live = acting & (weight > SMALLEST_WEIGHT)
            store_log_weights(weight, live, innovation, target, (j * size + i) * WIDTH)
            for k in range(P):
                singular = live & is_singular(innovation, k) & (failures == 0.0)
                failures = select(singular, fault_code(Fault.SINGULAR, MEASUREMENT, j, k), failures)
    log_total = normalise_log_weights(batched(target), 0, len(noise.kind) * size, 1.0)
    overflowed = acting & ~(absolute(log_total) < math.inf) & (failures == 0.0)
    stop(select(overflowed, fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0), failures), out, rows)
    weighed = acting & busy(rows)
    for j in range(len(noise.kind) if any_lane(~weighed) else 0):
        for i in range(size):
            weight = _branch_weight(laned, j, weighed, rows, source, i)
            batched(target)[WEIGHT, j * size + i] = select(
                weighed, batched(target)[WEIGHT, j * size + i], weight
            )
    return select(acting, log_total - unfused(seen * LOG_ROOT_2PI), 0.0)


@routine
def _conclude(
    system: System,
    laned: BatchedNoise,
    origins: int,
    size: int,
    seen: Lanes,
    likelihood: Lanes,
    rows: Rows,
    work: Workspace,
    out: Results,
) -> None:
    """Judge the row, and record its likelihood and the probabilities of the model's components."""
    before, after, process = tile(1, NOISE_COMPONENTS), tile(1, NOISE_COMPONENTS), tile(1, NOISE_COMPONENTS)
    conditioned, predicted, noise = batched(work.conditioned), batched(work.predicted), system.measurement
    for i in range(size):
        predicted[POSTERIOR_WEIGHT, i] = 0.0
    for j in range(len(noise.kind)):
        before[j], after[j] = weight_of(laned, j), 0.0
        for i in range(size):
            after[j] += conditioned[WEIGHT, j * size + i]
            predicted[POSTERIOR_WEIGHT, i] += conditioned[WEIGHT, j * size + i]
    if len(out.monitor):
        mixed, observed = len(noise.kind) > 1, busy(rows) & (seen > 0.0)
        monitor_innovations(
            rows.monitor, mixture_log_ratio(conditioned, len(noise.kind) * size, seen), mixed, observed
        )
        if mixed:
            monitor_weights(rows.monitor, noise, before, after, observed)
        monitor_merges(rows.monitor, system, predicted, batched(work.filtered), is_data(rows))
        rows.monitor[ROWS_SEEN] += select(is_data(rows), 1.0, 0.0)
    if len(out.filtered.process_probability):
        for j in range(len(noise.kind)):
            after[j] = select(
                seen > 0.0, after[j], select(is_data(rows) & is_ready(laned), before[j], math.nan)
            )
        _process_probability(len(system.process.kind), origins, rows.gap[0] > 0.0, work, process)
    record_row(likelihood, after, process, rows, out)


@inlined
def _process_probability(
    components: int, size: int, stepped: Mask, work: Workspace, probability: Tile
) -> None:
    """As `recording.record_process_probability`."""
    propagated = batched(work.propagated)
    for j in range(components):
        total = broadcast(0.0)
        for s in range(j * size, (j + 1) * size):
            kept = propagated[OWNER, s] >= 0.0
            owner = lane_range(select(kept, propagated[OWNER, s], 0.0) * WIDTH)
            share = propagated[WEIGHT, s] / gather(work.predicted, WEIGHT, owner)
            total += select(kept, share * gather(work.predicted, POSTERIOR_WEIGHT, owner), 0.0)
        probability[j] = select(stepped, total, math.nan)
