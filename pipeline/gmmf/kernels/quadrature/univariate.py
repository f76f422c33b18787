"""Adaptive quadrature along one direction, by the trapezoid rule.

A uniform grid is first widened or narrowed until it covers the posterior. That is enough for one that is
nearly normal. For any other, the intervals that matter are then bisected.
"""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.gaussian import LOG_ROOT_2PI
from gmmf.kernels.limits import NODES
from gmmf.kernels.quadrature.nodes import (
    POSTERIOR,
    Frame,
    NodeGaussian,
    Nodes,
    divergence_from_normal,
    evaluate_nodes,
    match_moments,
    max_value,
    weigh_nodes,
)
from gmmf.kernels.quadrature.support import move_into_support
from gmmf.kernels.structures import LOG_DENSITY, SLACK, UNIMODAL, CompiledNoise

_HALF_WIDTH = 6.0
"""Of the first grid, in standard deviations of the prior."""
_NEGLIGIBLE = 12.0
"""A node is negligible if its log integrand is more than this below the highest."""
_UNIMODAL_NODES, _MULTIMODAL_NODES = 20, 64
"""The size of the uniform grid, for a likelihood that is known to have one peak, and for any other."""
_RESOLVED = 9
"""A posterior that covers this many nodes has its moments to about 1e-5."""
_NEARLY_NORMAL = 0.003
"""The largest divergence from normal for which the uniform grid is kept."""
_MAX_PASSES = 60


@routine
def integrate_univariate(
    noise: CompiledNoise, factor: int, frame: Frame, nodes: Nodes, fit: NodeGaussian
) -> tuple[int, float]:
    """Integrate one factor of the likelihood against N(0, 1), along the frame's only direction.

    Return the number of nodes and the log of the integral, or (0, -inf) if the likelihood was zero at every
    node tried. The nodes are left in ascending order, with their posterior weights. `fit` is overwritten.
    """
    unimodal = noise.factors[factor, UNIMODAL] != 0
    size, low, high = _UNIMODAL_NODES if unimodal else _MULTIMODAL_NODES, -_HALF_WIDTH, _HALF_WIDTH
    first, last = 0, 0  # The outermost nodes that are not negligible.
    for _ in range(_MAX_PASSES):
        for i in range(size):
            nodes.point[i, 0] = low + (high - low) * i / (size - 1)
        evaluate_nodes(noise, factor, LOG_DENSITY, frame, 1, nodes, 0, size)
        if noise.factors[factor, SLACK] and _find_thin_supports(noise, factor, frame, nodes, size):
            evaluate_nodes(noise, factor, LOG_DENSITY, frame, 1, nodes, 0, size)
        highest, first, last = max_value(nodes, size), 0, size - 1
        if highest == -math.inf:
            # The likelihood may be zero outside a narrow or distant range. Try a finer grid, then wider.
            if size < NODES // 2:
                size = NODES // 2
            elif high > 4 * _HALF_WIDTH:
                return 0, highest
            else:
                low, high = 8 * low, 8 * high
            continue
        while nodes.value[first] < highest - _NEGLIGIBLE:
            first += 1
        while nodes.value[last] < highest - _NEGLIGIBLE:
            last -= 1
        covered = first > 0 and last < size - 1
        if covered and (last - first + 1 >= _RESOLVED or not unimodal or size > _UNIMODAL_NODES):
            break
        # Extend each end that the posterior reaches. Trim the others only if no second peak can lie there.
        width = high - low
        if first == 0:
            low -= width
        elif unimodal:
            low = nodes.point[first - 1, 0]
        if last == size - 1:
            high += width
        elif unimodal:
            high = nodes.point[last + 1, 0]
    log_integral, refine = _apply_trapezoid_rule(nodes, size), last - first + 1 < _RESOLVED
    match_moments(nodes, size, 1, POSTERIOR, 0.0, fit)
    for i in range(size):
        refine |= _is_sharp_peak(nodes, i, size)
    if refine or divergence_from_normal(nodes, size, 1, fit) > _NEARLY_NORMAL:
        size = _bisect_intervals(noise, factor, frame, nodes, size)
        log_integral = _apply_trapezoid_rule(nodes, size)
    return size, log_integral


