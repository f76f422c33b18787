"""The table of ways to split N(0, 1) into narrower normals, keeping its mean and variance exactly."""

from functools import cache

import numpy as np

from gmmf.array_types import Floats

_SPACING = 2.0
"""The distance between means, in the subcomponents' standard deviations. Their sum then ripples by 1.4%,
which the next step smooths out.
"""


@cache
def split_table(max_count: int) -> tuple[Floats, Floats]:
    """Return `Splitting.table` and `Splitting.std`, for splits into 1 to `max_count` subcomponents.

    The subcomponents of a split are equally spaced and equally wide, and their weights follow a normal curve.
    """
    table, std = np.zeros((max_count + 1, 2, max_count)), np.ones(max_count + 1)
    table[1, 0, 0] = 1
    for count in range(2, max_count + 1):
        # With more subcomponents, they reach further into the tails as well as being narrower.
        extent = min(np.sqrt(count - 1), 1 + np.sqrt(2 * np.log(count)))
        weights = np.exp(-0.5 * np.linspace(-extent, extent, count) ** 2)
        weights /= weights.sum()
        means = _SPACING * (np.arange(count) - (count - 1) / 2)
        std[count] = 1 / np.sqrt(1 + weights @ means**2)
        table[count, :, :count] = weights, means * std[count]
    return table, std
