"""Updating a track's monitor after each row of data. `gmmf.kernels.cusum` gives its layout.

Three charts add the log likelihood ratio of the row under an alternative to the model:

    LOST         every measurement component is equally likely
    OUTLIERS     the odds of an outlier component, or of the tails, are _ODDS_RATIO times as high
    INNOVATIONS  every innovation has _INFLATION times the standard deviation

MERGES adds the cost of forced merges, and LINEARISATION the error that `probing` measures. The routines serve
the batched kernels too, and change only the lanes in which `active` holds.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels import cusum
from gmmf.kernels.arithmetic import exp, log, square
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, broadcast, narrow_like, select
from gmmf.kernels.compiler.memory import Batched, scalar_tile
from gmmf.kernels.compiler.sizes import P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    COUNT,
    HEADER,
    INNOVATION,
    MERGE_COST,
    MODE,
    NOISE_COMPONENT,
    UNRESOLVED,
    WEIGHT,
)
from gmmf.kernels.filter.noise import transition
from gmmf.kernels.gaussian import minimum
from gmmf.kernels.limits import NORMALS
from gmmf.kernels.mixture import count
from gmmf.kernels.structures import CompiledNoise, ReductionLimits, System, Workspace

Monitor = Floats | Tile
"""One track's monitor, or a tile with a track's in each lane."""
_ODDS_RATIO, _INFLATION = 6.0, 3.0
_SQUARES_COEFFICIENT, _LOG_INFLATION = 0.5 * (1 - 1 / _INFLATION**2), math.log(_INFLATION)
_MAX_INCREMENT, _GROSS_ERROR = 8.0, 100.0
"""Merging thins the far tails, so a row's log ratio is capped. One row raises an alarm by itself only if its
ratio is over _GROSS_ERROR, and the model has no other component to explain it.
"""
_MERGE_ALLOWANCE = 0.1
"""The cost of forced merges in a row that is harmless, and that the chart does not accumulate."""


@inlined
def update_cusum(monitor: Monitor, chart: int, amount: Lanes, active: Mask) -> None:
    """Add `amount` to a chart, by S = max(0, S + amount), and note the rows of any new peak.

    One track's monitor takes the first lane of `amount`.
    """
    offset, row = chart * cusum.CELLS, monitor[cusum.ROWS_SEEN]
    start = select(active & (monitor[offset + cusum.SUM] == 0.0), row, monitor[offset + cusum.START])
    total = monitor[offset + cusum.SUM] + select(active, narrow_like(amount, row), 0.0)
    monitor[offset + cusum.START], monitor[offset + cusum.SUM] = start, select(total > 0.0, total, 0.0)
    is_peak = total > monitor[offset + cusum.PEAK]
    if any_lane(is_peak):
        monitor[offset + cusum.PEAK] = select(is_peak, total, monitor[offset + cusum.PEAK])
        monitor[offset + cusum.PEAK_START] = select(is_peak, start, monitor[offset + cusum.PEAK_START])
        monitor[offset + cusum.PEAK_STOP] = select(is_peak, row + 1.0, monitor[offset + cusum.PEAK_STOP])


@inlined
def inflation_log_ratio(squares: Lanes, observed_count: Lanes) -> Lanes:
    """Return the log likelihood ratio of inflated innovations to the model's, for one Gaussian.

    For n = `observed_count` whitened innovations whose sum of squares is `squares`, and s = _INFLATION, it is
    (1 - 1 / s^2) `squares` / 2 - n log s.
    """
    return _SQUARES_COEFFICIENT * broadcast(squares) - broadcast(observed_count) * _LOG_INFLATION


@inlined
def mixture_log_ratio(conditioned: Floats | Batched, size: int, observed_count: Lanes) -> Lanes:
    """Return the log likelihood ratio of inflated innovations to the model's, for a conditioned mixture.

    The ratio is the mean of the `size` components' ratios, under their posterior weights.
    """
    ratio, single, live = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for c in range(size):
        weight, squares = broadcast(conditioned[WEIGHT, c]), 0.0
        for k in range(P):
            squares += square(conditioned[INNOVATION + k, c])
        log_ratio = inflation_log_ratio(squares, observed_count)
        if size == 1:
            return log_ratio
        ratio += select(weight > 0.0, weight * exp(minimum(700.0, log_ratio)), 0.0)
        single, live = select(weight > 0.0, log_ratio, single), live + select(weight > 0.0, 1.0, 0.0)
    return select(live > 1.0, log(ratio), single)


@inlined
def monitor_innovations(monitor: Monitor, log_ratio: Lanes, outliers_allowed: bool, active: Mask) -> None:
    """Add a row's `log_ratio`, from `inflation_log_ratio`, to the chart that detects large innovations.

    The amount is capped, but a gross error raises the alarm at once, unless the model has a component that
    could explain it (`outliers_allowed`). Only the `active` lanes change.
    """
    is_gross = log_ratio > (math.inf if outliers_allowed else _GROSS_ERROR)
    bounded = select(log_ratio > _MAX_INCREMENT, _MAX_INCREMENT, log_ratio)
    update_cusum(
        monitor, cusum.INNOVATIONS, select(is_gross, cusum.LIKELIHOOD_ALARM + _MAX_INCREMENT, bounded), active
    )


@inlined
def monitor_weights(
    monitor: Monitor, noise: CompiledNoise, prior: Tile, posterior: Tile, active: Mask
) -> None:
    """Update the charts that detect a lost track and too many outliers, in the `active` lanes.

    `prior` and `posterior` hold each measurement component's probability before and after the row, w_j and
    P(j | y). Each chart adds the log likelihood ratio of other weights v, which is log sum_j P(j | y) v_j /
    w_j.
    """
    ratio, possible, outlier_prior, outlier_posterior = 0.0, 0.0, 0.0, 0.0
    for j in range(len(noise.kind)):
        ratio += select(prior[j] > 0.0, posterior[j] / prior[j], 0.0)
        possible += select(prior[j] > 0.0, 1.0, 0.0)
        if noise.is_tail[j] or noise.model_component[j] != noise.inlier:
            outlier_prior, outlier_posterior = outlier_prior + prior[j], outlier_posterior + posterior[j]
    update_cusum(monitor, cusum.LOST, minimum(_MAX_INCREMENT, log(broadcast(ratio / possible))), active)
    # Multiplying the odds of the unusual components multiplies their weights, and renormalises all.
    numerator = 1 + (_ODDS_RATIO - 1) * broadcast(outlier_posterior)
    denominator = 1 + (_ODDS_RATIO - 1) * broadcast(outlier_prior)
    update_cusum(monitor, cusum.OUTLIERS, log(numerator / denominator), active)


@inlined
def monitor_merges(
    monitor: Monitor, system: System, predicted: Floats | Batched, filtered: Floats | Batched, active: Mask
) -> None:
    """Add the cost of a row's forced merges, less an allowance, to the MERGES chart.

    A merge is forced if the mixture, `predicted` or `filtered`, is at its cap on components.
    """
    forced = _forced_cost(predicted, system.predicted) + _forced_cost(filtered, system.filtered)
    update_cusum(monitor, cusum.MERGES, forced - _MERGE_ALLOWANCE, active)


@inlined
def _forced_cost(mixture: Floats | Batched, limits: ReductionLimits) -> Lanes:
    """Return the cost of the merges that made a mixture if it is at `max_components`, and otherwise 0."""
    return select(mixture[HEADER, COUNT] >= limits.max_components, mixture[HEADER, MERGE_COST], 0.0)


@routine
def monitor_row(system: System, y: Floats, work: Workspace, monitor: Floats) -> None:
    """Update one track's monitor after a row of data `y`, and count the row. `probing` is done apart."""
    conditioned, has_alternatives, observed_count = work.conditioned, len(system.measurement.kind) > 1, 0
    for k in range(P):
        observed_count += not math.isnan(y[k])
    if observed_count:
        monitor_innovations(
            monitor,
            mixture_log_ratio(conditioned, count(conditioned), observed_count),
            has_alternatives,
            True,
        )
        if has_alternatives:
            _monitor_components(system.measurement, work.predicted, conditioned, monitor)
    if conditioned[HEADER, UNRESOLVED]:
        update_cusum(monitor, cusum.LINEARISATION, cusum.LINEARISATION_ALARM + 1, True)
    monitor_merges(monitor, system, work.predicted, work.filtered, True)
    monitor[cusum.ROWS_SEEN] += 1


@inlined
def _monitor_components(
    noise: CompiledNoise, predicted: Floats, conditioned: Floats, monitor: Floats
) -> None:
    """Sum each measurement component's prior and posterior probability, and call `monitor_weights`."""
    prior, posterior = scalar_tile(1, NORMALS), scalar_tile(1, NORMALS)
    for j in range(len(noise.kind)):
        prior[j], posterior[j] = noise.weight[0, j], 0.0
        if len(noise.weight) > 1:
            prior[j] = 0.0
            for c in range(count(predicted)):
                prior[j] += predicted[WEIGHT, c] * transition(noise, predicted[MODE, c], j)[0]
    for c in range(count(conditioned)):
        posterior[int(conditioned[NOISE_COMPONENT, c])] += conditioned[WEIGHT, c]
    monitor_weights(monitor, noise, prior, posterior, True)
