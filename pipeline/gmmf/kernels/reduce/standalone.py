"""Algorithm 1 on a mixture given by its covariances."""

import math

from gmmf.kernels.auxiliary_structures import Moments
from gmmf.kernels.cholesky import factorise
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import D, N
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MODE, WEIGHT
from gmmf.kernels.mixture import count
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.structures import ReductionLimits


@routine
def reduce_moments(
    moments: Moments, size: int, min_components: int, max_components: int, threshold: float
) -> int:
    """Reduce the first `size` in place. Return how many are left; or -1 - c if component c is not valid."""
    weights, means, covs, mixture = moments.weights, moments.means, moments.covs, moments.mixture
    rows, factor = scalar_tile(D, D), scalar_tile(D, D)
    for c in range(size):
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
    mixture[HEADER, COUNT] = size
    reduce(
        mixture,
        ReductionLimits(min_components, max_components, threshold),
        1e-300,
        False,
        moments.reducer,
        mixture,
    )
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
