"""Linearising one component of the model about a Gaussian: exactly, by Taylor's series or by sigma points.

The outcome is a `gaussian.Prediction`, whose module gives the notation.
"""

import math

from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, any_lane, broadcast, select
from gmmf.kernels.compiler.memory import call_native, tile
from gmmf.kernels.compiler.sizes import INTEGRATING, NONLINEAR, UNROLLED, D, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.integration import MEAN_ONLY, WITH_NOISE, WITH_SLOPE, integrate, noise_at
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

_SIGMA_DISTANCE = math.sqrt(3)
"""The sigma points' distance from the mean, in standard deviations. It matches a normal's fourth moment."""
_SIGMA_DISTANCE_SQUARED = _SIGMA_DISTANCE * _SIGMA_DISTANCE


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
    """Set `prediction` to the linearisation of noise component j about `x`. Return a fault code, or 0.

    The component has `size` outputs. If it is nonlinear, `sigma_points` chooses those over its Jacobian. Only
    the `live` lanes are checked for values that are not finite.
    """
    if NONLINEAR and noise.kind[j] & FUNCTION:
        copy_noise(noise.prepared[j], size, prediction)
        return _linearise_function(noise, j, sigma_points, live, x, prediction)
    linear_prediction(noise.prepared[j], size, x, prediction)
    return 0


@inlined
def linear_prediction(entries: Tile, size: int, x: Gaussian, prediction: Prediction) -> None:
    """Set `prediction` for a linear component: the mean C m + v, the slope U C', and the noise's factor.

    `entries` is one component of `CompiledNoise.prepared`, or a tile of that layout that differs by lane.
    """
    copy_noise(entries, size, prediction)
    linear_mean(entries, size, x.mean, prediction.mean)
    for k in range(size):
        for i in range(N):
            prediction.slope[i, k] = 0.0
        for m in range(N):
            if _may_be_nonzero(entries[k, m]):
                for i in range(m + 1):
                    prediction.slope[i, k] += x.factor[i, m] * entries[k, m]
    for k in range(size):
        noise_free = prediction.noise[k, k] == 0.0
        if any_lane(noise_free):
            # With no noise to hide it, rounding in U C' would look like variance in a known direction.
            scale, variance = 0.0, 0.0
            for i in range(N):
                if _may_be_nonzero(entries[k, i]):
                    scale += covariance(x.factor, i, i) * entries[k, i] * entries[k, i]
                variance += prediction.slope[i, k] * prediction.slope[i, k]
            is_rounding = noise_free & (variance <= ROUNDING * ROUNDING * scale)
            for i in range(N):
                prediction.slope[i, k] = select(is_rounding, 0.0, prediction.slope[i, k])


@inlined
def linear_mean(entries: Tile, size: int, x: Tile, y: Tile) -> None:
    """Set y = C x + v, where `entries` has the `size` rows of [C, v]."""
    for k in range(size):
        mean = broadcast(entries[k, OFFSET])
        for m in range(N):
            mean += entries[k, m] * x[m]
        y[k] = mean


@inlined
def _may_be_nonzero(entry: Lanes) -> bool:
    """Return False if a matrix entry is zero in every lane, so that its products can be skipped.

    Most entries of a large model are zero. Small tuned code always gets True, as the test would cost more.
    """
    return 2 * N <= UNROLLED or any_lane(~(entry == 0.0))


@inlined
def copy_noise(entries: Tile, size: int, prediction: Prediction) -> None:
    """Copy the upper triangular noise factor from a component's prepared `entries` into `prediction`."""
    for i in range(size):
        for k in range(size):
            prediction.noise[i, k] = entries[i, NOISE + k] if k >= i else 0.0


@routine
def evaluate(noise: CompiledNoise, j: int, point: Tile, value: Tile) -> None:
    """Set `value` to nonlinear component j's function at `point`, or its differential equation's solution."""
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        unused = tile(N, N)
        _integrate_step(noise, j, MEAN_ONLY, point, unused, Prediction(value, value, value))
    else:
        call_native(noise.functions[j, VALUE], noise.arguments, point, value)


@inlined
def _integrate_step(
    noise: CompiledNoise, j: int, level: int, point: Tile, factor: Tile, prediction: Prediction
) -> None:
    """Integrate noise component j's differential equation from `point`, over the current row's time step.

    The time and the step are in `noise.arguments`. The other arguments are those of `integration.integrate`.
    """
    integrate(noise, j, noise.arguments[TIME], noise.arguments[GAP], level, point, factor, prediction)


