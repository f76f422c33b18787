"""Cubature: weighted points for each component of a mixture, to average a function of the state."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from gmmf.analysis.mixture import RowMixtures, wrap
from gmmf.array_types import Floats

POINTS = 1024
"""The number of points for one component. Several get down to a quarter each: their errors partly cancel."""
_HALF_WIDTH = 6.0
"""How far the evenly spaced points extend to each side, in standard deviations."""


def central_differences(
    function: Callable[[Floats], Floats], mixture: RowMixtures, period: float = 0.0
) -> Floats:
    """Compute (f(mean + u) - f(mean - u)) / 2 for each row u of each component's factor.

    This is f's gradient in whitened coordinates, as (rows, components, rank). `function` takes (states, rows,
    components, points), and `period` is that of its values if they are angles.
    """
    mean, factor = np.moveaxis(mixture.mean, -1, 0)[..., None], np.moveaxis(mixture.factor, -1, 0)
    centre = function(mean)
    up, down = (wrap(function(mean + sign * factor) - centre, period) for sign in (1, -1))
    return np.broadcast_to((up - down) / 2, factor.shape[1:])


def nodes(mixture: RowMixtures, direction: Floats, size: int) -> tuple[Floats, Floats]:
    """Return cubature points of shape (states, rows, components, points), and their weights.

    The points are evenly spaced along `direction`, in which the integrand varies most, and quasi-random
    across it. `direction` is in whitened coordinates, as from `central_differences`. `size` is the number of
    points for a mixture of one component.
    """
    points, weights = _standard_nodes(direction.shape[-1], size // min(mixture.weight.shape[1], 4))
    # A Householder reflection maps the first axis of the standard points onto the direction.
    normal = np.nan_to_num(direction, posinf=0, neginf=0)
    normal = normal / np.maximum(np.abs(normal).max(axis=-1, keepdims=True), 1e-300)
    normal[..., 0] += np.copysign(np.linalg.norm(normal, axis=-1), normal[..., 0])
    normal /= np.maximum(np.linalg.norm(normal, axis=-1, keepdims=True), 1e-300)
    reflected = mixture.factor - 2 * normal[..., None] * (normal[..., None, :] @ mixture.factor)
    return np.moveaxis(mixture.mean[:, :, None] + points @ reflected, -1, 0), weights


@lru_cache(maxsize=16)
def _standard_nodes(dimensions: int, size: int) -> tuple[Floats, Floats]:
    """Return `size` points and their weights, with exactly the mean and covariance of N(0, I).

    The first coordinate follows the trapezoid rule. The others are a Kronecker sequence, mapped through the
    normal quantile function.
    """
    half = np.arange(size // 2) + 0.5
    primes = [k for k in range(2, 140) if all(k % divisor for divisor in range(2, k))]
    irrationals = np.r_[(5**0.5 - 1) / 2, np.sqrt([prime for prime in primes if prime != 5])][
        : dimensions - 1
    ]
    points = np.c_[
        half * _HALF_WIDTH / len(half), scipy.special.ndtri((0.5 + half[:, None] * irrationals) % 1)
    ]
    points = np.concatenate([-points[::-1], points])
    weights = np.exp(-(points[:, 0] ** 2) / 2)
    weights /= weights.sum()
    return points @ np.linalg.inv(np.linalg.cholesky(points.T * weights @ points)).T, weights
