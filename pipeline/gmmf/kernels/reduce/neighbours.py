"""Merging neighbouring pieces of one split, before Algorithm 1 compares every pair.

A split makes many more pieces than a reduction keeps, and all pairs of them would cost their square. But a
piece's cheapest partner is nearly always the next piece, and those pairs can all be tried at once.
"""

from gmmf.array_types import Floats
from gmmf.kernels.compiler.memory import load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    COUNT,
    HEADER,
    MEAN,
    MOVED_TO,
    NOISE_COMPONENT,
    ORIGIN,
    OWNER,
    PAIR_COST,
    PAIR_MOMENTS,
    WEIGHT,
)
from gmmf.kernels.gaussian import maximum
from gmmf.kernels.mixture import copy_component, count, load_gaussian, new_gaussian
from gmmf.kernels.reduce.merging import combine, log_determinant, regularise, resolution
from gmmf.kernels.structures import ReductionLimits

_LEFT_TO_CHOOSE = 2
"""Algorithm 1 is left about this many times the components that it may keep."""


@routine
def merge_neighbours(source: Floats, limits: ReductionLimits, period: Floats, pool: Floats) -> float:
    """Shorten `pool`, into which the OWNER of each piece of `source` points. Return the cost."""
    for i in range(count(source)):
        if source[OWNER, i] >= 0:
            pool[ORIGIN, int(source[OWNER, i])] = source[ORIGIN, i]
            pool[NOISE_COMPONENT, int(source[OWNER, i])] = source[NOISE_COMPONENT, i]
    spent, threshold = 0.0, min(limits.threshold, 1.0)
    allowed = threshold / 4
    while count(pool) > _LEFT_TO_CHOOSE * limits.max_components and 0 < allowed <= threshold:
        before = count(pool)
        for at in range(0, before - 1, WIDTH):
            _try_pairs(pool, period, at)
        spent += _take_pairs(pool, allowed)
        for i in range(count(source)):
            if source[OWNER, i] >= 0:
                source[OWNER, i] = pool[MOVED_TO, int(source[OWNER, i])]
        if count(pool) > 0.8 * before:
            allowed *= 4
    return spent


@inlined
def _try_pairs(pool: Floats, period: Floats, at: int) -> None:
    left, right, joined, tiny = new_gaussian(), new_gaussian(), new_gaussian(), tile(1, N)
    load_gaussian(pool, at, left)
    load_gaussian(pool, at + 1, right)
    first, second = load(pool, WEIGHT, at), load(pool, WEIGHT, at + 1)
    combine(first, left, second, right, period, joined)
    for k in range(N):
        tiny[k] = resolution(joined, k)
        store(pool, PAIR_MOMENTS + k, at, joined.mean[k])
        for m in range(N):
            store(pool, PAIR_MOMENTS + N + k * N + m, at, joined.factor[k, m])
    regularise(left.factor, tiny)
    regularise(right.factor, tiny)
    regularise(joined.factor, tiny)
    whole = log_determinant(joined.factor)
    cost = first * (whole - log_determinant(left.factor)) + second * (whole - log_determinant(right.factor))
    store(pool, PAIR_COST, at, maximum(0.5 * cost, 0.0))


@inlined
def _take_pairs(pool: Floats, allowed: float) -> float:
    i, size, spent = 0, 0, 0.0
    while i < count(pool):
        origin, made_by = pool[ORIGIN, i], pool[NOISE_COMPONENT, i]
        siblings = (
            i + 1 < count(pool) and pool[ORIGIN, i + 1] == origin and pool[NOISE_COMPONENT, i + 1] == made_by
        )
        copy_component(pool, i, pool, size)
        pool[ORIGIN, size], pool[NOISE_COMPONENT, size], pool[MOVED_TO, i] = origin, made_by, size
        if siblings and pool[PAIR_COST, i] < allowed:
            spent += pool[PAIR_COST, i]
            for field in range(N + N * N):
                pool[MEAN + field, size] = pool[PAIR_MOMENTS + field, i]
            i += 1
            pool[WEIGHT, size] += pool[WEIGHT, i]
            pool[MOVED_TO, i] = size
        i, size = i + 1, size + 1
    pool[HEADER, COUNT] = size
    return spent
