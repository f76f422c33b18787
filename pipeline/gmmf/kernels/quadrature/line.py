"""Placing nodes along one direction. An even grid serves a posterior that is nearly normal."""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.gaussian import LOG_ROOT_2PI
from gmmf.kernels.limits import NODES
from gmmf.kernels.quadrature.nodes import (
    WHOLE,
    Frame,
    NodeGaussian,
    Nodes,
    distance_from_normal,
    evaluate_nodes,
    find_moments,
    highest,
)
from gmmf.kernels.structures import LOG_DENSITY, UNIMODAL, CompiledNoise

_REACH = 6.0
_NEGLIGIBLE = 12.0
"""How far below the top a node's value may be for it still to count."""
_FEW, _MANY = 20, 64
"""Nodes in an even grid: for a likelihood that has one peak, and for any other."""
_RESOLVED = 9
"""A posterior that spans so many nodes has its moments to about 1e-5."""
_NEARLY_NORMAL = 0.003
_PASSES = 60


@routine
def integrate_line(
    noise: CompiledNoise, factor: int, frame: Frame, nodes: Nodes, piece: NodeGaussian
) -> tuple[int, float]:
    """Leave the nodes in order, with weights that sum to 1. Return their number and the log integral."""
    address, unimodal = noise.factors[factor, LOG_DENSITY], noise.factors[factor, UNIMODAL] != 0
    size, low, high = _FEW if unimodal else _MANY, -_REACH, _REACH
    top, first, last = -math.inf, 0, 0
    for _ in range(_PASSES):
        for i in range(size):
            nodes.point[i, 0] = low + (high - low) * i / (size - 1)
        evaluate_nodes(noise, address, frame, 1, nodes, 0, size, True)
        top, first, last = highest(nodes, size), 0, size - 1
        if top == -math.inf:  # The likelihood may be zero outside a narrow range, or a distant one.
            if size >= NODES // 2 and high > 4 * _REACH:
                return 0, top
            size, low, high = (
                NODES // 2,
                (8 * low if size >= NODES // 2 else low),
                (8 * high if size >= NODES // 2 else high),
            )
            continue
        while nodes.value[first] < top - _NEGLIGIBLE:
            first += 1
        while nodes.value[last] < top - _NEGLIGIBLE:
            last -= 1
        width = high - low
        inside = first > 0 and last < size - 1
        if inside and (last - first + 1 >= _RESOLVED or not unimodal or size > _FEW):
            break
        low = low - width if first == 0 else nodes.point[first - 1, 0] if unimodal else low
        high = high + width if last == size - 1 else nodes.point[last + 1, 0] if unimodal else high
    log_integral = _weigh(nodes, size)
    find_moments(nodes, size, 1, WHOLE, 0.0, piece)
    if (
        last - first + 1 < _RESOLVED
        or _has_hidden_peak(nodes, size)
        or distance_from_normal(nodes, size, 1, piece) > _NEARLY_NORMAL
    ):
        size = _refine(noise, address, frame, nodes, size)
        log_integral = _weigh(nodes, size)
    return size, log_integral


@inlined
def _weigh(nodes: Nodes, size: int) -> float:
    """By the trapezoid rule."""
    top, total = highest(nodes, size), 0.0
    for i in range(size):
        width = nodes.point[min(i + 1, size - 1), 0] - nodes.point[max(i - 1, 0), 0]
        nodes.share[WHOLE, i] = 0.5 * width * math.exp(nodes.value[i] - top)
        total += nodes.share[WHOLE, i]
    for i in range(size):
        nodes.share[WHOLE, i] /= total
    return top + math.log(total) - LOG_ROOT_2PI


@inlined
def _is_peak(nodes: Nodes, i: int, size: int) -> bool:
    """Whether a node tops its neighbours so steeply that the true peak may be far higher."""
    if i <= 0 or i >= size - 1:
        return False
    left, right = nodes.value[i] - nodes.value[i - 1], nodes.value[i] - nodes.value[i + 1]
    return left >= 0 and right >= 0 and left + right > 3


@inlined
def _has_hidden_peak(nodes: Nodes, size: int) -> bool:
    found = False
    for i in range(size):
        found |= _is_peak(nodes, i, size)
    return found


@routine
def _refine(noise: CompiledNoise, address: int, frame: Frame, nodes: Nodes, size: int) -> int:
    """Halve the intervals that are heavy, steep or beside a peak, again and again. Return the new size."""
    halved, points, values = scalar_tile(1, NODES), scalar_tile(1, NODES), scalar_tile(1, NODES)
    for _ in range(_PASSES):
        log_integral, added = _weigh(nodes, size) + LOG_ROOT_2PI, size
        for i in range(size - 1):
            left, right = nodes.value[i], nodes.value[i + 1]
            width = nodes.point[i + 1, 0] - nodes.point[i, 0]
            weight = width * math.exp(max(left, right) - log_integral)
            wanted = weight > 0.02 or (weight > 0 and weight * min(square(left - right), 12.0) > 3e-4)
            wanted |= _is_peak(nodes, i, size) or _is_peak(nodes, i + 1, size)
            halved[i] = wanted and added < NODES and width > 1e-13 * abs(nodes.point[i, 0])
            if halved[i]:
                nodes.point[added, 0] = nodes.point[i, 0] + 0.5 * width
                added += 1
        if added == size:
            break
        evaluate_nodes(noise, address, frame, 1, nodes, size, added, True)
        for i in range(added):
            points[i], values[i] = nodes.point[i, 0], nodes.value[i]
        at, new = 0, size
        for i in range(size):
            nodes.point[at, 0], nodes.value[at], at = points[i], values[i], at + 1
            if i < size - 1 and halved[i]:
                nodes.point[at, 0], nodes.value[at], at, new = points[new], values[new], at + 1, new + 1
        size = added
    return size
