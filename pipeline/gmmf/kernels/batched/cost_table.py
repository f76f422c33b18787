"""The table of pair costs for a track in each lane, with the numbers of `reduce.cost_table`.

The components that are left fill the slots from `first` on, and row s has the costs of s with the later
slots. A merge moves the first two into the slots that it empties, and its outcome becomes the first. So
lanes that merge different pairs all need the same new row, and it is one shorter each time.
"""

import math

from gmmf.kernels.arithmetic import log
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, broadcast, extract_lane, select, with_tag
from gmmf.kernels.compiler.memory import batched, gather_rows, get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import ABSENT, OCCUPANT, OWNER_MEAN, SUMMARY, SUMMARY_MATRIX, SUMMARY_MEAN
from gmmf.kernels.gaussian import maximum, minimum
from gmmf.kernels.reduce.pairs import complete_summary, cost, merge_summaries, quick_determinant, summary_at
from gmmf.kernels.reduce.pool import note_merge
from gmmf.kernels.structures import Reducer


@routine
def fill_row(reducer: Reducer, row: int, most: int, base: Lanes) -> Lanes:
    """Return its least cost. Each is tagged with the two components, as digits to that `base`."""
    pool, costs, least = batched(reducer.pool), batched(reducer.costs), broadcast(math.inf)
    own = tile(1, SUMMARY)
    _copy_summary(summary_at(reducer, row * WIDTH), own)
    # Two short loops overlap better than one long one.
    for s in range(row + 1, most):
        costs[row, s] = minimum(
            1e300, quick_determinant(own, summary_at(reducer, s * WIDTH), reducer.period, False)
        )
    tag, mask = pool[OCCUPANT, row] * base, base * base - 1.0
    for s in range(row + 1, most):
        bound = cost(own, summary_at(reducer, s * WIDTH), log(costs[row, s]))
        cell = costs[row, s] = with_tag(bound, mask, tag + pool[OCCUPANT, s]) + pool[ABSENT, s]
        least = minimum(least, cell)
    return least


@inlined
def merge(reducer: Reducer, i: Lanes, j: Lanes, going: Mask, first: int, most: int) -> tuple[Lanes, Mask]:
    """Merge component j into i, in slot first + 1, whose row is then to be filled.

    Return the least cost in the later rows, and the lanes in which the outcome is ill conditioned.
    """
    pool, own, other = batched(reducer.pool), tile(1, SUMMARY), tile(1, SUMMARY)
    kept, gone, slot = broadcast(first), broadcast(first + 1), broadcast(first)
    for s in range(first, most):
        kept = select(going & (pool[OCCUPANT, s] == i), slot, kept)
        gone = select(going & (pool[OCCUPANT, s] == j), slot, gone)
        slot += 1.0
    _gather_summary(reducer, kept, own)
    _gather_summary(reducer, gone, other)
    lower, higher = minimum(kept, gone), maximum(kept, gone)
    for which in range(WIDTH):
        _move(reducer, first, int(extract_lane(lower, which)), which)
        _move(reducer, first + 1, int(extract_lane(higher, which)), which)
    least = _move_costs(reducer, first, lower, higher, most)
    merge_summaries(own, other, reducer.period, False)
    poor = complete_summary(reducer, own)
    _copy_summary(own, summary_at(reducer, (first + 1) * WIDTH))
    pool[OCCUPANT, first + 1] = i
    for which in range(WIDTH):
        if extract_lane(select(going, 1.0, 0.0), which):
            owner = int(extract_lane(i, which)) * WIDTH + which
            note_merge(reducer.pool, owner, int(extract_lane(j, which)) * WIDTH + which)
            for k in range(N):
                reducer.pool[OWNER_MEAN + k, owner] = extract_lane(own[SUMMARY_MEAN + k], which)
    return least, poor & going


@inlined
def _move(reducer: Reducer, slot: int, to: int, which: int) -> None:
    source, target = summary_at(reducer, slot * WIDTH), summary_at(reducer, to * WIDTH)
    for cell in range(SUMMARY):
        if _is_used(cell):
            set_lane(target, cell, which, get_lane(source, cell, which))
    reducer.pool[OCCUPANT, to * WIDTH + which] = reducer.pool[OCCUPANT, slot * WIDTH + which]


@inlined
def _move_costs(reducer: Reducer, first: int, lower: Lanes, higher: Lanes, most: int) -> Lanes:
    """As the first component moves to `lower`, and then the second to `higher`. Return the least left."""
    costs, least = batched(reducer.costs), broadcast(math.inf)
    for row in range(first + 1, most):
        slot, in_row = broadcast(row), broadcast(math.inf)
        is_lower, is_higher = lower == slot, higher == slot
        with_first, with_second = costs[first, row], costs[first + 1, row]
        for s in range(row + 1, most):
            slot += 1.0
            cell = select(is_lower, costs[first, s], select(lower == slot, with_first, costs[row, s]))
            cell = select(is_higher, costs[first + 1, s], select(higher == slot, with_second, cell))
            costs[row, s], in_row = cell, minimum(in_row, cell)
        if row > first + 1:
            least = minimum(least, in_row)
    return least


@inlined
def _gather_summary(reducer: Reducer, slots: Lanes, summary: Tile) -> None:
    for cell in range(SUMMARY):
        if _is_used(cell):
            summary[cell] = gather_rows(reducer.summaries, slots, cell * WIDTH)


@inlined
def _copy_summary(source: Tile, target: Tile) -> None:
    for cell in range(SUMMARY):
        if _is_used(cell):
            target[cell] = source[cell]


@inlined
def _is_used(cell: int) -> bool:
    """Of a summary's matrix, only the upper triangle is."""
    return cell < SUMMARY_MATRIX or (cell - SUMMARY_MATRIX) % N >= (cell - SUMMARY_MATRIX) // N
