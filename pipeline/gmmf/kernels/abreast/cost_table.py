"""The table of pair costs for a track in each lane, with the numbers of `reduce.cost_table`.

The components that are left fill the slots from `first` on, and row s has the costs of s with the later
slots. A merge moves the first two into the slots that it empties, and its outcome becomes the first. So
lanes that merge different pairs all need the same new row, and it is one shorter each time.
"""

import math

from gmmf.kernels.arithmetic import log
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, lane, numbered, select, spread, tagged
from gmmf.kernels.compiler.memory import abreast, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import ABSENT, NEAR, OCCUPANT, SUMMARY, SUMMARY_MATRIX, SUMMARY_MEAN
from gmmf.kernels.gaussian import lesser
from gmmf.kernels.reduce.pairs import complete_summary, cost, merge_summaries, quick_determinant, summary_at
from gmmf.kernels.reduce.pool import note_merge
from gmmf.kernels.structures import Reducer


@routine
def fill_row(reducer: Reducer, row: int, most: int, base: Lanes) -> Lanes:
    """Return its least cost. Each is tagged with the two components, as digits to that `base`."""
    pool, costs, least = abreast(reducer.pool), abreast(reducer.costs), spread(math.inf)
    own = tile(1, SUMMARY)
    _copy_summary(base > 0.0, summary_at(reducer, row * WIDTH), own)
    # Two short loops overlap better than one long one.
    for s in range(row + 1, most):
        costs[row, s] = lesser(
            1e300, quick_determinant(own, summary_at(reducer, s * WIDTH), reducer.period, False)
        )
    tag, mask = pool[OCCUPANT, row] * base, base * base - 1.0
    for s in range(row + 1, most):
        bound = cost(own, summary_at(reducer, s * WIDTH), log(costs[row, s]))
        cell = costs[row, s] = tagged(bound, mask, tag + pool[OCCUPANT, s]) + pool[ABSENT, s]
        least = lesser(least, cell)
    return least


@inlined
def merge(reducer: Reducer, i: Lanes, j: Lanes, going: Mask, first: int, most: int) -> Mask:
    """Merge component j into i, in slot first + 1, whose row is then to be filled.

    Return the lanes in which the outcome is ill conditioned.
    """
    pool, own, other = abreast(reducer.pool), tile(1, SUMMARY), tile(1, SUMMARY)
    kept, gone = spread(first), spread(first + 1)
    for s in range(first, most):
        kept = select(going & (pool[OCCUPANT, s] == i), s, kept)
        gone = select(going & (pool[OCCUPANT, s] == j), s, gone)
    for which in range(WIDTH):
        lanes = numbered(0) >= which
        _copy_summary(lanes, summary_at(reducer, int(lane(kept, which)) * WIDTH), own)
        _copy_summary(lanes, summary_at(reducer, int(lane(gone, which)) * WIDTH), other)
    merge_summaries(own, other, reducer.period, False)
    poor = complete_summary(reducer, own)
    _move(reducer, first, lesser(kept, gone), most)
    _move(reducer, first + 1, select(kept < gone, gone, kept), most)
    _copy_summary(numbered(0) >= 0.0, own, summary_at(reducer, (first + 1) * WIDTH))
    pool[OCCUPANT, first + 1] = i
    for which in range(WIDTH):
        if lane(select(going, 1.0, 0.0), which):
            owner = int(lane(i, which)) * WIDTH + which
            note_merge(reducer.pool, owner, int(lane(j, which)) * WIDTH + which)
            for k in range(N):
                reducer.pool[NEAR + k, owner] = lane(own[SUMMARY_MEAN + k], which)
    return poor & going


@inlined
def least_cost(reducer: Reducer, first: int, most: int) -> Lanes:
    """In the rows from `first` on."""
    costs, least = abreast(reducer.costs), spread(math.inf)
    for row in range(first, most):
        in_row = spread(math.inf)
        for s in range(row + 1, most):
            in_row = lesser(in_row, costs[row, s])
        least = lesser(least, in_row)
    return least


@inlined
def _move(reducer: Reducer, first: int, to: Lanes, most: int) -> None:
    """Move the first component, with its costs, over another."""
    for which in range(WIDTH):
        target = summary_at(reducer, int(lane(to, which)) * WIDTH)
        _copy_summary(numbered(0) == which, summary_at(reducer, first * WIDTH), target)
        slot, table = int(lane(to, which)), reducer.costs
        reducer.pool[OCCUPANT, slot * WIDTH + which] = reducer.pool[OCCUPANT, first * WIDTH + which]
        for s in range(first + 1, most):
            table[min(s, slot), max(s, slot) * WIDTH + which] = table[first, s * WIDTH + which]


@inlined
def _copy_summary(lanes: Mask, source: Tile, target: Tile) -> None:
    for cell in range(SUMMARY_MATRIX):
        target[cell] = select(lanes, source[cell], target[cell])
    for k in range(N):
        for m in range(N):
            if m >= k:
                cell = SUMMARY_MATRIX + k * N + m
                target[cell] = select(lanes, source[cell], target[cell])
