"""What one component of the model predicts of a state: exactly, by Taylor's series, or by sigma points."""

import math

from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, any_lane, broadcast, lane_range, select
from gmmf.kernels.compiler.memory import call_native, tile
from gmmf.kernels.compiler.sizes import INTEGRATING, NONLINEAR, UNROLLED, D, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.integration import NOISE_TOO, PATH, SLOPE_TOO, flow, noise_at
from gmmf.kernels.gaussian import JOINT, Prediction, covariance
from gmmf.kernels.mixture import Gaussian, fault_code
from gmmf.kernels.qr import ROUNDING, triangularise
from gmmf.kernels.structures import (
    DERIVATIVE,
    FUNCTION,
    GAP,
    JACOBIAN,
    TIME,
    VALUE,
    VARYING_NOISE,
    CompiledNoise,
)

_REACH = math.sqrt(3)
"""Of the sigma points, in standard deviations. It matches a Gaussian's fourth moment."""
_REACH_SQUARED = _REACH * _REACH


@inlined
def linearise(
    noise: CompiledNoise,
    j: int,
    size: int,
    sigma_points: bool,
    live: Mask,
    x: Gaussian,
    prediction: Prediction,
) -> int:
    """Fill `prediction` for component j, which has `size` outputs. Only `live` lanes can be at fault."""
    if NONLINEAR and noise.kind[j] & FUNCTION:
        read_noise(noise.prepared[j], size, prediction)
        return _approximate(noise, j, sigma_points, live, x, prediction)
    linear_prediction(noise.prepared[j], size, x, prediction)
    return 0


@inlined
def linear_prediction(block: Tile, size: int, x: Gaussian, prediction: Prediction) -> None:
    """`block` is laid out as `CompiledNoise.prepared`, and may differ between lanes."""
    read_noise(block, size, prediction)
    linear_mean(block, size, x.mean, prediction.mean)
    for k in range(size):
        for i in range(N):
            prediction.slope[i, k] = 0.0
        for m in range(N):
            if _matters(block[k, m]):
                for i in range(m + 1):
                    prediction.slope[i, k] += x.factor[i, m] * block[k, m]
    for k in range(size):
        exact = prediction.noise[k, k] == 0.0
        if any_lane(exact):
            # With no noise to cover it, rounding in U C' would pass for uncertainty in a known direction.
            scale, left = 0.0, 0.0
            for i in range(N):
                if _matters(block[k, i]):
                    scale += covariance(x.factor, i, i) * block[k, i] * block[k, i]
                left += prediction.slope[i, k] * prediction.slope[i, k]
            rounding = exact & (left <= ROUNDING * ROUNDING * scale)
            for i in range(N):
                prediction.slope[i, k] = select(rounding, 0.0, prediction.slope[i, k])


@inlined
def linear_mean(block: Tile, size: int, x: Tile, y: Tile) -> None:
    for k in range(size):
        mean = broadcast(block[k, OFFSET])
        for m in range(N):
            mean += block[k, m] * x[m]
        y[k] = mean


@inlined
def _matters(entry: Lanes) -> bool:
    """Most entries of a large model are zero. In a small one, asking costs more than it saves."""
    return 2 * N <= UNROLLED or any_lane(~(entry == 0.0))


@inlined
def read_noise(block: Tile, size: int, prediction: Prediction) -> None:
    for i in range(size):
        for k in range(size):
            prediction.noise[i, k] = block[i, NOISE + k] if k >= i else 0.0


@routine
def evaluate(noise: CompiledNoise, j: int, point: Tile, value: Tile) -> None:
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        unused = tile(N, N)
        _step(noise, j, PATH, point, unused, Prediction(value, value, value))
    else:
        call_native(noise.functions[j, VALUE], noise.arguments, point, value)


@inlined
def _step(noise: CompiledNoise, j: int, carry: int, point: Tile, factor: Tile, into: Prediction) -> None:
    flow(noise, j, noise.arguments[TIME], noise.arguments[GAP], carry, point, factor, into)


@inlined
def slope_at(noise: CompiledNoise, j: int, point: Tile, factor: Tile, slope: Tile) -> None:
    """U J', with the Jacobian J taken at `point`."""
    jacobian, unused = tile(D, N), tile(1, D)
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        _step(noise, j, SLOPE_TOO, point, factor, Prediction(unused, slope, unused))
        return
    call_native(noise.functions[j, JACOBIAN], noise.arguments, point, jacobian)
    for k in range(len(noise.period)):
        for i in range(N):
            total = 0.0
            for m in range(i, N):
                total += factor[i, m] * jacobian[k, m]
            slope[i, k] = total


