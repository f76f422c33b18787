"""Splits of N(0, 1) into equally spaced pieces of one width, with its weight, mean and variance exactly."""

from functools import cache

import numpy as np

from gmmf.array_types import Floats

_SPACING = 2.0
"""In the pieces' own standard deviations. Their sum then ripples by 1.4%, which the next step smooths out."""


@cache
def split_table(most: int) -> tuple[Floats, Floats]:
    """`Splitting.table` and `Splitting.std` for up to `most` pieces."""
    table, narrowing = np.zeros((most + 1, 2, most)), np.ones(most + 1)
    table[1, 0, 0] = 1
    for count in range(2, most + 1):
        # More pieces reach further into the tails, as well as being narrower.
        reach = min(np.sqrt(count - 1), 1 + np.sqrt(2 * np.log(count)))
        weights = np.exp(-0.5 * np.linspace(-reach, reach, count) ** 2)
        weights /= weights.sum()
        means = _SPACING * (np.arange(count) - (count - 1) / 2)
        narrowing[count] = 1 / np.sqrt(1 + weights @ means**2)
        table[count, :, :count] = weights, means * narrowing[count]
    return table, narrowing
