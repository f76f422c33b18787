"""The prior, the time update and the measurement update of a whole mixture, before any reduction."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.angles import add_other_turns
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, any_lane, lane_range, libm_exp, libm_log, select
from gmmf.kernels.compiler.memory import Batched, load, store, tile
from gmmf.kernels.compiler.sizes import ANGLES, INTEGRATING, WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import MEASUREMENT, Fault
from gmmf.kernels.fields import (
    COUNT,
    FACTOR,
    HEADER,
    INNOVATION,
    INNOVATION_SD,
    LOG_LIKELIHOOD,
    LOG_WEIGHT,
    MEAN,
    MODE,
    NOISE,
    NOISE_COMPONENT,
    OFFSET,
    ORIGIN,
    PARENT,
    PRIOR_WEIGHT,
    WEIGHT,
)
from gmmf.kernels.filter.linearisation import linearise
from gmmf.kernels.filter.noise import is_active, transition
from gmmf.kernels.gaussian import (
    LOG_ROOT_2PI,
    Innovation,
    is_singular,
    maximum,
    neg_log_likelihood,
    new_innovation,
    new_prediction,
    propagate,
    update_gaussian,
)
from gmmf.kernels.mixture import (
    copy_component,
    count,
    fault_code,
    load_gaussian,
    new_gaussian,
    pad_last_vector,
    store_gaussian,
)
from gmmf.kernels.quadrature.update import update_by_quadrature
from gmmf.kernels.structures import DERIVATIVE, INTEGRATED, CompiledNoise, System

SMALLEST_WEIGHT = 1e-300
"""A component whose weight is no more than this is ignored, and is dropped by the next reduction."""


@routine
def initialise(noise: CompiledNoise, target: Floats) -> None:
    """Set `target` to the prior mixture, from the prior's prepared components."""
    for j in range(len(noise.kind)):
        target[WEIGHT, j], target[MODE, j] = noise.weight[0, j], 0
        target[ORIGIN, j] = target[PARENT, j] = target[NOISE_COMPONENT, j] = -1
        for i in range(N):
            target[MEAN + i, j] = wrap(noise.prepared[j, i, OFFSET], noise.period[i])
            for k in range(N):
                target[FACTOR + i * N + k, j] = noise.prepared[j, i, NOISE + k]
    target[HEADER, COUNT] = len(noise.kind)


@routine
def predict(noise: CompiledNoise, sigma_points: bool, source: Floats, target: Floats) -> int:
    """Do the time update: set `target` to each component of `source` under each process component.

    The weight of component c under process component j is w_c P(j | mode of c). Return a fault code, or 0. A
    nonlinear component is linearised by `sigma_points`, or else by its Jacobian.
    """
    before, after, prediction = new_gaussian(), new_gaussian(), new_prediction()
    size = 0
    for j in range(len(noise.kind)):
        if not is_active(noise, j):
            continue
        _branch(noise, j, source, target, size)
        if INTEGRATING and noise.kind[j] & DERIVATIVE:
            pad_last_vector(source)
        for start in range(0, count(source), WIDTH):
            live = (lane_range(start) < count(source)) & (
                load(target, WEIGHT, size + start) > SMALLEST_WEIGHT
            )
            load_gaussian(source, start, before)
            failure = linearise(noise, j, N, sigma_points, live, before, prediction)
            if failure:
                return failure
            propagate(prediction, noise.period, after)
            store_gaussian(target, size + start, after)
        size += count(source)
    target[HEADER, COUNT] = size
    return 0


