"""Algorithm 1 on a mixture given by its covariances."""

import math

from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.options import entry
from gmmf.kernels.structures import COUNT, HEADER, MEAN, MODE, WEIGHT, Floats, Limits, Reducer

from ..filter.noise import FACTOR_ROWS, factorise
from ..mixture import FACTOR, D, count
from ..reduce.reduction import reduce
from ..shape import N


@entry
def reduce_moments(
    weights: Floats,
    means: Floats,
    covs: Floats,
    least: int,
    most: int,
    threshold: float,
    mixture: Floats,
    pool: Floats,
    summaries: Floats,
    costs: Floats,
    minima: Floats,
    period: Floats,
) -> int:
    """Reduce in place, and return how many components are left; or -1 - c if component c is not valid.

    The tuples come in pieces, as numba takes longer to recognise them than to reduce a small mixture.
    """
    limits, reducer = Limits(least, most, threshold), Reducer(pool, summaries, costs, minima, period)
    rows, factor = scalar_tile(FACTOR_ROWS, D), scalar_tile(D, D)
    for c in range(len(weights)):
        valid = 0 <= weights[c] < 1e300
        for i in range(N):
            valid &= math.isfinite(means[c, i])
            for k in range(N):
                rows[i, k] = covs[c, i, k]
        if not valid or not factorise(rows, N, N, False, factor):
            return -1 - c
        mixture[WEIGHT, c], mixture[MODE, c] = weights[c], 0
        for i in range(N):
            mixture[MEAN + i, c] = means[c, i]
            for k in range(N):
                mixture[FACTOR + i * N + k, c] = factor[i, k]
    mixture[HEADER, COUNT] = len(weights)
    reduce(mixture, limits, 1e-300, False, reducer, mixture)
    for c in range(count(mixture)):
        weights[c] = mixture[WEIGHT, c]
        for k in range(N):
            means[c, k] = mixture[MEAN + k, c]
            for m in range(N):
                total = 0.0
                for i in range(min(k, m) + 1):
                    total += mixture[FACTOR + i * N + k, c] * mixture[FACTOR + i * N + m, c]
                covs[c, k, m] = total
    return count(mixture)
