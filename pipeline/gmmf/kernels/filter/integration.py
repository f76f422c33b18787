"""Integrating dx = f(x, t) dt + dw over one time step, by the Dormand-Prince 5(4) Runge-Kutta pair.

Each lane has its own adaptive substeps. Along the path of the mean, with J the Jacobian of f and G'G the
diffusion, it can also integrate

    dS/dt = S J',               the slope of `gaussian.Prediction`, which starts as the factor U
    dQ/dt = J Q + Q J' + G'G,   the covariance of the noise, which starts at 0

The vector y that is integrated holds x, then S, then Q. A substep stops just short of a breakpoint of the
forcing (`model.forcing`), and a tiny one, the hop, then crosses it.
"""

import math

import numpy as np

from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, any_lane, broadcast, select, sqrt
from gmmf.kernels.compiler.memory import call_native, tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, integrating, routine
from gmmf.kernels.fields import NOISE
from gmmf.kernels.gaussian import Prediction, maximum, minimum
from gmmf.kernels.limits import SUBSTEPS
from gmmf.kernels.structures import BREAKPOINT, JACOBIAN, NOISE_FACTOR, VALUE, VARYING_NOISE, CompiledNoise

MEAN_ONLY, WITH_SLOPE, WITH_NOISE = 0, 1, 2
"""How much to integrate. The value is the number of N by N matrices that follow x in y."""
_STATE_AND_TIME = N + 1
_SLOPE, _NOISE, _SIZE = N, N + N * N, N + 2 * N * N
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
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_TOLERANCE, _COVARIANCE_TOLERANCE = 1e-8, 1e-5
"""The error allowed in a substep: in x relative to its size, and in S and Q to the standard deviations."""
_MOTION_TOLERANCE, _SHORT_SUBSTEP = 1e-6, 1e-3
"""The error allowed in x relative to how far it has moved, which does not depend on where its zero is. It is
waived for a substep under this fraction of the gap, lest a solution that chatters about a switch should fail.
"""
_MARGIN, _LONGEST_HOP = 1e-10, 1e-6
"""As fractions of the gap: how far short of a breakpoint a substep stops, and the limit of a hop's growth."""