@routine
def update(system: System, period: Floats, y: Floats, source: Floats, target: Floats) -> int:
    """Do the measurement update: set `target` to each component of `source` under each measurement component.

    The weight of component c under j is proportional to w_c P(j | mode of c) p(y | c, j). The log of the sum
    of those is the row's log-likelihood, which goes in the header of `target`. `y` (P) is NaN where a value
    is missing, and `period` is that of the states. Return a fault code, or 0.
    """
    before, after, prediction = new_gaussian(), new_gaussian(), new_prediction()
    noise, sigma_points = system.measurement, system.splitting.sigma_points
    innovation, observed = new_innovation(), tile(1, P)
    for k in range(P):
        observed[k] = y[k]
    size = 0
    for j in range(len(noise.kind)):
        if not is_active(noise, j):
            continue
        _branch(noise, j, source, target, size)
        if INTEGRATING and noise.kind[j] & INTEGRATED:
            _copy_for_quadrature(source, target, size)
            tolerance, stop = system.splitting.tolerance, size + count(source)
            size = update_by_quadrature(noise, j, system.quadrature, tolerance, target, size, stop)
            continue
        for start in range(0, count(source), WIDTH):
            weight = load(target, WEIGHT, size + start)
            live = (lane_range(start) < count(source)) & (weight > SMALLEST_WEIGHT)
            load_gaussian(source, start, before)
            failure = linearise(noise, j, P, sigma_points, live, before, prediction)
            if failure:
                return failure
            update_gaussian(before, prediction, observed, (noise.period, period), after, innovation)
            if ANGLES:
                add_other_turns(prediction, observed, (noise.period, period), after, innovation)
            for k in range(P):
                if any_lane(live & is_singular(innovation, k)):
                    return fault_code(Fault.SINGULAR, MEASUREMENT, j, k)
            store_gaussian(target, size + start, after)
            store_log_weights(weight, live, innovation, target, size + start)
        size += count(source)
    target[HEADER, COUNT] = size
    observed_count = 0
    for k in range(P):
        observed_count += not math.isnan(y[k])
    log_total = normalise_log_weights(target, 0, size, 1.0)
    target[HEADER, LOG_LIKELIHOOD] = log_total - observed_count * LOG_ROOT_2PI if observed_count else 0.0
    if math.isfinite(log_total):
        return 0
    return fault_code(Fault.IMPOSSIBLE if len(noise.factors) else Fault.OVERFLOW, MEASUREMENT, 0, 0)


@inlined
def store_log_weights(weight: Lanes, live: Mask, innovation: Innovation, target: Floats, start: int) -> None:
    """Store log(weight * likelihood) as the WEIGHT of the components from `start` on; -inf where not `live`.

    The likelihood leaves out the powers of 2 pi. For the monitor and the residuals, this also stores each
    observation's whitened innovation, and the log weight before that observation.
    """
    log_weight = log(weight)
    for k in range(P):
        store(target, INNOVATION + k, start, innovation.whitened[k])
        store(target, LOG_WEIGHT + k, start, select(live, log_weight, -math.inf))
        log_weight -= neg_log_likelihood(innovation, k)
        if ANGLES:
            store(target, INNOVATION_SD + k, start, innovation.joint[k, k])
            log_weight += innovation.log_turns[k]
    store(target, WEIGHT, start, select(live, log_weight, -math.inf))


@inlined
def _copy_for_quadrature(source: Floats, target: Floats, start: int) -> None:
    """Copy the components of `source` to `target` from `start` on, for the quadrature to update in place.

    They keep the weights and modes that `_branch` gave them, and the weights become logarithms.
    """
    for i in range(count(source)):
        weight, mode = target[WEIGHT, start + i], target[MODE, start + i]
        copy_component(source, i, target, start + i)
        target[MODE, start + i], target[PRIOR_WEIGHT, start + i] = mode, weight
        target[WEIGHT, start + i] = math.log(weight) if weight > SMALLEST_WEIGHT else -math.inf
        for k in range(P):
            target[INNOVATION + k, start + i], target[LOG_WEIGHT + k, start + i] = (
                0.0,
                target[WEIGHT, start + i],
            )


@inlined
def normalise_log_weights(mixture: Floats | Batched, start: int, stop: int, total: float) -> Lanes:
    """Turn the log weights of components `start:stop` into weights that sum to `total`.

    Return the log of their sum beforehand, by the log-sum-exp method.
    """
    largest, mass = -math.inf, 0.0
    for i in range(start, stop):
        largest = maximum(largest, mixture[WEIGHT, i])
    for i in range(start, stop):
        mixture[WEIGHT, i] = libm_exp(mixture[WEIGHT, i] - largest)
        mass += mixture[WEIGHT, i]
    for i in range(start, stop):
        mixture[WEIGHT, i] *= total / mass
    return largest + libm_log(mass)


@inlined
def _branch(noise: CompiledNoise, j: int, source: Floats, target: Floats, start: int) -> None:
    """Give each component of `source` a child under noise component j, in `target` from `start` on.

    Only the child's weight, mode and ancestry are set. The ancestry is j, its parent in `source`, and that
    parent's origin before any split.
    """
    for i in range(count(source)):
        probability, mode = transition(noise, source[MODE, i], j)
        target[WEIGHT, start + i] = source[WEIGHT, i] * probability
        target[MODE, start + i] = mode
        target[ORIGIN, start + i] = source[ORIGIN, i]
        target[PARENT, start + i] = i
        target[NOISE_COMPONENT, start + i] = j
