"""Splitting components into pieces narrow enough to linearise.

Everything is measured in a component's own coordinates z, where x = m + U'z, and against the model's noise.
So neither the direction nor the number of pieces depends on the units of the states or of the outputs.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import square, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, extract_lane, lane_range, select, sqrt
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
from gmmf.kernels.filter.linearisation import evaluate, read_noise, slope_at, tangent_at_mean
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

_PROBES = (-2.2, -1.0, 1.0, 2.2)
"""Where the function is compared with its tangent, in standard deviations along each axis of z."""
_CHANGE_OF_NOISE = 10.0
_NOISE_FLOOR = 0.01
"""Where there is no noise, errors are judged against this share of the output's spread."""


@routine
def split(noise: CompiledNoise, settings: Splitting, source: Floats, pieces: Floats) -> None:
    """Split each component of `source`. An adaptive split goes on along further directions that need it."""
    copy_mixture(source, pieces)
    for turn in range(1 if settings.fixed_count else N):
        pad_last_vector(pieces)
        for at in range(0, count(pieces), WIDTH):
            _find_direction(noise, pieces, at)
        total = _choose_counts(settings, turn, source, pieces)
        if total == count(pieces):
            return
        slot = total
        for i in range(count(pieces) - 1, -1, -1):
            slot -= int(pieces[SPLIT_COUNT, i])
            _cut(settings, pieces, i, slot)
        pieces[HEADER, COUNT] = total


@routine
def _find_direction(noise: CompiledNoise, pieces: Floats, at: int) -> None:
    """The direction along which the functions curve most, and by how much."""
    x, curvature = new_gaussian(), tile(N, N)
    load_gaussian(pieces, at, x)
    for i in range(N):
        for k in range(N):
            curvature[i, k] = 0.0
    for j in range(len(noise.kind)):
        if noise.kind[j] & FUNCTION and is_active(noise, j):
            _add_curvature(noise, j, x, curvature)
    direction = tile(1, N)
    store(pieces, SPLIT_ERROR, at, sqrt(_leading_eigenvector(curvature, direction)))
    for k in range(N):
        shift = 0.0
        for i in range(k + 1):
            shift += direction[i] * x.factor[i, k]
        store(pieces, SPLIT_SHIFT + k, at, shift)
        store(pieces, SPLIT_DIRECTION + k, at, direction[k])


@inlined
def _add_curvature(noise: CompiledNoise, j: int, x: Gaussian, curvature: Tile) -> None:
    """Add H'H, summed over the whitened outputs, where H is the Hessian in z averaged across the component.

    Half comes from the change in slope, which sees cross terms; half from values, which see steps.
    """
    size, outputs = len(noise.period), noise.prepared_outputs[0]
    at_mean, value, point = new_prediction(), tile(1, D), tile(1, N)
    slope, scale, change = tile(N, D), tile(D, D), tile(N, D)
    read_noise(noise.prepared[j], size, at_mean)
    tangent_at_mean(noise, j, x, True, at_mean)
    centre, tangent = at_mean.mean, at_mean.slope
    stack = tile(JOINT, D)
    for k in range(size):
        for i in range(N):
            stack[i, k] = select(outputs >> k & 1 == 1, _NOISE_FLOOR * _finite(tangent[i, k]), 0.0)
        for i in range(size):
            stack[N + i, k] = _finite(at_mean.noise[i, k])
    triangularise(stack, scale, size, N, 1, 0.0)
    if noise.kind[j] & VARYING_NOISE:
        _add_change_of_noise(noise, j, x, scale, curvature)
    share = 0.5 / len(_PROBES)
    for axis in range(N):
        for h in _PROBES:
            for m in range(N):
                point[m] = x.mean[m] + h * x.factor[axis, m]
            slope_at(noise, j, point, x.factor, slope)
            for i in range(N):
                for k in range(size):
                    value[k] = select(outputs >> k & 1 == 1, _finite(slope[i, k] - tangent[i, k]) / h, 0.0)
                whiten(scale, value, size)
                for k in range(size):
                    change[i, k] = value[k]
            evaluate(noise, j, point, value)
            for k in range(size):
                miss = wrap(value[k] - centre[k] - h * tangent[axis, k], noise.period[k])
                value[k] = select(outputs >> k & 1 == 1, _finite(miss) * (2 / (h * h)), 0.0)
            whiten(scale, value, size)
            for k in range(size):
                curvature[axis, axis] += share * value[k] * value[k]
                for i in range(N):
                    for m in range(N):
                        curvature[i, m] += share * change[i, k] * change[m, k]


