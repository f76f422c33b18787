"""Measuring how far a linearisation is off, at states that are typical of the heaviest component.

The error is the function less the line that the filter used, squared and whitened: by the noise after an
update, at states typical of the posterior; and by the predicted covariance after a step. A probe costs about
half a Kalman step, so rows are passed over while the error is small.
"""

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.compiler.lanes import Tile, absolute, lane_range, lane_sum, select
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

_HARMLESS, _MOST_FROM_A_ROW = 0.1, 10.0
_SMALL, _TINY = 0.05, 0.003
_LONG_WAIT, _SHORT_WAIT = 15, 5


@inlined
def is_due(monitor: Floats) -> bool:
    return monitor[UNTIL_PROBE] <= 0


@inlined
def monitor_linearisation(monitor: Floats, error: float) -> None:
    """`error` is the sum of a row's probes, if it was due."""
    if not is_due(monitor):
        monitor[UNTIL_PROBE] -= 1
        return
    update_cusum(monitor, LINEARISATION, min(error, _MOST_FROM_A_ROW) - _HARMLESS, True)
    if monitor[LINEARISATION * CELLS + PEAK] >= LINEARISATION_ALARM:
        monitor[UNTIL_PROBE] = _LONG_WAIT
    elif monitor[ROWS_SEEN] > 0 and error < _SMALL:  # The first row has no step to probe.
        monitor[UNTIL_PROBE] = _LONG_WAIT if error < _TINY else _SHORT_WAIT


@routine
def probe(
    noise: CompiledNoise, splitting: Splitting, whole: Floats, pieces: Floats, made: Floats, turn: int
) -> float:
    """The mean squared error of `noise` on its way from `whole`, or the `pieces` of that, to `made`."""
    heaviest = 0
    for c in range(count(made)):
        heaviest = c if made[WEIGHT, c] > made[WEIGHT, heaviest] else heaviest
    j, size = int(made[NOISE_COMPONENT, heaviest]), len(noise.period)
    if j < 0 or not noise.kind[j] & FUNCTION or not noise.prepared_outputs[0]:
        return 0.0
    before, after, prediction = new_gaussian(), new_gaussian(), new_prediction()
    everywhere = lane_range(0) * 0.0
    gather_gaussian(
        pieces if uses_splitting(noise, splitting) else whole, everywhere + made[PARENT, heaviest], before
    )
    gather_gaussian(made, everywhere + heaviest, after)
    linearise(noise, j, size, splitting.sigma_points, lane_range(0) < 0.0, before, prediction)
    point, z, error, scale = tile(1, N), tile(1, N), tile(1, D), tile(D, D)
    updated = noise.role == MEASUREMENT
    _typical(after if updated else before, turn, point)
    for i in range(N):
        z[i] = wrap(point[i] - before.mean[i], noise.state_period[i])
    whiten(before.factor, z, N)
    evaluate(noise, j, point, error)
    for k in range(size):
        line = prediction.mean[k]
        for i in range(N):
            line += prediction.slope[i, k] * z[i]
        error[k] = wrap(error[k] - line, noise.period[k])
        # A state outside the function's domain says nothing.
        error[k] = select(
            noise.prepared_outputs[0] >> k & 1 == 1, select(absolute(error[k]) < 1e100, error[k], 0.0), 0.0
        )
        for i in range(size):
            scale[i, k] = prediction.noise[i, k] if updated else after.factor[i, k]
    whiten(scale, error, size)
    total = 0.0
    for k in range(size):
        total += error[k] * error[k]
    return lane_sum(total) / WIDTH


@inlined
def _typical(x: Gaussian, turn: int, point: Tile) -> None:
    """m + U'z in each lane, for z of plus and minus ones that differ from lane to lane and with `turn`."""
    for k in range(N):
        point[k] = x.mean[k]
    for i in range(N):
        pattern, sign = 1 + (i + turn * (i // 3)) % 3, 0.0
        for which in range(WIDTH):
            bits = pattern & which
            sign = select(lane_range(0) == which, 1.0 - 2 * ((bits ^ bits >> 1) & 1), sign)
        for k in range(i, N):
            point[k] += sign * x.factor[i, k]
