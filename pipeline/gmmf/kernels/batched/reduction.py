"""Algorithm 1 for a track in each lane. It makes the merges of `reduce.reduction`, to the bit.

Slot s of a mixture is its columns from s * WIDTH on, so a track's components are every WIDTH-th column.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.batched.cost_table import fill_row, merge
from gmmf.kernels.batched.merging import carry_out_merges
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Mask,
    any_lane,
    broadcast,
    extract_lane,
    floor,
    lane_min,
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
from gmmf.kernels.mixture import (
    copy_component,
    count,
    gather_gaussian,
    load_gaussian,
    new_gaussian,
    store_gaussian,
)
from gmmf.kernels.reduce.pairs import summarise
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.structures import Reducer, ReductionLimits, Workspace


@inlined
def slots_of(mixture: Floats) -> int:
    """How many are in use in some lane."""
    return _greatest(batched(mixture)[HEADER, COUNT])


@inlined
def _greatest(x: Lanes) -> int:
    return int(-lane_min(-x))


@routine
def reduce_batched(
    source: Floats,
    slots: int,
    limits: ReductionLimits,
    merging: Mask,
    reducer: Reducer,
    alone: Workspace,
    target: Floats,
) -> None:
    """Reduce the `slots` of `source` into `target`. Lanes that are not `merging` are only tidied and sorted.

    A lane with fewer components than another is filled up with weightless copies of its first.
    """
    size = _load_components(source, slots, reducer.pool)
    most, spent = _greatest(size), broadcast(0.0)
    unsound: Mask = size < 0.0
    wanted = merging & (size > (limits.min_components if limits.threshold > 0 else limits.max_components))
    if any_lane(wanted):
        spent, unsound = _choose_merges(reducer, size, limits, wanted)
        carry_out_merges(reducer, most)
    _store_reduced(source, slots, reducer.pool, most, any_lane(unsound), target)
    batched(target)[HEADER, MERGE_COST] = spent
    for which in range(WIDTH if any_lane(unsound) else 0):
        if extract_lane(select(unsound, 1.0, 0.0), which):
            _reduce_alone(source, slots, limits, which, alone, target)


@inlined
def _load_components(source: Floats, slots: int, pool: Floats) -> Lanes:
    """Return how many components each lane has, once those of no weight are dropped."""
    given, held, x = batched(source), batched(pool), new_gaussian()
    size = broadcast(0.0)
    for s in range(slots):
        load_gaussian(source, s * WIDTH, x)
        store_gaussian(pool, s * WIDTH, x)
        kept = given[WEIGHT, s] > SMALLEST_WEIGHT
        held[WEIGHT, s], given[OWNER, s] = given[WEIGHT, s], select(kept, size, -1.0)
        for which in range(WIDTH if any_lane(kept & (size < s)) else 0):
            if 0 <= source[OWNER, s * WIDTH + which] < s:
                copy_component(
                    source, s * WIDTH + which, pool, int(extract_lane(size, which)) * WIDTH + which
                )
        size += select(kept, 1.0, 0.0)
    for s in range(slots):
        held[OWNER, s] = held[NEXT_IN_RING, s] = lane_range(s * WIDTH)
        held[OCCUPANT, s], held[ABSENT, s] = s, select(size > s, 0.0, math.inf)
    return size


@routine
def _choose_merges(
    reducer: Reducer, size: Lanes, limits: ReductionLimits, wanted: Mask
) -> tuple[Lanes, Mask]:
    """Return their total cost, and the lanes that are or become too ill conditioned for haste."""
    most = _greatest(size)
    # A cost is tagged with row * base + column, in as many bits as `reduce.cost_table` takes for it.
    unsound: Mask = size < 0.0
    base = broadcast(4.0)
    for s in range(most):
        unsound = unsound | (summarise(reducer, s * WIDTH) & wanted & (size > s))
        base = select((size > s) & (base == s), 2.0 * base, base)
    going, left, spent, bound = wanted & ~unsound, size, broadcast(0.0), broadcast(math.inf)
    for s in range(most - 1 if any_lane(going) else 0):
        bound = minimum(bound, fill_row(reducer, s, most, base))
    for first in range(most - 1):
        enough = (left <= limits.max_components) & (bound >= limits.threshold)
        going = going & (left > limits.min_components) & (bound < math.inf) & ~enough
        if not any_lane(going):
            break
        tag = select(going, tag_of(bound, base * base - 1.0), 0.0)
        one = floor(tag / base)
        other = tag - one * base
        i, j = select(one < other, one, other), select(one < other, other, one)
        left, spent = left - select(going, 1.0, 0.0), spent + select(going, bound, 0.0)
        least, poor = merge(reducer, i, j, going, first, most)
        bound = minimum(least, fill_row(reducer, first + 1, most, base))
        unsound, going = unsound | poor, going & ~poor
    return spent, unsound


@inlined
def _store_reduced(source: Floats, slots: int, pool: Floats, most: int, fill: bool, target: Floats) -> None:
    """Heaviest first, and in their order where they weigh the same. With `fill`, into every slot."""
    given, held, reduced, x = batched(source), batched(pool), batched(target), new_gaussian()
    size = broadcast(0.0)
    for s in range(most):
        kept = (held[ABSENT, s] == 0.0) & (held[OWNER, s] == lane_range(s * WIDTH))
        held[WEIGHT, s] = select(kept, held[WEIGHT, s], 0.0)
        size += select(kept, 1.0, 0.0)
    for s in range(most):
        weight, place = held[WEIGHT, s], broadcast(0.0)
        for k in range(s):
            place += select(held[WEIGHT, k] >= weight, 1.0, 0.0)
        for k in range(s + 1, most):
            place += select(held[WEIGHT, k] > weight, 1.0, 0.0)
        held[OUTPUT_SLOT, s] = place
    for slot in range(target.shape[1] // WIDTH if fill else _greatest(size)):
        place, which = select(size > slot, slot, 0.0), lane_range(0)
        for s in range(most):
            which = select(held[OUTPUT_SLOT, s] == place, lane_range(s * WIDTH), which)
        gather_gaussian(pool, which, x)
        store_gaussian(target, slot * WIDTH, x)
        reduced[WEIGHT, slot] = select(size > slot, gather(pool, WEIGHT, which), 0.0)
    reduced[HEADER, COUNT] = size
    # A merge keeps the lower index, so each component's owner has its place already.
    for s in range(most):
        held[OUTPUT_SLOT, s] = gather(pool, OUTPUT_SLOT, held[OWNER, s])
    for s in range(slots):
        kept = given[OWNER, s] >= 0.0
        given[OWNER, s] = select(
            kept, gather(pool, OUTPUT_SLOT, lane_range(select(kept, given[OWNER, s], 0.0) * WIDTH)), -1.0
        )


@routine
def _reduce_alone(
    source: Floats, slots: int, limits: ReductionLimits, which: int, alone: Workspace, target: Floats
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
