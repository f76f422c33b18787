"""Writing a mixture into a row of the results, and reading one back."""

import math

from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.qr import wrapped
from gmmf.kernels.structures import (
    COUNT,
    HEADER,
    MEAN,
    MERGE_COST,
    MODE,
    ORIGIN,
    OWNER,
    TERM,
    WEIGHT,
    Floats,
    Stage,
    Terms,
)

from ..filter.updates import INNOVATION, LOG_WEIGHT
from ..mixture import FACTOR, SCRATCH, count
from ..shape import N, P

_GAIN = SCRATCH


@routine
def record(mixture: Floats, period: Floats, stage: Stage, row: int) -> bool:
    """Return whether the mixture is finite."""
    size = count(mixture)
    shift, cov, d = scalar_tile(1, N), scalar_tile(N, N), scalar_tile(1, N)
    # Means are measured from the heaviest component's, which keeps digits and tells angles which way to wrap.
    for k in range(N):
        shift[k] = 0.0
        for c in range(1, size):
            shift[k] += mixture[WEIGHT, c] * wrapped(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k])
        for m in range(N):
            cov[k, m] = 0.0
    for c in range(size):
        for k in range(N):
            d[k] = wrapped(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k]) - shift[k]
        for k in range(N):
            for m in range(N):
                if m >= k:
                    total = d[k] * d[m]
                    for i in range(k + 1):
                        total += mixture[FACTOR + i * N + k, c] * mixture[FACTOR + i * N + m, c]
                    cov[k, m] += mixture[WEIGHT, c] * total
    trace = 0.0
    for k in range(N):
        trace += cov[k, k]
    if len(stage.mean):
        stage.components[row], stage.merge_cost[row] = size, mixture[HEADER, MERGE_COST]
        for k in range(N):
            stage.mean[row, k] = wrapped(mixture[MEAN + k, 0] + shift[k], period[k])
            for m in range(N):
                stage.cov[row, k, m] = cov[min(k, m), max(k, m)]
    if len(stage.weight):
        _record_components(mixture, stage, row - stage.first_row)
    return size > 0 and math.isfinite(trace)


@inlined
def _record_components(mixture: Floats, stage: Stage, row: int) -> None:
    for c in range(count(mixture)):
        stage.weight[c, row] = mixture[WEIGHT, c]
        if len(stage.component_mode):
            stage.component_mode[c, row] = mixture[MODE, c]
        for k in range(N):
            stage.component_mean[c, row, k] = mixture[MEAN + k, c]
            for m in range(N):
                stage.component_sqrt_cov[c, row, k, m] = mixture[FACTOR + k * N + m, c] if m >= k else 0.0


@routine
def recall(stage: Stage, row: int, mixture: Floats) -> None:
    at = row - stage.first_row
    mixture[HEADER, COUNT] = stage.components[row]
    for c in range(count(mixture)):
        mixture[WEIGHT, c], mixture[ORIGIN, c] = stage.weight[c, at], c
        mixture[MODE, c] = stage.component_mode[c, at] if len(stage.component_mode) else 0.0
        for k in range(N):
            mixture[MEAN + k, c] = stage.component_mean[c, at, k]
            for m in range(N):
                mixture[FACTOR + k * N + m, c] = stage.component_sqrt_cov[c, at, k, m]


@routine
def record_measurement_probability(
    terms: Terms, conditioned: Floats, added: bool, probability: Floats
) -> None:
    updated = conditioned[TERM, 0] >= 0
    known = not added and not math.isnan(terms.arguments[-1])
    for j in range(len(probability)):
        probability[j] = 0.0 if updated else terms.weight[0, j] if known else math.nan
    if updated:
        for c in range(count(conditioned)):
            probability[int(conditioned[TERM, c])] += conditioned[WEIGHT, c]


@routine
def record_process_probability(
    propagated: Floats, predicted: Floats, conditioned: Floats, probability: Floats
) -> None:
    """Each process term keeps its share of the predicted component into which it was merged."""
    stepped = propagated[TERM, 0] >= 0
    for j in range(len(probability)):
        probability[j] = 0.0 if stepped else math.nan
    if not stepped:
        return
    for c in range(count(predicted)):
        predicted[_GAIN, c] = 0.0
    for c in range(count(conditioned)):
        predicted[_GAIN, int(conditioned[ORIGIN, c])] += conditioned[WEIGHT, c]
    for c in range(count(propagated)):
        owner = int(propagated[OWNER, c])
        if owner >= 0:
            share = propagated[WEIGHT, c] / predicted[WEIGHT, owner]
            probability[int(propagated[TERM, c])] += share * predicted[_GAIN, owner]


@routine
def record_cdf(conditioned: Floats, y: Floats, cdf: Floats) -> None:
    """P(Y_k <= y_k) given earlier rows and columns: uniform and independent if the model holds."""
    for k in range(P):
        top, below, total = -math.inf, 0.0, 0.0
        for c in range(count(conditioned)):
            top = max(top, conditioned[LOG_WEIGHT + k, c])
        for c in range(count(conditioned)):
            weight = math.exp(conditioned[LOG_WEIGHT + k, c] - top)
            if weight > 0:
                below += weight * 0.5 * math.erfc(-conditioned[INNOVATION + k, c] / math.sqrt(2.0))
                total += weight
        cdf[k] = math.nan if math.isnan(y[k]) else below / total