@integrating
def integrate(
    noise: CompiledNoise,
    j: int,
    start: float,
    gap: float,
    level: int,
    point: Tile,
    factor: Tile,
    prediction: Prediction,
) -> None:
    """Integrate the differential equation of noise component j from `point` at time `start`, over `gap`.

    This sets `prediction.mean`. From the `level` WITH_SLOPE it also sets `prediction.slope`, from the
    starting covariance's `factor`, and at WITH_NOISE `prediction.noise` too. A lane that cannot be integrated
    gets a mean of NaN.
    """
    y, trial, rates, jacobian = tile(1, _SIZE), tile(1, _SIZE), tile(_STAGES, _SIZE), tile(N, N)
    size = N + level * N * N
    for i in range(N):
        y[i] = point[i]
        for k in range(N if level != MEAN_ONLY else 0):
            y[_SLOPE + i * N + k], y[_NOISE + i * N + k] = factor[i, k], 0.0
    elapsed, stiffness = broadcast(0.0), 0.0
    _evaluate_derivative(noise, j, start + elapsed, y, level, rates, 0, jacobian)
    for i in range(N if level != MEAN_ONLY else 0):
        for k in range(N):
            stiffness += jacobian[i, k] * jacobian[i, k]
    # The first substep may have no variance yet to measure its errors against, so it is kept short.
    h, unfinished = minimum(gap + elapsed, 0.1 / sqrt(stiffness + elapsed)), elapsed < gap
    margin = _MARGIN * gap + 1e-15 * abs(start)
    hop, is_hop = broadcast(margin), elapsed < 0.0
    for _ in range(SUBSTEPS):
        planned = h
        if noise.functions[j, BREAKPOINT]:
            clear = _time_to_breakpoint(noise, j, start + elapsed, y) - margin
            # A hop is doubled while rounding keeps it from crossing.
            is_hop = clear < margin
            hop = select(is_hop, minimum(2.0 * hop, _LONGEST_HOP * gap + 4.0 * margin), 1.5 * margin)
            h = select(is_hop, hop, minimum(h, clear))
        is_last = h >= gap - elapsed
        h = select(is_last, gap - elapsed, h)
        for stage in range(1, _STAGES):
            for i in range(size):
                total = 0.0
                for earlier in range(stage):
                    total += _WEIGHTS[stage, earlier] * rates[earlier, i]
                trial[i] = y[i] + h * total
            _evaluate_derivative(
                noise, j, start + elapsed + _NODES[stage] * h, trial, level, rates, stage, jacobian
            )
        resolution = 1e-15 * elapsed + 1e-40 * gap
        error = _state_error(point, y, trial, rates, h, h > _SHORT_SUBSTEP * gap, resolution)
        if level != MEAN_ONLY:
            error = _max_error(error, _covariance_error(y, trial, rates, h, level))
        accepted = unfinished & ((error <= 1.0) | (is_hop & (error < math.inf)))
        for i in range(size):
            y[i] = select(accepted, trial[i], y[i])
            # First same as last: the final stage of an accepted substep is the first of the next.
            rates[0, i] = select(accepted, rates[_STAGES - 1, i], rates[0, i])
        elapsed = select(accepted, select(is_last, gap, elapsed + h), elapsed)
        was_cut = accepted & (is_hop | (h < planned))
        h *= select(error < 1e3, minimum(5.0 + elapsed * 0.0, 0.85 / sqrt(sqrt(error))), 0.15)
        h = select(was_cut, maximum(h, planned), h)
        unfinished = unfinished & (elapsed < gap) & (h > resolution)
        if not any_lane(unfinished):
            break
    for k in range(N):
        prediction.mean[k] = select(elapsed < gap, math.nan, y[k])
        for i in range(N if level != MEAN_ONLY else 0):
            prediction.slope[i, k] = y[_SLOPE + i * N + k]
    if level == WITH_NOISE:
        _factorise_noise(y, prediction.noise)


@inlined
def _time_to_breakpoint(noise: CompiledNoise, j: int, t: Lanes, y: Tile) -> Lanes:
    """Return the time from (t, y) to the next breakpoint of component j's forcing, or a little less."""
    point, time = tile(1, _STATE_AND_TIME), tile(1, 1)
    for i in range(N):
        point[i] = y[i]
    point[N] = t
    call_native(noise.functions[j, BREAKPOINT], noise.arguments, point, time)
    return time[0]


