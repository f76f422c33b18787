"""Merging components in square-root form, so as to preserve their weight, mean and covariance.

A `Gaussian` has a mean of shape (N,) and an upper triangular factor U of shape (N, N), with P = U'U, in each
lane. `period` has shape (N,), and is 0 for a state that is not an angle.
"""

from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, lane_sum, select, sqrt
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined
from gmmf.kernels.gaussian import covariance
from gmmf.kernels.mixture import Gaussian
from gmmf.kernels.qr import triangularise, triangularise_across
from gmmf.kernels.structures import Floats

_STACK_ROWS = 2 * N + 1


@inlined
def merge_pair(
    weight: Lanes, x: Gaussian, other_weight: Lanes, other: Gaussian, period: Floats, merged: Gaussian
) -> None:
    """Set `merged` to the merge of two weighted components, in each lane.

    With a = w_i / (w_i + w_j), b = 1 - a and d = m_j - m_i, the mean is m_i + b d and the covariance is
    a P_i + b P_j + a b d d'. Its factor is the R of the QR of [sqrt(a b) d'; sqrt(a) U_i; sqrt(b) U_j].
    """
    a, b = weight / (weight + other_weight), other_weight / (weight + other_weight)
    root_a, root_b = sqrt(a), sqrt(b)
    stack = tile(_STACK_ROWS, N)
    for k in range(N):
        d = wrap(other.mean[k] - x.mean[k], period[k])
        # Stepping from the heavier mean keeps its digits when the lighter one is far away.
        merged.mean[k] = wrap(select(a >= b, x.mean[k] + b * d, other.mean[k] - a * d), period[k])
        stack[0, k] = root_a * root_b * d
        for m in range(N):
            stack[1 + 2 * k, m] = root_a * x.factor[k, m]
            stack[2 + 2 * k, m] = root_b * other.factor[k, m]
    triangularise(stack, merged.factor, N, 1, 2, 0.0)


@inlined
def merge_lanes(weight: Lanes, x: Gaussian, reference: Tile, period: Floats, merged: Gaussian) -> None:
    """Merge the components in all the lanes of `x` into one, which every lane of `merged` then holds.

    With a_i = w_i / sum(w), the mean is m = sum(a_i m_i) and the covariance is
    sum(a_i (P_i + (m_i - m)(m_i - m)')). Means are measured from `reference`, a point near m, which keeps
    their digits and decides which way angles wrap.
    """
    fraction, stack = weight / lane_sum(weight), tile(_STACK_ROWS, N)
    root = sqrt(fraction)
    for k in range(N):
        d = wrap(x.mean[k] - reference[k], period[k])
        shift = lane_sum(fraction * d)
        merged.mean[k] = wrap(reference[k] + shift, period[k])
        stack[0, k] = root * (d - shift)
        for m in range(N):
            stack[1 + k, m] = root * x.factor[k, m]
    triangularise_across(stack, merged.factor, N, 1, 1)


@inlined
def log_determinant(factor: Tile) -> Lanes:
    """Return log |U'U| = 2 sum(log U_kk), for a triangular factor U with a positive diagonal."""
    total = log(factor[0, 0])
    for k in range(1, N):
        total += log(factor[k, k])
    return 2.0 * total


@inlined
def negligible_std(x: Gaussian, k: int) -> Lanes:
    """Return a standard deviation for state k that is negligible, yet well above the rounding in `x`."""
    return 1e-10 * sqrt(covariance(x.factor, k, k)) + 1e-12 * absolute(x.mean[k]) + 1e-140


@inlined
def regularise(factor: Tile, jitter: Tile) -> None:
    """Replace U by the factor of U'U + diag(jitter**2), which makes a singular covariance invertible."""
    stack = tile(_STACK_ROWS, N)
    for i in range(N):
        for j in range(N):
            stack[2 * i, j] = factor[i, j]
            stack[2 * i + 1, j] = jitter[i] if i == j else 0.0
    triangularise(stack, factor, N, 0, 2, 0.0)
