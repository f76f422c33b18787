"""Merging neighbouring pieces of one split, before Algorithm 1 compares every pair.

A split makes many more pieces than a reduction keeps, and the number of pairs grows as their square. But a
piece's cheapest partner is nearly always the next piece, and those pairs can all be evaluated in one pass.
"""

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
from gmmf.kernels.reduce.merging import log_determinant, merge_pair, negligible_std, regularise
from gmmf.kernels.structures import Floats, ReductionLimits

_SURPLUS = 2
"""Neighbours stop merging once at most this many times `max_components` are left."""


@routine
def merge_neighbours(source: Floats, limits: ReductionLimits, period: Floats, pool: Floats) -> float:
    """Merge adjacent pieces in `pool` while that costs less than the threshold, and return the total cost.

    `pool` was loaded from `source`, whose OWNER fields keep pointing into it. So that the cheapest merges
    come first, the limit on a merge's cost starts at a quarter of the threshold, and rises only when a pass
    removes less than a fifth of the pieces.
    """
    for i in range(count(source)):
        if source[OWNER, i] >= 0:
            pool[ORIGIN, int(source[OWNER, i])] = source[ORIGIN, i]
            pool[NOISE_COMPONENT, int(source[OWNER, i])] = source[NOISE_COMPONENT, i]
    total_cost, threshold = 0.0, min(limits.threshold, 1.0)
    max_cost = threshold / 4
    while count(pool) > _SURPLUS * limits.max_components and 0 < max_cost <= threshold:
        size_before = count(pool)
        for start in range(0, size_before - 1, WIDTH):
            _evaluate_pairs(pool, period, start)
        total_cost += _accept_pairs(pool, max_cost)
        for i in range(count(source)):
            if source[OWNER, i] >= 0:
                source[OWNER, i] = pool[MOVED_TO, int(source[OWNER, i])]
        if count(pool) > 0.8 * size_before:
            max_cost *= 4
    return total_cost


@inlined
def _evaluate_pairs(pool: Floats, period: Floats, start: int) -> None:
    """For WIDTH pieces from `start` on, store the merge of each with the next, and that merge's cost."""
    left, right, merged, jitter = new_gaussian(), new_gaussian(), new_gaussian(), tile(1, N)
    load_gaussian(pool, start, left)
    load_gaussian(pool, start + 1, right)
    left_weight, right_weight = load(pool, WEIGHT, start), load(pool, WEIGHT, start + 1)
    merge_pair(left_weight, left, right_weight, right, period, merged)
    for k in range(N):
        jitter[k] = negligible_std(merged, k)
        store(pool, PAIR_MOMENTS + k, start, merged.mean[k])
        for m in range(N):
            store(pool, PAIR_MOMENTS + N + k * N + m, start, merged.factor[k, m])
    regularise(left.factor, jitter)
    regularise(right.factor, jitter)
    regularise(merged.factor, jitter)
    log_det = log_determinant(merged.factor)
    left_ratio, right_ratio = log_det - log_determinant(left.factor), log_det - log_determinant(right.factor)
    cost = left_weight * left_ratio + right_weight * right_ratio
    store(pool, PAIR_COST, start, maximum(0.5 * cost, 0.0))


@inlined
def _accept_pairs(pool: Floats, max_cost: float) -> float:
    """Apply the evaluated merges that cost less than `max_cost`, from left to right. Return their total cost.

    Only pieces of one component under one noise component merge. The pool is compacted in place, and
    MOVED_TO gives each piece's new index.
    """
    i, size, total_cost = 0, 0, 0.0
    while i < count(pool):
        origin, j = pool[ORIGIN, i], pool[NOISE_COMPONENT, i]
        siblings = i + 1 < count(pool) and pool[ORIGIN, i + 1] == origin and pool[NOISE_COMPONENT, i + 1] == j
        copy_component(pool, i, pool, size)
        pool[ORIGIN, size], pool[NOISE_COMPONENT, size], pool[MOVED_TO, i] = origin, j, size
        if siblings and pool[PAIR_COST, i] < max_cost:
            total_cost += pool[PAIR_COST, i]
            for field in range(N + N * N):
                pool[MEAN + field, size] = pool[PAIR_MOMENTS + field, i]
            i += 1
            pool[WEIGHT, size] += pool[WEIGHT, i]
            pool[MOVED_TO, i] = size
        i, size = i + 1, size + 1
    pool[HEADER, COUNT] = size
    return total_cost
