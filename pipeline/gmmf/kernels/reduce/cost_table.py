"""The table of pair costs, and its cheapest entry.

A pair's cost is in the row of whichever component changed last, and every other cell is infinite. Each cost
carries its own row and column in its last few bits, and each square of cells keeps its minimum. So a merge
looks again at two rows and two columns of squares, and nothing branches on the costs.
"""

import math

from gmmf.kernels.arithmetic import log
from gmmf.kernels.compiler.lanes import Tile, any_lane, bits_of, lane_min, lane_range, select, with_tag
from gmmf.kernels.compiler.memory import load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined
from gmmf.kernels.fields import MODE, SUMMARY
from gmmf.kernels.gaussian import minimum
from gmmf.kernels.mixture import count
from gmmf.kernels.reduce.pairs import (
    careful_log_determinant,
    complete_summary,
    cost,
    merge_summaries,
    quick_determinant,
    store_summary,
    summarise,
    summarise_carefully,
    summary_at,
    summary_of,
)
from gmmf.kernels.structures import Reducer


@inlined
def index_bits(reducer: Reducer) -> int:
    """How many bits the index of a component takes."""
    bits = 2
    while 1 << bits < count(reducer.pool):
        bits += 1
    return bits


@inlined
def fill_table(reducer: Reducer, bits: int, careful: bool) -> bool:
    """Summarise every component, and find the cost of every pair. Return whether that can be trusted."""
    own, size = tile(1, SUMMARY), count(reducer.pool)
    if careful:
        summarise_carefully(reducer)
    else:
        for at in range(0, size, WIDTH):
            if any_lane(summarise(reducer, at) & (lane_range(at) < size)):
                return False
    for i in range(_groups(reducer) * WIDTH):
        summary_of(reducer, i, own)
        _find_determinants(reducer, i, own, i + 1, careful)
    for i in range(size - 1):
        summary_of(reducer, i, own)
        _find_costs(reducer, i, own, bits, careful)
    store(reducer.minima, 0, _groups(reducer) * _groups(reducer), math.inf)
    for i in range(0, size, WIDTH):
        _review_row(reducer, i)
    return True


@inlined
def cheapest_pair(reducer: Reducer, bits: int) -> tuple[int, int, float]:
    """The lower index, the higher, and the cost, which is infinite if no pair may merge."""
    least = math.inf
    for at in range(0, _groups(reducer) * _groups(reducer), WIDTH):
        least = minimum(least, load(reducer.minima, 0, at))
    bound, mask = lane_min(least), (1 << bits) - 1
    row, column = bits_of(bound) >> bits & mask, bits_of(bound) & mask
    return min(row, column), max(row, column), bound


@inlined
def update_table(reducer: Reducer, i: int, j: int, bits: int, careful: bool) -> bool:
    """For the merge of j into i. Return whether the costs can still be trusted."""
    own, other = tile(1, SUMMARY), tile(1, SUMMARY)
    summary_of(reducer, i, own)
    summary_of(reducer, j, other)
    merge_summaries(own, other, reducer.period, careful)
    _clear_row(reducer, j)
    _clear_column(reducer, j)
    _clear_column(reducer, i)
    _review_row(reducer, j)
    _find_determinants(reducer, i, own, 0, careful)
    if not careful and any_lane(complete_summary(reducer, own)):
        return False
    store_summary(reducer, i, own)
    _find_costs(reducer, i, own, bits, careful)
    _review_row(reducer, i)
    return True


@inlined
def _find_determinants(reducer: Reducer, i: int, own: Tile, first: int, careful: bool) -> None:
    """Start row i, for the components from `first` on. Two short loops overlap better than one long one."""
    pool, angles = reducer.pool, False
    for k in range(N):
        angles |= reducer.period[k] > 0
    mode, index = pool[MODE, i], lane_range(-WIDTH)
    for at in range(0, count(pool), WIDTH):
        index += WIDTH
        held, merged = (load(pool, MODE, at) == mode) & (index >= first) & ~(index == i), math.inf
        if any_lane(held):
            if careful:
                merged = careful_log_determinant(own, summary_at(reducer, at), reducer.period)
            else:
                merged = quick_determinant(own, summary_at(reducer, at), reducer.period, angles)
        # Even a pair that has overflowed needs a cost, or the mixture could outgrow its room.
        store(reducer.costs, i, at, select(held, minimum(1e300, merged), math.inf))


@inlined
def _find_costs(reducer: Reducer, i: int, own: Tile, bits: int, careful: bool) -> None:
    """Finish row i."""
    for at in range(0, count(reducer.pool), WIDTH):
        merged = load(reducer.costs, i, at)
        if any_lane(merged < math.inf):
            bound = cost(own, summary_at(reducer, at), merged if careful else log(merged))
            bound = with_tag(bound, (1 << 2 * bits) - 1, lane_range((i << bits) + at))
            store(reducer.costs, i, at, select(merged < math.inf, bound, math.inf))


@inlined
def _clear_row(reducer: Reducer, i: int) -> None:
    for at in range(0, count(reducer.pool), WIDTH):
        store(reducer.costs, i, at, math.inf)


@inlined
def _clear_column(reducer: Reducer, j: int) -> None:
    at, squares = j & -WIDTH, _groups(reducer)
    cleared = select(lane_range(at) == j, math.inf, 0.0)
    for down in range(squares):
        least = math.inf
        for row in range(WIDTH):
            cells = load(reducer.costs, down * WIDTH + row, at) + cleared
            store(reducer.costs, down * WIDTH + row, at, cells)
            least = minimum(least, cells)
        reducer.minima[0, down * squares + at // WIDTH] = lane_min(least)


@inlined
def _review_row(reducer: Reducer, i: int) -> None:
    """Find the minima of the squares that row i runs through."""
    top, squares = i & -WIDTH, _groups(reducer)
    for across in range(squares):
        least = math.inf
        for row in range(WIDTH):
            least = minimum(least, load(reducer.costs, top + row, across * WIDTH))
        reducer.minima[0, top // WIDTH * squares + across] = lane_min(least)


@inlined
def _groups(reducer: Reducer) -> int:
    return (count(reducer.pool) + WIDTH - 1) // WIDTH
