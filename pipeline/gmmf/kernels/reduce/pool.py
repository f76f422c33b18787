"""The pool: the working copy of a mixture that is being reduced, and the record of which components merge.

The components that are to become one form a ring, which is a circular list linked by NEXT_IN_RING. The one
with the lowest index is the ring's owner, and receives the merged component. The OWNER of each other member
is the component that it was merged into, which has a lower index.
"""

import math

from gmmf.kernels.compiler.lanes import any_lane, broadcast, extract_lane, lane_range, lane_sum, select
from gmmf.kernels.compiler.memory import gather, get_lane, load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined
from gmmf.kernels.fields import (
    COUNT,
    FACTOR,
    HEADER,
    MEAN,
    MODE,
    NEXT_IN_RING,
    ORIGIN,
    OUTPUT_SLOT,
    OWNER,
    SAVED_MODE,
    SUMMARY_MEAN,
    WEIGHT,
)
from gmmf.kernels.mixture import (
    Gaussian,
    copy_component,
    count,
    gather_gaussian,
    load_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.merging import merge_lanes
from gmmf.kernels.reduce.pairs import group_summary
from gmmf.kernels.structures import Floats, Reducer

MERGED_PER_QR = 4
"""How many components one QR merges. It decides the rounding, so it does not follow the number of lanes."""
_NO_MODE = math.nan
"""The mode of a slot that holds no component. It equals no mode, so the slot is never paired."""


@inlined
def load_components(source: Floats, negligible: float, pool: Floats) -> None:
    """Copy into `pool` the components of `source` that weigh more than `negligible`.

    The OWNER of each component of `source` becomes its index in the pool, or -1 if it is dropped.
    """
    size, x = 0, new_gaussian()
    # WIDTH components are copied at once, up to the first that is dropped.
    while size + WIDTH <= count(source) and not any_lane(~(load(source, WEIGHT, size) > negligible)):
        load_gaussian(source, size, x)
        store_gaussian(pool, size, x)
        store(pool, WEIGHT, size, load(source, WEIGHT, size))
        store(pool, MODE, size, load(source, MODE, size))
        store(source, OWNER, size, lane_range(size))
        size += WIDTH
    for i in range(size, count(source)):
        source[OWNER, i] = -1
        if source[WEIGHT, i] > negligible:
            copy_component(source, i, pool, size)
            source[OWNER, i] = size
            size += 1
    pool[HEADER, COUNT] = size


@inlined
def initialise_owners(pool: Floats) -> None:
    """Make each component its own owner, and save its mode, which `note_merge` overwrites."""
    for start in range(0, count(pool), WIDTH):
        store(pool, OWNER, start, lane_range(start))
        store(
            pool,
            SAVED_MODE,
            start,
            select(lane_range(start) < count(pool), load(pool, MODE, start), _NO_MODE),
        )


@inlined
def reset_merges(pool: Floats) -> None:
    """Discard any merges that were noted: put each component in a ring by itself, and restore its mode."""
    for start in range(0, count(pool), WIDTH):
        store(pool, OWNER, start, lane_range(start))
        store(pool, NEXT_IN_RING, start, lane_range(start))
        store(pool, MODE, start, load(pool, SAVED_MODE, start))


@inlined
def note_merge(pool: Floats, i: int, j: int) -> None:
    """Record that component j is to merge into i, where i < j. Swapping their links joins their rings."""
    pool[OWNER, j], pool[MODE, j] = i, _NO_MODE
    pool[NEXT_IN_RING, i], pool[NEXT_IN_RING, j] = pool[NEXT_IN_RING, j], pool[NEXT_IN_RING, i]


@inlined
def apply_merges(reducer: Reducer) -> None:
    """Compute the merges that were noted: replace the owner of each ring by the merge of its members."""
    pool = reducer.pool
    for i in range(count(pool)):
        if pool[OWNER, i] == i and pool[NEXT_IN_RING, i] != i:
            _merge_ring(reducer, i)


@inlined
def _merge_ring(reducer: Reducer, i: int) -> None:
    """Replace component i by the merge of its ring. Each QR takes i and up to MERGED_PER_QR - 1 more."""
    pool, x, merged, reference = reducer.pool, new_gaussian(), new_gaussian(), tile(1, N)
    for k in range(N):
        reference[k] = get_lane(group_summary(reducer, i), SUMMARY_MEAN + k, i & (WIDTH - 1))
    member = pool[NEXT_IN_RING, i]
    while member != i:
        # Lanes that get no member repeat component i, with no weight.
        indices = broadcast(i)
        for lane_id in range(1, MERGED_PER_QR):
            indices = select(lane_range(0) == lane_id, member, indices)
            member = pool[NEXT_IN_RING, int(member)] if member != i else member
        weight = select((lane_range(0) == 0.0) | ~(indices == i), gather(pool, WEIGHT, indices), 0.0)
        gather_gaussian(pool, indices, x)
        merge_lanes(weight, x, reference, reducer.period, merged)
        replace_component(pool, i, lane_sum(weight), merged, 0)


@inlined
def replace_component(pool: Floats, i: int, weight: float, x: Gaussian, lane_id: int) -> None:
    """Overwrite component i of the pool with a weight, and with the mean and factor in one lane of `x`."""
    pool[WEIGHT, i] = weight
    for k in range(N):
        pool[MEAN + k, i] = extract_lane(x.mean[k], lane_id)
        for m in range(N):
            if m >= k:
                pool[FACTOR + k * N + m, i] = extract_lane(x.factor[k, m], lane_id)


@inlined
def store_reduced(source: Floats, pool: Floats, target: Floats) -> None:
    """Copy the components that remain in `pool` to `target`, heaviest first. Equal weights keep their order.

    The OWNER of each component of `source` changes from an index in the pool to one in `target`.
    """
    # An insertion sort of the pool's indices, which are held in the target's ORIGIN for the time being.
    size = 0
    for i in range(count(pool)):
        if pool[OWNER, i] == i:
            slot = size
            while slot and pool[WEIGHT, int(target[ORIGIN, slot - 1])] < pool[WEIGHT, i]:
                target[ORIGIN, slot] = target[ORIGIN, slot - 1]
                slot -= 1
            target[ORIGIN, slot] = i
            size += 1
    for slot in range(size):
        i = int(target[ORIGIN, slot])
        copy_component(pool, i, target, slot)
        target[ORIGIN, slot] = pool[OUTPUT_SLOT, i] = slot
    # A merge keeps the lower index, so each component's owner has its place already.
    for i in range(count(pool)):
        pool[OUTPUT_SLOT, i] = pool[OUTPUT_SLOT, int(pool[OWNER, i])]
    for i in range(count(source)):
        if source[OWNER, i] >= 0:
            source[OWNER, i] = pool[OUTPUT_SLOT, int(source[OWNER, i])]
    target[HEADER, COUNT] = size
