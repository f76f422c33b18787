"""Points in the few directions of a component on which a likelihood depends, and their moments.

With x = m + U'V'z, the rows of V are orthonormal, and z ~ N(0, I) has `rank` values. A node is a point g,
which stands for z = centre + spread'g. So nodes stay well scaled however narrow the posterior is in z.
"""

import math
from typing import NamedTuple

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import square
from gmmf.kernels.cholesky import factorise
from gmmf.kernels.compiler.lanes import Tile, select
from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.fields import FACTOR, MEAN
from gmmf.kernels.limits import NODES, SUBCOMPONENTS
from gmmf.kernels.qr import whiten
from gmmf.kernels.structures import GRADIENTS, PREDICTORS, CompiledNoise

WHOLE = SUBCOMPONENTS
"""The row of `Nodes.share` that holds the nodes' own weights."""
_ROWS = SUBCOMPONENTS + 1


class Frame(NamedTuple):
    mean: Tile
    axes: Tile
    """V"""
    basis: Tile
    """V U"""
    centre: Tile
    spread: Tile


class Nodes(NamedTuple):
    point: Tile
    value: Tile
    share: Tile
    """(piece, node): the weight that each node gives to each piece."""


class NodeGaussian(NamedTuple):
    """A Gaussian over g."""

    mean: Tile
    factor: Tile


@in_callers_frame
def new_frame() -> Frame:
    return Frame(
        scalar_tile(1, D), scalar_tile(D, D), scalar_tile(D, D), scalar_tile(1, D), scalar_tile(D, D)
    )


@in_callers_frame
def new_nodes() -> Nodes:
    return Nodes(scalar_tile(NODES, D), scalar_tile(1, NODES), scalar_tile(_ROWS, NODES))


@in_callers_frame
def new_node_gaussian() -> NodeGaussian:
    return NodeGaussian(scalar_tile(1, D), scalar_tile(D, D))


@routine
def find_frame(noise: CompiledNoise, factor: int, mixture: Floats, c: int, frame: Frame) -> int:
    """For component c, by Gram-Schmidt on the slopes of the factor's predictors. Return the rank."""
    gradients, point, rank = tile(N, N), tile(1, N), 0
    call_native(noise.factors[factor, GRADIENTS], noise.arguments, point, gradients)
    for predictor in range(noise.factors[factor, PREDICTORS]):
        before, after = 0.0, 0.0
        for i in range(N):
            slope = 0.0
            for m in range(i, N):
                slope += mixture[FACTOR + i * N + m, c] * get_lane(gradients, (predictor, m), 0)
            frame.axes[rank, i], before = slope, before + slope * slope
        for earlier in range(2 * rank):  # Twice over, as once leaves rounding behind.
            along = 0.0
            for i in range(N):
                along += frame.axes[rank, i] * frame.axes[earlier % rank, i]
            for i in range(N):
                frame.axes[rank, i] -= along * frame.axes[earlier % rank, i]
        for i in range(N):
            after += frame.axes[rank, i] * frame.axes[rank, i]
        if after > 1e-26 * before:
            for i in range(N):
                frame.axes[rank, i] /= math.sqrt(after)
            rank += 1
    for m in range(N):
        frame.mean[m] = mixture[MEAN + m, c]
    for a in range(rank):
        frame.centre[a] = 0.0
        for m in range(N):
            frame.spread[a, m], frame.basis[a, m] = 1.0 if a == m else 0.0, 0.0
            for i in range(m + 1):
                frame.basis[a, m] += frame.axes[a, i] * mixture[FACTOR + i * N + m, c]
    return rank


@routine
def evaluate_nodes(
    noise: CompiledNoise,
    address: int,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    start: int,
    stop: int,
    prior: bool,
) -> None:
    """Set the values of some nodes to those of a function; with `prior`, less z'z / 2 and never NaN."""
    g, point, result = tile(1, N), tile(1, N), tile(1, 1)
    for at in range(start, stop, WIDTH):
        for a in range(rank):
            for which in range(WIDTH):
                set_lane(g, a, which, nodes.point[min(at + which, stop - 1), a])
        for m in range(N):
            point[m] = frame.mean[m]
        squares = 0.0
        for a in range(rank):
            z = frame.centre[a]
            for b in range(a + 1):
                z += frame.spread[b, a] * g[b]
            squares += z * z
            for m in range(N):
                point[m] += z * frame.basis[a, m]
        call_native(address, noise.arguments, point, result)
        if prior:  # A state outside the function's domain cannot have given the data.
            result[0] = select(result[0] < math.inf, result[0] - 0.5 * squares, -math.inf)
        for which in range(min(WIDTH, stop - at)):
            nodes.value[at + which] = get_lane(result, 0, which)


@inlined
def highest(nodes: Nodes, size: int) -> float:
    top = -math.inf
    for i in range(size):
        top = max(top, nodes.value[i])
    return top


@routine
def find_moments(nodes: Nodes, size: int, rank: int, row: int, floor: float, piece: NodeGaussian) -> float:
    """Of the nodes under one row of shares, each as wide as the variance `floor`. Return their weight."""
    cov, total = scalar_tile(D, D), 0.0
    for i in range(size):
        total += nodes.share[row, i]
    if not total > 0:
        return 0.0
    for a in range(rank):
        mean = 0.0
        for i in range(size):
            mean += nodes.share[row, i] * nodes.point[i, a]
        piece.mean[a] = mean / total
        for b in range(a + 1):
            product = 0.0
            for i in range(size):
                product += (
                    nodes.share[row, i]
                    * (nodes.point[i, a] - piece.mean[a])
                    * (nodes.point[i, b] - piece.mean[b])
                )
            cov[a, b] = cov[b, a] = product / total + (floor if a == b else 0.0)
    factorise(cov, rank, rank, False, piece.factor)
    return total


@inlined
def standardise(nodes: Nodes, i: int, rank: int, piece: NodeGaussian, score: Tile) -> float:
    """Node i in the piece's own coordinates. Return the square of its length."""
    squares = 0.0
    for a in range(rank):
        score[a] = nodes.point[i, a] - piece.mean[a]
    whiten(piece.factor, score, rank)
    for a in range(rank):
        squares += score[a] * score[a]
    return squares


@routine
def distance_from_normal(nodes: Nodes, size: int, rank: int, piece: NodeGaussian) -> float:
    """The KL divergence of the nodes from the Gaussian of their moments, by skewness and kurtosis."""
    score, skewness = scalar_tile(1, D), scalar_tile(1, D)
    total, fourth, skew = 0.0, 0.0, 0.0
    for a in range(rank):
        skewness[a] = 0.0
    for i in range(size):
        weight, squares = nodes.share[WHOLE, i], standardise(nodes, i, rank, piece, score)
        total, fourth = total + weight, fourth + weight * squares * squares
        for a in range(rank):
            skewness[a] += weight * squares * score[a]
    for a in range(rank):
        skew += square(skewness[a] / total)
    return skew / 12 + square(fourth / total - rank * (rank + 2)) / (16 * rank * (rank + 2))
