"""From rows that lie end to end to a grid of (trajectory, step)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers


def missing_value(dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return NaT for a dtype of dates, and NaN for one of floats."""
    return np.array("NaT" if dtype.kind == "M" else "nan", dtype)


def pad(values: NDArray[Any], lengths: Integers, steps: int | None = None) -> NDArray[Any]:
    """Reshape `values` from (row, ...) to (trajectory, step, ...), with missing values past each length.

    `steps` is at least the longest length, which is its default. With no padding, the result is a view.
    """
    shape = (len(lengths), int(lengths.max(initial=0)) if steps is None else steps)
    if len(values) == shape[0] * shape[1]:
        return values.reshape(shape + values.shape[1:])
    grid = np.full((*shape, *values.shape[1:]), missing_value(values.dtype), values.dtype)
    grid[np.arange(shape[1]) < lengths[:, None]] = values
    return grid
