"""The step of dx = f(x, t) dt + dw, by Dormand and Prince's Runge-Kutta pair. Each lane has its substeps.

Along the path of the mean, with J the Jacobian of f and G'G the diffusion, it can also carry

    dS/dt = S J',   the slope of `gaussian.Prediction`, which starts as the factor U
    dQ/dt = J Q + Q J' + G'G,   the noise gathered so far
"""

import math

import numpy as np

from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, any_lane, lane_range, select, sqrt
from gmmf.kernels.compiler.memory import call_native, tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, integrating, routine
from gmmf.kernels.fields import NOISE
from gmmf.kernels.gaussian import Prediction, maximum, minimum
from gmmf.kernels.limits import SUBSTEPS
from gmmf.kernels.structures import JACOBIAN, NOISE_FACTOR, VALUE, VARYING_NOISE, CompiledNoise

PATH, SLOPE_TOO, NOISE_TOO = 0, 1, 2
"""How much to carry."""
_TIMED = N + 1
_SLOPE, _NOISE, _CARRIED = N, N + N * N, N + 2 * N * N
_STAGES = 7
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_TOLERANCE, _SPREAD_TOLERANCE = 1e-8, 1e-5
"""In a substep: of a state's size; and for S and Q, of its standard deviation."""


@integrating
def flow(
    noise: CompiledNoise,
    j: int,
    start: float,
    gap: float,
    carry: int,
    point: Tile,
    factor: Tile,
    into: Prediction,
) -> None:
    """Fill as much of `into` as is carried. A lane that cannot be integrated gets a mean of NaN."""
    y, tried, rates, jacobian = tile(1, _CARRIED), tile(1, _CARRIED), tile(_STAGES, _CARRIED), tile(N, N)
    size = N if carry == PATH else _NOISE if carry == SLOPE_TOO else _CARRIED
    for i in range(N):
        y[i] = point[i]
        for k in range(N if carry != PATH else 0):
            y[_SLOPE + i * N + k], y[_NOISE + i * N + k] = factor[i, k], 0.0
    done, stiffness = lane_range(0) * 0.0, 0.0
    _find_rates(noise, j, start + done, y, carry, rates, 0, jacobian)
    for i in range(N if carry != PATH else 0):
        for k in range(N):
            stiffness += jacobian[i, k] * jacobian[i, k]
    # The first substep has no spread yet to judge its errors by, so it is short.
    h, going = minimum(gap + done, 0.1 / sqrt(stiffness + done)), done < gap
    for _ in range(SUBSTEPS):
        last = h >= gap - done
        h = select(last, gap - done, h)
        for stage in range(1, _STAGES):
            for i in range(size):
                total = 0.0
                for earlier in range(stage):
                    total += _WEIGHTS[stage, earlier] * rates[earlier, i]
                tried[i] = y[i] + h * total
            _find_rates(noise, j, start + done + _NODES[stage] * h, tried, carry, rates, stage, jacobian)
        error = _error(y, tried, rates, h, carry)
        taken = going & (error <= 1.0)
        for i in range(size):
            y[i], rates[0, i] = (
                select(taken, tried[i], y[i]),
                select(taken, rates[_STAGES - 1, i], rates[0, i]),
            )
        done = select(taken, select(last, gap, done + h), done)
        h *= select(error < 1e3, minimum(5.0 + done * 0.0, 0.85 / sqrt(sqrt(error))), 0.15)
        going = going & (done < gap) & (h > 1e-14 * done + 1e-40 * gap)
        if not any_lane(going):
            break
    for k in range(N):
        into.mean[k] = select(done < gap, math.nan, y[k])
        for i in range(N if carry != PATH else 0):
            into.slope[i, k] = y[_SLOPE + i * N + k]
    if carry == NOISE_TOO:
        _factor_of_noise(y, into.noise)


