"""A filter and smoother for one state on a fixed grid, for any transition and any likelihood."""

import numpy as np


def smooth(x, prior, transition, likelihoods):
    """`transition[i, j]` is the density of x[j] after x[i]. Gives log-likelihood, means and deviations."""
    width = np.gradient(x)
    step, mass, filtered, total = transition * width, prior * width, [], 0.0
    step /= np.maximum(step.sum(axis=1, keepdims=True), 1)
    for t, likelihood in enumerate(likelihoods):
        mass = (mass @ step if t else mass) * likelihood
        total += np.log(mass.sum())
        filtered.append(mass := mass / mass.sum())
    later, smoothed = np.ones(len(x)), []
    for mass, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, mass * later / (mass @ later))
        later = step @ (later * likelihood)
        later /= later.max()
    mean = np.array(smoothed) @ x
    return total, mean, np.sqrt(np.array(smoothed) @ x**2 - mean**2)
