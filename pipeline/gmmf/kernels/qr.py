"""The one triangularisation under every covariance factor, and the arithmetic that goes with it."""

import math

from gmmf.kernels.compiler.lanes import Lanes, Tile, floor, select, some, split_exponent, sqrt, summed
from gmmf.kernels.compiler.translation import inlined

ROUNDING = 2e-14
"""A column that shrinks by more than this factor is taken to depend on those before it, where that may be."""
_UNDERFLOW = 1e-290
_LOG_2 = math.log(2)


@inlined
def triangularise(a: Tile, r: Tile, columns: int, dense: int, stairs: int, tolerance: Lanes) -> None:
    """Set `r` to the upper triangular R with R'R = A'A, and destroy A.

    A has `dense` full rows, then `stairs` upper triangles with their rows interleaved, whose zeros are
    skipped. This is modified Gram-Schmidt: it equals Householder QR under a block of zeros, needs no
    branch, and keeps small rows accurate beside large ones. A dependent column leaves a row of zeros.
    """
    _orthogonalise(a, r, columns, dense, stairs, tolerance, False)


@inlined
def triangularise_across(a: Tile, r: Tile, columns: int, dense: int, stairs: int) -> None:
    """The same, for one tall A made of all the lanes' rows."""
    _orthogonalise(a, r, columns, dense, stairs, 0.0, True)


@inlined
def _orthogonalise(
    a: Tile, r: Tile, columns: int, dense: int, stairs: int, tolerance: Lanes, across: bool
) -> None:
    for k in range(columns):
        rows = dense + stairs * (k + 1)
        norm = _dot(a, k, k, rows, across)
        negligible = _UNDERFLOW
        if some(tolerance > 0.0):
            for i in range(k):
                negligible += tolerance * tolerance * r[i, k] * r[i, k]
        dependent = norm <= negligible
        r[k, k] = select(dependent, 0.0, sqrt(norm))
        divisor = select(dependent, math.inf, norm)
        for j in range(k + 1, columns):
            share = _dot(a, k, j, rows, across) / divisor
            r[k, j] = share * r[k, k]
            r[j, k] = 0.0
            for i in range(rows):
                a[i, j] -= share * a[i, k]


@inlined
def _dot(a: Tile, k: int, j: int, rows: int, across: bool) -> Lanes:
    """Of two columns. Two sums at once halve the wait for each product."""
    even, odd = a[rows - 1, k] * a[rows - 1, j] if rows % 2 else 0.0, 0.0
    for i in range(rows // 2):
        even += a[2 * i, k] * a[2 * i, j]
        odd += a[2 * i + 1, k] * a[2 * i + 1, j]
    return summed(even + odd) if across else even + odd


@inlined
def whiten(r: Tile, x: Tile, size: int) -> None:
    """Solve R'z = x in place. Directions in which R is singular get zero."""
    for k in range(size):
        rest = x[k]
        for i in range(k):
            rest -= r[i, k] * x[i]
        x[k] = select(r[k, k] == 0.0, 0.0, rest / r[k, k])


@inlined
def square(x: float) -> float:
    """`x ** 2` would call the C library."""
    return x * x


@inlined
def wrapped(x: Lanes, period: float) -> Lanes:
    """x in [-period / 2, period / 2), or x itself for a period of 0."""
    if period > 0:
        return x - period * floor(x / period + 0.5)
    return x


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm of positive normal numbers, to rounding: log m = 2 atanh(s), s = (m - 1) / (m + 1)."""
    mantissa, exponent = split_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    # Summed as a tree, since one long chain would leave the processor waiting.
    low = (2 + 2 / 3 * s2) + s4 * (2 / 5 + 2 / 7 * s2)
    high = (2 / 9 + 2 / 11 * s2) + s4 * (2 / 13 + 2 / 15 * s2)
    return exponent * _LOG_2 + s * (low + s8 * (high + s8 * (2 / 17 + 2 / 19 * s2)))
