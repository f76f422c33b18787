"""Algorithm 1 with a track in each lane. It makes the same merges as `reduce.reduction`, to the bit.

The mixtures are batched, as `layout` describes.
"""

import math

from gmmf.kernels.batched.cost_table import fill_row, merge_in_table
from gmmf.kernels.batched.layout import copy_into_lane, is_set, largest_count
from gmmf.kernels.batched.merging import apply_merges
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Mask,
    any_lane,
    broadcast,
    extract_lane,
    floor,
    lane_range,
    select,
    tag_of,
)
from gmmf.kernels.compiler.memory import batched, gather
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    ABSENT,
    COUNT,
    HEADER,
    MERGE_COST,
    NEXT_IN_RING,
    OCCUPANT,
    OUTPUT_SLOT,
    OWNER,
    WEIGHT,
)
from gmmf.kernels.filter.updates import SMALLEST_WEIGHT
from gmmf.kernels.gaussian import minimum
from gmmf.kernels.mixture import copy_component, gather_gaussian, load_gaussian, new_gaussian, store_gaussian
from gmmf.kernels.reduce.pairs import summarise_group
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.structures import Floats, Reducer, ReductionLimits, Workspace


@routine
def reduce_batched(
    source: Floats,
    slots: int,
    limits: ReductionLimits,
    lanes: Mask,
    reducer: Reducer,
    single: Workspace,
    target: Floats,
) -> None:
    """Reduce each lane's mixture in the first `slots` of `source` into `target`, heaviest component first.

    Only the given `lanes` merge; the others just drop negligible components and are sorted. The OWNER of
    each component of `source` becomes its slot in `target`, or -1 if it was dropped. A lane that is too ill
    conditioned for costs from covariances is reduced by itself, in the workspace `single`.
    """
    size = _load_components(source, slots, reducer.pool)
    max_size, total_cost, needs_qr = largest_count(size), broadcast(0.0), lane_range(0) < 0.0
    merging = lanes & (size > (limits.min_components if limits.threshold > 0 else limits.max_components))
    if any_lane(merging):
        total_cost, needs_qr = _choose_merges(reducer, size, limits, merging)
        apply_merges(reducer, max_size)
    _store_reduced(source, slots, reducer.pool, max_size, any_lane(needs_qr), target)
    batched(target)[HEADER, MERGE_COST] = total_cost
    for lane_id in range(WIDTH if any_lane(needs_qr) else 0):
        if is_set(needs_qr, lane_id):
            _reduce_one_lane(source, slots, limits, lane_id, single, target)


@inlined
def _load_components(source: Floats, slots: int, pool: Floats) -> Lanes:
    """Copy each lane's components into the first slots of `pool`, and return how many each lane has.

    Those of negligible weight are dropped. The OWNER of each component of `source` becomes its slot in the
    pool, or -1. In the pool, each component starts as its own owner, in a ring by itself.
    """
    incoming, pooled, x, size = batched(source), batched(pool), new_gaussian(), broadcast(0.0)
    for s in range(slots):
        load_gaussian(source, s * WIDTH, x)
        store_gaussian(pool, s * WIDTH, x)
        kept = incoming[WEIGHT, s] > SMALLEST_WEIGHT
        pooled[WEIGHT, s], incoming[OWNER, s] = incoming[WEIGHT, s], select(kept, size, -1.0)
        # A lane that has dropped a component must move its later ones down.
        for lane_id in range(WIDTH if any_lane(kept & (size < s)) else 0):
            if 0 <= source[OWNER, s * WIDTH + lane_id] < s:
                copy_component(
                    source, s * WIDTH + lane_id, pool, int(extract_lane(size, lane_id)) * WIDTH + lane_id
                )
        size += select(kept, 1.0, 0.0)
    for s in range(slots):
        pooled[OWNER, s] = pooled[NEXT_IN_RING, s] = lane_range(s * WIDTH)
        pooled[OCCUPANT, s], pooled[ABSENT, s] = s, select(size > s, 0.0, math.inf)
    return size


