"""Bayes' rule by brute force on a grid of two states, for data/examples/range-only.toml."""

import numpy as np

from tests.oracles.grid import normal

TINY = 1e-100
"""Smaller values are dropped, as their products are subnormal and slow."""


def range_only(ranges, spacing=0.2):
    """Yield the axes x and y and the filtered probabilities (x, y) at each row of one track."""
    # The grid drifts with the target, which leaves a random walk along each axis.
    axis = np.arange(-28, 28 + spacing / 2, spacing)
    walk = normal(axis, axis[:, None], 0.04)
    walk[walk < TINY] = 0
    belief = np.outer(normal(axis, 0, 36), normal(axis, 0, 36))
    for t, observed in enumerate(ranges):
        x = axis - 8 + t
        belief = (walk @ belief @ walk if t else belief) * normal(observed, np.hypot(x[:, None], axis), 0.25)
        belief /= belief.sum()
        belief[belief < TINY] = 0
        yield x, axis, belief


def total_variation(result, spacing=0.2):
    """Between a result's filtered mixtures and the grid's, as (track, row). Mass off the grid is error."""
    names = ("observed", "filtered_weight", "filtered_component_mean", "filtered_component_sqrt_cov")
    distances = []
    for observed, *mixtures in zip(*(result[name].values for name in names), strict=True):
        for (x, y, exact), *mixture in zip(range_only(observed[:, 0], spacing), *mixtures, strict=True):
            i, j = np.nonzero(exact > 1e-12)
            ours = density(np.column_stack([x[i], y[j]]), *mixture) * spacing**2
            distances.append((np.abs(ours - exact[i, j]).sum() + abs(1 - ours.sum())) / 2)
    return np.reshape(distances, result.log_likelihood.shape)


def density(points, weights, means, factors):
    total = np.zeros(len(points))
    for k in np.flatnonzero(weights > 0):
        whitened = (points - means[k]) @ np.linalg.inv(factors[k])
        total += weights[k] * normal(whitened, 0, 1).prod(axis=1) / abs(np.linalg.det(factors[k]))
    return total
