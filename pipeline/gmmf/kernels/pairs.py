"""Merging a pair of components, and Runnalls' bound B on what that costs.

    a = w_i / (w_i + w_j),  b = 1 - a,  d = m_j - m_i,  P_ij = a P_i + b P_j + a b d d'
    B(i, j) = [w_i log(|P_ij| / |P_i|) + w_j log(|P_ij| / |P_j|)] / 2

Merged factors always come from QR. Ranking needs only determinants, so while every component is well
conditioned they come from covariances, which is quicker. Otherwise they come from QR too, with one tiny
variance added to all components: a direction in which the whole mixture is certain then cancels out of B.
"""

import math

from gmmf.kernels.lanes import Lanes, Mask, Tile, lane, magnitude, numbered, select, smallest, sqrt
from gmmf.kernels.layout import MEAN, WEIGHT, WIDTH, Floats
from gmmf.kernels.memory import load, store, tile
from gmmf.kernels.options import inlined, routine
from gmmf.kernels.qr import log, triangularise, wrapped

from .gaussian import larger, variance
from .mixture import FACTOR, SCRATCH, Gaussian, count, new_gaussian, read
from .shape import N

SUMMARY = SCRATCH
"""Each component's covariance; or, in an ill-conditioned mixture, its factor with the tiny variance added."""
LOG_DETERMINANT = SUMMARY + N * N
_STACK = 2 * N + 1
_CONDITION = 1e6
_RANGE = 10 ** (200 / N)
"""Determinants neither overflow nor underflow while pivots stay within this factor of 1."""


@inlined
def summarise(pool: Floats, at: int) -> Mask:
    """Store the covariances and log determinants from `at` on. Return the lanes that are ill conditioned."""
    x = new_gaussian()
    read(pool, at, x)
    determinant, poor = 1.0, x.mean[0] > math.inf
    for k in range(N):
        for j in range(k, N):
            cov = x.factor[0, k] * x.factor[0, j]
            for i in range(1, k + 1):
                cov += x.factor[i, k] * x.factor[i, j]
            store(pool, SUMMARY + k * N + j, at, cov)
        pivot, whole = x.factor[k, k] * x.factor[k, k], variance(x.factor, k)
        poor = poor | (pivot * _CONDITION < whole) | (pivot < 1 / _RANGE) | (whole > _RANGE)
        determinant *= pivot
    store(pool, LOG_DETERMINANT, at, log(determinant))
    return poor


@inlined
def resolution(x: Gaussian, k: int) -> Lanes:
    """A standard deviation for state k that is negligible, yet well above the rounding in `x`."""
    return 1e-10 * sqrt(variance(x.factor, k)) + 1e-12 * magnitude(x.mean[k]) + 1e-140


@inlined
def blur(factor: Tile, tiny: Tile) -> None:
    """Add the squares of `tiny` to a covariance's diagonal."""
    stack = tile(_STACK, N)
    for i in range(N):
        for j in range(N):
            stack[2 * i, j] = factor[i, j]
            stack[2 * i + 1, j] = tiny[i] if i == j else 0.0
    triangularise(stack, factor, N, 0, 2, 0.0)


@routine
def find_resolution(pool: Floats, tiny: Tile) -> None:
    x = new_gaussian()
    for k in range(N):
        tiny[k] = 0.0
    for at in range(0, count(pool), WIDTH):
        read(pool, at, x)
        for k in range(N):
            tiny[k] = larger(tiny[k], select(numbered(at) < count(pool), resolution(x, k), 0.0))
    for k in range(N):
        tiny[k] = -smallest(-tiny[k])


@routine
def summarise_carefully(pool: Floats, start: int, stop: int, tiny: Tile) -> None:
    x = new_gaussian()
    for at in range(start, stop, WIDTH):
        read(pool, at, x)
        blur(x.factor, tiny)
        for i in range(N):
            for j in range(i, N):
                store(pool, SUMMARY + i * N + j, at, x.factor[i, j])
        store(pool, LOG_DETERMINANT, at, log_determinant(x.factor))


