"""The cost of merging a pair of components, which is Runnalls' bound on the Kullback-Leibler divergence:

    B = [w_i log(|P_ij| / |P_i|) + w_j log(|P_ij| / |P_j|)] / 2,  where P_ij is the merged covariance.

It is computed from summaries. A summary is a tile of SUMMARY cells: a component's weight w, log |P|, mean
(N,) and an upper triangular matrix (N, N). While every component is well conditioned, the matrix is the
upper half of w P, and determinants come from Gaussian elimination, which is fast. Otherwise (`use_qr`) it is
the factor of P, and they come from QR. One tiny variance is then added to all components, so that a
direction in which the entire mixture is certain cancels out of B.

A group is WIDTH consecutive components, whose summaries share one tile, with a component in each lane.
"""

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
from gmmf.kernels.reduce.merging import log_determinant, merge_pair, negligible_std, regularise
from gmmf.kernels.structures import Floats, Reducer

_MAX_CONDITION = 1e6
"""The largest ratio of a state's variance to its variance given the earlier states that needs no QR."""


@inlined
def group_summary(reducer: Reducer, i: int) -> Tile:
    """Return a writable view of the summaries of the group that contains component i."""
    return row_as_tile(reducer.summaries, i // WIDTH, 1, SUMMARY)


@inlined
def load_summary(reducer: Reducer, i: int, summary: Tile) -> None:
    """Copy the summary of component i into every lane of `summary`."""
    group = group_summary(reducer, i)
    for cell in range(SUMMARY):
        summary[cell] = get_lane(group, cell, i & (WIDTH - 1))


@inlined
def store_summary(reducer: Reducer, i: int, summary: Tile) -> None:
    """Store the first lane of `summary` as the summary of component i."""
    group = group_summary(reducer, i)
    for cell in range(SUMMARY):
        set_lane(group, cell, i & (WIDTH - 1), extract_lane(summary[cell], 0))


@inlined
def summarise_group(reducer: Reducer, start: int) -> Mask:
    """Summarise the pool's components from `start` on, one in each lane, for costs without QR.

    A summary's matrix is then the weight times the covariance. Return the lanes whose component is too ill
    conditioned for that form.
    """
    x, summary = new_gaussian(), group_summary(reducer, start)
    _start_summary(reducer.pool, start, x, summary)
    weight, determinant, ill_conditioned = summary[SUMMARY_WEIGHT], 1.0, lane_range(0) < 0.0
    for k in range(N):
        for m in range(N):
            if m >= k:
                summary[SUMMARY_MATRIX + k * N + m] = weight * covariance(x.factor, k, m)
        pivot, diagonal = x.factor[k, k] * x.factor[k, k], summary[SUMMARY_MATRIX + k * N + k]
        ill_conditioned = ill_conditioned | _is_ill_conditioned(reducer, weight, weight * pivot, diagonal)
        determinant *= pivot
    summary[SUMMARY_LOG_DETERMINANT] = log(determinant)
    return ill_conditioned


@routine
def summarise_for_qr(reducer: Reducer) -> None:
    """Summarise every component of the pool, with its regularised factor as the matrix."""
    x, jitter = new_gaussian(), tile(1, N)
    _find_common_jitter(reducer.pool, jitter)
    for start in range(0, count(reducer.pool), WIDTH):
        summary = group_summary(reducer, start)
        _start_summary(reducer.pool, start, x, summary)
        regularise(x.factor, jitter)
        for k in range(N):
            for m in range(N):
                summary[SUMMARY_MATRIX + k * N + m] = x.factor[k, m]
        summary[SUMMARY_LOG_DETERMINANT] = log_determinant(x.factor)


@inlined
def _start_summary(pool: Floats, start: int, x: Gaussian, summary: Tile) -> None:
    """Read the components from `start` on into `x`, and copy their weights and means into `summary`."""
    load_gaussian(pool, start, x)
    summary[SUMMARY_WEIGHT] = load(pool, WEIGHT, start)
    for k in range(N):
        summary[SUMMARY_MEAN + k] = x.mean[k]


@inlined
def _find_common_jitter(pool: Floats, jitter: Tile) -> None:
    """Set `jitter`, of shape (N,), to each state's largest `negligible_std` over the pool's components."""
    x = new_gaussian()
    for k in range(N):
        jitter[k] = 0.0
    for start in range(0, count(pool), WIDTH):
        load_gaussian(pool, start, x)
        for k in range(N):
            jitter[k] = maximum(jitter[k], select(lane_range(start) < count(pool), negligible_std(x, k), 0.0))
    for k in range(N):
        jitter[k] = -lane_min(-jitter[k])


@inlined
def pair_cost(first: Tile, second: Tile, merged_log_det: Lanes) -> Lanes:
    """Return Runnalls' cost of a merge, from the two summaries and the merged covariance's log determinant.

    It is clipped to be positive and finite, because the cost table writes indices into its last bits.
    """
    first_ratio = merged_log_det - first[SUMMARY_LOG_DETERMINANT]
    second_ratio = merged_log_det - second[SUMMARY_LOG_DETERMINANT]
    cost = 0.5 * first[SUMMARY_WEIGHT] * first_ratio + 0.5 * second[SUMMARY_WEIGHT] * second_ratio
    return minimum(1e305, maximum(cost, 1e-300))


@inlined
def merge_summaries(first: Tile, second: Tile, period: Floats, use_qr: bool) -> None:
    """Overwrite `first` with the summary of the merge of the two components.

    Without `use_qr`, its log determinant is left for `complete_summary` to compute.
    """
    if use_qr:
        merged = new_gaussian()
        _merge_factors(first, second, period, merged)
        for k in range(N):
            first[SUMMARY_MEAN + k] = merged.mean[k]
            for m in range(k, N):
                first[SUMMARY_MATRIX + k * N + m] = merged.factor[k, m]
        first[SUMMARY_LOG_DETERMINANT] = log_determinant(merged.factor)
    else:
        matrix, d = tile(N, N), tile(1, N)
        scale = _add_summaries(first, second, period, True, matrix, d)
        a, b = first[SUMMARY_WEIGHT] * scale, second[SUMMARY_WEIGHT] * scale
        for k in range(N):
            cell = SUMMARY_MEAN + k
            first[cell] = select(a >= b, first[cell] + b * d[k], second[cell] - a * d[k])
            for m in range(N):
                if m >= k:
                    first[SUMMARY_MATRIX + k * N + m] = matrix[k, m] + first[SUMMARY_WEIGHT] * b * d[k] * d[m]
    first[SUMMARY_WEIGHT] += second[SUMMARY_WEIGHT]


@inlined
def complete_summary(reducer: Reducer, summary: Tile) -> Mask:
    """Compute the covariance's log determinant, for a summary that was merged without QR.

    Return the lanes that are ill conditioned.
    """
    matrix, d, weight = tile(N, N), tile(1, N), summary[SUMMARY_WEIGHT]
    for k in range(N):
        d[k] = 0.0
        for m in range(N):
            if m >= k:
                matrix[k, m] = summary[SUMMARY_MATRIX + k * N + m]
    summary[SUMMARY_LOG_DETERMINANT] = log(_rank_one_determinant(matrix, 1.0 / weight, 0.0, d))
    ill_conditioned = lane_range(0) < 0.0
    for k in range(N):
        diagonal = summary[SUMMARY_MATRIX + k * N + k]
        ill_conditioned = ill_conditioned | _is_ill_conditioned(reducer, weight, matrix[k, k], diagonal)
    return ill_conditioned


@inlined
def merged_log_determinant(first: Tile, second: Tile, period: Floats) -> Lanes:
    """Return the log determinant of two components' merged covariance, by QR on their summaries' factors."""
    merged = new_gaussian()
    _merge_factors(first, second, period, merged)
    return log_determinant(merged.factor)


@inlined
def merged_determinant(first: Tile, second: Tile, period: Floats, has_angles: bool) -> Lanes:
    """Return the determinant of two components' merged covariance, from summaries that hold w P.

    With weights w, means m and covariances P, that covariance is s (M + c d d'), where M = w_i P_i + w_j P_j,
    d = m_j - m_i, s = 1 / (w_i + w_j) and c = s w_i w_j. d is wrapped by `period` if the model `has_angles`.
    """
    matrix, d = tile(N, N), tile(1, N)
    scale = _add_summaries(first, second, period, has_angles, matrix, d)
    return _rank_one_determinant(matrix, scale, first[SUMMARY_WEIGHT] * (second[SUMMARY_WEIGHT] * scale), d)


@routine
def _merge_factors(first: Tile, second: Tile, period: Floats, merged: Gaussian) -> None:
    """Set `merged` to the merge of two summaries that hold factors."""
    x, y = new_gaussian(), new_gaussian()
    for k in range(N):
        x.mean[k], y.mean[k] = first[SUMMARY_MEAN + k], second[SUMMARY_MEAN + k]
        for m in range(k, N):
            cell = SUMMARY_MATRIX + k * N + m
            x.factor[k, m], y.factor[k, m] = first[cell], second[cell]
    merge_pair(first[SUMMARY_WEIGHT], x, second[SUMMARY_WEIGHT], y, period, merged)


@inlined
def _add_summaries(
    first: Tile, second: Tile, period: Floats, has_angles: bool, matrix: Tile, d: Tile
) -> Lanes:
    """Set the upper half of `matrix` to the sum of two summarised components' weighted covariances.

    `d` is set to the second mean less the first, with angles wrapped if the model `has_angles`. Return 1 over
    the sum of the weights.
    """
    for k in range(N):
        d[k] = second[SUMMARY_MEAN + k] - first[SUMMARY_MEAN + k]
    if has_angles:
        for k in range(N):
            d[k] = wrap(d[k], period[k])
    for k in range(N):
        for m in range(N):
            if m >= k:
                matrix[k, m] = first[SUMMARY_MATRIX + k * N + m] + second[SUMMARY_MATRIX + k * N + m]
    return 1.0 / (first[SUMMARY_WEIGHT] + second[SUMMARY_WEIGHT])


@inlined
def _rank_one_determinant(matrix: Tile, scale: Lanes, c: Lanes, d: Tile) -> Lanes:
    """Return |scale (M + c d d')|, where `matrix` (N, N) holds the upper half of the symmetric M.

    By the matrix determinant lemma this is |scale M| (1 + c d' inv(M) d), which stays accurate however long
    d is. Gaussian elimination overwrites `d`, and leaves the pivots of M on the diagonal of `matrix`.
    """
    determinant, correction = 1.0, 1.0
    for k in range(N - 1):
        inverse = 1.0 / matrix[k, k]
        determinant *= scale * matrix[k, k]
        correction += c * d[k] * d[k] * inverse
        for j in range(N):
            if j > k:
                multiplier = matrix[k, j] * inverse
                d[j] -= multiplier * d[k]
                for m in range(N):
                    if m >= j:
                        matrix[j, m] -= multiplier * matrix[k, m]
    return determinant * scale * (c * d[N - 1] * d[N - 1] + matrix[N - 1, N - 1] * correction)


@inlined
def _is_ill_conditioned(reducer: Reducer, weight: Lanes, pivot: Lanes, diagonal: Lanes) -> Mask:
    """Return the lanes that need QR, given a pivot of a weighted covariance and its original diagonal entry.

    They do if elimination cancelled too many digits, or if a product of pivots could overflow or underflow.
    """
    limit = reducer.pivot_range
    extreme = (pivot < weight * (1 / limit) + 1e-290) | (diagonal > weight * limit) | (diagonal > 1e290)
    return extreme | (pivot * _MAX_CONDITION < diagonal)
