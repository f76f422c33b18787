"""Adaptive quadrature in two or more directions: a fixed rule for N(0, I), moved onto the posterior.

This is adaptive importance sampling with fixed points. Each move recentres and rescales the rule by the
weighted nodes' mean and covariance. Where too few nodes would carry the weight to estimate those, the
importance ratio is tempered (raised to a power below 1), which makes the move shorter. Where no node is in
the likelihood's support, the move is to the nodes' nearest points in it.
"""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.quadrature.nodes import (
    POSTERIOR,
    Frame,
    NodeGaussian,
    Nodes,
    evaluate_nodes,
    match_moments,
    max_value,
    weigh_nodes,
)
from gmmf.kernels.quadrature.support import move_into_support
from gmmf.kernels.structures import LOG_DENSITY, SLACK, CompiledNoise, Quadrature

_MAX_MOVES = 100
_MIN_EFFECTIVE_FRACTION = 0.12
"""Tempering keeps the effective sample size above this fraction of the rule's own."""
_MIN_EFFECTIVE_SIZE = 12.0
"""With a smaller effective sample size than this, the nodes have not resolved the posterior."""
NODE_VARIANCE = 0.02
"""The variance that each node is given in g, so that a few heavy nodes are not taken for certainty."""
_COS, _SIN = math.cos(0.5536), math.sin(0.5536)
"""The tangent of this angle is the golden section, so no short row of a turned grid lies along an axis."""


@inlined
def load_rule(quadrature: Quadrature, rank: int, nodes: Nodes) -> int:
    """Set the nodes' points and weights to the rule for N(0, I) in `rank` dimensions. Return their number."""
    start, stop = quadrature.first[rank], quadrature.first[rank + 1]
    for i in range(stop - start):
        nodes.rule_weight[i] = nodes.weight[POSTERIOR, i] = quadrature.patterns[start + i, 0]
        for a in range(rank):
            nodes.point[i, a] = quadrature.patterns[start + i, 1 + a]
    return stop - start


@routine
def integrate_multivariate(
    noise: CompiledNoise,
    factor: int,
    quadrature: Quadrature,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    fit: NodeGaussian,
) -> tuple[int, float, bool]:
    """Integrate one factor of the likelihood against N(0, I), in the frame's `rank` directions.

    Return the number of nodes, the log of the integral, and whether the nodes resolve the posterior; or
    (0, -inf, False) if the likelihood is zero at every node. The frame is left on the posterior, and the
    nodes with their posterior weights. `fit` is overwritten.
    """
    size, short_moves, is_turned = load_rule(quadrature, rank, nodes), 0, False
    min_effective_size = _MIN_EFFECTIVE_FRACTION * _effective_size(nodes, size)
    for move in range(_MAX_MOVES):
        evaluate_nodes(noise, factor, LOG_DENSITY, frame, rank, nodes, 0, size)
        if noise.factors[factor, SLACK] and not is_turned and _has_edge(nodes, size):
            _turn_rule(nodes, size, rank)
            evaluate_nodes(noise, factor, LOG_DENSITY, frame, rank, nodes, 0, size)
            is_turned = True
        # The rule's weights already hold the density N(0, I) of g, which is divided out.
        for i in range(size):
            for a in range(rank):
                nodes.value[i] += 0.5 * nodes.point[i, a] * nodes.point[i, a]
        if max_value(nodes, size) == -math.inf:
            if move == _MAX_MOVES - 1 or not _approach_support(noise, factor, frame, rank, nodes, size, fit):
                return 0, -math.inf, False
            size, is_turned = load_rule(quadrature, rank, nodes), False
            continue
        power = 1.0
        weigh_nodes(nodes, size, power)
        while _effective_size(nodes, size) < min_effective_size and power > 1e-30:
            power /= 4
            weigh_nodes(nodes, size, power)
        match_moments(nodes, size, rank, POSTERIOR, NODE_VARIANCE, fit)
        short_moves = short_moves + 1 if _is_near_standard(fit, rank) else 0
        # One tempered move may be short by chance. Five in a row mean that no Gaussian covers the posterior.
        if move == _MAX_MOVES - 1 or short_moves >= (1 if power == 1 else 5):
            break
        _move_frame(frame, rank, fit)
    log_integral = weigh_nodes(nodes, size, 1.0)
    for a in range(rank):  # The Jacobian of z with respect to g.
        log_integral += math.log(frame.scale[a, a])
    return size, log_integral, _effective_size(nodes, size) >= _MIN_EFFECTIVE_SIZE


@inlined
def _has_edge(nodes: Nodes, size: int) -> bool:
    """Return whether any node is outside the likelihood's support."""
    outside = False
    for i in range(size):
        outside |= nodes.value[i] == -math.inf
    return outside


@inlined
def _turn_rule(nodes: Nodes, size: int, rank: int) -> None:
    """Rotate the nodes, since an edge along a grid's rows is located only to within their spacing."""
    for i in range(size):
        for a in range(rank - 1):
            first, second = nodes.point[i, a], nodes.point[i, a + 1]
            nodes.point[i, a], nodes.point[i, a + 1] = (
                _COS * first - _SIN * second,
                _SIN * first + _COS * second,
            )


@routine
def _approach_support(
    noise: CompiledNoise, factor: int, frame: Frame, rank: int, nodes: Nodes, size: int, fit: NodeGaussian
) -> bool:
    """Move the nodes into the support, and the frame onto them. Return False if that is no help."""
    if not noise.factors[factor, SLACK]:
        return False
    for i in range(size):
        found = move_into_support(noise, factor, frame, rank, nodes, i)
        nodes.weight[POSTERIOR, i] = nodes.rule_weight[i] if found else 0.0
        for a in range(0 if found else rank):
            nodes.point[i, a] = 0.0
    if not match_moments(nodes, size, rank, POSTERIOR, NODE_VARIANCE, fit) or _is_near_standard(fit, rank):
        return False
    _move_frame(frame, rank, fit)
    return True


@inlined
def _effective_size(nodes: Nodes, size: int) -> float:
    """Return the effective sample size 1 / sum(w**2) of the nodes' posterior weights w, which sum to 1."""
    squares = 0.0
    for i in range(size):
        squares += square(nodes.weight[POSTERIOR, i])
    return 1 / squares


@inlined
def _is_near_standard(fit: NodeGaussian, rank: int) -> bool:
    """Return whether `fit` is close enough to N(0, I) that the rule need not move.

    The grids of two and three dimensions tolerate more than the quasi-random points of four or more do.
    """
    tolerance, near = 0.3 if rank < 4 else 0.12, True
    for a in range(rank):
        near &= abs(fit.mean[a]) < 2 * tolerance and -tolerance < fit.factor[a, a] - 1 < 0.5 * tolerance
        for b in range(a):
            near &= abs(fit.factor[b, a]) < tolerance
    return near


@inlined
def _move_frame(frame: Frame, rank: int, fit: NodeGaussian) -> None:
    """Recentre and rescale `frame`, so that the Gaussian `fit` becomes N(0, I) in its new coordinates."""
    for k in range(rank):
        for a in range(k + 1):
            frame.centre[k] += fit.mean[a] * frame.scale[a, k]
        for a in range(k + 1):
            total = 0.0
            for b in range(a, k + 1):
                total += fit.factor[a, b] * frame.scale[b, k]
            frame.scale[a, k] = total
