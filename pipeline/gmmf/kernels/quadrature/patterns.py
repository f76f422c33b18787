"""Weighted points that stand for N(0, I) in two or more directions."""

import itertools
from functools import cache

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.structures import Quadrature

_GRIDS = {2: (0.5, 5.5), 3: (0.75, 5.0)}
"""Spacing and radius."""
_SCATTERED = 1024


@cache
def patterns(most: int) -> Quadrature:
    """For each rank up to `most`."""
    each = [_pattern(rank) for rank in range(2, most + 1)]
    rows = [np.pad(pattern, ((0, 0), (0, most + 1 - pattern.shape[1]))) for pattern in each]
    first = np.cumsum([0, 0, 0, *map(len, each)])
    return Quadrature(np.concatenate([np.empty((0, most + 1)), *rows]), first)


def _pattern(rank: int) -> Floats:
    """The weights, then the points, whose mean and covariance are exact."""
    if rank in _GRIDS:
        spacing, radius = _GRIDS[rank]
        axis = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
        points = np.array(list(itertools.product(axis, repeat=rank)))
        points = points[(points**2).sum(axis=1) <= radius**2]
        weights = np.exp(-0.5 * (points**2).sum(axis=1))
    else:
        from scipy import special, stats

        half = special.ndtri(stats.qmc.Sobol(rank, scramble=False).random(_SCATTERED)[_SCATTERED // 2 :])
        points, weights = np.concatenate([half, -half]), np.ones(_SCATTERED)
    weights /= weights.sum()
    variances, axes = np.linalg.eigh(points.T * weights @ points)
    return np.column_stack([weights, points @ (axes / np.sqrt(variances) @ axes.T)])
