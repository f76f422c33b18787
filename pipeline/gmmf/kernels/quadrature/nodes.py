"""Quadrature nodes in the few directions of a component on which a likelihood depends, and their moments.

For a component N(m, U'U), those directions are the `rank` orthonormal rows of V. The likelihood then depends
on the state only through z ~ N(0, I), of shape (rank,), as x = m + U'V'z. A node is a point g, which stands
for z = centre + scale'g. So the nodes stay well scaled, however narrow the posterior is in z.
"""

import math
from typing import NamedTuple

from gmmf.kernels.arithmetic import square
from gmmf.kernels.cholesky import factorise
from gmmf.kernels.compiler.lanes import Tile, select
from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.fields import FACTOR, MEAN
from gmmf.kernels.limits import NODES, SUBCOMPONENTS
from gmmf.kernels.qr import whiten
from gmmf.kernels.structures import GRADIENTS, LOG_DENSITY, PREDICTORS, CompiledNoise, Floats

POSTERIOR = SUBCOMPONENTS
"""The row of `Nodes.weight` for the entire posterior. The rows before it are for its subcomponents."""
_WEIGHT_ROWS = SUBCOMPONENTS + 1


class Frame(NamedTuple):
    """The affine map from a node g to the state: x = mean + basis'z, where z = centre + scale'g."""

    mean: Tile
    """m, of shape (N,)."""
    axes: Tile
    """V, of shape (rank, N)."""
    basis: Tile
    """V U, of shape (rank, N)."""
    centre: Tile
    """Of shape (rank,)."""
    scale: Tile
    """Upper triangular, of shape (rank, rank)."""


class Nodes(NamedTuple):
    """The nodes of one quadrature. Functions take the number in use as `size`."""

    point: Tile
    """g, of shape (node, rank)."""
    value: Tile
    """The function that was last evaluated at each node, which is usually the log of the integrand."""
    rule_weight: Tile
    """The quadrature rule's weight for each node."""
    weight: Tile
    """Of shape (row, node): each node's posterior weight in row POSTERIOR, and its shares in the others."""


class NodeGaussian(NamedTuple):
    """A Gaussian in a frame's coordinates: a mean (rank,) and an upper triangular factor (rank, rank)."""

    mean: Tile
    factor: Tile


@in_callers_frame
def new_frame() -> Frame:
    """Allocate an unset `Frame` on the caller's stack."""
    return Frame(
        scalar_tile(1, D), scalar_tile(D, D), scalar_tile(D, D), scalar_tile(1, D), scalar_tile(D, D)
    )


@in_callers_frame
def new_nodes() -> Nodes:
    """Allocate unset `Nodes` on the caller's stack."""
    weight = scalar_tile(_WEIGHT_ROWS, NODES)
    return Nodes(scalar_tile(NODES, D), scalar_tile(1, NODES), scalar_tile(1, NODES), weight)


@in_callers_frame
def new_node_gaussian() -> NodeGaussian:
    """Allocate an unset `NodeGaussian` on the caller's stack."""
    return NodeGaussian(scalar_tile(1, D), scalar_tile(D, D))


@routine
def find_frame(noise: CompiledNoise, factor: int, mixture: Floats, c: int, frame: Frame) -> int:
    """Set `frame` to the directions of component c along which a likelihood `factor` varies. Return how many.

    The factor depends on the state x ~ N(m, U'U) through a few linear predictors a'x. Gram-Schmidt on the
    vectors U a gives the frame's orthonormal axes, and drops any that depend on those before. The frame
    starts with centre 0 and unit scale, so the component is N(0, I) in it.
    """
    gradients, point, rank = tile(N, N), tile(1, N), 0
    call_native(noise.factors[factor, GRADIENTS], noise.arguments, point, gradients)
    for predictor in range(noise.factors[factor, PREDICTORS]):
        squares_before, squares_after = 0.0, 0.0
        for i in range(N):
            slope = 0.0
            for m in range(i, N):
                slope += mixture[FACTOR + i * N + m, c] * get_lane(gradients, (predictor, m), 0)
            frame.axes[rank, i], squares_before = slope, squares_before + slope * slope
        for earlier in range(2 * rank):  # Orthogonalise twice, since once leaves rounding behind.
            projection = 0.0
            for i in range(N):
                projection += frame.axes[rank, i] * frame.axes[earlier % rank, i]
            for i in range(N):
                frame.axes[rank, i] -= projection * frame.axes[earlier % rank, i]
        for i in range(N):
            squares_after += frame.axes[rank, i] * frame.axes[rank, i]
        if squares_after > 1e-26 * squares_before:
            for i in range(N):
                frame.axes[rank, i] /= math.sqrt(squares_after)
            rank += 1
    for m in range(N):
        frame.mean[m] = mixture[MEAN + m, c]
    for a in range(rank):
        frame.centre[a] = 0.0
        for m in range(N):
            frame.scale[a, m], frame.basis[a, m] = 1.0 if a == m else 0.0, 0.0
            for i in range(m + 1):
                frame.basis[a, m] += frame.axes[a, i] * mixture[FACTOR + i * N + m, c]
    return rank


