"""Bayes' rule by brute force on a grid, for one state."""

import numpy as np


def normal(x, mean, variance):
    return np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)


def posteriors(x, prior, step, likelihoods, smooth=False):
    """The filtered or smoothed probability of each point of `x`, as (track, row, point).

    `step(t)` is the matrix of p(to | from), out of row t = 1, 2, ...; `likelihoods` is (track, row, point).
    """
    filtered, belief = np.empty(likelihoods.shape), prior
    rows = likelihoods.shape[1]
    for t in range(rows):
        belief = (belief @ step(t) if t else belief) * likelihoods[:, t]
        filtered[:, t] = belief = belief / belief.sum(axis=1, keepdims=True)
    later = np.ones((len(likelihoods), len(x)))
    for t in range(rows - 1, 0, -1) if smooth else ():
        later = (later * likelihoods[:, t]) @ step(t).T
        later /= later.max(axis=1, keepdims=True)
        filtered[:, t - 1] *= later
    return filtered / filtered.sum(axis=2, keepdims=True)


def example_3(y, smooth=False):
    # The process only shifts and blurs, so the grid moves with it: x - shift is a plain random walk.
    x = np.linspace(-14, 14, 1401)
    shift = np.concatenate([[0], np.cumsum(5 * np.cos(0.1 * np.arange(1, y.shape[1])))])
    points = x + shift[:, None]
    prior = sum(normal(x, mean, 0.1) for mean in np.linspace(-10, 10, 50))
    walk = normal(x, x[:, None], 0.01)
    return points, posteriors(x, prior, lambda t: walk, normal(y[..., None], points**2, 25), smooth)


def example_4(y, smooth=False, points=1501):
    x = np.linspace(-30, 30, points)
    drift = 0.5 * x + 25 * x / (1 + x**2)

    def step(t):
        return normal(x, drift[:, None] + 8 * np.cos(1.2 * t), 1)

    return x, posteriors(x, normal(x, 0, 5), step, normal(y[..., None], 0.05 * x**2, 1), smooth)


def jumping_level(y):
    """Smoothed, for data/examples/level.toml."""
    x = np.arange(y.min() - 10, y.max() + 10, 0.05)
    step = 0.98 * normal(x, x[:, None], 0.01) + 0.02 * normal(x, x[:, None], 25)
    likelihoods = 0.95 * normal(y[..., None], x, 1) + 0.05 * normal(y[..., None], x, 100)
    return x, posteriors(x, normal(x, 0, 10), lambda t: step, likelihoods, smooth=True)


def total_variation(result, stage, x, probabilities):
    """Between a result's mixtures and the grid's, as (track, row). Mass off the grid counts as error."""
    spacing = np.diff(x).flat[0]
    distances = []
    for track, exact in enumerate(probabilities):
        w, m, u = (
            np.nan_to_num(result[f"{stage}_{name}"].values[track].reshape(len(exact), -1, 1), nan=empty)
            for name, empty in (("weight", 0), ("component_mean", 0), ("component_sqrt_cov", 1))
        )
        ours = (w * normal(x[..., None, :], m, u**2)).sum(axis=1) * spacing
        distances.append((np.abs(ours - exact).sum(axis=1) + np.abs(1 - ours.sum(axis=1))) / 2)
    return np.array(distances)
