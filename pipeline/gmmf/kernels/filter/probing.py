"""Measuring the linearisation error for the monitor, at a few typical states of the heaviest component.

The error is the function less the line that the filter used, whitened and squared. After an update it is
taken at states typical of the posterior, and whitened by the noise. After a step it is taken at states
typical of the starting component, and whitened by the predicted covariance. A probe costs about half a Kalman
step, so rows are skipped while the error is small.
"""

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import finite_or_zero, wrap
from gmmf.kernels.compiler.lanes import Tile, broadcast, lane_range, lane_sum, select
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import CELLS, LINEARISATION, LINEARISATION_ALARM, PEAK, ROWS_SEEN, UNTIL_PROBE
from gmmf.kernels.faults import MEASUREMENT
from gmmf.kernels.fields import NOISE_COMPONENT, PARENT, WEIGHT
from gmmf.kernels.filter.linearisation import evaluate, linearise
from gmmf.kernels.filter.monitoring import update_cusum
from gmmf.kernels.filter.recursion import uses_splitting
from gmmf.kernels.gaussian import new_prediction
from gmmf.kernels.mixture import Gaussian, count, gather_gaussian, new_gaussian
from gmmf.kernels.qr import whiten
from gmmf.kernels.structures import FUNCTION, CompiledNoise, Splitting

_ALLOWANCE, _MAX_INCREMENT = 0.1, 10.0
_SMALL_ERROR, _TINY_ERROR = 0.05, 0.003
_LONG_WAIT, _SHORT_WAIT = 15, 5
"""The numbers of rows to skip after a tiny error or an alarm, and after a small error."""


@inlined
def is_due(monitor: Floats) -> bool:
    """Return whether the monitor is to measure the linearisation error at this row, rather than skip it."""
    return monitor[UNTIL_PROBE] <= 0


@inlined
def monitor_linearisation(monitor: Floats, error: float) -> None:
    """Add a probed row's `error` to the LINEARISATION chart, and choose how many rows to skip next.

    On a row that was not probed, only count down.
    """
    if not is_due(monitor):
        monitor[UNTIL_PROBE] -= 1
        return
    update_cusum(monitor, LINEARISATION, min(error, _MAX_INCREMENT) - _ALLOWANCE, True)
    if monitor[LINEARISATION * CELLS + PEAK] >= LINEARISATION_ALARM:
        monitor[UNTIL_PROBE] = _LONG_WAIT
    elif monitor[ROWS_SEEN] > 0 and error < _SMALL_ERROR:  # The first row has no step to probe.
        monitor[UNTIL_PROBE] = _LONG_WAIT if error < _TINY_ERROR else _SHORT_WAIT


@routine
def probe(
    noise: CompiledNoise, splitting: Splitting, unsplit: Floats, split: Floats, result: Floats, seed: int
) -> float:
    """Return the mean squared, whitened linearisation error behind the heaviest component of `result`.

    `noise` made `result` from `unsplit`, or from `split` if it uses splitting. The error is 0 if that
    component came from a linear one. `seed` varies the states at which the error is taken.
    """
    heaviest = 0
    for c in range(count(result)):
        heaviest = c if result[WEIGHT, c] > result[WEIGHT, heaviest] else heaviest
    j, size = int(result[NOISE_COMPONENT, heaviest]), len(noise.period)
    if j < 0 or not noise.kind[j] & FUNCTION or not noise.prepared_outputs[0]:
        return 0.0
    before, after, prediction = new_gaussian(), new_gaussian(), new_prediction()
    source = split if uses_splitting(noise, splitting) else unsplit
    gather_gaussian(source, broadcast(result[PARENT, heaviest]), before)
    gather_gaussian(result, broadcast(heaviest), after)
    linearise(noise, j, size, splitting.sigma_points, lane_range(0) < 0.0, before, prediction)
    point, z, error, scale = tile(1, N), tile(1, N), tile(1, D), tile(D, D)
    updated = noise.role == MEASUREMENT
    _typical_points(after if updated else before, seed, point)
    for i in range(N):
        z[i] = wrap(point[i] - before.mean[i], noise.state_period[i])
    whiten(before.factor, z, N)
    evaluate(noise, j, point, error)
    for k in range(size):
        line = prediction.mean[k]
        for i in range(N):
            line += prediction.slope[i, k] * z[i]
        error[k] = finite_or_zero(wrap(error[k] - line, noise.period[k]))
        error[k] = select(noise.prepared_outputs[0] >> k & 1 == 1, error[k], 0.0)
        for i in range(size):
            scale[i, k] = prediction.noise[i, k] if updated else after.factor[i, k]
    whiten(scale, error, size)
    total = 0.0
    for k in range(size):
        total += error[k] * error[k]
    return lane_sum(total) / WIDTH


@inlined
def _typical_points(x: Gaussian, seed: int, point: Tile) -> None:
    """Set `point` to a typical state m + U'z of the Gaussian `x`, with each z[i] = ±1, differing by lane.

    The signs are columns of a 4 by 4 Hadamard matrix. Beyond three states, `seed` varies which column each
    gets.
    """
    for k in range(N):
        point[k] = x.mean[k]
    for i in range(N):
        pattern, sign = 1 + (i + seed * (i // 3)) % 3, 0.0
        for lane in range(WIDTH):
            bits = pattern & lane
            sign = select(lane_range(0) == lane, 1.0 - 2 * ((bits ^ bits >> 1) & 1), sign)
        for k in range(i, N):
            point[k] += sign * x.factor[i, k]
