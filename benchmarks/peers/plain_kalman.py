"""The textbook Kalman filter that the paper sets beside its examples 1 and 2."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    mean: np.ndarray
    """(track, row, state)"""
    cov: np.ndarray
    """(row, state, state), as all tracks share it."""


def kalman(y, dt, pushes):
    """Position and velocity from N(0, I), with Q = 0.01 I and R = 0.1. `pushes[:, t]` acts out of row t."""
    step, mean, cov = np.array([[1, dt], [0, 1]]), np.zeros((len(y), 2)), np.eye(2)
    predicted, filtered = (Moments(np.empty((*y.shape, 2)), np.empty((y.shape[1], 2, 2))) for _ in range(2))
    for t in range(y.shape[1]):
        predicted.mean[:, t], predicted.cov[t] = mean, cov
        gain = cov[0] / (cov[0, 0] + 0.1)
        mean, cov = mean + np.outer(y[:, t] - mean[:, 0], gain), cov - np.outer(gain, cov[0])
        filtered.mean[:, t], filtered.cov[t] = mean, cov
        mean, cov = mean @ step.T + pushes[:, t], step @ cov @ step.T + 0.01 * np.eye(2)
    return {"predicted": predicted, "filtered": filtered}


def example_1(y, u):
    """With the true prior."""
    return kalman(y, 0.01, u[..., None] * [0, 1])


def example_2(y):
    """For the likeliest process and measurement components."""
    t = np.arange(1, y.shape[1] + 1)
    return kalman(y + 12.5, 0.1, np.sin(4 * np.pi * t / 200)[None, :, None] * [1, 0])
