"""From rows that lie end to end to a grid of (trajectory, step)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def missing_value(dtype: np.dtype[Any]) -> NDArray[Any]:
    """NaT for dates, and NaN for numbers."""
    return np.array("NaT" if dtype.kind == "M" else "nan", dtype)


def pad(values: NDArray[Any], lengths: NDArray[np.int64], steps: int | None = None) -> NDArray[Any]:
    """`values` on (trajectory, step, ...), missing past each length. A view where nothing is missing.

    `steps` is at least the longest length, and by default just that.
    """
    shape = (len(lengths), int(lengths.max(initial=0)) if steps is None else steps)
    if len(values) == shape[0] * shape[1]:
        return values.reshape(shape + values.shape[1:])
    grid = np.full((*shape, *values.shape[1:]), missing_value(values.dtype), values.dtype)
    grid[np.arange(shape[1]) < lengths[:, None]] = values
    return grid
