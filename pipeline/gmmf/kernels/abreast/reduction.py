"""Algorithm 1 for a track in each lane. It makes the merges of `reduce.reduction`, to the bit.

Slot s of a mixture is its columns from s * WIDTH on, so a track's components are every WIDTH-th column.
The table of costs has a row for each slot, and gains one for each merge. That leaves lanes which merge
different pairs writing to the same cells.
"""

import math

from gmmf.kernels.abreast.merging import carry_out_merges
from gmmf.kernels.arithmetic import log
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Mask,
    Tile,
    floor,
    lane,
    numbered,
    select,
    smallest,
    some,
    spread,
    tag_of,
    tagged,
)
from gmmf.kernels.compiler.memory import abreast, gather, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    ABSENT,
    COUNT,
    HEADER,
    MERGE_COST,
    NEXT_IN_RING,
    OWNER,
    PLACE,
    STALE,
    SUMMARY,
    SUMMARY_MATRIX,
    WEIGHT,
)
from gmmf.kernels.filter.updates import SMALLEST_WEIGHT
from gmmf.kernels.gaussian import lesser
from gmmf.kernels.mixture import copy_component, count, new_gaussian, read, read_each, write
from gmmf.kernels.reduce.pairs import (
    complete_summary,
    cost,
    merge_summaries,
    quick_determinant,
    summarise,
    summary_at,
)
from gmmf.kernels.reduce.pool import note_merge
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.structures import Floats, Limits, Reducer, Workspace


@inlined
def slots_of(mixture: Floats) -> int:
    """How many are in use in some lane."""
    return _greatest(abreast(mixture)[HEADER, COUNT])


@inlined
def _greatest(x: Lanes) -> int:
    return int(-smallest(-x))


@routine
def reduce_abreast(
    source: Floats,
    slots: int,
    limits: Limits,
    merging: Mask,
    reducer: Reducer,
    alone: Workspace,
    target: Floats,
) -> None:
    """Reduce the `slots` of `source` into `target`. Lanes that are not `merging` are only tidied and sorted.

    A lane with fewer components than another is filled up with weightless copies of its first.
    """
    size = _take_in(source, slots, reducer.pool)
    most, spent, unsound = _greatest(size), spread(0.0), size < 0.0
    wanted = merging & (size > (limits.min_components if limits.threshold > 0 else limits.max_components))
    if some(wanted):
        spent, unsound = _choose_merges(reducer, size, limits, wanted)
        carry_out_merges(reducer, most)
    _hand_out(source, slots, reducer.pool, most, some(unsound), target)
    abreast(target)[HEADER, MERGE_COST] = spent
    for which in range(WIDTH if some(unsound) else 0):
        if lane(select(unsound, 1.0, 0.0), which):
            _reduce_alone(source, slots, limits, which, alone, target)


@inlined
def _take_in(source: Floats, slots: int, pool: Floats) -> Lanes:
    """Return how many components each lane has, once those of no weight are dropped."""
    given, held, x = abreast(source), abreast(pool), new_gaussian()
    size = spread(0.0)
    for s in range(slots):
        read(source, s * WIDTH, x)
        write(pool, s * WIDTH, x)
        kept = given[WEIGHT, s] > SMALLEST_WEIGHT
        held[WEIGHT, s], given[OWNER, s] = given[WEIGHT, s], select(kept, size, -1.0)
        for which in range(WIDTH if some(kept & (size < s)) else 0):
            if 0 <= source[OWNER, s * WIDTH + which] < s:
                copy_component(source, s * WIDTH + which, pool, int(lane(size, which)) * WIDTH + which)
        size += select(kept, 1.0, 0.0)
    for s in range(slots):
        held[OWNER, s] = held[NEXT_IN_RING, s] = numbered(s * WIDTH)
        held[ABSENT, s] = held[STALE, s] = select(size > s, 0.0, math.inf)
    return size