@inlined
def slope_at(noise: CompiledNoise, j: int, point: Tile, factor: Tile, slope: Tile) -> None:
    """Set `slope` (N, outputs) to U J', for the given factor U and component j's Jacobian J at `point`."""
    jacobian, unused = tile(D, N), tile(1, D)
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        _integrate_step(noise, j, WITH_SLOPE, point, factor, Prediction(unused, slope, unused))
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
    """Set `prediction.mean` to the function at the mean of `x`, and `prediction.slope` if `with_slope`.

    `prediction.noise` must come with the fixed noise. It is replaced if the noise depends on the state, or is
    accumulated along a differential equation.
    """
    if INTEGRATING and noise.kind[j] & DERIVATIVE:
        _integrate_step(noise, j, WITH_NOISE, x.mean, x.factor, prediction)
        return
    evaluate(noise, j, x.mean, prediction.mean)
    if with_slope:
        slope_at(noise, j, x.mean, x.factor, prediction.slope)
    if noise.kind[j] & VARYING_NOISE:
        _average_noise(noise, j, x, prediction.noise)


@routine
def _average_noise(noise: CompiledNoise, j: int, x: Gaussian, average: Tile) -> None:
    """Set `average` to a factor of the state-dependent noise covariance, averaged over the Gaussian `x`.

    The average is by the cubature rule whose 2 N points are m ± sqrt(N) U[i].
    """
    point, factor, stack = tile(1, N), tile(N, N), tile(JOINT, N)
    for i in range(N):
        for k in range(N):
            average[i, k] = 0.0
    for node in range(2 * N):
        for m in range(N):
            point[m] = x.mean[m] + (1 - 2 * (node % 2)) * math.sqrt(N) * x.factor[node // 2, m]
        noise_at(noise, j, point, broadcast(0.0), factor)
        for i in range(N):
            for k in range(N):
                stack[2 * i, k], stack[2 * i + 1, k] = average[i, k], factor[i, k] * math.sqrt(0.5 / N)
        triangularise(stack, average, N, 0, 2, 0.0)


@routine
def _linearise_function(
    noise: CompiledNoise, j: int, sigma_points: bool, live: Mask, x: Gaussian, prediction: Prediction
) -> int:
    """Linearise a nonlinear component, by its Jacobian or by sigma points. Return a fault code, or 0.

    With sigma points, the covariance of the second-order residual is added to the noise.
    """
    size, outputs = len(noise.period), noise.prepared_outputs[0]
    stack = tile(JOINT, D)
    tangent_at_mean(noise, j, x, not sigma_points, prediction)
    if sigma_points:
        _central_differences(noise, j, x, prediction, stack)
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
def _central_differences(
    noise: CompiledNoise, j: int, x: Gaussian, prediction: Prediction, residual: Tile
) -> None:
    """Linearise by central differences along each row U[i] of the factor, at h = sqrt(3).

    With f0 = f(m), which `prediction.mean` must hold, and f± = f(m ± h U[i]),

        slope[i] = (f+ - f-) / (2 h),   c[i] = (f+ + f- - 2 f0) / (2 h^2),
        mean = f0 + sum c[i],           residual[i] = sqrt(h^2 - 1) c[i].

    The rows of `residual` (N, outputs) are a factor of the covariance that the slope leaves out. This is the
    second-order divided-difference filter. Unlike the unscented transform, it needs no negative weight.
    """
    size = len(noise.period)
    point, centre, above, below = tile(1, N), tile(1, D), tile(1, D), tile(1, D)
    jacobian = tile(D, N)
    wraps = not noise.kind[j] & DERIVATIVE  # The solution of a differential equation is not wrapped.
    if wraps:
        call_native(noise.functions[j, JACOBIAN], noise.arguments, x.mean, jacobian)
    for k in range(size):
        centre[k] = prediction.mean[k]
    for i in range(N):
        for m in range(N):
            point[m] = x.mean[m] + _SIGMA_DISTANCE * x.factor[i, m]
        evaluate(noise, j, point, above)
        for m in range(N):
            point[m] = x.mean[m] - _SIGMA_DISTANCE * x.factor[i, m]
        evaluate(noise, j, point, below)
        for k in range(size):
            # An angle that depends on an uncertain angle of the state may really change by over half a
            # period. So the difference is wrapped about the change that the Jacobian predicts.
            expected, period = 0.0, noise.period[k] if wraps else 0.0
            for m in range(N):
                if period > 0 and noise.state_period[m] > 0:
                    expected += _SIGMA_DISTANCE * x.factor[i, m] * jacobian[k, m]
            up = expected + wrap(above[k] - centre[k] - expected, period)
            down = wrap(below[k] - centre[k] + expected, period) - expected
            curvature = (up + down) * (0.5 / _SIGMA_DISTANCE_SQUARED)
            prediction.mean[k] += curvature
            prediction.slope[i, k] = (up - down) * (0.5 / _SIGMA_DISTANCE)
            residual[i, k] = curvature * math.sqrt(_SIGMA_DISTANCE_SQUARED - 1)
