"""The QR factorisation from which every covariance factor comes, and solving with its R."""

import math

from gmmf.kernels.compiler.lanes import Lanes, Tile, any_lane, broadcast, lane_sum, narrow_like, select, sqrt
from gmmf.kernels.compiler.sizes import UNROLLED
from gmmf.kernels.compiler.translation import inlined, routine

ROUNDING = 2e-14
"""A `tolerance` that takes a column as dependent if only this fraction of its norm is left."""
_UNDERFLOW = 1e-290
"""A column whose squared norm is no more than this is taken as zero, whatever the tolerance."""
_Sums = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def triangularise(a: Tile, r: Tile, columns: int, dense: int, triangles: int, tolerance: Lanes) -> None:
    """Set `r` (columns, columns) to the upper triangular R with R'R = A'A, in each lane. `a` is overwritten.

    A has `dense` full rows, followed by 0, 1 or 2 upper `triangles`, whose zeros are skipped. Two triangles
    have their rows interleaved. A column is dependent if orthogonalising it leaves at most `tolerance` of its
    norm, and it then gives a row of zeros in R.

    The method is modified Gram-Schmidt. It equals Householder QR on A below a block of zeros, needs no
    branch, and keeps small rows accurate beside large ones.
    """
    if columns <= UNROLLED:
        _orthogonalise(a, r, columns, dense, triangles, tolerance, False)
    else:
        _orthogonalise_in_loops(a, r, columns, dense, triangles, tolerance)


@inlined
def triangularise_across(a: Tile, r: Tile, columns: int, dense: int, triangles: int) -> None:
    """Triangularise one tall matrix made of the rows of all the lanes. Every lane of `r` gets the same R.

    The arguments are as in `triangularise`.
    """
    _orthogonalise(a, r, columns, dense, triangles, 0.0, True)


@inlined
def triangularise_groups(a: Tile, r: Tile, columns: int, dense: int, triangles: int, groups: int) -> None:
    """Triangularise, in each lane, the tall matrix made by stacking an even number of `groups` of rows.

    The groups lie side by side in `a`, each `columns` wide and shaped as in `triangularise`. A group plays
    the part that a lane does in `triangularise_across`, so a batched kernel can get the same bits.
    """
    for k in range(columns):
        rows = dense + triangles * (k + 1)
        divisor = _pivot(r, k, _dot_of_groups(a, k, k, rows, columns, groups), 0.0)
        for j in range(k + 1, columns):
            coefficient = _dot_of_groups(a, k, j, rows, columns, groups) / divisor
            r[k, j], r[j, k] = coefficient * r[k, k], 0.0
            for offset in range(0, groups * columns, columns):
                for i in range(rows):
                    a[i, offset + j] -= coefficient * a[i, offset + k]


@inlined
def _dot_of_groups(a: Tile, k: int, j: int, rows: int, columns: int, groups: int) -> Lanes:
    """Return the dot product of columns k and j over all groups, added as `lane_sum` adds four lanes."""
    even, odd = _dot(a, k, j, rows, False), _dot(a, columns + k, columns + j, rows, False)
    for offset in range(2 * columns, groups * columns, 2 * columns):
        even += _dot(a, offset + k, offset + j, rows, False)
        odd += _dot(a, offset + columns + k, offset + columns + j, rows, False)
    return even + odd


@inlined
def _orthogonalise(
    a: Tile, r: Tile, columns: int, dense: int, triangles: int, tolerance: Lanes, across_lanes: bool
) -> None:
    """Run modified Gram-Schmidt in plain loops, which unroll when the sizes are small constants."""
    for k in range(columns):
        rows = dense + triangles * (k + 1)
        divisor = _pivot(r, k, _dot(a, k, k, rows, across_lanes), tolerance)
        for j in range(k + 1, columns):
            _project_out(a, r, k, j, rows, _dot(a, k, j, rows, across_lanes) / divisor)


