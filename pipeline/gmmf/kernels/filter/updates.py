"""The prior, the measurement update and the time update of a whole mixture, before any reduction."""

import math

from gmmf.kernels.compiler.lanes import numbered, select, some
from gmmf.kernels.compiler.memory import load, store, tile
from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.qr import log, wrapped
from gmmf.kernels.structures import (
    COUNT,
    HEADER,
    LOG_LIKELIHOOD,
    MEAN,
    MEASUREMENT,
    MODE,
    ORIGIN,
    PARENT,
    TERM,
    WEIGHT,
    WIDTH,
    Fault,
    Floats,
    Terms,
)

from ..filter.linearisation import linearise
from ..filter.noise import NOISE, OFFSET, follow, is_active
from ..gaussian import JOINT, condition, factorise_joint, new_image, propagate
from ..mixture import FACTOR, SCRATCH, count, fault, new_gaussian, read, write
from ..shape import N, P

# What `update` leaves for each observed column: its whitened innovation, and the log weight before it.
INNOVATION, LOG_WEIGHT = SCRATCH, SCRATCH + P
SMALLEST_WEIGHT = 1e-300
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@routine
def draw_up_prior(terms: Terms, target: Floats) -> None:
    for j in range(len(terms.kind)):
        target[WEIGHT, j], target[MODE, j] = terms.weight[0, j], 0
        target[ORIGIN, j] = target[PARENT, j] = target[TERM, j] = -1
        for i in range(N):
            target[MEAN + i, j] = wrapped(terms.ready[j, i, OFFSET], terms.period[i])
            for k in range(N):
                target[FACTOR + i * N + k, j] = terms.ready[j, i, NOISE + k]
    target[HEADER, COUNT] = len(terms.kind)


@routine
def predict(terms: Terms, sigma_points: bool, source: Floats, target: Floats) -> int:
    """Each component under each process term."""
    before, after, image = new_gaussian(), new_gaussian(), new_image()
    size = 0
    for j in range(len(terms.kind)):
        if not is_active(terms, j):
            continue
        _branch(terms, j, source, target, size)
        for at in range(0, count(source), WIDTH):
            live = (numbered(at) < count(source)) & (load(target, WEIGHT, size + at) > SMALLEST_WEIGHT)
            read(source, at, before)
            failure = linearise(terms, j, N, sigma_points, live, before, image)
            if failure:
                return failure
            propagate(image, terms.period, after)
            write(target, size + at, after)
        size += count(source)
    target[HEADER, COUNT] = size
    return 0


@routine
def update(
    terms: Terms, sigma_points: bool, period: Floats, y: Floats, source: Floats, target: Floats
) -> int:
    """Each component given y under each measurement term, weighted by how well it foretold y."""
    before, after, image = new_gaussian(), new_gaussian(), new_image()
    joint, innovation = tile(JOINT, JOINT), tile(1, P)
    size = 0
    for j in range(len(terms.kind)):
        if not is_active(terms, j):
            continue
        _branch(terms, j, source, target, size)
        for at in range(0, count(source), WIDTH):
            weight = load(target, WEIGHT, size + at)
            live = (numbered(at) < count(source)) & (weight > SMALLEST_WEIGHT)
            read(source, at, before)
            failure = linearise(terms, j, P, sigma_points, live, before, image)
            if failure:
                return failure
            factorise_joint(before, image, P, joint)
            for k in range(P):
                if some(live & (joint[k, k] == 0.0)):
                    return fault(Fault.SINGULAR, MEASUREMENT, j, k)
                innovation[k] = select(math.isnan(y[k]), 0.0, wrapped(y[k] - image.mean[k], terms.period[k]))
            condition(before, joint, P, innovation, after)
            for i in range(N):
                after.mean[i] = wrapped(after.mean[i], period[i])
            write(target, size + at, after)
            log_weight = log(weight)
            for k in range(P):
                store(target, INNOVATION + k, size + at, innovation[k])
                store(target, LOG_WEIGHT + k, size + at, select(live, log_weight, -math.inf))
                log_weight -= log(joint[k, k]) + 0.5 * innovation[k] * innovation[k]
            store(target, WEIGHT, size + at, select(live, log_weight, -math.inf))
        size += count(source)
    target[HEADER, COUNT] = size
    seen = 0
    for k in range(P):
        seen += not math.isnan(y[k])
    log_total = normalise(target, 0, size, 1.0)
    target[HEADER, LOG_LIKELIHOOD] = log_total - seen * LOG_ROOT_2PI if seen else 0.0
    return 0 if math.isfinite(log_total) else fault(Fault.OVERFLOW, MEASUREMENT, 0, 0)


@inlined
def normalise(mixture: Floats, start: int, stop: int, total: float) -> float:
    """Turn some log weights into weights that sum to `total`, and return the log of their sum before."""
    top, mass = -math.inf, 0.0
    for i in range(start, stop):
        top = max(top, mixture[WEIGHT, i])
    for i in range(start, stop):
        mixture[WEIGHT, i] = math.exp(mixture[WEIGHT, i] - top)
        mass += mixture[WEIGHT, i]
    for i in range(start, stop):
        mixture[WEIGHT, i] *= total / mass
    return top + math.log(mass)


@inlined
def _branch(terms: Terms, j: int, source: Floats, target: Floats, at: int) -> None:
    """The weights, modes and ancestry of the components that term j makes."""
    for i in range(count(source)):
        probability, mode = follow(terms, source[MODE, i], j)
        target[WEIGHT, at + i] = source[WEIGHT, i] * probability
        target[MODE, at + i] = mode
        target[ORIGIN, at + i] = source[ORIGIN, i]
        target[PARENT, at + i] = i
        target[TERM, at + i] = j