@inlined
def cost(pool: Floats, i: int, at: int, merged: Lanes) -> Lanes:
    """B between component i and those from `at` on, given the log determinants of their merges."""
    own = pool[WEIGHT, i] * (merged - pool[LOG_DETERMINANT, i])
    return larger(0.5 * (own + load(pool, WEIGHT, at) * (merged - load(pool, LOG_DETERMINANT, at))), 0.0)


@inlined
def merge(pool: Floats, period: Floats, i: int, j: int) -> None:
    """Replace component i by the one with the weight, mean and covariance of i and j together."""
    merged = new_gaussian()
    _merged(pool, period, FACTOR, i, j, merged)
    pool[WEIGHT, i] += pool[WEIGHT, j]
    for k in range(N):
        pool[MEAN + k, i] = lane(merged.mean[k], 0)
        for m in range(N):
            if m >= k:
                pool[FACTOR + k * N + m, i] = lane(merged.factor[k, m], 0)


@inlined
def combine(weight: Lanes, x: Gaussian, other_weight: Lanes, other: Gaussian, period: Floats, merged: Gaussian) -> None:
    a, b = weight / (weight + other_weight), other_weight / (weight + other_weight)
    root_a, root_b = sqrt(a), sqrt(b)
    stack = tile(_STACK, N)
    for k in range(N):
        d = wrapped(other.mean[k] - x.mean[k], period[k])
        # Stepping from the heavier mean keeps its digits when the lighter one is far away.
        merged.mean[k] = wrapped(select(a >= b, x.mean[k] + b * d, other.mean[k] - a * d), period[k])
        stack[0, k] = root_a * root_b * d
        for m in range(N):
            stack[1 + 2 * k, m] = root_a * x.factor[k, m]
            stack[2 + 2 * k, m] = root_b * other.factor[k, m]
    triangularise(stack, merged.factor, N, 1, 2, 0.0)


@inlined
def _merged(pool: Floats, period: Floats, factors: int, i: int, at: int, merged: Gaussian) -> None:
    """Component i with each of those from `at` on, taking their factors from the field `factors`."""
    x, other = new_gaussian(), new_gaussian()
    for k in range(N):
        x.mean[k], other.mean[k] = pool[MEAN + k, i], load(pool, MEAN + k, at)
        for m in range(N):
            x.factor[k, m] = pool[factors + k * N + m, i] if m >= k else 0.0
            other.factor[k, m] = load(pool, factors + k * N + m, at) if m >= k else 0.0
    combine(pool[WEIGHT, i], x, load(pool, WEIGHT, at), other, period, merged)


@inlined
def log_determinant(factor: Tile) -> Lanes:
    total = log(factor[0, 0])
    for k in range(1, N):
        total += log(factor[k, k])
    return 2.0 * total


@routine
def careful_log_determinant(pool: Floats, period: Floats, i: int, at: int) -> Lanes:
    merged = new_gaussian()
    _merged(pool, period, SUMMARY, i, at, merged)
    return log_determinant(merged.factor)


@inlined
def quick_determinant(pool: Floats, period: Floats, i: int, at: int) -> Lanes:
    """|M + a b d d'| = |M| (1 + a b d' inv(M) d), which stays accurate however far apart the means are."""
    scale = 1.0 / (pool[WEIGHT, i] + load(pool, WEIGHT, at))
    a, b = pool[WEIGHT, i] * scale, load(pool, WEIGHT, at) * scale
    blend, d = tile(N, N), tile(1, N)
    for k in range(N):
        d[k] = wrapped(load(pool, MEAN + k, at) - pool[MEAN + k, i], period[k])
        for m in range(N):
            if m >= k:
                blend[k, m] = a * pool[SUMMARY + k * N + m, i] + b * load(pool, SUMMARY + k * N + m, at)
    determinant, distance = 1.0, 0.0
    for k in range(N):
        inverse = 1.0 / blend[k, k]
        determinant *= blend[k, k]
        distance += d[k] * d[k] * inverse
        for j in range(N):
            if j > k:
                share = blend[k, j] * inverse
                d[j] -= share * d[k]
                for m in range(N):
                    if m >= j:
                        blend[j, m] -= share * blend[k, m]
    return determinant * (1.0 + a * b * distance)
