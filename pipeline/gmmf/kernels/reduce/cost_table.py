"""The table of the costs of merging each pair of components, and the search for its cheapest entry.

`Reducer.costs` has shape (component, component). A pair's cost is in the row of whichever component changed
last, and every other cell is infinite. Each cost is tagged: its last 2 * `bits` bits hold its row and column.
`Reducer.minima` holds the minimum of each square of WIDTH by WIDTH cells. So a merge rescans only two rows
and two columns of squares, and finding the cheapest pair needs no branch on the costs.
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
    complete_summary,
    group_summary,
    load_summary,
    merge_summaries,
    merged_determinant,
    merged_log_determinant,
    pair_cost,
    store_summary,
    summarise_for_qr,
    summarise_group,
)
from gmmf.kernels.structures import Reducer


@inlined
def index_bits(reducer: Reducer) -> int:
    """Return how many bits are needed for the index of a component in the pool, and at least 2."""
    bits = 2
    while 1 << bits < count(reducer.pool):
        bits += 1
    return bits


@inlined
def fill_table(reducer: Reducer, bits: int, use_qr: bool) -> bool:
    """Summarise every component of the pool, and compute the cost of merging every pair.

    Each cost is tagged with the pair's indices, of `bits` bits each. With `use_qr` the costs come from
    factors, and otherwise from covariances. Return False, with the table unfinished, if `use_qr` is off and
    some component is ill conditioned.
    """
    summary, size = tile(1, SUMMARY), count(reducer.pool)
    if use_qr:
        summarise_for_qr(reducer)
    else:
        for start in range(0, size, WIDTH):
            if any_lane(summarise_group(reducer, start) & (lane_range(start) < size)):
                return False
    for i in range(_count_groups(reducer) * WIDTH):
        load_summary(reducer, i, summary)
        _fill_determinants(reducer, i, summary, i + 1, use_qr)
    for i in range(size - 1):
        load_summary(reducer, i, summary)
        _fill_costs(reducer, i, summary, bits, use_qr)
    store(reducer.minima, 0, _count_groups(reducer) * _count_groups(reducer), math.inf)
    for i in range(0, size, WIDTH):
        _update_row_minima(reducer, i)
    return True


@inlined
def cheapest_pair(reducer: Reducer, bits: int) -> tuple[int, int, float]:
    """Return the lower index, the higher index and the cost of the pair that is cheapest to merge.

    The cost is infinite if no two components share a mode. It is tagged with the two indices, of `bits` bits
    each.
    """
    least = math.inf
    for start in range(0, _count_groups(reducer) * _count_groups(reducer), WIDTH):
        least = minimum(least, load(reducer.minima, 0, start))
    cost, mask = lane_min(least), (1 << bits) - 1
    row, column = bits_of(cost) >> bits & mask, bits_of(cost) & mask
    return min(row, column), max(row, column), cost


@inlined
def update_table(reducer: Reducer, i: int, j: int, bits: int, use_qr: bool) -> bool:
    """Merge the summary of component j into that of i, remove j from the table, and recompute i's costs.

    Return False, with the table unfinished, if `use_qr` is off and the merged component is ill conditioned.
    """
    summary, other = tile(1, SUMMARY), tile(1, SUMMARY)
    load_summary(reducer, i, summary)
    load_summary(reducer, j, other)
    merge_summaries(summary, other, reducer.period, use_qr)
    for start in range(0, count(reducer.pool), WIDTH):
        store(reducer.costs, j, start, math.inf)
    _clear_column(reducer, j)
    _clear_column(reducer, i)
    _update_row_minima(reducer, j)
    _fill_determinants(reducer, i, summary, 0, use_qr)
    if not use_qr and any_lane(complete_summary(reducer, summary)):
        return False
    store_summary(reducer, i, summary)
    _fill_costs(reducer, i, summary, bits, use_qr)
    _update_row_minima(reducer, i)
    return True


@inlined
def _fill_determinants(reducer: Reducer, i: int, summary: Tile, first: int, use_qr: bool) -> None:
    """Fill row i of the cost table with the determinant of the covariance of i merged with each component j.

    It is the log determinant with `use_qr`. Only those j from `first` on that may merge with i count, and the
    row's other cells become infinite. `summary` is that of component i. `_fill_costs` finishes the row in a
    second loop, because the processor overlaps the iterations of two short loops better than a long one.
    """
    pool, has_angles = reducer.pool, False
    for k in range(N):
        has_angles |= reducer.period[k] > 0
    mode, index = pool[MODE, i], lane_range(-WIDTH)
    for start in range(0, count(pool), WIDTH):
        index += WIDTH
        eligible, merged = (load(pool, MODE, start) == mode) & (index >= first) & ~(index == i), math.inf
        if any_lane(eligible):
            if use_qr:
                merged = merged_log_determinant(summary, group_summary(reducer, start), reducer.period)
            else:
                merged = merged_determinant(
                    summary, group_summary(reducer, start), reducer.period, has_angles
                )
        # Even a pair that has overflowed needs a finite cost, or the mixture could outgrow its array.
        store(reducer.costs, i, start, select(eligible, minimum(1e300, merged), math.inf))


@inlined
def _fill_costs(reducer: Reducer, i: int, summary: Tile, bits: int, use_qr: bool) -> None:
    """Replace the merged covariances' determinants in row i of the cost table by the costs of those merges.

    With `use_qr` they are log determinants. `summary` is that of component i. Each cost is tagged with its
    row and column, of `bits` bits each.
    """
    for start in range(0, count(reducer.pool), WIDTH):
        merged = load(reducer.costs, i, start)
        if any_lane(merged < math.inf):
            cost = pair_cost(summary, group_summary(reducer, start), merged if use_qr else log(merged))
            cost = with_tag(cost, (1 << 2 * bits) - 1, lane_range((i << bits) + start))
            store(reducer.costs, i, start, select(merged < math.inf, cost, math.inf))


@inlined
def _clear_column(reducer: Reducer, j: int) -> None:
    """Remove component j's column from the cost table, by making it infinite, and update the table's minima.

    A minimum is kept for each square of WIDTH by WIDTH costs.
    """
    start, groups = j & -WIDTH, _count_groups(reducer)
    addend = select(lane_range(start) == j, math.inf, 0.0)
    for group in range(groups):
        least = math.inf
        for row in range(WIDTH):
            cells = load(reducer.costs, group * WIDTH + row, start) + addend
            store(reducer.costs, group * WIDTH + row, start, cells)
            least = minimum(least, cells)
        reducer.minima[0, group * groups + start // WIDTH] = lane_min(least)


@inlined
def _update_row_minima(reducer: Reducer, i: int) -> None:
    """Recompute the least cost in each WIDTH by WIDTH square of the cost table that row i runs through."""
    top, groups = i & -WIDTH, _count_groups(reducer)
    for group in range(groups):
        least = math.inf
        for row in range(WIDTH):
            least = minimum(least, load(reducer.costs, top + row, group * WIDTH))
        reducer.minima[0, top // WIDTH * groups + group] = lane_min(least)


@inlined
def _count_groups(reducer: Reducer) -> int:
    """Return how many groups of WIDTH components the pool has, counting one that is partly filled."""
    return (count(reducer.pool) + WIDTH - 1) // WIDTH
