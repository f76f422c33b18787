"""Weighted points that stand for each component of a mixture, for averaging a function of the state."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from gmmf.analysis.mixture import RowMixtures, wrap
from gmmf.array_types import Floats

POINTS = 1024
"""For one component. Several share them, down to a quarter each, as their errors partly cancel."""
_REACH = 6.0
"""In standard deviations."""


def central_differences(
    function: Callable[[Floats], Floats], mixture: RowMixtures, period: float = 0.0
) -> Floats:
    """(rows, components, any): half the change in `function` across each row of each component's factor.

    `function` takes (states, rows, components, points).
    """
    mean, factor = np.moveaxis(mixture.mean, -1, 0)[..., None], np.moveaxis(mixture.factor, -1, 0)
    centre = function(mean)
    up, down = (wrap(function(mean + sign * factor) - centre, period) for sign in (1, -1))
    return np.broadcast_to((up - down) / 2, factor.shape[1:])


def nodes(mixture: RowMixtures, direction: Floats, size: int) -> tuple[Floats, Floats]:
    """The states (states, rows, components, points) and the points' weights.

    They are evenly spaced along `direction`, which is given as `slopes` are, and quasi-random across it.
    """
    points, weights = _pattern(direction.shape[-1], size // min(mixture.weight.shape[1], 4))
    # Householder's reflection turns the pattern's first axis into the direction.
    normal = np.nan_to_num(direction, posinf=0, neginf=0)
    normal = normal / np.maximum(np.abs(normal).max(axis=-1, keepdims=True), 1e-300)
    normal[..., 0] += np.copysign(np.linalg.norm(normal, axis=-1), normal[..., 0])
    normal /= np.maximum(np.linalg.norm(normal, axis=-1, keepdims=True), 1e-300)
    turned = mixture.factor - 2 * normal[..., None] * (normal[..., None, :] @ mixture.factor)
    return np.moveaxis(mixture.mean[:, :, None] + points @ turned, -1, 0), weights


@lru_cache(maxsize=16)
def _pattern(dimensions: int, size: int) -> tuple[Floats, Floats]:
    """Points with exactly the mean and covariance of N(0, I): the trapezoid rule by a Kronecker sequence."""
    half = np.arange(size // 2) + 0.5
    primes = [k for k in range(2, 140) if all(k % divisor for divisor in range(2, k))]
    steps = np.r_[(5**0.5 - 1) / 2, np.sqrt([prime for prime in primes if prime != 5])][: dimensions - 1]
    points = np.c_[half * _REACH / len(half), scipy.special.ndtri((0.5 + half[:, None] * steps) % 1)]
    points = np.concatenate([-points[::-1], points])
    weights = np.exp(-(points[:, 0] ** 2) / 2)
    weights /= weights.sum()
    return points @ np.linalg.inv(np.linalg.cholesky(points.T * weights @ points)).T, weights
