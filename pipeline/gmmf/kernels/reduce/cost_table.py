"""The table of pair costs, and its cheapest entry.

A pair's cost is in the row of whichever component changed last, and every other cell is infinite. Each cost
carries its own row and column in its last few bits, and each square of cells keeps its minimum. So a merge
looks again at two rows and two columns of squares, and nothing branches on the costs.
"""

import math

from gmmf.kernels.compiler.lanes import Lanes, Tile, bits_of, numbered, select, smallest, some, tagged
from gmmf.kernels.compiler.memory import load, store
from gmmf.kernels.compiler.options import inlined
from gmmf.kernels.qr import log
from gmmf.kernels.structures import MODE, WIDTH, Reducer

from ..gaussian import larger
from ..mixture import count
from ..reduce.pairs import careful_log_determinant, cost, quick_determinant, summary_at
from ..shape import N

GONE = math.nan
"""The mode of a slot that holds no component. It equals no other."""


@inlined
def find_determinants(reducer: Reducer, i: int, own: Tile, first: int, careful: bool) -> None:
    """Start row i, for the components from `first` on. Two short loops overlap better than one long one."""
    pool, angles = reducer.pool, False
    for k in range(N):
        angles |= reducer.period[k] > 0
    mode, index = pool[MODE, i], numbered(-WIDTH)
    for at in range(0, count(pool), WIDTH):
        index += WIDTH
        held, merged = (load(pool, MODE, at) == mode) & (index >= first) & ~(index == i), math.inf
        if some(held):
            if careful:
                merged = careful_log_determinant(own, summary_at(reducer, at), reducer.period)
            else:
                merged = quick_determinant(own, summary_at(reducer, at), reducer.period, angles)
        # Even a pair that has overflowed needs a cost, or the mixture could outgrow its room.
        store(reducer.costs, i, at, select(held, _lesser(1e300, merged), math.inf))


@inlined
def find_costs(reducer: Reducer, i: int, own: Tile, bits: int, careful: bool) -> None:
    """Finish row i. An index takes `bits`."""
    for at in range(0, count(reducer.pool), WIDTH):
        merged = load(reducer.costs, i, at)
        if some(merged < math.inf):
            bound = cost(own, summary_at(reducer, at), merged if careful else log(merged))
            bound = tagged(_lesser(1e305, larger(bound, 1e-300)), (1 << 2 * bits) - 1, (i << bits) + at)
            store(reducer.costs, i, at, select(merged < math.inf, bound, math.inf))


@inlined
def clear_row(reducer: Reducer, i: int) -> None:
    for at in range(0, count(reducer.pool), WIDTH):
        store(reducer.costs, i, at, math.inf)


@inlined
def clear_column(reducer: Reducer, j: int) -> None:
    at, squares = j & -WIDTH, groups(reducer)
    cleared = select(numbered(at) == j, math.inf, 0.0)
    for down in range(squares):
        least = math.inf
        for row in range(WIDTH):
            cells = load(reducer.costs, down * WIDTH + row, at) + cleared
            store(reducer.costs, down * WIDTH + row, at, cells)
            least = _lesser(least, cells)
        reducer.minima[0, down * squares + at // WIDTH] = smallest(least)


@inlined
def review_row(reducer: Reducer, i: int) -> None:
    """Find the minima of the squares that row i runs through."""
    top, squares = i & -WIDTH, groups(reducer)
    for across in range(squares):
        least = math.inf
        for row in range(WIDTH):
            least = _lesser(least, load(reducer.costs, top + row, across * WIDTH))
        reducer.minima[0, top // WIDTH * squares + across] = smallest(least)


@inlined
def cheapest_pair(reducer: Reducer, bits: int) -> tuple[int, int, float]:
    """The lower index, the higher, and the cost, which is infinite if no pair may merge."""
    least = math.inf
    for at in range(0, groups(reducer) ** 2, WIDTH):
        least = _lesser(least, load(reducer.minima, 0, at))
    bound, mask = smallest(least), (1 << bits) - 1
    row, column = bits_of(bound) >> bits & mask, bits_of(bound) & mask
    return min(row, column), max(row, column), bound


@inlined
def groups(reducer: Reducer) -> int:
    return (count(reducer.pool) + WIDTH - 1) // WIDTH


@inlined
def _lesser(a: Lanes, b: Lanes) -> Lanes:
    """`a` if `b` is NaN."""
    return select(b < a, b, a)
