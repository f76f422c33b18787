"""A plain bootstrap filter for the paper's example 4, compiled by numba."""

import numba
import numpy as np


@numba.njit(fastmath=True, error_model="numpy")
def means(y, count, random):
    """The filtered mean, as (track, row), with systematic resampling at every row."""
    found = np.empty(y.shape)
    x, weight, parents = np.empty(count), np.empty(count), np.empty(count)
    for track in range(len(y)):
        for i in range(count):
            x[i] = 5**0.5 * random.standard_normal()
        for t in range(y.shape[1]):
            total = _weigh(x, y[track, t], weight)
            found[track, t] = (weight @ x) / total
            _resample(x, weight, total, random.random(), parents)
            push = 8 * np.cos(1.2 * (t + 1))
            for i in range(count):
                x[i] = 0.5 * parents[i] + 25 * parents[i] / (1 + parents[i] ** 2) + push
            for i in range(count):
                x[i] += random.standard_normal()
    return found


@numba.njit(fastmath=True, error_model="numpy")
def _weigh(x, y, weight):
    least, total = 1e300, 0.0
    for i in range(len(x)):
        weight[i] = 0.5 * (y - 0.05 * x[i] ** 2) ** 2
        least = min(least, weight[i])
    for i in range(len(x)):
        weight[i] = np.exp(least - weight[i])
        total += weight[i]
    return total


@numba.njit(fastmath=True, error_model="numpy")
def _resample(x, weight, total, start, parents):
    spacing, j, reached = total / len(x), 0, weight[0]
    for i in range(len(x)):
        while reached < (i + start) * spacing and j < len(x) - 1:
            j += 1
            reached += weight[j]
        parents[i] = x[j]