@routine
def _orthogonalise_in_loops(
    a: Tile, r: Tile, columns: int, dense: int, triangles: int, tolerance: Lanes
) -> None:
    """Run modified Gram-Schmidt for large or unknown sizes, with the same result as `_orthogonalise`.

    It takes fewer iterations, by treating four columns at a time and skipping trailing rows of zeros.
    """
    nonzero_rows = _count_nonzero_rows(a, columns, dense, triangles)
    for k in range(columns):
        rows = min(dense + triangles * (k + 1), nonzero_rows)
        divisor = _pivot(r, k, _dot(a, k, k, rows, False), tolerance)
        if not any_lane(~(divisor == math.inf)):
            rows = 0
        remainder = columns - (columns - k - 1) % 4
        for j in range(k + 1, remainder, 4):
            _project_out_of_four(a, r, k, j, rows, divisor)
        for j in range(remainder, columns):
            _project_out(a, r, k, j, rows, _dot(a, k, j, rows, False) / divisor)


@inlined
def _count_nonzero_rows(a: Tile, columns: int, dense: int, triangles: int) -> int:
    """Return a number of rows after which `a` is zero in every lane.

    It is even, so that `_dot` pairs the rows as it would with the zeros, and rounds alike.
    """
    for i in range(dense + triangles * columns - 1, -1, -1):
        first = 0 if i < dense else (i - dense) >> (triangles - 1)
        for j in range(columns - 1, first - 1, -1):
            if any_lane(~(a[i, j] == 0.0)):
                return i + 2 - i % 2
    return 0


@inlined
def _pivot(r: Tile, k: int, squared_norm: Lanes, tolerance: Lanes) -> Lanes:
    """Set r[k, k] from the squared norm of the orthogonalised column k. Return the divisor for projections.

    That is the squared norm, or infinity for a dependent column, whose projections then all vanish.
    """
    negligible = _UNDERFLOW
    if any_lane(tolerance > 0.0):
        for i in range(k):
            negligible += tolerance * tolerance * r[i, k] * r[i, k]
    dependent = squared_norm <= negligible
    r[k, k] = select(dependent, 0.0, sqrt(squared_norm))
    return select(dependent, math.inf, squared_norm)


@inlined
def _project_out(a: Tile, r: Tile, k: int, j: int, rows: int, coefficient: Lanes) -> None:
    """Subtract `coefficient` times column k from column j, and set r[k, j] and r[j, k]."""
    r[k, j], r[j, k] = coefficient * r[k, k], 0.0
    for i in range(rows):
        a[i, j] -= coefficient * a[i, k]


@inlined
def _project_out_of_four(a: Tile, r: Tile, k: int, j: int, rows: int, divisor: Lanes) -> None:
    """Orthogonalise columns j to j + 3 against column k, as `_dot` and `_project_out` would one by one."""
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
    """Return the four `sums` with a[i, k] times a[i, j], ..., a[i, j + 3] added."""
    x, (s, t, u, v) = a[i, k], sums
    return s + x * a[i, j], t + x * a[i, j + 1], u + x * a[i, j + 2], v + x * a[i, j + 3]


@inlined
def _dot(a: Tile, k: int, j: int, rows: int, across_lanes: bool) -> Lanes:
    """Return the dot product of columns k and j over the first `rows`, and over the lanes if `across_lanes`.

    Even and odd rows are summed apart, which halves the latency.
    """
    even, odd = a[rows - 1, k] * a[rows - 1, j] if rows % 2 else 0.0, 0.0
    for i in range(rows // 2):
        even += a[2 * i, k] * a[2 * i, j]
        odd += a[2 * i + 1, k] * a[2 * i + 1, j]
    return lane_sum(even + odd) if across_lanes else even + odd


@inlined
def whiten(r: Tile, x: Tile, size: int) -> None:
    """Solve R'z = x by forward substitution, overwriting `x` with z. Where R has a zero pivot, z is zero."""
    for k in range(size):
        residual = x[k]
        for i in range(k):
            residual -= r[i, k] * x[i]
        x[k] = select(r[k, k] == 0.0, 0.0, residual / r[k, k])