@routine
def _choose_merges(reducer: Reducer, size: Lanes, limits: Limits, wanted: Mask) -> tuple[Lanes, Mask]:
    """Return their total cost, and the lanes that are or become too ill conditioned for haste."""
    most, own, pool = _greatest(size), tile(1, SUMMARY), abreast(reducer.pool)
    # A cost is tagged with row * base + column, in as many bits as `cost_table` takes for it.
    unsound, base = size < 0.0, spread(4.0)
    for s in range(most):
        unsound = unsound | (summarise(reducer, s * WIDTH) & wanted & (size > s))
        base = select((size > s) & (base == s), 2.0 * base, base)
    going, left, spent, bound = wanted & ~unsound, size, spread(0.0), spread(math.inf)
    for s in range(most - 1 if some(going) else 0):
        bound = lesser(
            bound, _fill_row(reducer, s, spread(s), summary_at(reducer, s * WIDTH), s + 1, most, base)
        )
    for row in range(most - 1, 2 * most):
        enough = (left <= limits.max_components) & (bound >= limits.threshold)
        going = going & (left > limits.min_components) & (bound < math.inf) & ~enough
        if not some(going):
            break
        tag = select(going, tag_of(bound, base * base - 1.0), 0.0)
        one = floor(tag / base)
        other = tag - one * base
        i, j = select(one < other, one, other), select(one < other, other, one)
        left, spent = left - select(going, 1.0, 0.0), spent + select(going, bound, 0.0)
        poor = _merge(reducer, i, j, going, own)
        for s in range(most):
            pool[ABSENT, s] = select(going & (j == s), math.inf, pool[ABSENT, s])
            pool[STALE, s] = select(i == s, math.inf, pool[ABSENT, s])
        bound = lesser(_strike_out(reducer, row, i, j, most), _fill_row(reducer, row, i, own, 0, most, base))
        unsound, going = unsound | poor, going & ~poor
    return spent, unsound


@inlined
def _merge(reducer: Reducer, i: Lanes, j: Lanes, going: Mask, own: Tile) -> Mask:
    """Merge the summary of j into that of i, and into `own`. Return where it is ill conditioned."""
    other = tile(1, SUMMARY)
    for which in range(WIDTH):
        lanes = numbered(0) >= which
        _copy_summary(lanes, summary_at(reducer, int(lane(i, which)) * WIDTH), own)
        _copy_summary(lanes, summary_at(reducer, int(lane(j, which)) * WIDTH), other)
    merge_summaries(own, other, reducer.period, False)
    poor = complete_summary(reducer, own)
    for which in range(WIDTH):
        if lane(select(going, 1.0, 0.0), which):
            kept, gone = int(lane(i, which)) * WIDTH, int(lane(j, which)) * WIDTH
            _copy_summary(numbered(0) == which, own, summary_at(reducer, kept))
            note_merge(reducer.pool, kept + which, gone + which)
    return poor & going


@inlined
def _copy_summary(lanes: Mask, source: Tile, target: Tile) -> None:
    for cell in range(SUMMARY_MATRIX):
        target[cell] = select(lanes, source[cell], target[cell])
    for k in range(N):
        for m in range(N):
            if m >= k:
                cell = SUMMARY_MATRIX + k * N + m
                target[cell] = select(lanes, source[cell], target[cell])


@routine
def _fill_row(reducer: Reducer, row: int, i: Lanes, own: Tile, first: int, most: int, base: Lanes) -> Lanes:
    """The costs of merging component i with those from `first` on. Return the least."""
    pool, costs, least = abreast(reducer.pool), abreast(reducer.costs), spread(math.inf)
    abreast(reducer.minima)[0, row] = i
    # Two short loops overlap better than one long one.
    for s in range(first, most):
        costs[row, s] = lesser(
            1e300, quick_determinant(own, summary_at(reducer, s * WIDTH), reducer.period, False)
        )
    tag, mask = i * base + first, base * base - 1.0
    for s in range(first, most):
        bound = tagged(cost(own, summary_at(reducer, s * WIDTH), log(costs[row, s])), mask, tag)
        cell = costs[row, s] = bound + pool[STALE, s]
        least, tag = lesser(least, cell), tag + 1.0
    return least


