"""Splitting Gaussians into subcomponents that are narrow enough to linearise.

Everything is measured in a component's own coordinates z, where x = m + U'z, and relative to the model's
noise. So neither the direction nor the number of subcomponents depends on the units of the states or of the
outputs. docs/method.md outlines the method.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import finite_or_zero, square, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile, broadcast, extract_lane, select, sqrt
from gmmf.kernels.compiler.memory import load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    COUNT,
    FACTOR,
    HEADER,
    MEAN,
    ORIGIN,
    SPLIT_COUNT,
    SPLIT_DIRECTION,
    SPLIT_ERROR,
    SPLIT_SHIFT,
    WEIGHT,
)
from gmmf.kernels.filter.integration import noise_at
from gmmf.kernels.filter.linearisation import copy_noise, evaluate, slope_at, tangent_at_mean
from gmmf.kernels.filter.noise import is_active
from gmmf.kernels.gaussian import JOINT, covariance, new_prediction
from gmmf.kernels.mixture import (
    Gaussian,
    copy_component,
    copy_mixture,
    count,
    load_gaussian,
    new_gaussian,
    pad_last_vector,
)
from gmmf.kernels.qr import triangularise, whiten
from gmmf.kernels.structures import DERIVATIVE, FUNCTION, GAP, TIME, VARYING_NOISE, CompiledNoise, Splitting

_TEST_POINTS = (-2.2, -1.0, 1.0, 2.2)
"""Where the function is compared with its tangent, in standard deviations along each axis of z."""
_NOISE_CHANGE_WEIGHT = 10.0
"""How much a change in state-dependent noise counts, relative to the curvature of the function."""
_NOISE_FLOOR = 0.01
"""Errors are relative to the noise plus this fraction of the output's spread, as there may be no noise."""


@routine
def split(noise: CompiledNoise, settings: Splitting, source: Floats, mixture: Floats) -> None:
    """Set `mixture` to the components of `source`, each split in the direction where `noise` curves most.

    A split into a fixed number is done once. An adaptive one is repeated, up to N times, while any
    subcomponent is still too wide.
    """
    copy_mixture(source, mixture)
    for iteration in range(1 if settings.fixed_count else N):
        pad_last_vector(mixture)
        for start in range(0, count(mixture), WIDTH):
            _find_direction(noise, mixture, start)
        total = _choose_counts(settings, iteration, source, mixture)
        if total == count(mixture):
            return
        slot = total
        for i in range(count(mixture) - 1, -1, -1):
            slot -= int(mixture[SPLIT_COUNT, i])
            _split_component(settings, mixture, i, slot)
        mixture[HEADER, COUNT] = total


@routine
def _find_direction(noise: CompiledNoise, mixture: Floats, start: int) -> None:
    """Store SPLIT_DIRECTION, SPLIT_SHIFT and SPLIT_ERROR for the WIDTH components from `start` on.

    The direction is the leading eigenvector of the curvature matrix, summed over the nonlinear components of
    `noise`. The error is the square root of its eigenvalue.
    """
    x, curvature = new_gaussian(), tile(N, N)
    load_gaussian(mixture, start, x)
    for i in range(N):
        for k in range(N):
            curvature[i, k] = 0.0
    for j in range(len(noise.kind)):
        if noise.kind[j] & FUNCTION and is_active(noise, j):
            _add_curvature(noise, j, x, curvature)
    direction = tile(1, N)
    store(mixture, SPLIT_ERROR, start, sqrt(_leading_eigenvector(curvature, direction)))
    for k in range(N):
        shift = 0.0
        for i in range(k + 1):
            shift += direction[i] * x.factor[i, k]
        store(mixture, SPLIT_SHIFT + k, start, shift)
        store(mixture, SPLIT_DIRECTION + k, start, direction[k])


@inlined
def _add_curvature(noise: CompiledNoise, j: int, x: Gaussian, curvature: Tile) -> None:
    """Add to `curvature` (N, N) how much noise component j's function bends across the Gaussian `x`.

    That is the sum over its whitened outputs of H'H, where H is the Hessian in the coordinates z in which `x`
    is N(0, I). It is estimated at test points along each axis of z. Half of the estimate comes from the
    change in slope, which detects cross terms. Half comes from the function's values, which detect jumps.
    """
    size, outputs = len(noise.period), noise.prepared_outputs[0]
    at_mean, value, point = new_prediction(), tile(1, D), tile(1, N)
    slope, scale, change = tile(N, D), tile(D, D), tile(N, D)
    copy_noise(noise.prepared[j], size, at_mean)
    tangent_at_mean(noise, j, x, True, at_mean)
    centre, tangent = at_mean.mean, at_mean.slope
    stack = tile(JOINT, D)
    for k in range(size):
        for i in range(N):
            stack[i, k] = select(outputs >> k & 1 == 1, _NOISE_FLOOR * finite_or_zero(tangent[i, k]), 0.0)
        for i in range(size):
            stack[N + i, k] = finite_or_zero(at_mean.noise[i, k])
    triangularise(stack, scale, size, N, 1, 0.0)
    if noise.kind[j] & VARYING_NOISE:
        _add_change_of_noise(noise, j, x, scale, curvature)
    share = 0.5 / len(_TEST_POINTS)
    for axis in range(N):
        for h in _TEST_POINTS:
            for m in range(N):
                point[m] = x.mean[m] + h * x.factor[axis, m]
            slope_at(noise, j, point, x.factor, slope)
            for i in range(N):
                for k in range(size):
                    value[k] = select(
                        outputs >> k & 1 == 1, finite_or_zero(slope[i, k] - tangent[i, k]) / h, 0.0
                    )
                whiten(scale, value, size)
                for k in range(size):
                    change[i, k] = value[k]
            evaluate(noise, j, point, value)
            for k in range(size):
                residual = wrap(value[k] - centre[k] - h * tangent[axis, k], noise.period[k])
                value[k] = select(outputs >> k & 1 == 1, finite_or_zero(residual) * (2 / (h * h)), 0.0)
            whiten(scale, value, size)
            for k in range(size):
                curvature[axis, axis] += share * value[k] * value[k]
                for i in range(N):
                    for m in range(N):
                        curvature[i, m] += share * change[i, k] * change[m, k]