@routine
def _add_change_of_noise(noise: CompiledNoise, j: int, x: Gaussian, scale: Tile, curvature: Tile) -> None:
    """A piece has one noise throughout, which errs with the square of its relative change across it."""
    point, factor, change = tile(1, N), tile(N, N), tile(N, N)
    span = math.sqrt(noise.arguments[GAP]) if noise.kind[j] & DERIVATIVE else 1.0
    for axis in range(N):
        for k in range(N):
            change[axis, k] = 0.0
        for sign in (-1.0, 1.0):
            for m in range(N):
                point[m] = x.mean[m] + sign * x.factor[axis, m]
            noise_at(noise, j, point, lane_range(0) * 0.0 + noise.arguments[TIME], factor)
            for k in range(N):
                change[axis, k] += _finite(
                    0.5 * sign * span * sqrt(covariance(factor, k, k) / covariance(scale, k, k))
                )
    for k in range(N):
        squares = 0.0
        for axis in range(N):
            squares += change[axis, k] * change[axis, k]
        for i in range(N):
            for m in range(N):
                curvature[i, m] += _CHANGE_OF_NOISE * _CHANGE_OF_NOISE * squares * change[i, k] * change[m, k]


@inlined
def _finite(x: Lanes) -> Lanes:
    """A probe outside the function's domain says nothing."""
    return select(absolute(x) < 1e100, x, 0.0)


@inlined
def _leading_eigenvector(matrix: Tile, vector: Tile) -> Lanes:
    """By power iteration from the axis with the largest diagonal. Return the eigenvalue."""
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
def _choose_counts(settings: Splitting, turn: int, source: Floats, pieces: Floats) -> int:
    """Pieces s times as wide have s**2 times the error. Light components matter less, and may err more."""
    size, most = count(pieces), len(settings.std) - 1
    extra = 0
    for i in range(size):
        number = settings.fixed_count if pieces[SPLIT_ERROR, i] > 0 else 1
        if number == 0:
            error = pieces[SPLIT_ERROR, i] * math.sqrt(math.sqrt(source[WEIGHT, int(pieces[ORIGIN, i])]))
            number = 1
            # A further turn multiplies the pieces, which a small excess does not repay.
            if error > settings.tolerance * (2 if turn else 1):
                number = 3
                while number < most and error * square(settings.std[number]) > settings.tolerance:
                    number += 1
        pieces[SPLIT_COUNT, i] = number
        extra += number - 1
    room = max(settings.max_pieces - size, 0)
    if settings.fixed_count or extra <= room:
        return size + extra
    total = 0
    for i in range(size):
        number = 1 + (int(pieces[SPLIT_COUNT, i]) - 1) * room // extra
        pieces[SPLIT_COUNT, i] = number
        total += number
    return total


@inlined
def _cut(settings: Splitting, pieces: Floats, i: int, slot: int) -> None:
    """Write the pieces of component i from `slot` on, which is not before i."""
    number = int(pieces[SPLIT_COUNT, i])
    weight, origin = pieces[WEIGHT, i], pieces[ORIGIN, i]
    x, stack = new_gaussian(), tile(N, N)
    load_gaussian(pieces, i, x)
    if number > 1:
        # (I - (1 - s) v v') U is a factor of the covariance narrowed to s along v.
        loss = 1 - settings.std[number]
        for k in range(N):
            for m in range(N):
                stack[k, m] = (
                    x.factor[k, m] - loss * load(pieces, SPLIT_DIRECTION + k, i) * pieces[SPLIT_SHIFT + m, i]
                )
        triangularise(stack, x.factor, N, N, 0, 0.0)
    for piece in range(number - 1, -1, -1):
        at = slot + piece
        copy_component(pieces, i, pieces, at)
        pieces[ORIGIN, at] = origin
        if number > 1:
            pieces[WEIGHT, at] = weight * settings.table[number, 0, piece]
            for k in range(N):
                pieces[MEAN + k, at] += settings.table[number, 1, piece] * pieces[SPLIT_SHIFT + k, i]
                for m in range(k, N):
                    pieces[FACTOR + k * N + m, at] = extract_lane(x.factor[k, m], 0)
