"""Judging a track as it is filtered. Each row adds to the charts of `kernels.cusum`.

The charts on the data ask how much better a rival would have foretold the row than the model did:

    LOST         every measurement component is as likely as any other
    OUTLIERS     the odds of an unusual component, or of the tails, are _ODDS times as high
    INNOVATIONS  every innovation has _WIDER times the standard deviation
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import exp, log, square
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, broadcast, narrow_like, select
from gmmf.kernels.compiler.memory import Batched, scalar_tile
from gmmf.kernels.compiler.sizes import P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import (
    CELLS,
    INNOVATIONS,
    LIKELIHOOD_ALARM,
    LINEARISATION,
    LINEARISATION_ALARM,
    LOST,
    MERGES,
    OUTLIERS,
    PEAK,
    PEAK_START,
    PEAK_STOP,
    ROWS_SEEN,
    START,
    SUM,
)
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
"""One track's cells, or a tile with a track in each lane."""
_ODDS, _WIDER = 6.0, 3.0
_SHRINK, _LOG_WIDER = 0.5 * (1 - 1 / _WIDER**2), math.log(_WIDER)
_MOST_FROM_A_ROW, _ABSURD = 8.0, 100.0
"""Merging thins the far tails, so one row raises an alarm only if it is absurd, and cannot be an outlier."""
_USUAL_MERGE_COST = 0.1


@inlined
def update_cusum(monitor: Monitor, chart: int, amount: Lanes, acting: Mask) -> None:
    """Where `acting` holds. One track's monitor takes the first lane of `amount`."""
    at, row = chart * CELLS, monitor[ROWS_SEEN]
    start = select(acting & (monitor[at + SUM] == 0.0), row, monitor[at + START])
    total = monitor[at + SUM] + select(acting, narrow_like(amount, row), 0.0)
    monitor[at + START], monitor[at + SUM] = start, select(total > 0.0, total, 0.0)
    worst = total > monitor[at + PEAK]
    if any_lane(worst):
        monitor[at + PEAK] = select(worst, total, monitor[at + PEAK])
        monitor[at + PEAK_START] = select(worst, start, monitor[at + PEAK_START])
        monitor[at + PEAK_STOP] = select(worst, row + 1.0, monitor[at + PEAK_STOP])


@inlined
def inflation_log_ratio(squares: Lanes, seen: Lanes) -> Lanes:
    """The log likelihood ratio for wider innovations, of `seen` whitened ones with this sum of squares."""
    return _SHRINK * broadcast(squares) - broadcast(seen) * _LOG_WIDER


@inlined
def mixture_log_ratio(conditioned: Floats | Batched, size: int, seen: Lanes) -> Lanes:
    """The same for a mixture."""
    ratio, alone, live = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for c in range(size):
        weight, squares = broadcast(conditioned[WEIGHT, c]), 0.0
        for k in range(P):
            squares += square(conditioned[INNOVATION + k, c])
        gain = inflation_log_ratio(squares, seen)
        if size == 1:
            return gain
        ratio += select(weight > 0.0, weight * exp(minimum(700.0, gain)), 0.0)
        alone, live = select(weight > 0.0, gain, alone), live + select(weight > 0.0, 1.0, 0.0)
    return select(live > 1.0, log(ratio), alone)


@inlined
def monitor_innovations(monitor: Monitor, gain: Lanes, outliers_allowed: bool, acting: Mask) -> None:
    absurd = gain > (math.inf if outliers_allowed else _ABSURD)
    bounded = select(gain > _MOST_FROM_A_ROW, _MOST_FROM_A_ROW, gain)
    update_cusum(monitor, INNOVATIONS, select(absurd, LIKELIHOOD_ALARM + _MOST_FROM_A_ROW, bounded), acting)


@inlined
def monitor_weights(monitor: Monitor, noise: CompiledNoise, before: Tile, after: Tile, acting: Mask) -> None:
    """Given each measurement component's probability before the row and after it.

    A rival with weights v in place of w foretells y better by the sum of P(j | y) v_j / w_j.
    """
    ratio, possible, unusual_before, unusual_after = 0.0, 0.0, 0.0, 0.0
    for j in range(len(noise.kind)):
        ratio += select(before[j] > 0.0, after[j] / before[j], 0.0)
        possible += select(before[j] > 0.0, 1.0, 0.0)
        if noise.is_tail[j] or noise.model_component[j] != noise.inlier:
            unusual_before, unusual_after = unusual_before + before[j], unusual_after + after[j]
    update_cusum(monitor, LOST, minimum(_MOST_FROM_A_ROW, log(broadcast(ratio / possible))), acting)
    more = _ODDS - 1
    update_cusum(
        monitor,
        OUTLIERS,
        log((1 + more * broadcast(unusual_after)) / (1 + more * broadcast(unusual_before))),
        acting,
    )


@inlined
def monitor_merges(
    monitor: Monitor, system: System, predicted: Floats | Batched, filtered: Floats | Batched, acting: Mask
) -> None:
    forced = _forced_cost(predicted, system.predicted) + _forced_cost(filtered, system.filtered)
    update_cusum(monitor, MERGES, forced - _USUAL_MERGE_COST, acting)


@inlined
def _forced_cost(mixture: Floats | Batched, limits: ReductionLimits) -> Lanes:
    return select(mixture[HEADER, COUNT] >= limits.max_components, mixture[HEADER, MERGE_COST], 0.0)


@routine
def monitor_row(system: System, y: Floats, work: Workspace, monitor: Floats) -> None:
    """After the update of one track's row of data."""
    conditioned, mixed, seen = work.conditioned, len(system.measurement.kind) > 1, 0
    for k in range(P):
        seen += not math.isnan(y[k])
    if seen:
        monitor_innovations(monitor, mixture_log_ratio(conditioned, count(conditioned), seen), mixed, True)
        if mixed:
            _judge_components(system.measurement, work.predicted, conditioned, monitor)
    if conditioned[HEADER, UNRESOLVED]:
        update_cusum(monitor, LINEARISATION, LINEARISATION_ALARM + 1, True)
    monitor_merges(monitor, system, work.predicted, work.filtered, True)
    monitor[ROWS_SEEN] += 1


@inlined
def _judge_components(noise: CompiledNoise, predicted: Floats, conditioned: Floats, monitor: Floats) -> None:
    before, after = scalar_tile(1, NORMALS), scalar_tile(1, NORMALS)
    for j in range(len(noise.kind)):
        before[j], after[j] = noise.weight[0, j], 0.0
        if len(noise.weight) > 1:
            before[j] = 0.0
            for c in range(count(predicted)):
                before[j] += predicted[WEIGHT, c] * transition(noise, predicted[MODE, c], j)[0]
    for c in range(count(conditioned)):
        after[int(conditioned[NOISE_COMPONENT, c])] += conditioned[WEIGHT, c]
    monitor_weights(monitor, noise, before, after, True)
