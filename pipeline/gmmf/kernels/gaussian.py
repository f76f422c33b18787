"""The Kalman steps for one component in each lane, in square-root form.

Write the state as x = m + U'z, with z ~ N(0, I). A component of the model then gives

    y = mean + slope'z + noise'e,   e ~ N(0, I),

where y is the next state or the observation. Linear and nonlinear models, the time update, the measurement
update and the smoother all use that one form.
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
"""The most values that y and x have together."""
LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Prediction(NamedTuple):
    """The distribution of y = mean + slope'z + noise'e, linearised about one component.

    The shapes are (size), (N, size) and (size, size), for y of `size` values. For the linear model y = C x +
    v + w with w ~ N(0, R), they hold C m + v, U C' and the upper triangular factor of R.
    """

    mean: Tile
    slope: Tile
    noise: Tile


@in_callers_frame
def new_prediction() -> Prediction:
    """Allocate an uninitialised `Prediction` on the caller's stack."""
    return Prediction(tile(1, D), tile(N, D), tile(D, D))


class Innovation(NamedTuple):
    """The by-products of a measurement update, from which its likelihood follows."""

    joint: Tile
    """The factor [[R11, R12], [0, R22]] from `factorise_joint`."""
    whitened: Tile
    """The whitened innovation: the solution of R11'w = y - mean."""
    log_turns: Tile
    """What the other turns of each angle add to the log-likelihood. Only `angles.add_other_turns` sets it."""


@in_callers_frame
def new_innovation() -> Innovation:
    """Allocate an uninitialised `Innovation` on the caller's stack."""
    return Innovation(tile(JOINT, JOINT), tile(1, D), tile(1, P))


@inlined
def propagate(prediction: Prediction, period: Floats, after: Gaussian) -> None:
    """Do the time update: set `after` to the distribution of y, the next state.

    Its factor is the R of the QR factorisation of [slope; noise]. Angles in its mean are wrapped by `period`.
    """
    stack = tile(JOINT, N)
    for j in range(N):
        after.mean[j] = wrap(prediction.mean[j], period[j])
        for i in range(N):
            stack[i, j] = prediction.slope[i, j]
            stack[N + i, j] = prediction.noise[i, j]
    triangularise(stack, after.factor, N, N, 1, 0.0)


@inlined
def factorise_joint(before: Gaussian, prediction: Prediction, size: int, joint: Tile) -> None:
    """Set `joint` to the upper triangular factor of the covariance of (y, x), for y of `size` values.

        [slope  U]       [R11  R12]
        [noise  0]  =  Q [  0  R22]

    Then R11 is the factor of y's covariance, R12' R11'^-1 is the Kalman gain, and R22 is the factor of x's
    covariance given y. The state x is the Gaussian `before`, and `prediction` gives y's slope and noise.
    """
    stack = tile(JOINT, JOINT)
    for i in range(N):
        for j in range(size):
            stack[i, j] = prediction.slope[i, j]
        for j in range(N):
            stack[i, size + j] = before.factor[i, j]
    noise_free = prediction.noise[0, 0] == 0.0
    for i in range(size):
        noise_free = noise_free | (prediction.noise[i, i] == 0.0)
        for j in range(size):
            stack[N + i, j] = prediction.noise[i, j]
        for j in range(N):
            stack[N + i, size + j] = 0.0
    # Only a noise-free value can remove all variance in a direction. Otherwise even a tiny pivot is real.
    triangularise(stack, joint, size + N, N + size, 0, select(noise_free, ROUNDING, 0.0))


@inlined
def condition(before: Gaussian, joint: Tile, size: int, innovation: Tile, after: Gaussian) -> None:
    """Set `after` to the distribution of x given y, using the `joint` factor from `factorise_joint`.

    `innovation` comes as y less its mean, and is whitened in place.
    """
    _condition_mean(before.mean, joint, size, innovation, after.mean)
    _condition_factor(joint, size, after.factor)


@inlined
def _condition_mean(before: Tile, joint: Tile, size: int, innovation: Tile, after: Tile) -> None:
    """Whiten `innovation` in place, and set the mean `after` to `before` plus the Kalman correction.

    That is R12' `innovation`, where R12 is the upper right block of the factor from `factorise_joint`.
    """
    whiten(joint, innovation, size)
    for j in range(N):
        mean = before[j]
        for i in range(size):
            mean += joint[i, size + j] * innovation[i]
        after[j] = mean


@inlined
def _condition_factor(joint: Tile, size: int, after: Tile) -> None:
    """Copy R22, the factor of x's covariance given y, out of the `joint` factor."""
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
    """Do the measurement update: set `after` to the distribution of x given `y`, and fill `innovation`.

    `y` (P) is NaN where a value is missing, and `prediction` must then give that value unit noise and no
    slope. `periods` are those of the observations and of the states.
    """
    factorise_joint(before, prediction, P, innovation.joint)
    update_mean(before.mean, prediction.mean, y, periods, innovation, after.mean)
    _condition_factor(innovation.joint, P, after.factor)


@inlined
def update_mean(
    before: Tile, expected: Tile, y: Tile, periods: tuple[Floats, Floats], innovation: Innovation, after: Tile
) -> None:
    """Do the measurement update of the mean alone, given `innovation.joint` and the `expected` value of y.

    It also sets `innovation.whitened`. The other arguments are as in `update_gaussian`.
    """
    for k in range(P):
        innovation.whitened[k] = select(y[k] == y[k], wrap(y[k] - expected[k], periods[0][k]), 0.0)
    _condition_mean(before, innovation.joint, P, innovation.whitened, after)
    for i in range(N):
        after[i] = wrap(after[i], periods[1][i])


@inlined
def neg_log_likelihood(innovation: Innovation, k: int) -> Lanes:
    """Return minus the log density of y[k] given y[:k], without the constant LOG_ROOT_2PI."""
    return log(innovation.joint[k, k]) + 0.5 * innovation.whitened[k] * innovation.whitened[k]


@inlined
def is_singular(innovation: Innovation, k: int) -> Mask:
    """Return the lanes in which y[k] has no variance given y[:k], and so has no density."""
    return innovation.joint[k, k] == 0.0


@inlined
def covariance(factor: Tile, k: int, m: int) -> Lanes:
    """Return entry (k, m) of U'U, for an upper triangular factor U and k <= m."""
    total = factor[0, k] * factor[0, m]
    for i in range(1, k + 1):
        total += factor[i, k] * factor[i, m]
    return total


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the greater value in each lane, or `a` where either is NaN."""
    return select(b > a, b, a)


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the lesser value in each lane, or `a` where either is NaN."""
    return select(b < a, b, a)
