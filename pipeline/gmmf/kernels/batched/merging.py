"""Carrying out the merges of a track in each lane, with the numbers of `reduce.pool`.

There the members of a ring share the lanes. Here they are parts that lie side by side in a tile.
"""

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import unfused
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Mask,
    Tile,
    any_lane,
    broadcast,
    extract_lane,
    lane_range,
    select,
    sqrt,
)
from gmmf.kernels.compiler.memory import batched, gather, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import FACTOR, MEAN, NEXT_IN_RING, OWNER, OWNER_MEAN, WEIGHT
from gmmf.kernels.mixture import Gaussian, gather_gaussian, new_gaussian
from gmmf.kernels.qr import triangularise_groups
from gmmf.kernels.reduce.pool import AT_ONCE
from gmmf.kernels.structures import Reducer

_ROWS, _COLUMNS = N + 1, AT_ONCE * N


@routine
def carry_out_merges(reducer: Reducer, slots: int) -> None:
    """Each round takes up to AT_ONCE members of one ring in each lane."""
    pool, held = reducer.pool, batched(reducer.pool)
    which, weights, near, merged = tile(1, AT_ONCE), tile(1, AT_ONCE), tile(1, N), new_gaussian()
    while True:
        owner = lane_range(0)
        member = owner
        for s in range(slots - 1, -1, -1):
            own = lane_range(s * WIDTH)
            leads = (held[OWNER, s] == own) & ~(held[NEXT_IN_RING, s] == own)
            owner, member = select(leads, own, owner), select(leads, held[NEXT_IN_RING, s], member)
        acting = ~(member == owner)
        if not any_lane(acting):
            return
        which[0], weights[0] = owner, gather(pool, WEIGHT, owner)
        for part in range(1, AT_ONCE):
            which[part], weights[part] = member, select(member == owner, 0.0, gather(pool, WEIGHT, member))
            member = select(member == owner, owner, gather(pool, NEXT_IN_RING, member))
        for k in range(N):
            near[k] = gather(pool, OWNER_MEAN + k, owner)
        weight = _combine(pool, which, weights, AT_ONCE if any_lane(weights[2] > 0.0) else 2, near, merged)
        _replace(pool, acting, owner, member, weight, merged)


@inlined
def _combine(pool: Floats, which: Tile, weights: Tile, parts: int, near: Tile, merged: Gaussian) -> Lanes:
    """As `reduce.merging.combine_lanes`. Return the weight."""
    stack, roots, shifts, x = tile(_ROWS, _COLUMNS), tile(1, AT_ONCE), tile(2, N), new_gaussian()
    even, odd = broadcast(0.0), broadcast(0.0)
    for part in range(0, AT_ONCE, 2):
        even, odd = even + weights[part], odd + weights[part + 1]
    for k in range(N):
        shifts[0, k] = shifts[1, k] = 0.0
    for part in range(parts):
        share = weights[part] / (even + odd)
        root = roots[part] = sqrt(share)
        gather_gaussian(pool, which[part], x)
        for k in range(N):
            d = stack[0, part * N + k] = x.mean[k] - near[k]
            shifts[part % 2, k] += unfused(share * d)
            for m in range(N):
                if m >= k:
                    stack[1 + k, part * N + m] = root * x.factor[k, m]
    for k in range(N):
        shift = shifts[0, k] + shifts[1, k]
        merged.mean[k] = near[k] + shift
        for part in range(parts):
            stack[0, part * N + k] = roots[part] * (stack[0, part * N + k] - shift)
    triangularise_groups(stack, merged.factor, N, 1, 1, parts)
    return even + odd


@inlined
def _replace(
    pool: Floats, acting: Mask, owner: Lanes, member: Lanes, weight: Lanes, merged: Gaussian
) -> None:
    """The owner becomes the merge, and its ring goes on at `member`."""
    for which in range(WIDTH):
        if extract_lane(select(acting, 1.0, 0.0), which):
            c = int(extract_lane(owner, which))
            pool[WEIGHT, c], pool[NEXT_IN_RING, c] = extract_lane(weight, which), extract_lane(member, which)
            for k in range(N):
                pool[MEAN + k, c] = extract_lane(merged.mean[k], which)
                for m in range(N):
                    if m >= k:
                        pool[FACTOR + k * N + m, c] = extract_lane(merged.factor[k, m], which)
