"""The image of components under one term of the model: exact, by Taylor's series, or by sigma points."""

import math

from gmmf.kernels.compiler.lanes import Mask, Tile, magnitude, select, some
from gmmf.kernels.compiler.memory import call, tile
from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.qr import ROUNDING, triangularise, wrapped
from gmmf.kernels.structures import FUNCTION, Fault, Terms

from ..filter.noise import NOISE, OFFSET
from ..gaussian import JOINT, Image, covariance
from ..mixture import D, Gaussian, fault
from ..shape import NONLINEAR, N

_REACH = math.sqrt(3)
"""Of the sigma points, in standard deviations. It matches a Gaussian's fourth moment."""


@inlined
def linearise(
    terms: Terms, j: int, size: int, sigma_points: bool, live: Mask, x: Gaussian, image: Image
) -> int:
    """Fill `image` for term j, which has `size` outputs. Only `live` lanes can be at fault."""
    if NONLINEAR and terms.kind[j] & FUNCTION:
        _read_noise(terms.ready[j], size, image)
        return _approximate(terms, j, sigma_points, live, x, image)
    linear_image(terms.ready[j], size, x, image)
    return 0


@inlined
def linear_image(term: Tile, size: int, x: Gaussian, image: Image) -> None:
    """`term` is laid out as `Terms.ready`, and may differ between lanes."""
    _read_noise(term, size, image)
    for k in range(size):
        mean = term[k, OFFSET] + term[k, 0] * x.mean[0]
        for m in range(1, N):
            mean += term[k, m] * x.mean[m]
        image.mean[k] = mean
        for i in range(N):
            spread = x.factor[i, i] * term[k, i]
            for m in range(N):
                if m > i:
                    spread += x.factor[i, m] * term[k, m]
            image.spread[i, k] = spread
    for k in range(size):
        exact = image.noise[k, k] == 0.0
        if some(exact):
            # With no noise to cover it, rounding in U C' would pass for uncertainty in a known direction.
            scale, left = 0.0, 0.0
            for i in range(N):
                scale += covariance(x.factor, i, i) * term[k, i] * term[k, i]
                left += image.spread[i, k] * image.spread[i, k]
            for i in range(N):
                image.spread[i, k] = select(exact & (left <= ROUNDING**2 * scale), 0.0, image.spread[i, k])


@inlined
def _read_noise(term: Tile, size: int, image: Image) -> None:
    for i in range(size):
        for k in range(size):
            image.noise[i, k] = term[i, NOISE + k] if k >= i else 0.0


@inlined
def evaluate(terms: Terms, j: int, point: Tile, value: Tile) -> None:
    call(terms.functions[j, 0], terms.arguments, point, value)


@inlined
def slope_at(terms: Terms, j: int, point: Tile, factor: Tile, spread: Tile) -> None:
    """U J', with the Jacobian J taken at `point`."""
    jacobian = tile(D, N)
    call(terms.functions[j, 1], terms.arguments, point, jacobian)
    for k in range(len(terms.period)):
        for i in range(N):
            total = 0.0
            for m in range(i, N):
                total += factor[i, m] * jacobian[k, m]
            spread[i, k] = total


@routine
def _approximate(terms: Terms, j: int, sigma_points: bool, live: Mask, x: Gaussian, image: Image) -> int:
    size, outputs = len(terms.period), int(terms.arguments[-1])
    stack = tile(JOINT, D)
    evaluate(terms, j, x.mean, image.mean)
    if sigma_points:
        _differences(terms, j, x, image, stack)
    else:
        slope_at(terms, j, x.mean, x.factor, image.spread)
    for k in range(size):
        total = image.mean[k]
        for i in range(N):
            total += image.spread[i, k]
        if not outputs >> k & 1:
            image.mean[k] = 0.0
            for i in range(N):
                image.spread[i, k] = stack[i, k] = 0.0
        elif some(live & ~(magnitude(total) < math.inf)):
            return fault(Fault.FUNCTION, terms.family, j, k)
    if sigma_points:
        for i in range(size):
            for k in range(size):
                stack[N + i, k] = image.noise[i, k]
        triangularise(stack, image.noise, size, N, 1, 0.0)
    return 0


@inlined
def _differences(terms: Terms, j: int, x: Gaussian, image: Image, residual: Tile) -> None:
    """Central differences along each row of U give the slope, and the rows of the residual's factor.

    Unlike the unscented transform's, these rows need no negative weight in any dimension.
    """
    size = len(terms.period)
    point, centre, above, below = tile(1, N), tile(1, D), tile(1, D), tile(1, D)
    jacobian = tile(D, N)
    call(terms.functions[j, 1], terms.arguments, x.mean, jacobian)
    for k in range(size):
        centre[k] = image.mean[k]
    for i in range(N):
        for m in range(N):
            point[m] = x.mean[m] + _REACH * x.factor[i, m]
        evaluate(terms, j, point, above)
        for m in range(N):
            point[m] = x.mean[m] - _REACH * x.factor[i, m]
        evaluate(terms, j, point, below)
        for k in range(size):
            # An angle that follows a vague angle of the state may really turn by more than half a period.
            turn = 0.0
            for m in range(N):
                if terms.period[k] > 0 and terms.state_period[m] > 0:
                    turn += _REACH * x.factor[i, m] * jacobian[k, m]
            up = turn + wrapped(above[k] - centre[k] - turn, terms.period[k])
            down = wrapped(below[k] - centre[k] + turn, terms.period[k]) - turn
            bend = (up + down) * (0.5 / _REACH**2)
            image.mean[k] += bend
            image.spread[i, k] = (up - down) * (0.5 / _REACH)
            residual[i, k] = bend * math.sqrt(_REACH**2 - 1)
