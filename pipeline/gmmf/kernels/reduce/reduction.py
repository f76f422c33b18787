"""Algorithm 1: merge the cheapest pair, until few enough components are left and the next merge is dear.

The merges are chosen on summaries of the components (`pairs`, `ranking`). Only then are they carried out, by
QR on the factors, several components at a time.
"""

import math

from gmmf.kernels.compiler.lanes import lane, numbered, select, some, summed
from gmmf.kernels.compiler.memory import gather, load, store, tile
from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.structures import (
    COUNT,
    HEADER,
    MEAN,
    MERGE_COST,
    MODE,
    ORIGIN,
    OWNER,
    WEIGHT,
    WIDTH,
    Floats,
    Limits,
    Reducer,
)

from ..mixture import FACTOR, SCRATCH, copy_component, count, new_gaussian, read, read_each, write
from ..reduce.cost_table import (
    GONE,
    cheapest_pair,
    clear_column,
    clear_row,
    find_costs,
    find_determinants,
    groups,
    review_row,
)
from ..reduce.merging import combine_lanes
from ..reduce.neighbours import merge_neighbours
from ..reduce.pairs import (
    SUMMARY,
    finish_summary,
    mean_of,
    merge_summaries,
    summarise,
    summarise_carefully,
    summary_of,
)
from ..shape import NONLINEAR, N

_OWN_MODE = SCRATCH  # kept while MODE marks a component as gone
_NEXT = _OWN_MODE + 1  # the components that merge into one form a ring
_PLACE = _NEXT + 1  # in the reduced mixture
_UNSOUND = -1.0


@routine
def reduce(
    source: Floats, limits: Limits, negligible: float, pieces: bool, reducer: Reducer, target: Floats
) -> None:
    """Reduce `source` into `target`, heaviest first. Weights up to `negligible` are dropped.

    `pieces` says that `source` comes from a split. Each component's OWNER is left pointing into `target`.
    """
    pool = reducer.pool
    _take_in(source, negligible, pool)
    spent = merge_neighbours(source, limits, reducer.period, pool) if NONLINEAR and pieces else 0.0
    size = count(pool)
    for at in range(0, size, WIDTH):
        store(pool, OWNER, at, numbered(at))
        store(pool, _OWN_MODE, at, select(numbered(at) < size, load(pool, MODE, at), GONE))
    if size > limits.most or (size > limits.least and limits.threshold > 0):
        cost = _choose_merges(reducer, limits, False)
        spent += cost if cost != _UNSOUND else _choose_merges(reducer, limits, True)
        for i in range(size):
            if pool[OWNER, i] == i and pool[_NEXT, i] != i:
                _merge_ring(reducer, i)
    _hand_out(source, pool, target)
    target[HEADER, MERGE_COST] = spent


@routine
def _choose_merges(reducer: Reducer, limits: Limits, careful: bool) -> float:
    """Return their total cost; or _UNSOUND, if the mixture is or becomes too ill conditioned for haste."""
    pool, own, other = reducer.pool, tile(1, SUMMARY), tile(1, SUMMARY)
    left, spent, bits = count(pool), 0.0, 2
    while 1 << bits < left:
        bits += 1
    if not _start(reducer, bits, careful):
        return _UNSOUND
    while left > limits.least:
        i, j, bound = cheapest_pair(reducer, bits)
        if bound == math.inf or (left <= limits.most and bound >= limits.threshold):
            break
        left, spent = left - 1, spent + bound
        pool[OWNER, j], pool[MODE, j] = i, GONE
        pool[_NEXT, i], pool[_NEXT, j] = pool[_NEXT, j], pool[_NEXT, i]
        summary_of(reducer, i, own)
        summary_of(reducer, j, other)
        merge_summaries(own, other, reducer.period, careful)
        clear_row(reducer, j)
        clear_column(reducer, j)
        clear_column(reducer, i)
        review_row(reducer, j)
        find_determinants(reducer, i, own, 0, careful)
        if not finish_summary(reducer, i, own, careful):
            return _UNSOUND
        find_costs(reducer, i, own, bits, careful)
        review_row(reducer, i)
    return spent


@inlined
def _start(reducer: Reducer, bits: int, careful: bool) -> bool:
    """Summarise every component, and find the cost of every pair. Return whether that can be trusted."""
    pool, own, size = reducer.pool, tile(1, SUMMARY), count(reducer.pool)
    if careful:
        summarise_carefully(reducer)
    for at in range(0, size, WIDTH):
        store(pool, OWNER, at, numbered(at))
        store(pool, _NEXT, at, numbered(at))
        store(pool, MODE, at, load(pool, _OWN_MODE, at))
        if not careful and some(summarise(reducer, at) & (numbered(at) < size)):
            return False
    for i in range(groups(reducer) * WIDTH):
        summary_of(reducer, i, own)
        find_determinants(reducer, i, own, i + 1, careful)
    for i in range(size - 1):
        summary_of(reducer, i, own)
        find_costs(reducer, i, own, bits, careful)
    store(reducer.minima, 0, groups(reducer) ** 2, math.inf)
    for i in range(0, size, WIDTH):
        review_row(reducer, i)
    return True


@inlined
def _merge_ring(reducer: Reducer, i: int) -> None:
    """Replace component i by the merge of its ring, taking in a lane's worth of them at a time."""
    pool, x, merged, near = reducer.pool, new_gaussian(), new_gaussian(), tile(1, N)
    mean_of(reducer, i, near)
    member = pool[_NEXT, i]
    while member != i:
        which = numbered(0) * 0.0 + i
        for slot in range(1, WIDTH):
            which = select(numbered(0) == slot, member, which)
            member = pool[_NEXT, int(member)] if member != i else member
        weight = select((numbered(0) == 0.0) | ~(which == i), gather(pool, WEIGHT, which), 0.0)
        read_each(pool, which, x)
        combine_lanes(weight, x, near, reducer.period, merged)
        pool[WEIGHT, i] = summed(weight)
        for k in range(N):
            pool[MEAN + k, i] = lane(merged.mean[k], 0)
            for m in range(N):
                if m >= k:
                    pool[FACTOR + k * N + m, i] = lane(merged.factor[k, m], 0)


@inlined
def _take_in(source: Floats, negligible: float, pool: Floats) -> None:
    size, x = 0, new_gaussian()
    # Whole groups are copied at once, up to the first component that is dropped.
    while size + WIDTH <= count(source) and not some(~(load(source, WEIGHT, size) > negligible)):
        read(source, size, x)
        write(pool, size, x)
        store(pool, WEIGHT, size, load(source, WEIGHT, size))
        store(pool, MODE, size, load(source, MODE, size))
        store(source, OWNER, size, numbered(size))
        size += WIDTH
    for i in range(size, count(source)):
        source[OWNER, i] = -1
        if source[WEIGHT, i] > negligible:
            copy_component(source, i, pool, size)
            source[OWNER, i] = size
            size += 1
    pool[HEADER, COUNT] = size


@inlined
def _hand_out(source: Floats, pool: Floats, target: Floats) -> None:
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
        target[ORIGIN, slot] = pool[_PLACE, i] = slot
    # A merge keeps the lower index, so each component's owner has its place already.
    for i in range(count(pool)):
        pool[_PLACE, i] = pool[_PLACE, int(pool[OWNER, i])]
    for i in range(count(source)):
        if source[OWNER, i] >= 0:
            source[OWNER, i] = pool[_PLACE, int(source[OWNER, i])]
    target[HEADER, COUNT] = size
