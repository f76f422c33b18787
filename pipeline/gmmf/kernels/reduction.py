"""Algorithm 1: merge the cheapest pair, until few enough components are left and the next merge is dear.

Each component keeps a row of costs to those that existed when it was made, and remembers its cheapest
partner. A merge makes one new row. A row whose partner has since changed is searched again only when it
comes to the front.
"""

import math

from gmmf.kernels.lanes import Lanes, lane, numbered, select, smallest, some
from gmmf.kernels.layout import (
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
from gmmf.kernels.memory import load, store, tile
from gmmf.kernels.options import inlined, routine
from gmmf.kernels.qr import log

from .merging import combine
from .mixture import FACTOR, SCRATCH, copy_component, count, new_gaussian, read, write
from .neighbours import merge_neighbours
from .pairs import (
    SUMMARY,
    careful_log_determinant,
    cost,
    find_resolution,
    quick_determinant,
    summarise,
    summarise_carefully,
    summary_at,
    summary_of,
)
from .shape import NONLINEAR, N

_MADE = SCRATCH  # by which merge; infinite once the component is gone
_LOWEST = _MADE + 1  # no cost in the component's row is below this
_PARTNER = _LOWEST + 1
_PLACE = _PARTNER + 1  # in the reduced mixture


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
    left = count(pool)
    for at in range(0, left + 1, WIDTH):
        store(pool, OWNER, at, numbered(at))
        store(pool, _MADE, at, select(numbered(at) < left, 0.0, math.inf))
        store(pool, _LOWEST, at, math.inf)
    if left > limits.most or (left > limits.least and limits.threshold > 0):
        tiny = tile(1, N)
        careful = False
        for at in range(0, left, WIDTH):
            careful |= some(summarise(reducer, at) & (numbered(at) < left))
        if careful:
            find_resolution(pool, tiny)
            summarise_carefully(reducer, 0, left, tiny)
        _find_costs(reducer, 0, left - 1, careful)
        while left > limits.least:
            i, j, bound = _cheapest_pair(reducer)
            if bound == math.inf or (left <= limits.most and bound >= limits.threshold):
                break
            _merge(pool, reducer.period, i, j)
            left, spent = left - 1, spent + bound
            pool[_MADE, i], pool[_MADE, j] = count(pool) - left, math.inf
            pool[_LOWEST, j], pool[OWNER, j] = math.inf, i
            group = i // WIDTH * WIDTH
            if careful:
                summarise_carefully(reducer, group, group + 1, tiny)
            elif some(summarise(reducer, group) & (numbered(group) == i)):
                careful = True
                find_resolution(pool, tiny)
                summarise_carefully(reducer, 0, count(pool), tiny)
            _find_costs(reducer, i, i + 1, careful)
    _hand_out(source, pool, target)
    target[HEADER, MERGE_COST] = spent


@inlined
def _merge(pool: Floats, period: Floats, i: int, j: int) -> None:
    """Replace component i by its merge with j. Only the first lane counts."""
    x, other, merged = new_gaussian(), new_gaussian(), new_gaussian()
    read(pool, i, x)
    read(pool, j, other)
    combine(load(pool, WEIGHT, i), x, load(pool, WEIGHT, j), other, period, merged)
    pool[WEIGHT, i] += pool[WEIGHT, j]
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


@routine
def _find_costs(reducer: Reducer, start: int, stop: int, careful: bool) -> None:
    """Fill the rows `start:stop`. Two short loops overlap in the processor better than one long one."""
    pool, costs, own = reducer.pool, reducer.costs, tile(1, SUMMARY)
    size, angles = count(pool), False
    for k in range(N):
        angles |= reducer.period[k] > 0
    for i in range(start, stop):
        summary_of(reducer, i, own)
        made, mode = pool[_MADE, i], pool[MODE, i]
        for at in range(_row_start(pool, i), size, WIDTH):
            # A row holds the costs to older components, and to later ones of the same age.
            age = load(pool, _MADE, at)
            held = ((age < made) | ((age == made) & (numbered(at) > i))) & (load(pool, MODE, at) == mode)
            merged = math.inf
            if some(held):
                other = summary_at(reducer, at)
                if careful:
                    merged = careful_log_determinant(own, other, reducer.period)
                else:
                    merged = quick_determinant(own, other, reducer.period, angles)
            # Even a pair that has overflowed needs a cost, or the mixture could outgrow its room.
            store(costs, i, at, select(held, select(merged < 1e300, merged, 1e300), math.inf))
    for i in range(start, stop):
        summary_of(reducer, i, own)
        lowest, partner = math.inf, 0.0
        for at in range(_row_start(pool, i), size, WIDTH):
            bound = load(costs, i, at)
            if some(bound < math.inf):
                merged = bound if careful else log(bound)
                bound = select(bound < math.inf, cost(own, summary_at(reducer, at), merged), math.inf)
            store(costs, i, at, bound)
            partner = select(bound < lowest, numbered(at), partner)
            lowest = select(bound < lowest, bound, lowest)
        pool[_LOWEST, i], pool[_PARTNER, i] = _least(lowest, partner)


@inlined
def _row_start(pool: Floats, i: int) -> int:
    return 0 if pool[_MADE, i] else (i + 1) // WIDTH * WIDTH


@inlined
def _cheapest_pair(reducer: Reducer) -> tuple[int, int, float]:
    pool = reducer.pool
    while True:
        lowest, row = math.inf, 0.0
        for at in range(0, count(pool), WIDTH):
            bound = load(pool, _LOWEST, at)
            row = select(bound < lowest, numbered(at), row)
            lowest = select(bound < lowest, bound, lowest)
        least, which = _least(lowest, row)
        if least == math.inf:
            return 0, 0, least
        i = int(which)
        j = int(pool[_PARTNER, i])
        if pool[_MADE, j] <= pool[_MADE, i]:
            return min(i, j), max(i, j), least
        _search_again(reducer, i)


@inlined
def _search_again(reducer: Reducer, i: int) -> None:
    pool = reducer.pool
    lowest, partner = math.inf, 0.0
    for at in range(_row_start(pool, i), count(pool), WIDTH):
        bound = load(reducer.costs, i, at)
        better = (bound < lowest) & (load(pool, _MADE, at) <= pool[_MADE, i])
        partner = select(better, numbered(at), partner)
        lowest = select(better, bound, lowest)
    pool[_LOWEST, i], pool[_PARTNER, i] = _least(lowest, partner)


@inlined
def _least(values: Lanes, indices: Lanes) -> tuple[float, float]:
    """The least value and its index; the lowest index among equals."""
    least = smallest(values)
    return least, smallest(select(values == least, indices, math.inf))
