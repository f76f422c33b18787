"""The Kalman steps for one component in each lane, in square-root form.

With x = m + U'z and z ~ N(0, I), a term of the model gives y = mean + spread'z + noise'e, where e ~ N(0, I)
too. Linear and nonlinear terms, updates, predictions and the smoother all go through that one form.
"""

from typing import NamedTuple

from gmmf.kernels.compiler.lanes import Lanes, Tile, select
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.options import in_callers_frame, inlined
from gmmf.kernels.qr import ROUNDING, triangularise, whiten, wrapped
from gmmf.kernels.structures import Floats

from .mixture import D, Gaussian
from .shape import N

JOINT = D + N


class Image(NamedTuple):
    """What a term makes of a component. For a linear one: C m + v, U C', and the factor of R."""

    mean: Tile
    spread: Tile
    noise: Tile


@in_callers_frame
def new_image() -> Image:
    return Image(tile(1, D), tile(N, D), tile(D, D))


@inlined
def propagate(image: Image, period: Floats, after: Gaussian) -> None:
    """The distribution of y, as the next state."""
    stack = tile(JOINT, N)
    for j in range(N):
        after.mean[j] = wrapped(image.mean[j], period[j])
        for i in range(N):
            stack[i, j] = image.spread[i, j]
            stack[N + i, j] = image.noise[i, j]
    triangularise(stack, after.factor, N, N, 1, 0.0)


@inlined
def factorise_joint(before: Gaussian, image: Image, size: int, joint: Tile) -> None:
    """The factor [[R11, R12], [0, R22]] of the covariance of (y, x), for y of `size` values."""
    stack = tile(JOINT, JOINT)
    for i in range(N):
        for j in range(size):
            stack[i, j] = image.spread[i, j]
        for j in range(N):
            stack[i, size + j] = before.factor[i, j]
    exact = image.noise[0, 0] == 0.0
    for i in range(size):
        exact = exact | (image.noise[i, i] == 0.0)
        for j in range(size):
            stack[N + i, j] = image.noise[i, j]
        for j in range(N):
            stack[N + i, size + j] = 0.0
    # Only exact values can leave nothing of a direction. Otherwise what is left is real, however small.
    triangularise(stack, joint, size + N, N + size, 0, select(exact, ROUNDING, 0.0))


@inlined
def condition(before: Gaussian, joint: Tile, size: int, innovation: Tile, after: Gaussian) -> None:
    """The distribution of x given y. The innovation, y less its mean, is left whitened."""
    whiten(joint, innovation, size)
    for j in range(N):
        mean = before.mean[j]
        for i in range(size):
            mean += joint[i, size + j] * innovation[i]
        after.mean[j] = mean
        for i in range(N):
            after.factor[i, j] = joint[size + i, size + j]


@inlined
def covariance(factor: Tile, k: int, m: int) -> Lanes:
    """Of states k and m, where k <= m."""
    total = factor[0, k] * factor[0, m]
    for i in range(1, k + 1):
        total += factor[i, k] * factor[i, m]
    return total


@inlined
def larger(a: Lanes, b: Lanes) -> Lanes:
    return select(b > a, b, a)
