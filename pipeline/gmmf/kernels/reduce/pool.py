"""The pool in which a mixture is reduced: taking components in, carrying merges out, and handing it back.

Components that are to merge form a ring, and the first of them owns the rest.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.compiler.lanes import any_lane, extract_lane, lane_range, lane_sum, select
from gmmf.kernels.compiler.memory import gather, load, store, tile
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
    WEIGHT,
)
from gmmf.kernels.mixture import (
    copy_component,
    count,
    gather_gaussian,
    load_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.merging import combine_lanes
from gmmf.kernels.reduce.pairs import mean_of
from gmmf.kernels.structures import Reducer

AT_ONCE = 4
"""Components that one QR merges. It is not the number of lanes, since it decides the rounding."""
GONE = math.nan
"""The mode of a slot that holds no component. It equals no other."""


@inlined
def label(pool: Floats) -> None:
    """Each component owns itself, and notes its mode."""
    for at in range(0, count(pool), WIDTH):
        store(pool, OWNER, at, lane_range(at))
        store(pool, SAVED_MODE, at, select(lane_range(at) < count(pool), load(pool, MODE, at), GONE))


@inlined
def forget_merges(pool: Floats) -> None:
    for at in range(0, count(pool), WIDTH):
        store(pool, OWNER, at, lane_range(at))
        store(pool, NEXT_IN_RING, at, lane_range(at))
        store(pool, MODE, at, load(pool, SAVED_MODE, at))


@inlined
def note_merge(pool: Floats, i: int, j: int) -> None:
    pool[OWNER, j], pool[MODE, j] = i, GONE
    pool[NEXT_IN_RING, i], pool[NEXT_IN_RING, j] = pool[NEXT_IN_RING, j], pool[NEXT_IN_RING, i]


@inlined
def carry_out_merges(reducer: Reducer) -> None:
    pool = reducer.pool
    for i in range(count(pool)):
        if pool[OWNER, i] == i and pool[NEXT_IN_RING, i] != i:
            _merge_ring(reducer, i)


@inlined
def _merge_ring(reducer: Reducer, i: int) -> None:
    """Replace component i by the merge of its ring, taking AT_ONCE of them at a time."""
    pool, x, merged, near = reducer.pool, new_gaussian(), new_gaussian(), tile(1, N)
    mean_of(reducer, i, near)
    member = pool[NEXT_IN_RING, i]
    while member != i:
        which = lane_range(0) * 0.0 + i
        for slot in range(1, AT_ONCE):
            which = select(lane_range(0) == slot, member, which)
            member = pool[NEXT_IN_RING, int(member)] if member != i else member
        weight = select((lane_range(0) == 0.0) | ~(which == i), gather(pool, WEIGHT, which), 0.0)
        gather_gaussian(pool, which, x)
        combine_lanes(weight, x, near, reducer.period, merged)
        pool[WEIGHT, i] = lane_sum(weight)
        for k in range(N):
            pool[MEAN + k, i] = extract_lane(merged.mean[k], 0)
            for m in range(N):
                if m >= k:
                    pool[FACTOR + k * N + m, i] = extract_lane(merged.factor[k, m], 0)


@inlined
def load_components(source: Floats, negligible: float, pool: Floats) -> None:
    size, x = 0, new_gaussian()
    # Whole groups are copied at once, up to the first component that is dropped.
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
def store_reduced(source: Floats, pool: Floats, target: Floats) -> None:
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
