"""Judging a track as it is filtered. Each row adds to the charts of `kernels.charts`.

The charts on the data ask how much better a rival would have foretold the row than the model did:

    LOST         every measurement component is as likely as any other
    OUTLIERS     the odds of an unusual component, or of the tails, are _ODDS times as high
    INNOVATIONS  every innovation has _WIDER times the standard deviation
"""

import math
from typing import Any

from gmmf.kernels.charts import (
    CELLS,
    FALSE_ALARM,
    FAR_OFF,
    INNOVATIONS,
    LINEARISATION,
    LOST,
    MERGES,
    OUTLIERS,
    ROWS_SEEN,
    START,
    SUM,
    WORST,
    WORST_START,
    WORST_STOP,
)
from gmmf.kernels.compiler.lanes import Lanes, Tile, select, some
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import HEADER, INNOVATION, MERGE_COST, MODE, NOISE_COMPONENT, UNRESOLVED, WEIGHT
from gmmf.kernels.filter.noise import follow
from gmmf.kernels.limits import NORMALS
from gmmf.kernels.mixture import count
from gmmf.kernels.qr import square
from gmmf.kernels.structures import CompiledNoise, Floats, Limits, System, Workspace

Monitor = Any
"""One track's cells, or a tile with a track in each lane."""
_ODDS, _WIDER = 6.0, 3.0
_SHRINK, _LOG_WIDER = 0.5 * (1 - 1 / _WIDER**2), math.log(_WIDER)
_MOST_FROM_A_ROW, _ABSURD = 8.0, 100.0
"""Merging thins the far tails, so one row raises an alarm only if it is absurd, and cannot be an outlier."""
_USUAL_MERGE_COST = 0.1


@inlined
def add(monitor: Monitor, chart: int, amount: Lanes) -> None:
    at, row = chart * CELLS, monitor[ROWS_SEEN]
    start, total = select(monitor[at + SUM] == 0.0, row, monitor[at + START]), monitor[at + SUM] + amount
    monitor[at + START], monitor[at + SUM] = start, select(total > 0.0, total, 0.0)
    worst = total > monitor[at + WORST]
    if some(worst):
        monitor[at + WORST] = select(worst, total, monitor[at + WORST])
        monitor[at + WORST_START] = select(worst, start, monitor[at + WORST_START])
        monitor[at + WORST_STOP] = select(worst, row + 1.0, monitor[at + WORST_STOP])


@inlined
def widening_gain(squares: Lanes, seen: Lanes) -> Lanes:
    """The log likelihood ratio for wider innovations, of `seen` whitened ones with this sum of squares."""
    return _SHRINK * squares - seen * _LOG_WIDER


@inlined
def judge_innovations(monitor: Monitor, gain: Lanes, outliers_allowed: bool) -> None:
    absurd = gain > (math.inf if outliers_allowed else _ABSURD)
    bounded = select(gain > _MOST_FROM_A_ROW, _MOST_FROM_A_ROW, gain)
    add(monitor, INNOVATIONS, select(absurd, FALSE_ALARM + _MOST_FROM_A_ROW, bounded))


@inlined
def judge_side_by_side(monitors: Tile, gain: Lanes, judged: Lanes) -> None:
    """For a model of one Gaussian, in the lanes where `judged` is 1."""
    at = INNOVATIONS * CELLS + START
    start = monitors[at]
    judge_innovations(monitors, select(judged > 0.0, gain, 0.0), False)
    monitors[at] = select(judged > 0.0, monitors[at], start)
    monitors[ROWS_SEEN] += judged


@routine
def judge_row(system: System, y: Floats, work: Workspace, monitor: Floats) -> None:
    """After the update of a row of data."""
    conditioned, seen = work.conditioned, 0
    for k in range(P):
        seen += not math.isnan(y[k])
    if seen:
        ratio, gain, mixed = 0.0, 0.0, count(conditioned) > 1
        for c in range(count(conditioned)):
            squares = 0.0
            for k in range(P):
                squares += square(conditioned[INNOVATION + k, c])
            gain = widening_gain(squares, seen)
            if mixed and conditioned[WEIGHT, c] > 0:
                ratio += conditioned[WEIGHT, c] * math.exp(min(gain, 700.0))
        judge_innovations(monitor, math.log(ratio) if mixed else gain, len(system.measurement.kind) > 1)
        if len(system.measurement.kind) > 1:
            _judge_components(system.measurement, work.predicted, conditioned, monitor)
    if conditioned[HEADER, UNRESOLVED]:
        add(monitor, LINEARISATION, FAR_OFF + 1)
    forced = _forced_cost(work.predicted, system.predicted) + _forced_cost(work.filtered, system.filtered)
    add(monitor, MERGES, forced - _USUAL_MERGE_COST)
    monitor[ROWS_SEEN] += 1


@inlined
def _forced_cost(mixture: Floats, limits: Limits) -> float:
    return mixture[HEADER, MERGE_COST] if count(mixture) >= limits.max_components else 0.0


@inlined
def _judge_components(noise: CompiledNoise, predicted: Floats, conditioned: Floats, monitor: Floats) -> None:
    """A rival with weights v in place of w foretells y better by the sum of P(j | y) v_j / w_j."""
    components = len(noise.kind)
    before, after = scalar_tile(1, NORMALS), scalar_tile(1, NORMALS)
    for j in range(components):
        before[j], after[j] = noise.weight[0, j], 0.0
        if len(noise.weight) > 1:
            before[j] = 0.0
            for c in range(count(predicted)):
                before[j] += predicted[WEIGHT, c] * follow(noise, predicted[MODE, c], j)[0]
    for c in range(count(conditioned)):
        after[int(conditioned[NOISE_COMPONENT, c])] += conditioned[WEIGHT, c]
    ratio, possible, unusual_before, unusual_after = 0.0, 0, 0.0, 0.0
    for j in range(components):
        if before[j] > 0:
            ratio, possible = ratio + after[j] / before[j], possible + 1
        if noise.tail[j] or noise.named[j] != noise.usual:
            unusual_before, unusual_after = unusual_before + before[j], unusual_after + after[j]
    add(monitor, LOST, min(math.log(ratio / possible), _MOST_FROM_A_ROW))
    more = _ODDS - 1
    add(monitor, OUTLIERS, math.log((1 + more * unusual_after) / (1 + more * unusual_before)))
