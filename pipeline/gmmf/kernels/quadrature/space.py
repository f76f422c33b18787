"""Placing nodes in two or more directions: a fixed pattern, moved on to the posterior.

Where too few nodes would carry the weight, the likelihood is tempered, so each move is one that they can see.
"""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.lanes import Tile
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.limits import NODES
from gmmf.kernels.quadrature.nodes import (
    WHOLE,
    Frame,
    NodeGaussian,
    Nodes,
    evaluate_nodes,
    find_moments,
    highest,
)
from gmmf.kernels.structures import LOG_DENSITY, CompiledNoise, Quadrature

_MOVES = 100
_ENOUGH = 0.12
"""The share of the pattern's effective size that a move must keep."""
_TOO_FEW = 12.0


@inlined
def lay_pattern(quadrature: Quadrature, rank: int, nodes: Nodes) -> int:
    """The nodes that stand for N(0, I), with their weights. Return how many there are."""
    start, stop = quadrature.first[rank], quadrature.first[rank + 1]
    for i in range(stop - start):
        nodes.share[WHOLE, i] = quadrature.patterns[start + i, 0]
        for a in range(rank):
            nodes.point[i, a] = quadrature.patterns[start + i, 1 + a]
    return stop - start


@routine
def integrate_space(
    noise: CompiledNoise,
    factor: int,
    quadrature: Quadrature,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    piece: NodeGaussian,
) -> tuple[int, float, bool]:
    """As `line.integrate_line`. Also return whether the nodes resolve the posterior."""
    size, prior = lay_pattern(quadrature, rank, nodes), scalar_tile(1, NODES)
    for i in range(size):
        prior[i] = nodes.share[WHOLE, i]
    enough = _ENOUGH * _effective_size(nodes, size)
    still = 0
    for move in range(_MOVES):
        evaluate_nodes(noise, noise.factors[factor, LOG_DENSITY], frame, rank, nodes, 0, size, True)
        for i in range(size):
            for a in range(rank):
                nodes.value[i] += 0.5 * nodes.point[i, a] * nodes.point[i, a]
        if highest(nodes, size) == -math.inf:
            return 0, -math.inf, False
        power = 1.0
        _temper(nodes, prior, size, power)
        while _effective_size(nodes, size) < enough and power > 1e-30:
            power /= 4
            _temper(nodes, prior, size, power)
        find_moments(nodes, size, rank, WHOLE, 0.02, piece)
        still = still + 1 if _is_near_the_pattern(piece, rank) else 0
        # A tempered move may be short. One that stays so has met a posterior that no Gaussian covers.
        if move == _MOVES - 1 or still >= (1 if power == 1 else 5):
            break
        _move(frame, rank, piece)
    log_integral = _temper(nodes, prior, size, 1.0)
    effective = _effective_size(nodes, size)
    for a in range(rank):
        log_integral += math.log(frame.spread[a, a])
    return size, log_integral, effective >= _TOO_FEW


@inlined
def _temper(nodes: Nodes, prior: Tile, size: int, power: float) -> float:
    """Weigh the nodes by their values to this power, and return the log of the sum before it is made 1."""
    top, total = highest(nodes, size), 0.0
    for i in range(size):
        nodes.share[WHOLE, i] = prior[i] * math.exp(power * (nodes.value[i] - top))
        total += nodes.share[WHOLE, i]
    for i in range(size):
        nodes.share[WHOLE, i] /= total
    return power * top + math.log(total)


@inlined
def _effective_size(nodes: Nodes, size: int) -> float:
    squares = 0.0
    for i in range(size):
        squares += square(nodes.share[WHOLE, i])
    return 1 / squares


@inlined
def _is_near_the_pattern(piece: NodeGaussian, rank: int) -> bool:
    """A grid forgives more than the scattered points of four or more directions do."""
    slack, near = 0.3 if rank < 4 else 0.12, True
    for a in range(rank):
        near &= abs(piece.mean[a]) < 2 * slack and -slack < piece.factor[a, a] - 1 < 0.5 * slack
        for b in range(a):
            near &= abs(piece.factor[b, a]) < slack
    return near


@inlined
def _move(frame: Frame, rank: int, piece: NodeGaussian) -> None:
    """Make the piece the new N(0, I)."""
    for k in range(rank):
        for a in range(k + 1):
            frame.centre[k] += piece.mean[a] * frame.spread[a, k]
        for a in range(k + 1):
            total = 0.0
            for b in range(a, k + 1):
                total += piece.factor[a, b] * frame.spread[b, k]
            frame.spread[a, k] = total
