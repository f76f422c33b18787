"""Fitting a few Gaussians, the subcomponents, to weighted nodes by expectation-maximisation (EM).

Each node's weight is divided among the subcomponents, so together they keep the nodes' mean and covariance.
"""

import math

from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.limits import NODES, SUBCOMPONENTS
from gmmf.kernels.quadrature.nodes import (
    POSTERIOR,
    NodeGaussian,
    Nodes,
    match_moments,
    new_node_gaussian,
    standardise,
)

_ITERATIONS = 25
_FEW_SUBCOMPONENTS, _MILD_DIVERGENCE = 3, 0.02
"""A posterior whose divergence from normal is below the second gets only this few subcomponents."""
_QUANTILES = (0.55, 0.1, 0.9, 0.35, 0.01, 0.99)
"""Where the subcomponents start, in one dimension. The light ones at the ends can follow a sharp edge."""
_TIE = 1 - 1e-6
"""A symmetric rule has exact ties. A margin gives them to the first, so that rounding does not decide."""


@routine
def fit_mixture(
    nodes: Nodes, size: int, rank: int, jitter: float, overall: NodeGaussian, divergence: float
) -> int:
    """Share the nodes' posterior weights among some subcomponents by EM, and return how many there are.

    Row m of `nodes.weight` receives the shares of subcomponent m. `overall` is the Gaussian with the
    posterior's moments, and `divergence` the posterior's from it. Each subcomponent's variances have `jitter`
    added, which keeps it from collapsing onto one node.
    """
    number = _FEW_SUBCOMPONENTS if divergence < _MILD_DIVERGENCE else SUBCOMPONENTS
    fit, score = new_node_gaussian(), scalar_tile(1, D)
    if rank == 1:
        _initialise_by_quantile(nodes, size, number)
    else:
        _initialise_by_distance(nodes, size, rank, overall, number)
    for _ in range(_ITERATIONS):
        for m in range(number):
            peak = match_moments(nodes, size, rank, m, jitter, fit)
            for a in range(rank if peak > 0 else 0):
                peak /= fit.factor[a, a]
            for i in range(size):
                if peak > 0 and nodes.weight[POSTERIOR, i] > 1e-12:
                    density = peak * math.exp(-0.5 * standardise(nodes, i, rank, fit, score))
                    # A node at which every density underflows keeps the shares that it had.
                    nodes.weight[m, i] = density + 1e-200 * nodes.weight[m, i]
        for i in range(size):
            total = 1e-300
            for m in range(number):
                total += nodes.weight[m, i]
            for m in range(number):
                nodes.weight[m, i] *= nodes.weight[POSTERIOR, i] / total
    return number


@inlined
def _initialise_by_quantile(nodes: Nodes, size: int, number: int) -> None:
    """Assign each node, in ascending order, to the subcomponent that starts at the nearest quantile."""
    cumulative = 0.0
    for i in range(size):
        quantile, nearest = cumulative + 0.5 * nodes.weight[POSTERIOR, i], 0
        for m in range(number):
            nearest = m if abs(_QUANTILES[m] - quantile) < abs(_QUANTILES[nearest] - quantile) else nearest
            nodes.weight[m, i] = 0.0
        nodes.weight[nearest, i] = nodes.weight[POSTERIOR, i]
        cumulative += nodes.weight[POSTERIOR, i]


@inlined
def _initialise_by_distance(nodes: Nodes, size: int, rank: int, overall: NodeGaussian, number: int) -> None:
    """Choose `number` seeds among the nodes, and assign each node to the nearest: a deterministic k-means++.

    Each seed is the node with the greatest weight times squared distance from the earlier seeds. Distances
    are Mahalanobis, under the covariance of `overall`.
    """
    nearest, score = scalar_tile(1, NODES), scalar_tile(1, D)
    seed, weight = NodeGaussian(scalar_tile(1, D), overall.factor), nodes.weight
    for i in range(size):
        nearest[i] = 1e100
    for m in range(number):
        best = 0
        for i in range(size):
            if _TIE * weight[POSTERIOR, i] * nearest[i] > weight[POSTERIOR, best] * nearest[best]:
                best = i
        for a in range(rank):
            seed.mean[a] = nodes.point[best, a]
        for i in range(size):
            distance = standardise(nodes, i, rank, seed, score)
            is_nearer = distance < _TIE * nearest[i]
            weight[m, i] = weight[POSTERIOR, i] if is_nearer else 0.0
            for earlier in range(m if is_nearer else 0):
                weight[earlier, i] = 0.0
            nearest[i] = min(nearest[i], distance)
