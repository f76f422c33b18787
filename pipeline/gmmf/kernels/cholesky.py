"""Factorising a covariance that a user gave, which may be singular or may be no covariance at all."""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.lanes import Tile
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.qr import ROUNDING, triangularise

_TOLERANCE = 1e-7
"""The correlation that a factor may leave unexplained before the matrix is refused as indefinite."""


@routine
def factorise(rows: Tile, height: int, size: int, is_factor: bool, factor: Tile) -> bool:
    """Set `factor` (size, size) to an upper triangular factor of a covariance. Return whether there is one.

    `rows` (height, size) is the covariance itself or, if `is_factor`, any A with cov = A'A. It is
    overwritten. There is no factor if an entry is not finite, or if the matrix is not positive semidefinite.
    """
    for i in range(height):
        for k in range(size):
            if not math.isfinite(rows[i, k]):
                return False
    if not is_factor and not _pivoted_cholesky(rows, size):
        return False
    triangularise(rows, factor, size, height, 0, ROUNDING)
    return True


@inlined
def _pivoted_cholesky(rows: Tile, size: int) -> bool:
    """Replace a covariance by a square A with cov = A'A. Return False if it is not positive semidefinite.

    Each pivot is the variable with the largest fraction of its variance still unexplained. That reveals the
    rank whatever the variables' units.
    """
    residual, variance = scalar_tile(D, D), scalar_tile(1, D)
    for i in range(size):
        variance[i] = rows[i, i]
        for k in range(size):
            residual[i, k] = rows[i, k]
            rows[i, k] = 0.0
    for step in range(size):
        pivot, largest = -1, 1e-15 * size
        for i in range(size):
            if variance[i] > 0 and residual[i, i] > largest * variance[i]:
                pivot, largest = i, residual[i, i] / variance[i]
        if pivot < 0:
            break
        scale = 1 / math.sqrt(residual[pivot, pivot])
        for k in range(size):
            rows[step, k] = residual[pivot, k] * scale
        for i in range(size):
            for k in range(size):
                residual[i, k] -= rows[step, i] * rows[step, k]
    for i in range(size):
        for k in range(size):
            allowed = square(_TOLERANCE) * variance[i] * variance[k]
            if not square(residual[i, k]) <= allowed or variance[i] < 0:
                return False
    return True