@inlined
def _strike_out(reducer: Reducer, rows: int, i: Lanes, j: Lanes, most: int) -> Lanes:
    """Forget the costs of every pair with i or j in it. Return the least that is left."""
    pool, costs, owners = abreast(reducer.pool), abreast(reducer.costs), abreast(reducer.minima)
    least = spread(math.inf)
    for row in range(rows):
        owner = owners[0, row] = select((owners[0, row] == i) | (owners[0, row] == j), -1.0, owners[0, row])
        in_row = spread(math.inf)
        for s in range(row + 1 if row < most - 1 else 0, most):
            cell = costs[row, s] = costs[row, s] + pool[STALE, s]
            in_row = lesser(in_row, cell)
        least = lesser(least, select(owner < 0.0, math.inf, in_row))
    return least


@inlined
def _hand_out(source: Floats, slots: int, pool: Floats, most: int, fill: bool, target: Floats) -> None:
    """Heaviest first, and in their order where they weigh the same. With `fill`, into every slot."""
    given, held, reduced, x = abreast(source), abreast(pool), abreast(target), new_gaussian()
    size = spread(0.0)
    for s in range(most):
        held[WEIGHT, s] = select(held[ABSENT, s] == 0.0, held[WEIGHT, s], 0.0)
        size += select(held[ABSENT, s] == 0.0, 1.0, 0.0)
    for s in range(most):
        weight, place = held[WEIGHT, s], spread(0.0)
        for k in range(s):
            place += select(held[WEIGHT, k] >= weight, 1.0, 0.0)
        for k in range(s + 1, most):
            place += select(held[WEIGHT, k] > weight, 1.0, 0.0)
        held[PLACE, s] = place
    for slot in range(target.shape[1] // WIDTH if fill else _greatest(size)):
        place, which = select(size > slot, slot, 0.0), numbered(0)
        for s in range(most):
            which = select(held[PLACE, s] == place, numbered(s * WIDTH), which)
        read_each(pool, which, x)
        write(target, slot * WIDTH, x)
        reduced[WEIGHT, slot] = select(size > slot, gather(pool, WEIGHT, which), 0.0)
    reduced[HEADER, COUNT] = size
    # A merge keeps the lower index, so each component's owner has its place already.
    for s in range(most):
        held[PLACE, s] = gather(pool, PLACE, held[OWNER, s])
    for s in range(slots):
        kept = given[OWNER, s] >= 0.0
        given[OWNER, s] = select(
            kept, gather(pool, PLACE, numbered(select(kept, given[OWNER, s], 0.0) * WIDTH)), -1.0
        )


@routine
def _reduce_alone(
    source: Floats, slots: int, limits: Limits, which: int, alone: Workspace, target: Floats
) -> None:
    """One lane, in the usual way, which can take more care."""
    given, reduced = alone.propagated, alone.predicted
    for s in range(slots):
        copy_component(source, s * WIDTH + which, given, s)
    given[HEADER, COUNT] = slots
    reduce(given, limits, SMALLEST_WEIGHT, False, alone.reducer, reduced)
    for s in range(slots):
        source[OWNER, s * WIDTH + which] = given[OWNER, s]
    put_lane(reduced, which, target)


@routine
def put_lane(mixture: Floats, which: int, target: Floats) -> None:
    """Make one track's mixture a lane of `target`."""
    for slot in range(target.shape[1] // WIDTH):
        copy_component(mixture, slot if slot < count(mixture) else 0, target, slot * WIDTH + which)
        if slot >= count(mixture):
            target[WEIGHT, slot * WIDTH + which] = 0.0
    target[HEADER, COUNT * WIDTH + which] = count(mixture)
    target[HEADER, MERGE_COST * WIDTH + which] = mixture[HEADER, MERGE_COST]
