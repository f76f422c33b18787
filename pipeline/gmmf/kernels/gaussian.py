"""The Kalman steps for one component in each lane, in square-root form.

With x = m + U'z and z ~ N(0, I), a component of the model gives y = mean + slope'z + noise'e, where
e ~ N(0, I) too. Linear and nonlinear models, both updates and the smoother all go through that one form.
"""

import math
from typing import NamedTuple

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, select
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import D, N, P
from gmmf.kernels.compiler.translation import in_callers_frame, inlined
from gmmf.kernels.mixture import Gaussian
from gmmf.kernels.qr import ROUNDING, triangularise, whiten

JOINT = D + N
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Prediction(NamedTuple):
    """Of y, linearised about a component. For a linear model: C m + v, U C', and the factor of R."""

    mean: Tile
    slope: Tile
    noise: Tile


@in_callers_frame
def new_prediction() -> Prediction:
    return Prediction(tile(1, D), tile(N, D), tile(D, D))


class Innovation(NamedTuple):
    """How far y is from its prediction: the factor that `factorise_joint` gives, and the whitened error."""

    joint: Tile
    whitened: Tile


@in_callers_frame
def new_innovation() -> Innovation:
    return Innovation(tile(JOINT, JOINT), tile(1, D))


@inlined
def propagate(prediction: Prediction, period: Floats, after: Gaussian) -> None:
    """The distribution of y, as the next state."""
    stack = tile(JOINT, N)
    for j in range(N):
        after.mean[j] = wrap(prediction.mean[j], period[j])
        for i in range(N):
            stack[i, j] = prediction.slope[i, j]
            stack[N + i, j] = prediction.noise[i, j]
    triangularise(stack, after.factor, N, N, 1, 0.0)


@inlined
def factorise_joint(before: Gaussian, prediction: Prediction, size: int, joint: Tile) -> None:
    """The factor [[R11, R12], [0, R22]] of the covariance of (y, x), for y of `size` values."""
    stack = tile(JOINT, JOINT)
    for i in range(N):
        for j in range(size):
            stack[i, j] = prediction.slope[i, j]
        for j in range(N):
            stack[i, size + j] = before.factor[i, j]
    exact = prediction.noise[0, 0] == 0.0
    for i in range(size):
        exact = exact | (prediction.noise[i, i] == 0.0)
        for j in range(size):
            stack[N + i, j] = prediction.noise[i, j]
        for j in range(N):
            stack[N + i, size + j] = 0.0
    # Only exact values can leave nothing of a direction. Otherwise what is left is real, however small.
    triangularise(stack, joint, size + N, N + size, 0, select(exact, ROUNDING, 0.0))


@inlined
def condition(before: Gaussian, joint: Tile, size: int, innovation: Tile, after: Gaussian) -> None:
    """The distribution of x given y. The innovation, y less its mean, is left whitened."""
    _condition_mean(before.mean, joint, size, innovation, after.mean)
    _condition_factor(joint, size, after.factor)


@inlined
def _condition_mean(before: Tile, joint: Tile, size: int, innovation: Tile, after: Tile) -> None:
    whiten(joint, innovation, size)
    for j in range(N):
        mean = before[j]
        for i in range(size):
            mean += joint[i, size + j] * innovation[i]
        after[j] = mean


@inlined
def _condition_factor(joint: Tile, size: int, after: Tile) -> None:
    for i in range(N):
        for j in range(N):
            after[i, j] = joint[size + i, size + j]


@inlined
def update_gaussian(
    before: Gaussian,
    prediction: Prediction,
    y: Tile,
    periods: tuple[Floats, Floats],
    after: Gaussian,
    innovation: Innovation,
) -> None:
    """The measurement update, for y with NaN where missing. The periods are those of y and of the states."""
    factorise_joint(before, prediction, P, innovation.joint)
    update_mean(before.mean, prediction.mean, y, periods, innovation, after.mean)
    _condition_factor(innovation.joint, P, after.factor)


@inlined
def update_mean(
    before: Tile, expected: Tile, y: Tile, periods: tuple[Floats, Floats], innovation: Innovation, after: Tile
) -> None:
    """What that does to the mean, given the joint factor."""
    for k in range(P):
        innovation.whitened[k] = select(y[k] == y[k], wrap(y[k] - expected[k], periods[0][k]), 0.0)
    _condition_mean(before, innovation.joint, P, innovation.whitened, after)
    for i in range(N):
        after[i] = wrap(after[i], periods[1][i])


@inlined
def neg_log_likelihood(innovation: Innovation, k: int) -> Lanes:
    """Minus the log density of y[k] given y[:k], less LOG_ROOT_2PI."""
    return log(innovation.joint[k, k]) + 0.5 * innovation.whitened[k] * innovation.whitened[k]


@inlined
def is_singular(innovation: Innovation, k: int) -> Mask:
    return innovation.joint[k, k] == 0.0


@inlined
def covariance(factor: Tile, k: int, m: int) -> Lanes:
    """Of states k and m, where k <= m."""
    total = factor[0, k] * factor[0, m]
    for i in range(1, k + 1):
        total += factor[i, k] * factor[i, m]
    return total


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return select(b > a, b, a)


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """`a` if `b` is NaN."""
    return select(b < a, b, a)
