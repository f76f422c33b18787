"""The triangular factor of a covariance that a user gave, which may be singular or no covariance at all."""

import math

from gmmf.kernels.arithmetic import square
from gmmf.kernels.compiler.lanes import Tile
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.qr import ROUNDING, triangularise

_COVARIANCE_ROUNDING = 1e-7


@routine
def factorise(rows: Tile, height: int, size: int, is_factor: bool, factor: Tile) -> bool:
    """The triangular factor of a covariance, or of any other factor of it. Return whether there is one."""
    for i in range(height):
        for k in range(size):
            if not math.isfinite(rows[i, k]):
                return False
    if not is_factor and not _cholesky(rows, size):
        return False
    triangularise(rows, factor, size, height, 0, ROUNDING)
    return True


@inlined
def _cholesky(rows: Tile, size: int) -> bool:
    """Replace a covariance by a square factor. Pivoting on the share of variance left finds its rank."""
    rest, variance = scalar_tile(D, D), scalar_tile(1, D)
    for i in range(size):
        variance[i] = rows[i, i]
        for k in range(size):
            rest[i, k] = rows[i, k]
            rows[i, k] = 0.0
    for step in range(size):
        pivot, share = -1, 1e-15 * size
        for i in range(size):
            if variance[i] > 0 and rest[i, i] > share * variance[i]:
                pivot, share = i, rest[i, i] / variance[i]
        if pivot < 0:
            break
        scale = 1 / math.sqrt(rest[pivot, pivot])
        for k in range(size):
            rows[step, k] = rest[pivot, k] * scale
        for i in range(size):
            for k in range(size):
                rest[i, k] -= rows[step, i] * rows[step, k]
    for i in range(size):
        for k in range(size):
            allowed = square(_COVARIANCE_ROUNDING) * variance[i] * variance[k]
            if not square(rest[i, k]) <= allowed or variance[i] < 0:
                return False
    return True
