"""Applying the chosen merges with a track in each lane. The results are those of `reduce.pool`, to the bit.

That module explains rings, and spreads the members of one ring over the lanes. Here each lane has its own
ring, so the members lie side by side in the columns of a tile, and are summed in the order of those lanes.
"""

from gmmf.kernels.arithmetic import unfused
from gmmf.kernels.batched.layout import is_set
from gmmf.kernels.compiler.lanes import (
    Lanes,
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
from gmmf.kernels.fields import NEXT_IN_RING, OWNER, OWNER_MEAN, WEIGHT
from gmmf.kernels.mixture import Gaussian, gather_gaussian, new_gaussian
from gmmf.kernels.qr import triangularise_groups
from gmmf.kernels.reduce.pool import MERGED_PER_QR, replace_component
from gmmf.kernels.structures import Floats, Reducer

_STACK_ROWS, _STACK_COLUMNS = N + 1, MERGED_PER_QR * N


@routine
def apply_merges(reducer: Reducer, slots: int) -> None:
    """Replace the owner of each ring in the pool's first `slots` by the merge of the ring's members.

    In each round, every lane merges up to MERGED_PER_QR components of its first unfinished ring.
    """
    pool, pooled = reducer.pool, batched(reducer.pool)
    columns, weights, reference, merged = (
        tile(1, MERGED_PER_QR),
        tile(1, MERGED_PER_QR),
        tile(1, N),
        new_gaussian(),
    )
    while True:
        owner = member = lane_range(0)
        for s in range(slots - 1, -1, -1):
            column = lane_range(s * WIDTH)
            owns_ring = (pooled[OWNER, s] == column) & ~(pooled[NEXT_IN_RING, s] == column)
            owner, member = (
                select(owns_ring, column, owner),
                select(owns_ring, pooled[NEXT_IN_RING, s], member),
            )
        active = ~(member == owner)
        if not any_lane(active):
            return
        # A ring that runs out of members repeats its owner, with no weight.
        columns[0], weights[0] = owner, gather(pool, WEIGHT, owner)
        for i in range(1, MERGED_PER_QR):
            columns[i], weights[i] = member, select(member == owner, 0.0, gather(pool, WEIGHT, member))
            member = select(member == owner, owner, gather(pool, NEXT_IN_RING, member))
        for k in range(N):
            reference[k] = gather(pool, OWNER_MEAN + k, owner)
        size = MERGED_PER_QR if any_lane(weights[2] > 0.0) else 2
        weight = _merge_members(pool, columns, weights, size, reference, merged)
        for lane_id in range(WIDTH):
            if is_set(active, lane_id):
                c = int(extract_lane(owner, lane_id))
                replace_component(pool, c, extract_lane(weight, lane_id), merged, lane_id)
                pool[NEXT_IN_RING, c] = extract_lane(member, lane_id)


@inlined
def _merge_members(
    pool: Floats, columns: Tile, weights: Tile, size: int, reference: Tile, merged: Gaussian
) -> Lanes:
    """Merge `size` components of the pool into `merged`, in each lane, and return their total weight.

    `columns` and `weights` have shape (MERGED_PER_QR,), and `size` is even. With a_i = w_i / sum(w), the mean
    is m = sum(a_i m_i) and the covariance is sum(a_i (P_i + (m_i - m)(m_i - m)')). Means are measured from
    `reference`, a point near m.
    """
    stack, roots, shifts = tile(_STACK_ROWS, _STACK_COLUMNS), tile(1, MERGED_PER_QR), tile(2, N)
    x, even, odd = new_gaussian(), broadcast(0.0), broadcast(0.0)
    for i in range(0, MERGED_PER_QR, 2):
        even, odd = even + weights[i], odd + weights[i + 1]
    for k in range(N):
        shifts[0, k] = shifts[1, k] = 0.0
    for i in range(size):
        fraction = weights[i] / (even + odd)
        root = roots[i] = sqrt(fraction)
        gather_gaussian(pool, columns[i], x)
        for k in range(N):
            d = stack[0, i * N + k] = x.mean[k] - reference[k]
            shifts[i % 2, k] += unfused(fraction * d)
            for m in range(N):
                if m >= k:
                    stack[1 + k, i * N + m] = root * x.factor[k, m]
    for k in range(N):
        shift = shifts[0, k] + shifts[1, k]
        merged.mean[k] = reference[k] + shift
        for i in range(size):
            stack[0, i * N + k] = roots[i] * (stack[0, i * N + k] - shift)
    triangularise_groups(stack, merged.factor, N, 1, 1, size)
    return even + odd
