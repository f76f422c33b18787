"""Runnalls' bound on what merging a pair costs: B = [w_i log(|P_ij| / |P_i|) + w_j log(|P_ij| / |P_j|)] / 2.

Ranking pairs needs only determinants. While every component is well conditioned they come from covariances,
which is quick. Otherwise they come from QR, with one tiny variance added to all components: a direction in
which the whole mixture is certain then cancels out of B.
"""

import math

from gmmf.kernels.lanes import Lanes, Mask, Tile, numbered, select, smallest
from gmmf.kernels.layout import WEIGHT, WIDTH, Floats, Reducer
from gmmf.kernels.memory import get_lane, load, row_as_tile, tile
from gmmf.kernels.options import inlined, routine
from gmmf.kernels.qr import log, wrapped

from .gaussian import larger, variance
from .merging import blur, combine, log_determinant, resolution
from .mixture import Gaussian, count, new_gaussian, read
from .shape import N

# The cells of a summary. The last are the covariance or, in an ill-conditioned mixture, the blurred factor.
_WEIGHT, _LOG_DETERMINANT, _MEAN, _MATRIX = 0, 1, 2, 2 + N
SUMMARY = _MATRIX + N * N
_CONDITION = 1e6
_RANGE = 10 ** (200 / N)
"""Determinants neither overflow nor underflow while pivots stay within this factor of 1."""


@inlined
def summary_at(reducer: Reducer, at: int) -> Tile:
    """Of the group of components that holds the one at `at`."""
    return row_as_tile(reducer.summaries, at // WIDTH)


@inlined
def summary_of(reducer: Reducer, i: int, own: Tile) -> None:
    """Of component i, in every lane."""
    group = summary_at(reducer, i)
    for cell in range(_MATRIX):
        own[cell] = get_lane(group, cell, i % WIDTH)
    for k in range(N):
        for m in range(N):
            if m >= k:
                own[_MATRIX + k * N + m] = get_lane(group, _MATRIX + k * N + m, i % WIDTH)


@inlined
def summarise(reducer: Reducer, at: int) -> Mask:
    """Summarise the group that starts at `at`. Return the lanes that are ill conditioned."""
    x, summary = new_gaussian(), summary_at(reducer, at)
    _start_summary(reducer.pool, at, x, summary)
    determinant, poor = 1.0, x.mean[0] > math.inf
    for k in range(N):
        for m in range(N):
            if m >= k:
                cov = x.factor[0, k] * x.factor[0, m]
                for i in range(1, k + 1):
                    cov += x.factor[i, k] * x.factor[i, m]
                summary[_MATRIX + k * N + m] = cov
        pivot, whole = x.factor[k, k] * x.factor[k, k], variance(x.factor, k)
        poor = poor | (pivot * _CONDITION < whole) | (pivot < 1 / _RANGE) | (whole > _RANGE)
        determinant *= pivot
    summary[_LOG_DETERMINANT] = log(determinant)
    return poor


@routine
def summarise_carefully(reducer: Reducer, start: int, stop: int, tiny: Tile) -> None:
    x = new_gaussian()
    for at in range(start, stop, WIDTH):
        summary = summary_at(reducer, at)
        _start_summary(reducer.pool, at, x, summary)
        blur(x.factor, tiny)
        for k in range(N):
            for m in range(N):
                summary[_MATRIX + k * N + m] = x.factor[k, m]
        summary[_LOG_DETERMINANT] = log_determinant(x.factor)


@inlined
def _start_summary(pool: Floats, at: int, x: Gaussian, summary: Tile) -> None:
    read(pool, at, x)
    summary[_WEIGHT] = load(pool, WEIGHT, at)
    for k in range(N):
        summary[_MEAN + k] = x.mean[k]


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


@inlined
def cost(own: Tile, other: Tile, merged: Lanes) -> Lanes:
    """B, from two summaries and the log determinant of their merge."""
    first, second = merged - own[_LOG_DETERMINANT], merged - other[_LOG_DETERMINANT]
    return larger(0.5 * (own[_WEIGHT] * first + other[_WEIGHT] * second), 0.0)


@routine
def careful_log_determinant(own: Tile, other: Tile, period: Floats) -> Lanes:
    x, y, merged = new_gaussian(), new_gaussian(), new_gaussian()
    for k in range(N):
        x.mean[k], y.mean[k] = own[_MEAN + k], other[_MEAN + k]
        for m in range(k, N):
            x.factor[k, m], y.factor[k, m] = own[_MATRIX + k * N + m], other[_MATRIX + k * N + m]
    combine(own[_WEIGHT], x, other[_WEIGHT], y, period, merged)
    return log_determinant(merged.factor)


@inlined
def quick_determinant(own: Tile, other: Tile, period: Floats, angles: bool) -> Lanes:
    """|M + a b d d'| = |M| (1 + a b d' inv(M) d), which stays accurate however far apart the means are."""
    scale = 1.0 / (own[_WEIGHT] + other[_WEIGHT])
    a, b = own[_WEIGHT] * scale, other[_WEIGHT] * scale
    blend, d = tile(N, N), tile(1, N)
    for k in range(N):
        d[k] = other[_MEAN + k] - own[_MEAN + k]
    if angles:
        for k in range(N):
            d[k] = wrapped(d[k], period[k])
    for k in range(N):
        for m in range(N):
            if m >= k:
                blend[k, m] = a * own[_MATRIX + k * N + m] + b * other[_MATRIX + k * N + m]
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
