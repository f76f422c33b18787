"""The wrapped normal distribution of an observed angle, which is a sum over all the turns that it may be out.

A Kalman update takes the innovation the short way round. That is enough unless the innovation's standard
deviation is a fair part of a period. The notation is that of `gaussian`.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import exp, log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, floor, select, sqrt
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.gaussian import JOINT, Innovation, Prediction, covariance, maximum, minimum
from gmmf.kernels.mixture import Gaussian, copy_where, new_gaussian
from gmmf.kernels.qr import triangularise, whiten

_NARROW = 1 / 16
"""With a standard deviation of at most this many periods, the far side is 8 of them away."""
_TURNS = 6
"""The turns that are summed each way. They suffice for a standard deviation of one period, and a wider angle
is uniform to within 1e-8.
"""


@inlined
def add_other_turns(
    prediction: Prediction, y: Tile, periods: tuple[Floats, Floats], after: Gaussian, innovation: Innovation
) -> None:
    """Correct the outcome of `update_gaussian` for each wide angle, and set `innovation.log_turns`."""
    for k in range(P):
        innovation.log_turns[k], period = 0.0, periods[0][k]
        if period > 0:
            is_wide = (y[k] == y[k]) & (sqrt(covariance(innovation.joint, k, k)) > _NARROW * period)
            if any_lane(is_wide):
                noise_variance = covariance(prediction.noise, k, k) / (period * period)
                _sum_turns(k, is_wide, noise_variance, periods, after, innovation)


@routine
def _sum_turns(
    k: int,
    active: Mask,
    noise_variance: Lanes,
    periods: tuple[Floats, Floats],
    after: Gaussian,
    innovation: Innovation,
) -> None:
    """Sum over the turns of observation k, given the others, in the `active` lanes.

    A further turn adds t to the whitened innovation w, where R11't is one period along axis k. So n turns
    have the likelihood exp(-|w + n t|² / 2), and move the mean by n R12't. `after` takes the moments of that
    mixture as far as the noise is what makes the angle wide. Where the state does, it keeps to the likeliest
    turn, or an unknown rate of turn would never be learnt. `noise_variance` is in periods squared.
    """
    turn, stack, merged = tile(1, P), tile(JOINT, N), new_gaussian()
    for i in range(P):
        turn[i] = periods[0][k] if i == k else 0.0
    whiten(innovation.joint, turn, P)
    precision, offset = 0.0, 0.0
    for i in range(P):
        precision, offset = precision + turn[i] * turn[i], offset + turn[i] * innovation.whitened[i]
    likeliest = floor(0.5 - offset / precision)
    total, mean, variance = _moments_of_turns(offset / precision + likeliest, precision)
    share = minimum(2.0 * noise_variance * precision, 1.0)
    for m in range(N):
        shift = 0.0
        for i in range(P):
            shift += innovation.joint[i, P + m] * turn[i]
        spacing = share * wrap(shift, periods[1][m])
        merged.mean[m] = wrap(after.mean[m] + likeliest * shift + mean * spacing, periods[1][m])
        stack[0, m] = sqrt(variance) * spacing
        for i in range(N):
            stack[1 + i, m] = after.factor[i, m]
    triangularise(stack, merged.factor, N, 1, 1, 0.0)
    copy_where(active, merged, after)
    for i in range(P):
        innovation.whitened[i] += select(active, likeliest * turn[i], 0.0)
    innovation.log_turns[k] = select(active, log(total), 0.0)


@inlined
def _moments_of_turns(offset: Lanes, precision: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the total weight, mean and variance of the whole numbers n, where |`offset`| is at most 1/2.

    The weight of n is exp(-precision (n + offset)² / 2), relative to that of 0.
    """
    capped, total, first, second = maximum(precision, 1.0), 0.0, 0.0, 0.0
    for n in range(-_TURNS, _TURNS + 1):
        weight = exp(maximum(-capped * n * (0.5 * n + offset), -700.0))
        total, first, second = total + weight, first + n * weight, second + n * n * weight
    mean, widening = first / total, capped / precision
    variance = maximum(second / total - mean * mean, 0.0) * widening
    return total * sqrt(widening) * exp(0.5 * (precision - capped) * offset * offset), mean, variance


@inlined
def arc_probability(end: float, length: float, sd: float) -> float:
    """Return the probability of the arc from `end - length` to `end`, under the wrapped normal about 0.

    All three arguments are in periods.
    """
    if sd > 1:
        return length
    total, scale, nearest = 0.0, -1 / (math.sqrt(2.0) * sd), wrap(end, 1.0)
    for n in range(-_TURNS, _TURNS + 2):
        total += 0.5 * (math.erfc((nearest + n) * scale) - math.erfc((nearest - length + n) * scale))
    return min(total, 1.0)