@routine
def _choose_merges(reducer: Reducer, size: Lanes, limits: ReductionLimits, lanes: Mask) -> tuple[Lanes, Mask]:
    """Run the loop of Algorithm 1 in some `lanes`, of `size` components, noting each merge in the pool.

    Return the merges' total cost, and the lanes that gave up because a component was or became ill
    conditioned.
    """
    # A cost is tagged with i * base + j, where base is 2 ** `reduce.cost_table.index_bits` for that lane.
    max_size, needs_qr, base = largest_count(size), lane_range(0) < 0.0, broadcast(4.0)
    for s in range(max_size):
        needs_qr = needs_qr | (summarise_group(reducer, s * WIDTH) & lanes & (size > s))
        base = select((size > s) & (base == s), 2.0 * base, base)
    active, remaining, total_cost, cost = lanes & ~needs_qr, size, broadcast(0.0), broadcast(math.inf)
    for s in range(max_size - 1 if any_lane(active) else 0):
        cost = minimum(cost, fill_row(reducer, s, max_size, base))
    for first in range(max_size - 1):
        finished = (remaining <= limits.max_components) & (cost >= limits.threshold)
        active = active & (remaining > limits.min_components) & (cost < math.inf) & ~finished
        if not any_lane(active):
            break
        tag = select(active, tag_of(cost, base * base - 1.0), 0.0)
        row = floor(tag / base)
        column = tag - row * base
        i, j = select(row < column, row, column), select(row < column, column, row)
        remaining, total_cost = remaining - select(active, 1.0, 0.0), total_cost + select(active, cost, 0.0)
        least, ill_conditioned = merge_in_table(reducer, i, j, active, first, max_size)
        cost = minimum(least, fill_row(reducer, first + 1, max_size, base))
        needs_qr, active = needs_qr | ill_conditioned, active & ~ill_conditioned
    return total_cost, needs_qr


@inlined
def _store_reduced(
    source: Floats, slots: int, pool: Floats, max_size: int, pad: bool, target: Floats
) -> None:
    """Copy the components that remain in the first `max_size` slots of `pool` to `target`, heaviest first.

    Equal weights keep their order. With `pad`, every slot of `target` is written, in case a lane is later
    replaced by a longer mixture. The OWNER fields of `source` change from slots of the pool to those of
    `target`.
    """
    incoming, pooled, reduced, x = batched(source), batched(pool), batched(target), new_gaussian()
    size = broadcast(0.0)
    for s in range(max_size):
        kept = (pooled[ABSENT, s] == 0.0) & (pooled[OWNER, s] == lane_range(s * WIDTH))
        pooled[WEIGHT, s] = select(kept, pooled[WEIGHT, s], 0.0)
        size += select(kept, 1.0, 0.0)
    # Sorting by counting the components that come before each one needs no branches.
    for s in range(max_size):
        weight, place = pooled[WEIGHT, s], broadcast(0.0)
        for k in range(s):
            place += select(pooled[WEIGHT, k] >= weight, 1.0, 0.0)
        for k in range(s + 1, max_size):
            place += select(pooled[WEIGHT, k] > weight, 1.0, 0.0)
        pooled[OUTPUT_SLOT, s] = place
    for slot in range(target.shape[1] // WIDTH if pad else largest_count(size)):
        place, columns = select(size > slot, slot, 0.0), lane_range(0)
        for s in range(max_size):
            columns = select(pooled[OUTPUT_SLOT, s] == place, lane_range(s * WIDTH), columns)
        gather_gaussian(pool, columns, x)
        store_gaussian(target, slot * WIDTH, x)
        reduced[WEIGHT, slot] = select(size > slot, gather(pool, WEIGHT, columns), 0.0)
    reduced[HEADER, COUNT] = size
    # A merge keeps the lower index, so each component's owner has its place already.
    for s in range(max_size):
        pooled[OUTPUT_SLOT, s] = gather(pool, OUTPUT_SLOT, pooled[OWNER, s])
    for s in range(slots):
        kept = incoming[OWNER, s] >= 0.0
        columns = lane_range(select(kept, incoming[OWNER, s], 0.0) * WIDTH)
        incoming[OWNER, s] = select(kept, gather(pool, OUTPUT_SLOT, columns), -1.0)


@routine
def _reduce_one_lane(
    source: Floats, slots: int, limits: ReductionLimits, lane_id: int, single: Workspace, target: Floats
) -> None:
    """Reduce one lane of `source` into `target` by `reduce.reduction`, which can fall back on QR."""
    mixture, reduced = single.propagated, single.predicted
    for s in range(slots):
        copy_component(source, s * WIDTH + lane_id, mixture, s)
    mixture[HEADER, COUNT] = slots
    reduce(mixture, limits, SMALLEST_WEIGHT, False, single.reducer, reduced)
    for s in range(slots):
        source[OWNER, s * WIDTH + lane_id] = mixture[OWNER, s]
    copy_into_lane(reduced, lane_id, target)
