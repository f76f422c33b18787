"""Aliases for the array types that every package uses in its annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
ShortIntegers = NDArray[np.int16]
Booleans = NDArray[np.bool_]
