"""The table of pair costs with a track in each lane. The costs are those of `reduce.cost_table`, to the bit.

The summaries of the remaining components fill the slots `first:stop`, and OCCUPANT says which component is in
each. Row s of the table holds the costs of merging slot s with each later slot. A merge moves the first two
summaries into the two slots that it empties, and the merged one becomes the new first. So although the lanes
merge different pairs, they all need the same row recomputed, and it is one shorter each time.
"""

import math

from gmmf.kernels.arithmetic import log
from gmmf.kernels.batched.layout import is_set
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, broadcast, extract_lane, select, with_tag
from gmmf.kernels.compiler.memory import batched, gather_rows, get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import ABSENT, OCCUPANT, OWNER_MEAN, SUMMARY, SUMMARY_MATRIX, SUMMARY_MEAN
from gmmf.kernels.gaussian import maximum, minimum
from gmmf.kernels.reduce.pairs import (
    complete_summary,
    group_summary,
    merge_summaries,
    merged_determinant,
    pair_cost,
)
from gmmf.kernels.reduce.pool import note_merge
from gmmf.kernels.structures import Reducer


@routine
def fill_row(reducer: Reducer, row: int, stop: int, base: Lanes) -> Lanes:
    """Compute the costs of merging slot `row` with each later slot before `stop`, and return the least.

    Each cost carries the tag i * base + j in its last bits, where i and j are the two slots' components.
    """
    pool, costs, least = batched(reducer.pool), batched(reducer.costs), broadcast(math.inf)
    summary = tile(1, SUMMARY)
    _copy_summary(group_summary(reducer, row * WIDTH), summary)
    # The processor overlaps the iterations of two short loops better than those of a long one.
    for s in range(row + 1, stop):
        determinant = merged_determinant(summary, group_summary(reducer, s * WIDTH), reducer.period, False)
        costs[row, s] = minimum(1e300, determinant)
    tag, mask = pool[OCCUPANT, row] * base, base * base - 1.0
    for s in range(row + 1, stop):
        cost = pair_cost(summary, group_summary(reducer, s * WIDTH), log(costs[row, s]))
        cell = costs[row, s] = with_tag(cost, mask, tag + pool[OCCUPANT, s]) + pool[ABSENT, s]
        least = minimum(least, cell)
    return least


@inlined
def merge_in_table(
    reducer: Reducer, i: Lanes, j: Lanes, active: Mask, first: int, stop: int
) -> tuple[Lanes, Mask]:
    """Merge the summaries of components i and j into slot `first + 1`, and note the `active` lanes' merges.

    The caller must then fill that slot's row. Return the least cost in the later rows, and the active lanes
    in which the merged component is ill conditioned.
    """
    pool, summary, other = batched(reducer.pool), tile(1, SUMMARY), tile(1, SUMMARY)
    slot_i, slot_j, slot = broadcast(first), broadcast(first + 1), broadcast(first)
    for s in range(first, stop):
        slot_i = select(active & (pool[OCCUPANT, s] == i), slot, slot_i)
        slot_j = select(active & (pool[OCCUPANT, s] == j), slot, slot_j)
        slot += 1.0
    _gather_summary(reducer, slot_i, summary)
    _gather_summary(reducer, slot_j, other)
    lower, higher = minimum(slot_i, slot_j), maximum(slot_i, slot_j)
    for lane_id in range(WIDTH):
        _move_summary(reducer, first, int(extract_lane(lower, lane_id)), lane_id)
        _move_summary(reducer, first + 1, int(extract_lane(higher, lane_id)), lane_id)
    least = _move_costs(reducer, first, lower, higher, stop)
    merge_summaries(summary, other, reducer.period, False)
    ill_conditioned = complete_summary(reducer, summary)
    _copy_summary(summary, group_summary(reducer, (first + 1) * WIDTH))
    pool[OCCUPANT, first + 1] = i
    for lane_id in range(WIDTH):
        if is_set(active, lane_id):
            owner = int(extract_lane(i, lane_id)) * WIDTH + lane_id
            note_merge(reducer.pool, owner, int(extract_lane(j, lane_id)) * WIDTH + lane_id)
            for k in range(N):
                reducer.pool[OWNER_MEAN + k, owner] = extract_lane(summary[SUMMARY_MEAN + k], lane_id)
    return least, ill_conditioned & active


@inlined
def _move_summary(reducer: Reducer, slot: int, new_slot: int, lane_id: int) -> None:
    """Copy one lane's summary, and the index of its component, from `slot` to `new_slot`."""
    source, target = group_summary(reducer, slot * WIDTH), group_summary(reducer, new_slot * WIDTH)
    for cell in range(SUMMARY):
        if _is_used(cell):
            set_lane(target, cell, lane_id, get_lane(source, cell, lane_id))
    reducer.pool[OCCUPANT, new_slot * WIDTH + lane_id] = reducer.pool[OCCUPANT, slot * WIDTH + lane_id]


@inlined
def _move_costs(reducer: Reducer, first: int, lower: Lanes, higher: Lanes, stop: int) -> Lanes:
    """Rearrange the table of merge costs as slot `first` moves to `lower`, and then `first + 1` to `higher`.

    `lower` and `higher` are the slots that each lane's merge has emptied. Return the least cost among the
    slots from `first + 2` to `stop`.
    """
    costs, least = batched(reducer.costs), broadcast(math.inf)
    for row in range(first + 1, stop):
        slot, row_least = broadcast(row), broadcast(math.inf)
        is_lower, is_higher = lower == slot, higher == slot
        with_first, with_second = costs[first, row], costs[first + 1, row]
        for s in range(row + 1, stop):
            slot += 1.0
            cell = select(is_lower, costs[first, s], select(lower == slot, with_first, costs[row, s]))
            cell = select(is_higher, costs[first + 1, s], select(higher == slot, with_second, cell))
            costs[row, s], row_least = cell, minimum(row_least, cell)
        if row > first + 1:
            least = minimum(least, row_least)
    return least


@inlined
def _gather_summary(reducer: Reducer, slots: Lanes, summary: Tile) -> None:
    """Fill each lane of `summary` from that lane's own one of the `slots`."""
    for cell in range(SUMMARY):
        if _is_used(cell):
            summary[cell] = gather_rows(reducer.summaries, slots, cell * WIDTH)


@inlined
def _copy_summary(source: Tile, target: Tile) -> None:
    """Copy a summary in every lane."""
    for cell in range(SUMMARY):
        if _is_used(cell):
            target[cell] = source[cell]


@inlined
def _is_used(cell: int) -> bool:
    """Return whether a cell of a summary is ever read. Those below its matrix's diagonal are not."""
    return cell < SUMMARY_MATRIX or (cell - SUMMARY_MATRIX) % N >= (cell - SUMMARY_MATRIX) // N
