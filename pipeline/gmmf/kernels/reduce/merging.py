"""Merging components into one with their weight, mean and covariance, in square-root form. For two:

a = w_i / (w_i + w_j),  b = 1 - a,  d = m_j - m_i,  P_ij = a P_i + b P_j + a b d d'
"""

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import log, wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile, absolute, lane_sum, select, sqrt
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined
from gmmf.kernels.gaussian import covariance
from gmmf.kernels.mixture import Gaussian
from gmmf.kernels.qr import triangularise, triangularise_across

_STACK = 2 * N + 1


@inlined
def combine(
    weight: Lanes, x: Gaussian, other_weight: Lanes, other: Gaussian, period: Floats, merged: Gaussian
) -> None:
    a, b = weight / (weight + other_weight), other_weight / (weight + other_weight)
    root_a, root_b = sqrt(a), sqrt(b)
    stack = tile(_STACK, N)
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
def combine_lanes(weight: Lanes, x: Gaussian, near: Tile, period: Floats, merged: Gaussian) -> None:
    """The components in all the lanes as one. Differences are taken from `near`, a point near their mean."""
    share, stack = weight / lane_sum(weight), tile(_STACK, N)
    root = sqrt(share)
    for k in range(N):
        d = wrap(x.mean[k] - near[k], period[k])
        shift = lane_sum(share * d)
        merged.mean[k] = wrap(near[k] + shift, period[k])
        stack[0, k] = root * (d - shift)
        for m in range(N):
            stack[1 + k, m] = root * x.factor[k, m]
    triangularise_across(stack, merged.factor, N, 1, 1)


@inlined
def log_determinant(factor: Tile) -> Lanes:
    total = log(factor[0, 0])
    for k in range(1, N):
        total += log(factor[k, k])
    return 2.0 * total


@inlined
def resolution(x: Gaussian, k: int) -> Lanes:
    """A standard deviation for state k that is negligible, yet well above the rounding in `x`."""
    return 1e-10 * sqrt(covariance(x.factor, k, k)) + 1e-12 * absolute(x.mean[k]) + 1e-140


@inlined
def regularise(factor: Tile, tiny: Tile) -> None:
    """Add the squares of `tiny` to a covariance's diagonal."""
    stack = tile(_STACK, N)
    for i in range(N):
        for j in range(N):
            stack[2 * i, j] = factor[i, j]
            stack[2 * i + 1, j] = tiny[i] if i == j else 0.0
    triangularise(stack, factor, N, 0, 2, 0.0)
