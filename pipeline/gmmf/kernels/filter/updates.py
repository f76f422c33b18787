"""The prior, the measurement update and the time update of a whole mixture, before any reduction."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, any_lane, lane_range, libm_exp, libm_log, select
from gmmf.kernels.compiler.memory import Batched, load, store, tile
from gmmf.kernels.compiler.sizes import INTEGRATING, WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import MEASUREMENT, Fault
from gmmf.kernels.fields import (
    COUNT,
    FACTOR,
    HEADER,
    INNOVATION,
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


@routine
def initialise(noise: CompiledNoise, target: Floats) -> None:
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
    """Each component under each process component."""
    before, after, prediction = new_gaussian(), new_gaussian(), new_prediction()
    size = 0
    for j in range(len(noise.kind)):
        if not is_active(noise, j):
            continue
        _branch(noise, j, source, target, size)
        if INTEGRATING and noise.kind[j] & DERIVATIVE:
            pad_last_vector(source)
        for at in range(0, count(source), WIDTH):
            live = (lane_range(at) < count(source)) & (load(target, WEIGHT, size + at) > SMALLEST_WEIGHT)
            load_gaussian(source, at, before)
            failure = linearise(noise, j, N, sigma_points, live, before, prediction)
            if failure:
                return failure
            propagate(prediction, noise.period, after)
            store_gaussian(target, size + at, after)
        size += count(source)
    target[HEADER, COUNT] = size
    return 0


@routine
def update(system: System, period: Floats, y: Floats, source: Floats, target: Floats) -> int:
    """Each component given y under each measurement component, weighted by how well it foretold y."""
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
            _take_as_they_are(source, target, size)
            tolerance = system.splitting.tolerance
            size = update_by_quadrature(
                noise, j, system.quadrature, tolerance, target, size, size + count(source)
            )
            continue
        for at in range(0, count(source), WIDTH):
            weight = load(target, WEIGHT, size + at)
            live = (lane_range(at) < count(source)) & (weight > SMALLEST_WEIGHT)
            load_gaussian(source, at, before)
            failure = linearise(noise, j, P, sigma_points, live, before, prediction)
            if failure:
                return failure
            update_gaussian(before, prediction, observed, (noise.period, period), after, innovation)
            for k in range(P):
                if any_lane(live & is_singular(innovation, k)):
                    return fault_code(Fault.SINGULAR, MEASUREMENT, j, k)
            store_gaussian(target, size + at, after)
            store_log_weights(weight, live, innovation, target, size + at)
        size += count(source)
    target[HEADER, COUNT] = size
    seen = 0
    for k in range(P):
        seen += not math.isnan(y[k])
    log_total = normalise_log_weights(target, 0, size, 1.0)
    target[HEADER, LOG_LIKELIHOOD] = log_total - seen * LOG_ROOT_2PI if seen else 0.0
    if math.isfinite(log_total):
        return 0
    return (
        fault_code(Fault.IMPOSSIBLE, MEASUREMENT, 0, 0)
        if len(noise.factors)
        else fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0)
    )


@inlined
def store_log_weights(weight: Lanes, live: Mask, innovation: Innovation, target: Floats, at: int) -> None:
    """Leave the log of each weight times its likelihood, and what judging and residuals need."""
    log_weight = log(weight)
    for k in range(P):
        store(target, INNOVATION + k, at, innovation.whitened[k])
        store(target, LOG_WEIGHT + k, at, select(live, log_weight, -math.inf))
        log_weight -= neg_log_likelihood(innovation, k)
    store(target, WEIGHT, at, select(live, log_weight, -math.inf))


@inlined
def _take_as_they_are(source: Floats, target: Floats, at: int) -> None:
    """Copy the components that `_branch` has weighed, ready for quadrature."""
    for i in range(count(source)):
        weight, mode = target[WEIGHT, at + i], target[MODE, at + i]
        copy_component(source, i, target, at + i)
        target[MODE, at + i], target[PRIOR_WEIGHT, at + i] = mode, weight
        target[WEIGHT, at + i] = math.log(weight) if weight > SMALLEST_WEIGHT else -math.inf
        for k in range(P):
            target[INNOVATION + k, at + i], target[LOG_WEIGHT + k, at + i] = 0.0, target[WEIGHT, at + i]


@inlined
def normalise_log_weights(mixture: Floats | Batched, start: int, stop: int, total: float) -> Lanes:
    """Turn some log weights into weights that sum to `total`, and return the log of their sum before."""
    top, mass = -math.inf, 0.0
    for i in range(start, stop):
        top = maximum(top, mixture[WEIGHT, i])
    for i in range(start, stop):
        mixture[WEIGHT, i] = libm_exp(mixture[WEIGHT, i] - top)
        mass += mixture[WEIGHT, i]
    for i in range(start, stop):
        mixture[WEIGHT, i] *= total / mass
    return top + libm_log(mass)


@inlined
def _branch(noise: CompiledNoise, j: int, source: Floats, target: Floats, at: int) -> None:
    """The weights, modes and ancestry of the components that component j of `noise` makes."""
    for i in range(count(source)):
        probability, mode = transition(noise, source[MODE, i], j)
        target[WEIGHT, at + i] = source[WEIGHT, i] * probability
        target[MODE, at + i] = mode
        target[ORIGIN, at + i] = source[ORIGIN, i]
        target[PARENT, at + i] = i
        target[NOISE_COMPONENT, at + i] = j
