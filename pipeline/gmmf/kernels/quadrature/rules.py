"""Quadrature rules for N(0, I) in two or more dimensions: weighted points with its mean and covariance.

Two and three dimensions get a regular grid inside a ball. More get quasi-random points, since a grid would be
too large.
"""

import itertools
from functools import cache

import numpy as np

from gmmf.kernels.structures import Floats, Quadrature

_GRIDS = {2: (0.5, 5.5), 3: (0.75, 5.0)}
"""The spacing and the radius of the grid, in standard deviations, for each number of dimensions."""
_SOBOL_POINTS = 1024


@cache
def quadrature_rules(max_rank: int) -> Quadrature:
    """Return the rules for 2 to `max_rank` dimensions, stacked in one array of shape (node, 1 + max_rank)."""
    rules = [_make_rule(rank) for rank in range(2, max_rank + 1)]
    padded = [np.pad(rule, ((0, 0), (0, max_rank + 1 - rule.shape[1]))) for rule in rules]
    first = np.cumsum([0, 0, 0, *map(len, rules)])
    return Quadrature(np.concatenate([np.empty((0, max_rank + 1)), *padded]), first)


def _make_rule(rank: int) -> Floats:
    """Return the rule for `rank` dimensions, of shape (node, 1 + rank): each node's weight, then its point.

    The points are symmetric about zero, and are whitened so that their covariance is exactly I.
    """
    if rank in _GRIDS:
        spacing, radius = _GRIDS[rank]
        axis = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
        points = np.array(list(itertools.product(axis, repeat=rank)))
        points = points[(points**2).sum(axis=1) <= radius**2]
        weights = np.exp(-0.5 * (points**2).sum(axis=1))
    else:
        from scipy import special, stats

        half = special.ndtri(
            stats.qmc.Sobol(rank, scramble=False).random(_SOBOL_POINTS)[_SOBOL_POINTS // 2 :]
        )
        points, weights = np.concatenate([half, -half]), np.ones(_SOBOL_POINTS)
    weights /= weights.sum()
    eigenvalues, eigenvectors = np.linalg.eigh(points.T * weights @ points)
    return np.column_stack([weights, points @ (eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T)])