@routine
def _add_change_of_noise(noise: CompiledNoise, j: int, x: Gaussian, scale: Tile, curvature: Tile) -> None:
    """Add to `curvature` a term for how much state-dependent noise changes across the Gaussian `x`.

    A subcomponent is given one noise throughout, whose error grows as the square of that relative change.
    `scale` is the factor that the noise is measured against.
    """
    point, factor, change = tile(1, N), tile(N, N), tile(N, N)
    root_gap = math.sqrt(noise.arguments[GAP]) if noise.kind[j] & DERIVATIVE else 1.0
    for axis in range(N):
        for k in range(N):
            change[axis, k] = 0.0
        for sign in (-1.0, 1.0):
            for m in range(N):
                point[m] = x.mean[m] + sign * x.factor[axis, m]
            noise_at(noise, j, point, broadcast(noise.arguments[TIME]), factor)
            for k in range(N):
                relative = sqrt(covariance(factor, k, k) / covariance(scale, k, k))
                change[axis, k] += finite_or_zero(0.5 * sign * root_gap * relative)
    for k in range(N):
        squares = 0.0
        for axis in range(N):
            squares += change[axis, k] * change[axis, k]
        for i in range(N):
            for m in range(N):
                curvature[i, m] += (
                    _NOISE_CHANGE_WEIGHT * _NOISE_CHANGE_WEIGHT * squares * change[i, k] * change[m, k]
                )


@inlined
def _leading_eigenvector(matrix: Tile, vector: Tile) -> Lanes:
    """Set `vector` to the leading eigenvector of a positive semidefinite matrix, and return its eigenvalue.

    It makes eight power iterations, from the axis with the largest diagonal entry.
    """
    value = matrix[0, 0]
    for i in range(N):
        vector[i] = 1.0 if i == 0 else 0.0
    for i in range(1, N):
        for k in range(N):
            vector[k] = select(matrix[i, i] > value, 1.0 if k == i else 0.0, vector[k])
        value = select(matrix[i, i] > value, matrix[i, i], value)
    product = tile(1, N)
    for _ in range(8 if N > 1 else 0):
        norm = 0.0
        for i in range(N):
            product[i] = 0.0
            for k in range(N):
                product[i] += matrix[i, k] * vector[k]
            norm += product[i] * product[i]
        value = sqrt(norm)
        for i in range(N):
            vector[i] = select((value > 1e-140) & (value < math.inf), product[i] / value, vector[i])
    return value


@inlined
def _choose_counts(settings: Splitting, iteration: int, source: Floats, mixture: Floats) -> int:
    """Store in SPLIT_COUNT how many subcomponents each component is to become, and return their total.

    Subcomponents s times as wide have s^2 times the error. A component of weight w may err by w^(-1/4) times
    the tolerance, since light ones matter less. Adaptive counts are scaled down to fit `max_pieces`.
    """
    size, max_count = count(mixture), len(settings.std) - 1
    extra = 0
    for i in range(size):
        number = settings.fixed_count if mixture[SPLIT_ERROR, i] > 0 else 1
        if number == 0:
            error = mixture[SPLIT_ERROR, i] * math.sqrt(math.sqrt(source[WEIGHT, int(mixture[ORIGIN, i])]))
            number = 1
            # A further pass multiplies the subcomponents, which a small excess is not worth.
            if error > settings.tolerance * (2 if iteration else 1):
                number = 3
                while number < max_count and error * square(settings.std[number]) > settings.tolerance:
                    number += 1
        mixture[SPLIT_COUNT, i] = number
        extra += number - 1
    spare = max(settings.max_pieces - size, 0)
    if settings.fixed_count or extra <= spare:
        return size + extra
    total = 0
    for i in range(size):
        number = 1 + (int(mixture[SPLIT_COUNT, i]) - 1) * spare // extra
        mixture[SPLIT_COUNT, i] = number
        total += number
    return total


@inlined
def _split_component(settings: Splitting, mixture: Floats, i: int, slot: int) -> None:
    """Replace component i by its subcomponents, which are written from `slot` on. `slot` is at least i."""
    number = int(mixture[SPLIT_COUNT, i])
    weight, origin = mixture[WEIGHT, i], mixture[ORIGIN, i]
    x, stack = new_gaussian(), tile(N, N)
    load_gaussian(mixture, i, x)
    if number > 1:
        # (I - (1 - s) v v') U is a factor of the covariance narrowed to s along v.
        loss = 1 - settings.std[number]
        for k in range(N):
            direction = load(mixture, SPLIT_DIRECTION + k, i)
            for m in range(N):
                stack[k, m] = x.factor[k, m] - loss * direction * mixture[SPLIT_SHIFT + m, i]
        triangularise(stack, x.factor, N, N, 0, 0.0)
    for index in range(number - 1, -1, -1):
        target = slot + index
        copy_component(mixture, i, mixture, target)
        mixture[ORIGIN, target] = origin
        if number > 1:
            mixture[WEIGHT, target] = weight * settings.table[number, 0, index]
            for k in range(N):
                mixture[MEAN + k, target] += settings.table[number, 1, index] * mixture[SPLIT_SHIFT + k, i]
                for m in range(k, N):
                    mixture[FACTOR + k * N + m, target] = extract_lane(x.factor[k, m], 0)