@inlined
def tangent_at_mean(
    noise: CompiledNoise, j: int, x: Gaussian, with_slope: bool, prediction: Prediction
) -> None:
    """The function's value and slope there, and the noise, of which `prediction` holds any that is fixed."""
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        _step(noise, j, NOISE_TOO, x.mean, x.factor, prediction)
        return
    evaluate(noise, j, x.mean, prediction.mean)
    if with_slope:
        slope_at(noise, j, x.mean, x.factor, prediction.slope)
    if noise.kind[j] & VARYING_NOISE:
        _average_noise(noise, j, x, prediction.noise)


@routine
def _average_noise(noise: CompiledNoise, j: int, x: Gaussian, average: Tile) -> None:
    """A factor of the mean covariance over the component, by the cubature rule of 2 N points."""
    point, one, stack = tile(1, N), tile(N, N), tile(JOINT, N)
    for i in range(N):
        for k in range(N):
            average[i, k] = 0.0
    for node in range(2 * N):
        for m in range(N):
            point[m] = x.mean[m] + (1 - 2 * (node % 2)) * math.sqrt(N) * x.factor[node // 2, m]
        noise_at(noise, j, point, lane_range(0) * 0.0, one)
        for i in range(N):
            for k in range(N):
                stack[2 * i, k], stack[2 * i + 1, k] = average[i, k], one[i, k] * math.sqrt(0.5 / N)
        triangularise(stack, average, N, 0, 2, 0.0)


@routine
def _approximate(
    noise: CompiledNoise, j: int, sigma_points: bool, live: Mask, x: Gaussian, prediction: Prediction
) -> int:
    size, outputs = len(noise.period), noise.prepared_outputs[0]
    stack = tile(JOINT, D)
    tangent_at_mean(noise, j, x, not sigma_points, prediction)
    if sigma_points:
        _differences(noise, j, x, prediction, stack)
    for k in range(size):
        total = prediction.mean[k] + prediction.noise[k, k]
        for i in range(N):
            total += prediction.slope[i, k]
        if not outputs >> k & 1:
            prediction.mean[k] = 0.0
            for i in range(N):
                prediction.slope[i, k] = stack[i, k] = 0.0
        elif any_lane(live & ~(absolute(total) < math.inf)):
            return fault_code(Fault.FUNCTION, noise.role, j, k)
    if sigma_points:
        for i in range(size):
            for k in range(size):
                stack[N + i, k] = prediction.noise[i, k]
        triangularise(stack, prediction.noise, size, N, 1, 0.0)
    return 0


@inlined
def _differences(noise: CompiledNoise, j: int, x: Gaussian, prediction: Prediction, residual: Tile) -> None:
    """Central differences along each row of U give the slope, and the rows of the residual's factor.

    Unlike the unscented transform's, these rows need no negative weight in any dimension.
    """
    size = len(noise.period)
    point, centre, above, below = tile(1, N), tile(1, D), tile(1, D), tile(1, D)
    jacobian = tile(D, N)
    wraps = not noise.kind[j] & DERIVATIVE  # A differential equation keeps count of whole turns.
    if wraps:
        call_native(noise.functions[j, JACOBIAN], noise.arguments, x.mean, jacobian)
    for k in range(size):
        centre[k] = prediction.mean[k]
    for i in range(N):
        for m in range(N):
            point[m] = x.mean[m] + _REACH * x.factor[i, m]
        evaluate(noise, j, point, above)
        for m in range(N):
            point[m] = x.mean[m] - _REACH * x.factor[i, m]
        evaluate(noise, j, point, below)
        for k in range(size):
            # An angle that follows a vague angle of the state may really turn by more than half a period.
            turn, period = 0.0, noise.period[k] if wraps else 0.0
            for m in range(N):
                if period > 0 and noise.state_period[m] > 0:
                    turn += _REACH * x.factor[i, m] * jacobian[k, m]
            up = turn + wrap(above[k] - centre[k] - turn, period)
            down = wrap(below[k] - centre[k] + turn, period) - turn
            bend = (up + down) * (0.5 / _REACH_SQUARED)
            prediction.mean[k] += bend
            prediction.slope[i, k] = (up - down) * (0.5 / _REACH)
            residual[i, k] = bend * math.sqrt(_REACH_SQUARED - 1)
