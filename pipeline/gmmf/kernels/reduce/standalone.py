"""The kernel behind `gmmf.reduce`: Algorithm 1 on a mixture that is given by covariances, not factors."""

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
    """Reduce the first `size` components of `moments` in place, and return how many remain.

    The weights have shape (component,), the means (component, N) and the covariances (component, N, N).
    The result is -1 - c if component c has a negative or huge weight, a mean that is not finite, or a
    covariance that cannot be factorised.
    """
    weights, means, covs, mixture = moments.weights, moments.means, moments.covs, moments.mixture
    cov, factor = scalar_tile(D, D), scalar_tile(D, D)
    for c in range(size):
        valid = 0 <= weights[c] < 1e300
        for i in range(N):
            valid &= math.isfinite(means[c, i])
            for k in range(N):
                cov[i, k] = covs[c, i, k]
        if not valid or not factorise(cov, N, N, False, factor):
            return -1 - c
        mixture[WEIGHT, c], mixture[MODE, c] = weights[c], 0
        for i in range(N):
            mixture[MEAN + i, c] = means[c, i]
            for k in range(N):
                mixture[FACTOR + i * N + k, c] = factor[i, k]
    mixture[HEADER, COUNT] = size
    limits = ReductionLimits(min_components, max_components, threshold)
    reduce(mixture, limits, 1e-300, False, moments.reducer, mixture)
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