@routine
def _find_thin_supports(noise: CompiledNoise, factor: int, frame: Frame, nodes: Nodes, size: int) -> bool:
    """Move a node into each piece of the support that lies between two nodes. Return whether any moved."""
    moved = False
    for i in range(1, size - 1):
        if nodes.value[i] == -math.inf:
            before = nodes.point[i, 0]
            low = nodes.point[i - 1, 0] if nodes.value[i - 1] == -math.inf else before
            high = nodes.point[i + 1, 0] if nodes.value[i + 1] == -math.inf else before
            if move_into_support(noise, factor, frame, 1, nodes, i) and low < nodes.point[i, 0] < high:
                moved = True
            else:
                nodes.point[i, 0] = before
    return moved


@inlined
def _apply_trapezoid_rule(nodes: Nodes, size: int) -> float:
    """Set the posterior weights of nodes that are in ascending order, and return the log of the integral."""
    for i in range(size):
        nodes.rule_weight[i] = 0.5 * (nodes.point[min(i + 1, size - 1), 0] - nodes.point[max(i - 1, 0), 0])
    return weigh_nodes(nodes, size, 1.0) - LOG_ROOT_2PI


@inlined
def _is_sharp_peak(nodes: Nodes, i: int, size: int) -> bool:
    """Return whether node i is so far above both its neighbours that the true peak may be much higher."""
    if i <= 0 or i >= size - 1:
        return False
    left, right = nodes.value[i] - nodes.value[i - 1], nodes.value[i] - nodes.value[i + 1]
    return left >= 0 and right >= 0 and left + right > 3


@routine
def _bisect_intervals(noise: CompiledNoise, factor: int, frame: Frame, nodes: Nodes, size: int) -> int:
    """Repeatedly halve the intervals that hold much mass, are steep, or touch a sharp peak.

    Stop when none is left or the nodes run out, and return the new number of nodes, which stay in order.
    """
    halved, points, values = scalar_tile(1, NODES), scalar_tile(1, NODES), scalar_tile(1, NODES)
    for _ in range(_MAX_PASSES):
        log_integral, new_size = _apply_trapezoid_rule(nodes, size) + LOG_ROOT_2PI, size
        for i in range(size - 1):
            left, right = nodes.value[i], nodes.value[i + 1]
            width = nodes.point[i + 1, 0] - nodes.point[i, 0]
            mass = width * math.exp(max(left, right) - log_integral)
            wanted = mass > 0.02 or (mass > 0 and mass * min(square(left - right), 12.0) > 3e-4)
            wanted |= _is_sharp_peak(nodes, i, size) or _is_sharp_peak(nodes, i + 1, size)
            halved[i] = wanted and new_size < NODES and width > 1e-13 * abs(nodes.point[i, 0])
            if halved[i]:
                nodes.point[new_size, 0] = nodes.point[i, 0] + 0.5 * width
                new_size += 1
        if new_size == size:
            break
        evaluate_nodes(noise, factor, LOG_DENSITY, frame, 1, nodes, size, new_size)
        # The midpoints were appended, and are now interleaved with the old nodes.
        for i in range(new_size):
            points[i], values[i] = nodes.point[i, 0], nodes.value[i]
        k, midpoint = 0, size
        for i in range(size):
            nodes.point[k, 0], nodes.value[k], k = points[i], values[i], k + 1
            if i < size - 1 and halved[i]:
                nodes.point[k, 0], nodes.value[k] = points[midpoint], values[midpoint]
                k, midpoint = k + 1, midpoint + 1
        size = new_size
    return size
