"""Each component times each factor of a likelihood in turn, matched by Gaussians with the product's moments.

A factor depends on the state only through a few predictors, so the integral is over those directions alone,
and the others follow linearly. A product that is far from normal, such as one with two peaks, becomes several
pieces.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import square, wrap
from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, tile
from gmmf.kernels.compiler.sizes import N, P
from gmmf.kernels.compiler.translation import inlined, integrating, routine
from gmmf.kernels.fields import (
    FACTOR,
    FIELDS,
    HEADER,
    INNOVATION,
    LOG_WEIGHT,
    MEAN,
    PRIOR_WEIGHT,
    UNRESOLVED,
    WEIGHT,
)
from gmmf.kernels.gaussian import JOINT
from gmmf.kernels.limits import SUBCOMPONENTS
from gmmf.kernels.qr import triangularise
from gmmf.kernels.quadrature.line import integrate_line
from gmmf.kernels.quadrature.mixture_fit import share_out
from gmmf.kernels.quadrature.nodes import (
    WHOLE,
    Frame,
    NodeGaussian,
    Nodes,
    distance_from_normal,
    evaluate_nodes,
    find_frame,
    find_moments,
    new_frame,
    new_node_gaussian,
    new_nodes,
)
from gmmf.kernels.quadrature.space import integrate_space, lay_pattern
from gmmf.kernels.structures import CDF, COLUMN, DEVIANCE, LOG_DENSITY, CompiledNoise, Quadrature

_LIGHTEST = 0.05
"""A component counts as at least this heavy, since the row may yet favour it."""
_STRICTER = 0.25
"""Than the tolerance of a linearisation, since errors of skewness add up from row to row."""
_CDF_NODES = 256


@integrating
def update_by_quadrature(
    noise: CompiledNoise,
    j: int,
    quadrature: Quadrature,
    tolerance: float,
    target: Floats,
    start: int,
    stop: int,
) -> int:
    """Components `start:stop` of `target` hold log weights. Return where they end, with their new pieces."""
    frame, nodes, whole = new_frame(), new_nodes(), new_node_gaussian()
    room, outputs = stop + noise.extra_components, noise.prepared_outputs[0]
    for factor in range(noise.first_factor[j], noise.first_factor[j + 1]):
        column = noise.factors[factor, COLUMN]
        if not (outputs if column < 0 else outputs >> column & 1):
            continue
        for c in range(start, stop):
            if target[WEIGHT, c] == -math.inf:
                continue
            rank = find_frame(noise, factor, target, c, frame)
            if column >= 0:
                target[LOG_WEIGHT + column, c] = target[WEIGHT, c]
                if noise.factors[factor, CDF]:
                    target[INNOVATION + column, c] = _cdf(noise, factor, quadrature, frame, rank, nodes)
            size, log_integral, resolved = _integrate(noise, factor, quadrature, frame, rank, nodes, whole)
            importance = max(target[PRIOR_WEIGHT, c], _LIGHTEST)
            if not resolved and importance > _LIGHTEST:
                target[HEADER, UNRESOLVED] = 1.0
            target[WEIGHT, c] += log_integral
            if size == 0:
                continue
            # Nodes that miss the posterior's width must not pass for certainty.
            floor = 0.0 if resolved else 0.02
            find_moments(nodes, size, rank, WHOLE, floor, whole)
            divergence = distance_from_normal(nodes, size, rank, whole) if rank else 0.0
            if importance * divergence > square(_STRICTER * tolerance) and stop + SUBCOMPONENTS - 1 <= room:
                floor = 1e-10 * square(whole.factor[0, 0]) if rank == 1 else 0.02
                number = share_out(nodes, size, rank, floor, whole, divergence)
                stop = _split(noise, factor, frame, rank, nodes, size, number, floor, target, c, stop)
            else:
                _place(noise, factor, frame, rank, whole, target, c)
    return stop


@inlined
def _integrate(
    noise: CompiledNoise,
    factor: int,
    quadrature: Quadrature,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    piece: NodeGaussian,
) -> tuple[int, float, bool]:
    if rank > 1:
        return integrate_space(noise, factor, quadrature, frame, rank, nodes, piece)
    if rank == 1:
        size, log_integral = integrate_line(noise, factor, frame, nodes, piece)
        return size, log_integral, True
    evaluate_nodes(noise, noise.factors[factor, LOG_DENSITY], frame, 0, nodes, 0, 1, True)
    nodes.share[WHOLE, 0] = 1.0
    return 1, nodes.value[0], True


@routine
def _split(
    noise: CompiledNoise,
    factor: int,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    size: int,
    number: int,
    floor: float,
    target: Floats,
    c: int,
    stop: int,
) -> int:
    """Put the pieces of component c from `stop` on, and the last in its place. Return the new end."""
    piece, first = new_node_gaussian(), stop
    for m in range(number):
        share = find_moments(nodes, size, rank, m, floor, piece)
        if share > 0:
            for field in range(WEIGHT, FIELDS):
                target[field, stop] = target[field, c]
            target[WEIGHT, stop] += math.log(share)
            target[PRIOR_WEIGHT, stop] *= share
            for k in range(P):
                target[LOG_WEIGHT + k, stop] += math.log(share)
            _place(noise, factor, frame, rank, piece, target, stop)
            stop += 1
    if stop == first:
        return stop
    for field in range(WEIGHT, FIELDS):
        target[field, c] = target[field, stop - 1]
    return stop - 1


@routine
def _place(
    noise: CompiledNoise, factor: int, frame: Frame, rank: int, piece: NodeGaussian, target: Floats, c: int
) -> None:
    """Give component c the piece's moments in the frame's directions: U - V'V U over S V U is its factor."""
    stack, result, point, deviance = scalar_tile(JOINT, N), scalar_tile(N, N), tile(1, N), tile(1, 1)
    for i in range(N):
        for m in range(N):
            stack[i, m] = target[FACTOR + i * N + m, c] if m >= i else 0.0
    squares = 0.0
    for a in range(rank):
        for m in range(N):
            stack[N + a, m] = 0.0
    for a in range(rank):
        z = frame.centre[a]
        for b in range(a + 1):
            z += frame.spread[b, a] * piece.mean[b]
            entry = 0.0
            for k in range(b, a + 1):
                entry += piece.factor[b, k] * frame.spread[k, a]
            for m in range(N):
                stack[N + b, m] += entry * frame.basis[a, m]
        squares += z * z
        for m in range(N):
            target[MEAN + m, c] += z * frame.basis[a, m]
            for i in range(N):
                stack[i, m] -= frame.axes[a, i] * frame.basis[a, m]
    triangularise(stack, result, N, N + rank, 0, 0.0)
    for m in range(N):
        point[m] = target[MEAN + m, c]
        target[MEAN + m, c] = wrap(target[MEAN + m, c], noise.state_period[m])
        for i in range(m + 1):
            target[FACTOR + i * N + m, c] = result[i, m]
    if not noise.factors[factor, CDF]:
        # For a normal likelihood, this is the whitened innovation.
        call_native(noise.factors[factor, DEVIANCE], noise.arguments, point, deviance)
        at, misfit = INNOVATION + max(noise.factors[factor, COLUMN], 0), get_lane(deviance, 0, 0)
        target[at, c] = math.sqrt(
            square(target[at, c]) + squares + (misfit if 0 < misfit < math.inf else 0.0)
        )


@routine
def _cdf(
    noise: CompiledNoise, factor: int, quadrature: Quadrature, frame: Frame, rank: int, nodes: Nodes
) -> float:
    """The factor's distribution function, averaged over the component."""
    size = _CDF_NODES if rank else 1
    if rank > 1:
        size = lay_pattern(quadrature, rank, nodes)
    else:
        for i in range(size):
            nodes.point[i, 0] = 12 * ((i + 0.5) / size - 0.5)
            nodes.share[WHOLE, i] = math.exp(-0.5 * square(nodes.point[i, 0]))
    evaluate_nodes(noise, noise.factors[factor, CDF], frame, rank, nodes, 0, size, False)
    below, total = 0.0, 0.0
    for i in range(size):
        if not math.isnan(nodes.value[i]):
            below, total = below + nodes.share[WHOLE, i] * nodes.value[i], total + nodes.share[WHOLE, i]
    return below / total
