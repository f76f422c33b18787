"""Writing a mixture's moments, components and probabilities into a row of the results."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.angles import arc_probability
from gmmf.kernels.arithmetic import unfused, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile
from gmmf.kernels.compiler.memory import Batched, get_lane, scalar_tile
from gmmf.kernels.compiler.sizes import ANGLES, WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    FACTOR,
    HEADER,
    INNOVATION,
    INNOVATION_SD,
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
    """Write a mixture to a row of one stage of the results. Return whether it is non-empty and finite."""
    size, mean, cov = count(mixture), scalar_tile(1, N), scalar_tile(N, N)
    trace = mixture_moments(mixture, size, period, scalar_tile(1, N), mean, cov)
    record_moments(size, mixture[HEADER, MERGE_COST], mean, cov, 0, stage, row)
    if len(stage.components.weight):
        record_components(mixture, stage.components, row)
    return size > 0 and math.isfinite(trace)


@inlined
def mixture_moments(
    mixture: Floats | Batched, size: int, period: Floats, deviation: Tile, mean: Tile, cov: Tile
) -> Lanes:
    """Compute a mixture's `mean` (N) and the upper triangle of its `cov` (N, N), and return the trace.

        mean = sum w_c m_c,   cov = sum w_c (U_c'U_c + (m_c - mean)(m_c - mean)')

    `size` is the number of components, and `deviation` (N) is scratch. No product is fused into a sum, so a
    batched mixture gives the same bits as one track's.
    """
    # Means are measured from the first, heaviest one. That avoids cancellation, and fixes how angles wrap.
    for k in range(N):
        mean[k] = 0.0
        for c in range(1, size):
            offset = wrap(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k])
            mean[k] += unfused(mixture[WEIGHT, c] * offset)
        for m in range(N):
            cov[k, m] = 0.0
    for c in range(size):
        for k in range(N):
            deviation[k] = wrap(mixture[MEAN + k, c] - mixture[MEAN + k, 0], period[k]) - mean[k]
        for k in range(N):
            for m in range(N):
                if m >= k:
                    total = unfused(deviation[k] * deviation[m])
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
    """Write one lane's mean and covariance to a row, if `stage` stores them. `cov` is an upper triangle."""
    if len(stage.mean):
        stage.size[row], stage.merge_cost[row] = size, merge_cost
        for k in range(N):
            stage.mean[row, k] = get_lane(mean, k, lane)
            for m in range(N):
                stage.cov[row, k, m] = get_lane(cov, (m, k) if m < k else (k, m), lane)


@routine
def record_components(mixture: Floats, components: Components, entry: int) -> None:
    """Write every component of a working mixture to one entry of `components`."""
    x = new_gaussian()
    for c in range(count(mixture)):
        if c % WIDTH == 0:
            load_gaussian(mixture, c, x)
        record_component(mixture[WEIGHT, c], mixture[MODE, c], x, c % WIDTH, components, c, entry)


@inlined
def record_component(
    weight: float, mode: float, x: Gaussian, lane: int, components: Components, slot: int, entry: int
) -> None:
    """Write the Gaussian in one lane of `x`, with its weight and mode, to one slot of an entry."""
    components.weight[slot, entry] = weight
    if len(components.mode):
        components.mode[slot, entry] = mode
    for k in range(N):
        components.mean[slot, entry, k] = get_lane(x.mean, k, lane)
        for m in range(N):
            components.sqrt_cov[slot, entry, k, m] = get_lane(x.factor, (k, m), lane)


@inlined
def record_likelihood(value: float, out: Results, track: int, row: int) -> None:
    """Write a row's log-likelihood, at the row's index plus any `likelihood_shift` of its track."""
    out.log_likelihood[row + (out.likelihood_shift[track] if len(out.likelihood_shift) else 0)] = value


@routine
def record_measurement_probability(
    noise: CompiledNoise, conditioned: Floats, added: bool, probability: Floats
) -> None:
    """Write the posterior probability of each of the model's measurement components at a row.

    A row of data with no update gets their prior weights. An `added` row gets NaN, as does one whose weights
    could not be evaluated.
    """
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
    """Write the probability, given the row, that each process component made the step to it; NaN if none did.

    The reduction between the step and the update mixes them. So each propagated component keeps its share of
    the predicted component into which it was merged, and is reweighted as that one was.
    """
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
        owner, j = int(propagated[OWNER, c]), int(propagated[NOISE_COMPONENT, c])
        if owner >= 0:
            share = propagated[WEIGHT, c] / predicted[WEIGHT, owner]
            add_probability(noise, j, share * predicted[POSTERIOR_WEIGHT, owner], probability)


@routine
def record_cdf(noise: CompiledNoise, conditioned: Floats, y: Floats, cdf: Floats) -> None:
    """Write P(Y_k <= y_k | earlier rows, y[:k]) for each observation k, or NaN where it is missing.

    This is the Rosenblatt transform, whose values are independent and uniform if the model is right. An angle
    is measured from the point opposite the heaviest component's prediction.
    """
    for k in range(P):
        heaviest, below, total = 0, 0.0, 0.0
        for c in range(count(conditioned)):
            heaviest = (
                c if conditioned[LOG_WEIGHT + k, c] > conditioned[LOG_WEIGHT + k, heaviest] else heaviest
            )
        for c in range(count(conditioned)):
            weight = math.exp(conditioned[LOG_WEIGHT + k, c] - conditioned[LOG_WEIGHT + k, heaviest])
            if weight > 0:
                below += weight * _component_cdf(noise, conditioned, k, c, heaviest)
                total += weight
        cdf[k] = math.nan if math.isnan(y[k]) else below / total


@inlined
def _component_cdf(noise: CompiledNoise, conditioned: Floats, k: int, c: int, heaviest: int) -> float:
    """Return the cdf of observation k under component c, from what the update left in `conditioned`."""
    value = conditioned[INNOVATION + k, c]
    if _is_integrated(noise, conditioned, c):
        return value
    if ANGLES and noise.period[k] > 0 and conditioned[NOISE_COMPONENT, c] >= 0:
        origin = c if _is_integrated(noise, conditioned, heaviest) else heaviest
        error = conditioned[INNOVATION + k, origin] * conditioned[INNOVATION_SD + k, origin] / noise.period[k]
        sd = conditioned[INNOVATION_SD + k, c] / noise.period[k]
        return arc_probability(value * sd, wrap(error, 1.0) + 0.5, sd)
    return 0.5 * math.erfc(-value / math.sqrt(2.0))


@inlined
def _is_integrated(noise: CompiledNoise, conditioned: Floats, c: int) -> bool:
    """Return whether component c was updated by quadrature."""
    j = int(conditioned[NOISE_COMPONENT, c])
    return j >= 0 and noise.kind[j] & INTEGRATED != 0
