"""Runnalls' bound on what merging a pair costs: B = [w_i log(|P_ij| / |P_i|) + w_j log(|P_ij| / |P_j|)] / 2.

Ranking pairs needs only determinants. While every component is well conditioned they come from covariances,
which is quick. Otherwise they come from QR, with one tiny variance added to all components: a direction in
which the whole mixture is certain then cancels out of B.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, extract_lane, lane_min, lane_range, select
from gmmf.kernels.compiler.memory import get_lane, load, row_as_tile, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    SUMMARY,
    SUMMARY_LOG_DETERMINANT,
    SUMMARY_MATRIX,
    SUMMARY_MEAN,
    SUMMARY_WEIGHT,
    WEIGHT,
)
from gmmf.kernels.gaussian import covariance, maximum, minimum
from gmmf.kernels.mixture import Gaussian, count, load_gaussian, new_gaussian
from gmmf.kernels.reduce.merging import combine, log_determinant, regularise, resolution
from gmmf.kernels.structures import Reducer

_LANE = WIDTH - 1
_CONDITION = 1e6


@inlined
def summary_at(reducer: Reducer, at: int) -> Tile:
    """Of the group of components that holds the one at `at`."""
    return row_as_tile(reducer.summaries, at // WIDTH, 1, SUMMARY)


@inlined
def summary_of(reducer: Reducer, i: int, own: Tile) -> None:
    """Of component i, in every lane."""
    group = summary_at(reducer, i)
    for cell in range(SUMMARY_MATRIX):
        own[cell] = get_lane(group, cell, i & _LANE)
    for k in range(N):
        for m in range(N):
            if m >= k:
                own[SUMMARY_MATRIX + k * N + m] = get_lane(group, SUMMARY_MATRIX + k * N + m, i & _LANE)


@inlined
def summarise(reducer: Reducer, at: int) -> Mask:
    """Summarise the group that starts at `at`. Return the lanes that are ill conditioned."""
    x, summary = new_gaussian(), summary_at(reducer, at)
    _start_summary(reducer.pool, at, x, summary)
    determinant = 1.0
    poor: Mask = x.mean[0] > math.inf
    for k in range(N):
        for m in range(N):
            if m >= k:
                summary[SUMMARY_MATRIX + k * N + m] = summary[SUMMARY_WEIGHT] * covariance(x.factor, k, m)
        pivot = x.factor[k, k] * x.factor[k, k]
        poor = poor | _is_poor(
            reducer,
            summary[SUMMARY_WEIGHT],
            summary[SUMMARY_WEIGHT] * pivot,
            summary[SUMMARY_MATRIX + k * N + k],
        )
        determinant *= pivot
    summary[SUMMARY_LOG_DETERMINANT] = log(determinant)
    return poor


@routine
def summarise_carefully(reducer: Reducer) -> None:
    x, tiny = new_gaussian(), tile(1, N)
    _find_resolution(reducer.pool, tiny)
    for at in range(0, count(reducer.pool), WIDTH):
        summary = summary_at(reducer, at)
        _start_summary(reducer.pool, at, x, summary)
        regularise(x.factor, tiny)
        for k in range(N):
            for m in range(N):
                summary[SUMMARY_MATRIX + k * N + m] = x.factor[k, m]
        summary[SUMMARY_LOG_DETERMINANT] = log_determinant(x.factor)


@inlined
def _start_summary(pool: Floats, at: int, x: Gaussian, summary: Tile) -> None:
    load_gaussian(pool, at, x)
    summary[SUMMARY_WEIGHT] = load(pool, WEIGHT, at)
    for k in range(N):
        summary[SUMMARY_MEAN + k] = x.mean[k]


@inlined
def _find_resolution(pool: Floats, tiny: Tile) -> None:
    x = new_gaussian()
    for k in range(N):
        tiny[k] = 0.0
    for at in range(0, count(pool), WIDTH):
        load_gaussian(pool, at, x)
        for k in range(N):
            tiny[k] = maximum(tiny[k], select(lane_range(at) < count(pool), resolution(x, k), 0.0))
    for k in range(N):
        tiny[k] = -lane_min(-tiny[k])


@inlined
def cost(own: Tile, other: Tile, merged: Lanes) -> Lanes:
    """B, from two summaries and the log determinant of their merge; kept positive and finite, for its tag."""
    first, second = merged - own[SUMMARY_LOG_DETERMINANT], merged - other[SUMMARY_LOG_DETERMINANT]
    bound = 0.5 * own[SUMMARY_WEIGHT] * first + 0.5 * other[SUMMARY_WEIGHT] * second
    return minimum(1e305, maximum(bound, 1e-300))


@inlined
def merge_summaries(own: Tile, other: Tile, period: Floats, careful: bool) -> None:
    """Make `own` the summary of the two merged, but for its log determinant."""
    if careful:
        merged = new_gaussian()
        _combine(own, other, period, merged)
        for k in range(N):
            own[SUMMARY_MEAN + k] = merged.mean[k]
            for m in range(k, N):
                own[SUMMARY_MATRIX + k * N + m] = merged.factor[k, m]
        own[SUMMARY_LOG_DETERMINANT] = log_determinant(merged.factor)
    else:
        blend, d = tile(N, N), tile(1, N)
        scale = _blend(own, other, period, True, blend, d)
        a, b = own[SUMMARY_WEIGHT] * scale, other[SUMMARY_WEIGHT] * scale
        for k in range(N):
            own[SUMMARY_MEAN + k] = select(
                a >= b, own[SUMMARY_MEAN + k] + b * d[k], other[SUMMARY_MEAN + k] - a * d[k]
            )
            for m in range(N):
                if m >= k:
                    own[SUMMARY_MATRIX + k * N + m] = blend[k, m] + own[SUMMARY_WEIGHT] * b * d[k] * d[m]
    own[SUMMARY_WEIGHT] += other[SUMMARY_WEIGHT]


@inlined
def complete_summary(reducer: Reducer, own: Tile) -> Mask:
    """Give a summary that was merged in haste its log determinant. Return where it is ill conditioned."""
    matrix, d = tile(N, N), tile(1, N)
    for k in range(N):
        d[k] = 0.0
        for m in range(N):
            if m >= k:
                matrix[k, m] = own[SUMMARY_MATRIX + k * N + m]
    own[SUMMARY_LOG_DETERMINANT] = log(_determinant(matrix, 1.0 / own[SUMMARY_WEIGHT], 0.0, d))
    poor: Mask = d[0] > math.inf
    for k in range(N):
        poor = poor | _is_poor(reducer, own[SUMMARY_WEIGHT], matrix[k, k], own[SUMMARY_MATRIX + k * N + k])
    return poor


@inlined
def store_summary(reducer: Reducer, i: int, own: Tile) -> None:
    """As that of component i."""
    group = summary_at(reducer, i)
    for cell in range(SUMMARY_MATRIX):
        set_lane(group, cell, i & _LANE, extract_lane(own[cell], 0))
    for k in range(N):
        for m in range(N):
            if m >= k:
                set_lane(
                    group,
                    SUMMARY_MATRIX + k * N + m,
                    i & _LANE,
                    extract_lane(own[SUMMARY_MATRIX + k * N + m], 0),
                )


@inlined
def mean_of(reducer: Reducer, i: int, mean: Tile) -> None:
    for k in range(N):
        mean[k] = get_lane(summary_at(reducer, i), SUMMARY_MEAN + k, i & _LANE)


@inlined
def careful_log_determinant(own: Tile, other: Tile, period: Floats) -> Lanes:
    merged = new_gaussian()
    _combine(own, other, period, merged)
    return log_determinant(merged.factor)


@inlined
def quick_determinant(own: Tile, other: Tile, period: Floats, angles: bool) -> Lanes:
    """|P_ij|, for P_ij = s (M + c d d'), with s = 1 / (w_i + w_j) and c = s w_i w_j."""
    blend, d = tile(N, N), tile(1, N)
    scale = _blend(own, other, period, angles, blend, d)
    return _determinant(blend, scale, own[SUMMARY_WEIGHT] * (other[SUMMARY_WEIGHT] * scale), d)


@routine
def _combine(own: Tile, other: Tile, period: Floats, merged: Gaussian) -> None:
    x, y = new_gaussian(), new_gaussian()
    for k in range(N):
        x.mean[k], y.mean[k] = own[SUMMARY_MEAN + k], other[SUMMARY_MEAN + k]
        for m in range(k, N):
            x.factor[k, m], y.factor[k, m] = (
                own[SUMMARY_MATRIX + k * N + m],
                other[SUMMARY_MATRIX + k * N + m],
            )
    combine(own[SUMMARY_WEIGHT], x, other[SUMMARY_WEIGHT], y, period, merged)


@inlined
def _blend(own: Tile, other: Tile, period: Floats, angles: bool, blend: Tile, d: Tile) -> Lanes:
    """M = w_i P_i + w_j P_j and d = m_j - m_i. Return 1 / (w_i + w_j)."""
    for k in range(N):
        d[k] = other[SUMMARY_MEAN + k] - own[SUMMARY_MEAN + k]
    if angles:
        for k in range(N):
            d[k] = wrap(d[k], period[k])
    for k in range(N):
        for m in range(N):
            if m >= k:
                blend[k, m] = own[SUMMARY_MATRIX + k * N + m] + other[SUMMARY_MATRIX + k * N + m]
    return 1.0 / (own[SUMMARY_WEIGHT] + other[SUMMARY_WEIGHT])


@inlined
def _determinant(matrix: Tile, scale: Lanes, c: Lanes, d: Tile) -> Lanes:
    """|scale (M + c d d')|, leaving the pivots of M on its diagonal.

    As |scale M| (1 + c d' inv(M) d), it stays accurate however far apart the means are.
    """
    determinant, stretch = 1.0, 1.0
    for k in range(N - 1):
        inverse = 1.0 / matrix[k, k]
        determinant *= scale * matrix[k, k]
        stretch += c * d[k] * d[k] * inverse
        for j in range(N):
            if j > k:
                share = matrix[k, j] * inverse
                d[j] -= share * d[k]
                for m in range(N):
                    if m >= j:
                        matrix[j, m] -= share * matrix[k, m]
    return determinant * scale * (c * d[N - 1] * d[N - 1] + matrix[N - 1, N - 1] * stretch)


@inlined
def _is_poor(reducer: Reducer, weight: Lanes, pivot: Lanes, diagonal: Lanes) -> Mask:
    """Given a pivot of w P, and the entry of its diagonal."""
    span = reducer.pivot_range
    extreme = (pivot < weight * (1 / span) + 1e-290) | (diagonal > weight * span) | (diagonal > 1e290)
    return extreme | (pivot * _CONDITION < diagonal)
