"""The one triangularisation under every covariance factor."""

import math

from gmmf.kernels.compiler.lanes import Lanes, Tile, any_lane, broadcast, lane_sum, narrow_like, select, sqrt
from gmmf.kernels.compiler.sizes import UNROLLED
from gmmf.kernels.compiler.translation import inlined, routine

ROUNDING = 2e-14
"""A column that shrinks by more than this factor is taken to depend on those before it, where that may be."""
_UNDERFLOW = 1e-290
_Sums = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def triangularise(a: Tile, r: Tile, columns: int, dense: int, stairs: int, tolerance: Lanes) -> None:
    """Set `r` to the upper triangular R with R'R = A'A, and destroy A.

    A has `dense` full rows, then up to two `stairs`: upper triangles with their rows interleaved, whose zeros
    are skipped. This is modified Gram-Schmidt: it equals Householder QR under a block of zeros, needs no
    branch, and keeps small rows accurate beside large ones. A dependent column leaves a row of zeros.
    """
    if columns <= UNROLLED:
        _orthogonalise(a, r, columns, dense, stairs, tolerance, False)
    else:
        _orthogonalise_in_loops(a, r, columns, dense, stairs, tolerance)


@inlined
def triangularise_across(a: Tile, r: Tile, columns: int, dense: int, stairs: int) -> None:
    """The same, for one tall A made of all the lanes' rows."""
    _orthogonalise(a, r, columns, dense, stairs, 0.0, True)


@inlined
def triangularise_groups(a: Tile, r: Tile, columns: int, dense: int, stairs: int, parts: int) -> None:
    """`triangularise_across` in each lane, for an even number of parts that lie side by side in `a`."""
    for k in range(columns):
        rows = dense + stairs * (k + 1)
        divisor = _pivot(r, k, _dot_of_parts(a, k, k, rows, columns, parts), 0.0)
        for j in range(k + 1, columns):
            share = _dot_of_parts(a, k, j, rows, columns, parts) / divisor
            r[k, j], r[j, k] = share * r[k, k], 0.0
            for at in range(0, parts * columns, columns):
                for i in range(rows):
                    a[i, at + j] -= share * a[i, at + k]


@inlined
def _dot_of_parts(a: Tile, k: int, j: int, rows: int, columns: int, parts: int) -> Lanes:
    """Added in the order in which `lane_sum` adds four lanes."""
    even, odd = _dot(a, k, j, rows, False), _dot(a, columns + k, columns + j, rows, False)
    for at in range(2 * columns, parts * columns, 2 * columns):
        even += _dot(a, at + k, at + j, rows, False)
        odd += _dot(a, at + columns + k, at + columns + j, rows, False)
    return even + odd


@inlined
def _orthogonalise(
    a: Tile, r: Tile, columns: int, dense: int, stairs: int, tolerance: Lanes, across: bool
) -> None:
    for k in range(columns):
        rows = dense + stairs * (k + 1)
        divisor = _pivot(r, k, _dot(a, k, k, rows, across), tolerance)
        for j in range(k + 1, columns):
            _remove(a, r, k, j, rows, _dot(a, k, j, rows, across) / divisor)


@routine
def _orthogonalise_in_loops(
    a: Tile, r: Tile, columns: int, dense: int, stairs: int, tolerance: Lanes
) -> None:
    """The same numbers, with fewer turns of the loops: four columns at a time, and no rows of zeros."""
    in_use = _rows_in_use(a, columns, dense, stairs)
    for k in range(columns):
        rows = min(dense + stairs * (k + 1), in_use)
        divisor = _pivot(r, k, _dot(a, k, k, rows, False), tolerance)
        if not any_lane(~(divisor == math.inf)):
            rows = 0
        rest = columns - (columns - k - 1) % 4
        for j in range(k + 1, rest, 4):
            _remove_from_four(a, r, k, j, rows, divisor)
        for j in range(rest, columns):
            _remove(a, r, k, j, rows, _dot(a, k, j, rows, False) / divisor)


@inlined
def _rows_in_use(a: Tile, columns: int, dense: int, stairs: int) -> int:
    """All rows after these are zero. The number is even, so that `_dot` pairs the rest as it would have."""
    for i in range(dense + stairs * columns - 1, -1, -1):
        first = 0 if i < dense else (i - dense) >> (stairs - 1)
        for j in range(columns - 1, first - 1, -1):
            if any_lane(~(a[i, j] == 0.0)):
                return i + 2 - i % 2
    return 0


@inlined
def _pivot(r: Tile, k: int, norm: Lanes, tolerance: Lanes) -> Lanes:
    """Set r[k, k] from a column's squared norm. Return that, or infinity for a dependent column."""
    negligible = _UNDERFLOW
    if any_lane(tolerance > 0.0):
        for i in range(k):
            negligible += tolerance * tolerance * r[i, k] * r[i, k]
    dependent = norm <= negligible
    r[k, k] = select(dependent, 0.0, sqrt(norm))
    return select(dependent, math.inf, norm)


@inlined
def _remove(a: Tile, r: Tile, k: int, j: int, rows: int, share: Lanes) -> None:
    """Take column k's share out of column j."""
    r[k, j], r[j, k] = share * r[k, k], 0.0
    for i in range(rows):
        a[i, j] -= share * a[i, k]


@inlined
def _remove_from_four(a: Tile, r: Tile, k: int, j: int, rows: int, divisor: Lanes) -> None:
    """`_dot` and `_remove` for the columns from j on."""
    zero = narrow_like(broadcast(0.0), divisor)
    even = odd = zero, zero, zero, zero
    if rows % 2:
        even = _add_products(a, k, j, rows - 1, even)
    for i in range(rows // 2):
        even, odd = _add_products(a, k, j, 2 * i, even), _add_products(a, k, j, 2 * i + 1, odd)
    s, t = (even[0] + odd[0]) / divisor, (even[1] + odd[1]) / divisor
    u, v = (even[2] + odd[2]) / divisor, (even[3] + odd[3]) / divisor
    r[k, j], r[k, j + 1], r[k, j + 2], r[k, j + 3] = s * r[k, k], t * r[k, k], u * r[k, k], v * r[k, k]
    r[j, k] = r[j + 1, k] = r[j + 2, k] = r[j + 3, k] = 0.0
    for i in range(rows):
        x = a[i, k]
        a[i, j] -= s * x
        a[i, j + 1] -= t * x
        a[i, j + 2] -= u * x
        a[i, j + 3] -= v * x


@inlined
def _add_products(a: Tile, k: int, j: int, i: int, sums: _Sums) -> _Sums:
    x, (s, t, u, v) = a[i, k], sums
    return s + x * a[i, j], t + x * a[i, j + 1], u + x * a[i, j + 2], v + x * a[i, j + 3]


@inlined
def _dot(a: Tile, k: int, j: int, rows: int, across: bool) -> Lanes:
    """Of two columns. Two sums at once halve the wait for each product."""
    even, odd = a[rows - 1, k] * a[rows - 1, j] if rows % 2 else 0.0, 0.0
    for i in range(rows // 2):
        even += a[2 * i, k] * a[2 * i, j]
        odd += a[2 * i + 1, k] * a[2 * i + 1, j]
    return lane_sum(even + odd) if across else even + odd


@inlined
def whiten(r: Tile, x: Tile, size: int) -> None:
    """Solve R'z = x in place. Directions in which R is singular get zero."""
    for k in range(size):
        rest = x[k]
        for i in range(k):
            rest -= r[i, k] * x[i]
        x[k] = select(r[k, k] == 0.0, 0.0, rest / r[k, k])