@routine
def _find_rates(
    noise: CompiledNoise, j: int, t: Lanes, y: Tile, carry: int, rates: Tile, stage: int, jacobian: Tile
) -> None:
    point, value, diffusion = tile(1, _TIMED), tile(1, N), tile(N, N)
    for i in range(N):
        point[i] = y[i]
    point[N] = t
    call_native(noise.functions[j, VALUE], noise.arguments, point, value)
    for i in range(N):
        rates[stage, i] = value[i]
    if carry == PATH:
        return
    call_native(noise.functions[j, JACOBIAN], noise.arguments, point, jacobian)
    for i in range(N):
        for k in range(N):
            total = 0.0
            for m in range(N):
                total += y[_SLOPE + i * N + m] * jacobian[k, m]
            rates[stage, _SLOPE + i * N + k] = total
    if carry == SLOPE_TOO:
        return
    noise_at(noise, j, point, t, diffusion)
    for i in range(N):
        for k in range(i, N):
            total = 0.0
            for m in range(N):
                total += jacobian[i, m] * y[_NOISE + m * N + k] + y[_NOISE + i * N + m] * jacobian[k, m]
                total += diffusion[m, i] * diffusion[m, k]
            rates[stage, _NOISE + i * N + k] = rates[stage, _NOISE + k * N + i] = total


@routine
def noise_at(noise: CompiledNoise, j: int, state: Tile, t: Lanes, factor: Tile) -> None:
    """The triangular factor of a process component's noise, or of its diffusion, at some states."""
    point = tile(1, _TIMED)
    if noise.kind[j] & VARYING_NOISE:
        for i in range(N):
            point[i] = state[i]
        point[N] = t
        call_native(noise.functions[j, NOISE_FACTOR], noise.arguments, point, factor)
    else:
        for i in range(N):
            for k in range(N):
                factor[i, k] = noise.prepared[j, i, NOISE + k]


@inlined
def _error(y: Tile, tried: Tile, rates: Tile, h: Lanes, carry: int) -> Lanes:
    """The biggest, as a multiple of what is allowed. NaN counts as large."""
    scale, worst, biggest = tile(1, N), 0.0, 0.0
    for k in range(N):
        biggest = maximum(biggest, absolute(tried[k]))
    for k in range(N):
        allowed = _TOLERANCE * maximum(absolute(y[k]), absolute(tried[k])) + 1e-30 * biggest + 1e-300
        worst = _worse(worst, _estimate(rates, k, h) / allowed)
    if carry == PATH:
        return worst
    for k in range(N):
        before, after = 0.0, 0.0
        for i in range(N):
            before += y[_SLOPE + i * N + k] * y[_SLOPE + i * N + k]
            after += tried[_SLOPE + i * N + k] * tried[_SLOPE + i * N + k]
        if carry == NOISE_TOO:
            before, after = before + y[_NOISE + k * N + k], after + absolute(tried[_NOISE + k * N + k])
        scale[k] = select(before > 1e-280, sqrt(maximum(before, after)), math.inf)
    for i in range(N):
        for k in range(N):
            worst = _worse(worst, _estimate(rates, _SLOPE + i * N + k, h) / (_SPREAD_TOLERANCE * scale[k]))
            if carry == NOISE_TOO:
                allowed = _SPREAD_TOLERANCE * scale[i] * scale[k]
                worst = _worse(worst, _estimate(rates, _NOISE + i * N + k, h) / allowed)
    return worst


@inlined
def _estimate(rates: Tile, i: int, h: Lanes) -> Lanes:
    total = 0.0
    for stage in range(_STAGES):
        total += _ERRORS[stage] * rates[stage, i]
    return absolute(h * total)


@inlined
def _worse(worst: Lanes, error: Lanes) -> Lanes:
    return select(error <= worst, worst, select(error < math.inf, error, math.inf))


@inlined
def _factor_of_noise(y: Tile, factor: Tile) -> None:
    """By Cholesky's method. What is left of a variance within the tolerance's rounding counts as none."""
    for i in range(N):
        for k in range(N):
            rest = y[_NOISE + i * N + k]
            for m in range(i):
                rest -= factor[m, i] * factor[m, k]
            if k == i:
                factor[i, i] = select(rest > 1e-9 * y[_NOISE + i * N + i], sqrt(rest), 0.0)
            else:
                factor[i, k] = select(factor[i, i] > 0.0, rest / factor[i, i], 0.0) if k > i else 0.0
