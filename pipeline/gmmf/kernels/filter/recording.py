"""Writing a mixture into a row of the results."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import unfused, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile
from gmmf.kernels.compiler.memory import Batched, get_lane, scalar_tile
from gmmf.kernels.compiler.sizes import WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    FACTOR,
    HEADER,
    INNOVATION,
    LOG_WEIGHT,
    MEAN,
    MERGE_COST,
    MODE,
    NOISE_COMPONENT,
    ORIGIN,
    OWNER,
    POSTERIOR_WEIGHT,
    WEIGHT,
)
from gmmf.kernels.filter.noise import add_probability
from gmmf.kernels.mixture import Gaussian, count, load_gaussian, new_gaussian
from gmmf.kernels.structures import INTEGRATED, NOT_PREPARED, CompiledNoise, Components, Results, Stage


@routine
def record(mixture: Floats, period: Floats, stage: Stage, row: int) -> bool:
    """Return whether the mixture is finite."""
    size, mean, cov = count(mixture), scalar_tile(1, N), scalar_tile(N, N)
    trace = mixture_moments(mixture, size, period, scalar_tile(1, N), mean, cov)
    record_moments(size, mixture[HEADER, MERGE_COST], mean, cov, 0, stage, row)
    if len(stage.components.weight):
        record_components(mixture, stage.components, row)
    return size > 0 and math.isfinite(trace)


@inlined
def mixture_moments(
    mixture: Floats | Batched, size: int, period: Floats, d: Tile, mean: Tile, cov: Tile
) -> Lanes:
    """Fill `mean` and the upper triangle of `cov`, and return its trace. `d` is room to work in."""
    # Means are measured from the heaviest component's, which keeps digits and tells angles which way to wrap.
    for k in range(N):
        mean[k] = 0.0
        for c in range(1, size):
            mean[k] += unfused(
                mixture[WEIGHT, c] * wrap(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k])
            )
        for m in range(N):
            cov[k, m] = 0.0
    for c in range(size):
        for k in range(N):
            d[k] = wrap(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k]) - mean[k]
        for k in range(N):
            for m in range(N):
                if m >= k:
                    total = unfused(d[k] * d[m])
                    for i in range(k + 1):
                        total += unfused(mixture[FACTOR + i * N + k, c] * mixture[FACTOR + i * N + m, c])
                    cov[k, m] += unfused(mixture[WEIGHT, c] * total)
    trace = 0.0
    for k in range(N):
        trace += cov[k, k]
        mean[k] = wrap(mixture[MEAN + k, 0] + mean[k], period[k])
    return trace


@inlined
def record_moments(
    size: int, merge_cost: float, mean: Tile, cov: Tile, lane: int, stage: Stage, row: int
) -> None:
    """Those of one lane. Only the upper triangle of `cov` is read."""
    if len(stage.mean):
        stage.size[row], stage.merge_cost[row] = size, merge_cost
        for k in range(N):
            stage.mean[row, k] = get_lane(mean, k, lane)
            for m in range(N):
                stage.cov[row, k, m] = get_lane(cov, (m, k) if m < k else (k, m), lane)


@routine
def record_components(mixture: Floats, components: Components, entry: int) -> None:
    x = new_gaussian()
    for c in range(count(mixture)):
        if c % WIDTH == 0:
            load_gaussian(mixture, c, x)
        record_component(mixture[WEIGHT, c], mixture[MODE, c], x, c % WIDTH, components, c, entry)


@inlined
def record_component(
    weight: float, mode: float, x: Gaussian, lane: int, components: Components, slot: int, entry: int
) -> None:
    components.weight[slot, entry] = weight
    if len(components.mode):
        components.mode[slot, entry] = mode
    for k in range(N):
        components.mean[slot, entry, k] = get_lane(x.mean, k, lane)
        for m in range(N):
            components.sqrt_cov[slot, entry, k, m] = get_lane(x.factor, (k, m), lane)


@inlined
def record_likelihood(value: float, out: Results, track: int, row: int) -> None:
    out.log_likelihood[row + (out.likelihood_shift[track] if len(out.likelihood_shift) else 0)] = value


@routine
def record_measurement_probability(
    noise: CompiledNoise, conditioned: Floats, added: bool, probability: Floats
) -> None:
    updated = conditioned[NOISE_COMPONENT, 0] >= 0
    known = not added and noise.prepared_outputs[0] != NOT_PREPARED
    for j in range(len(probability)):
        probability[j] = 0.0 if updated or known else math.nan
    if updated:
        for c in range(count(conditioned)):
            add_probability(noise, int(conditioned[NOISE_COMPONENT, c]), conditioned[WEIGHT, c], probability)
    elif known:
        for j in range(len(noise.kind)):
            add_probability(noise, j, noise.weight[0, j], probability)


@routine
def record_process_probability(
    noise: CompiledNoise, propagated: Floats, predicted: Floats, conditioned: Floats, probability: Floats
) -> None:
    """Each process component keeps its share of the predicted component into which it was merged."""
    stepped = propagated[NOISE_COMPONENT, 0] >= 0
    for j in range(len(probability)):
        probability[j] = 0.0 if stepped else math.nan
    if not stepped:
        return
    for c in range(count(predicted)):
        predicted[POSTERIOR_WEIGHT, c] = 0.0
    for c in range(count(conditioned)):
        predicted[POSTERIOR_WEIGHT, int(conditioned[ORIGIN, c])] += conditioned[WEIGHT, c]
    for c in range(count(propagated)):
        owner = int(propagated[OWNER, c])
        if owner >= 0:
            share = propagated[WEIGHT, c] / predicted[WEIGHT, owner]
            add_probability(
                noise,
                int(propagated[NOISE_COMPONENT, c]),
                share * predicted[POSTERIOR_WEIGHT, owner],
                probability,
            )


@routine
def record_cdf(noise: CompiledNoise, conditioned: Floats, y: Floats, cdf: Floats) -> None:
    """P(Y_k <= y_k) given earlier rows and columns: uniform and independent if the model holds."""
    for k in range(P):
        top, below, total = -math.inf, 0.0, 0.0
        for c in range(count(conditioned)):
            top = max(top, conditioned[LOG_WEIGHT + k, c])
        for c in range(count(conditioned)):
            weight = math.exp(conditioned[LOG_WEIGHT + k, c] - top)
            if weight > 0:
                held, j = conditioned[INNOVATION + k, c], int(conditioned[NOISE_COMPONENT, c])
                integrated = j >= 0 and noise.kind[j] & INTEGRATED
                below += weight * held if integrated else weight * 0.5 * math.erfc(-held / math.sqrt(2.0))
                total += weight
        cdf[k] = math.nan if math.isnan(y[k]) else below / total