@routine
def evaluate_nodes(
    noise: CompiledNoise,
    factor: int,
    function: int,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    start: int,
    stop: int,
) -> None:
    """Evaluate a `function` of one factor of the likelihood at the nodes `start:stop`, into `nodes.value`.

    The function is CDF or LOG_DENSITY. The log density has the component's own added, less its constant, to
    give the log of the integrand. It is -inf wherever it would be NaN or +inf.
    """
    g, point, result = tile(1, N), tile(1, N), tile(1, 1)
    for first in range(start, stop, WIDTH):
        for a in range(rank):
            for lane_id in range(WIDTH):
                set_lane(g, a, lane_id, nodes.point[min(first + lane_id, stop - 1), a])
        for m in range(N):
            point[m] = frame.mean[m]
        squares = 0.0
        for a in range(rank):
            z = frame.centre[a]
            for b in range(a + 1):
                z += frame.scale[b, a] * g[b]
            squares += z * z
            for m in range(N):
                point[m] += z * frame.basis[a, m]
        call_native(noise.factors[factor, function], noise.arguments, point, result)
        if function == LOG_DENSITY:  # A state outside the function's domain cannot have given the data.
            result[0] = select(result[0] < math.inf, result[0] - 0.5 * squares, -math.inf)
        for lane_id in range(min(WIDTH, stop - first)):
            nodes.value[first + lane_id] = get_lane(result, 0, lane_id)


@inlined
def max_value(nodes: Nodes, size: int) -> float:
    """Return the largest value among the first `size` nodes."""
    highest = -math.inf
    for i in range(size):
        highest = max(highest, nodes.value[i])
    return highest


@inlined
def weigh_nodes(nodes: Nodes, size: int, power: float) -> float:
    """Set the nodes' posterior weights to rule_weight * exp(power * value), normalised to sum to 1.

    Return the log of their sum before normalising. A `power` below 1 tempers the integrand.
    """
    highest, total = max_value(nodes, size), 0.0
    for i in range(size):
        nodes.weight[POSTERIOR, i] = nodes.rule_weight[i] * math.exp(power * (nodes.value[i] - highest))
        total += nodes.weight[POSTERIOR, i]
    for i in range(size):
        nodes.weight[POSTERIOR, i] /= total
    return power * highest + math.log(total)


@routine
def match_moments(nodes: Nodes, size: int, rank: int, row: int, jitter: float, fit: NodeGaussian) -> float:
    """Set `fit` to the mean and covariance of the nodes under one `row` of weights, and return the row's sum.

    The variance `jitter` is added in every direction. If the sum is not positive, return 0 and leave `fit`.
    """
    cov, total = scalar_tile(D, D), 0.0
    for i in range(size):
        total += nodes.weight[row, i]
    if not total > 0:
        return 0.0
    for a in range(rank):
        mean = 0.0
        for i in range(size):
            mean += nodes.weight[row, i] * nodes.point[i, a]
        fit.mean[a] = mean / total
        for b in range(a + 1):
            product = 0.0
            for i in range(size):
                deviation = nodes.point[i, a] - fit.mean[a]
                product += nodes.weight[row, i] * deviation * (nodes.point[i, b] - fit.mean[b])
            cov[a, b] = cov[b, a] = product / total + (jitter if a == b else 0.0)
    factorise(cov, rank, rank, False, fit.factor)
    return total


@inlined
def standardise(nodes: Nodes, i: int, rank: int, fit: NodeGaussian, score: Tile) -> float:
    """Set `score` (rank,) to node i whitened by `fit`, and return its squared Mahalanobis distance."""
    squares = 0.0
    for a in range(rank):
        score[a] = nodes.point[i, a] - fit.mean[a]
    whiten(fit.factor, score, rank)
    for a in range(rank):
        squares += score[a] * score[a]
    return squares


@routine
def divergence_from_normal(nodes: Nodes, size: int, rank: int, fit: NodeGaussian) -> float:
    """Estimate the Kullback-Leibler divergence of the posterior from `fit`, the Gaussian with its moments.

    With s the whitened nodes and r the rank, the estimate is built from skewness and excess kurtosis:
    |E[s's s]|**2 / 12 + (E[(s's)**2] - r (r + 2))**2 / (16 r (r + 2)).
    """
    score, third = scalar_tile(1, D), scalar_tile(1, D)
    total, fourth, skewness = 0.0, 0.0, 0.0
    for a in range(rank):
        third[a] = 0.0
    for i in range(size):
        weight, squares = nodes.weight[POSTERIOR, i], standardise(nodes, i, rank, fit, score)
        total, fourth = total + weight, fourth + weight * squares * squares
        for a in range(rank):
            third[a] += weight * squares * score[a]
    for a in range(rank):
        skewness += square(third[a] / total)
    return skewness / 12 + square(fourth / total - rank * (rank + 2)) / (16 * rank * (rank + 2))
