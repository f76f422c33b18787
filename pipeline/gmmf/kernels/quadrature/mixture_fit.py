"""Sharing weighted nodes among a few Gaussians by expectation-maximisation, which keeps their moments."""

import math

from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.limits import NODES, SUBCOMPONENTS
from gmmf.kernels.quadrature.nodes import (
    WHOLE,
    NodeGaussian,
    Nodes,
    find_moments,
    new_node_gaussian,
    standardise,
)

_ITERATIONS = 25
_FEW, _MILD = 3, 0.02
"""So many pieces do for a posterior that is within this divergence of normal."""
_QUANTILES = (0.55, 0.1, 0.9, 0.35, 0.01, 0.99)
"""Where the pieces start along a line. Small ones at the ends can follow a sharp edge."""


@routine
def share_out(
    nodes: Nodes, size: int, rank: int, floor: float, whole: NodeGaussian, divergence: float
) -> int:
    """Fill some first rows of `nodes.share`, given the moments of the `whole`. Return how many."""
    number = _FEW if divergence < _MILD else SUBCOMPONENTS
    piece, score = new_node_gaussian(), scalar_tile(1, D)
    if rank == 1:
        _share_by_quantile(nodes, size, number)
    else:
        _share_by_distance(nodes, size, rank, whole, number)
    for _ in range(_ITERATIONS):
        for m in range(number):
            height = find_moments(nodes, size, rank, m, floor, piece)
            for a in range(rank if height > 0 else 0):
                height /= piece.factor[a, a]
            for i in range(size):
                if height > 0 and nodes.share[WHOLE, i] > 1e-12:
                    # A node beyond the reach of every piece still goes to those that it had.
                    density = height * math.exp(-0.5 * standardise(nodes, i, rank, piece, score))
                    nodes.share[m, i] = density + 1e-200 * nodes.share[m, i]
        for i in range(size):
            total = 1e-300
            for m in range(number):
                total += nodes.share[m, i]
            for m in range(number):
                nodes.share[m, i] *= nodes.share[WHOLE, i] / total
    return number


@inlined
def _share_by_quantile(nodes: Nodes, size: int, number: int) -> None:
    below = 0.0
    for i in range(size):
        middle, nearest = below + 0.5 * nodes.share[WHOLE, i], 0
        for m in range(number):
            nearest = m if abs(_QUANTILES[m] - middle) < abs(_QUANTILES[nearest] - middle) else nearest
            nodes.share[m, i] = 0.0
        nodes.share[nearest, i] = nodes.share[WHOLE, i]
        below += nodes.share[WHOLE, i]


@inlined
def _share_by_distance(nodes: Nodes, size: int, rank: int, whole: NodeGaussian, number: int) -> None:
    """Each piece starts at the node that is heaviest for its distance from the earlier starts."""
    apart, score, start = (
        scalar_tile(1, NODES),
        scalar_tile(1, D),
        NodeGaussian(scalar_tile(1, D), whole.factor),
    )
    for i in range(size):
        apart[i] = 1e100
    for m in range(number):
        best = 0
        for i in range(size):
            best = i if nodes.share[WHOLE, i] * apart[i] > nodes.share[WHOLE, best] * apart[best] else best
        for a in range(rank):
            start.mean[a] = nodes.point[best, a]
        for i in range(size):
            squares = standardise(nodes, i, rank, start, score)
            nodes.share[m, i] = nodes.share[WHOLE, i] if squares < apart[i] else 0.0
            for earlier in range(m if squares < apart[i] else 0):
                nodes.share[earlier, i] = 0.0
            apart[i] = min(apart[i], squares)