@routine
def _evaluate_derivative(
    noise: CompiledNoise, j: int, t: Lanes, y: Tile, level: int, rates: Tile, stage: int, jacobian: Tile
) -> None:
    """Set `rates[stage]` to dy/dt at (t, y), for one Runge-Kutta stage of noise component j's equation.

    y holds the state and then, as far as `level` asks, the prediction's slope and its noise covariance. Those
    two need the drift's Jacobian, which is left in `jacobian`.
    """
    point, value, diffusion = tile(1, _STATE_AND_TIME), tile(1, N), tile(N, N)
    for i in range(N):
        point[i] = y[i]
    point[N] = t
    call_native(noise.functions[j, VALUE], noise.arguments, point, value)
    for i in range(N):
        rates[stage, i] = value[i]
    if level == MEAN_ONLY:
        return
    call_native(noise.functions[j, JACOBIAN], noise.arguments, point, jacobian)
    for i in range(N):
        for k in range(N):
            total = 0.0
            for m in range(N):
                total += y[_SLOPE + i * N + m] * jacobian[k, m]
            rates[stage, _SLOPE + i * N + k] = total
    if level == WITH_SLOPE:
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
    """Set `factor` (N, N) to the triangular factor of component j's noise, or diffusion, at (state, t)."""
    point = tile(1, _STATE_AND_TIME)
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
def _state_error(
    origin: Tile, y: Tile, trial: Tile, rates: Tile, h: Lanes, is_long: Mask, resolution: Lanes
) -> Lanes:
    """Return the largest estimated error in x of the substep from `y` to `trial`, over the error allowed.

    `rates` has the stages' derivatives, `h` is the substep's length, and `is_long` says where that exceeds
    _SHORT_SUBSTEP. `origin` is x at the start of the gap, and `resolution` the rounding of the time since
    then. An error that is NaN gives infinity.
    """
    worst, biggest = 0.0, 0.0
    for k in range(N):
        biggest = maximum(biggest, absolute(trial[k]))
    for k in range(N):
        size = maximum(absolute(y[k]), absolute(trial[k]))
        motion = maximum(absolute(y[k] - origin[k]), absolute(trial[k] - origin[k]))
        allowed = _TOLERANCE * size
        allowed = select(is_long, minimum(allowed, _MOTION_TOLERANCE * motion + 1e-14 * size), allowed)
        # A jump in the rate can be timed no better than this, which matters where x is 0. A pole must fail.
        is_bounded = resolution * absolute(rates[0, k]) <= _MOTION_TOLERANCE * motion
        allowed += select(is_bounded, resolution * absolute(rates[_STAGES - 1, k] - rates[0, k]), 0.0)
        worst = _max_error(worst, _local_error(rates, k, h) / (allowed + 1e-30 * biggest + 1e-300))
    return worst


@inlined
def _covariance_error(y: Tile, trial: Tile, rates: Tile, h: Lanes, level: int) -> Lanes:
    """Return a substep's largest error in S and, if `level` has it, in Q, over the error allowed."""
    scale, worst = tile(1, N), 0.0
    for k in range(N):
        before, after = 0.0, 0.0
        for i in range(N):
            before += y[_SLOPE + i * N + k] * y[_SLOPE + i * N + k]
            after += trial[_SLOPE + i * N + k] * trial[_SLOPE + i * N + k]
        if level == WITH_NOISE:
            before, after = before + y[_NOISE + k * N + k], after + absolute(trial[_NOISE + k * N + k])
        scale[k] = select(before > 1e-280, sqrt(maximum(before, after)), math.inf)
    for i in range(N):
        for k in range(N):
            worst = _max_error(
                worst, _local_error(rates, _SLOPE + i * N + k, h) / (_COVARIANCE_TOLERANCE * scale[k])
            )
            if level == WITH_NOISE:
                allowed = _COVARIANCE_TOLERANCE * scale[i] * scale[k]
                worst = _max_error(worst, _local_error(rates, _NOISE + i * N + k, h) / allowed)
    return worst


@inlined
def _local_error(rates: Tile, i: int, h: Lanes) -> Lanes:
    """Return the estimated error in y[i] of a substep `h`: the fifth order result less the fourth."""
    total = 0.0
    for stage in range(_STAGES):
        total += _ERROR_WEIGHTS[stage] * rates[stage, i]
    return absolute(h * total)


@inlined
def _max_error(worst: Lanes, error: Lanes) -> Lanes:
    """Return the greater of two errors, counting NaN as infinity."""
    return select(error <= worst, worst, select(error < math.inf, error, math.inf))


@inlined
def _factorise_noise(y: Tile, factor: Tile) -> None:
    """Set `factor` to the Cholesky factor of the noise covariance that ends the integrated vector `y`.

    A pivot under 1e-9 of its variance becomes 0.
    """
    for i in range(N):
        for k in range(N):
            residual = y[_NOISE + i * N + k]
            for m in range(i):
                residual -= factor[m, i] * factor[m, k]
            if k == i:
                factor[i, i] = select(residual > 1e-9 * y[_NOISE + i * N + i], sqrt(residual), 0.0)
            else:
                factor[i, k] = select(factor[i, i] > 0.0, residual / factor[i, i], 0.0) if k > i else 0.0
