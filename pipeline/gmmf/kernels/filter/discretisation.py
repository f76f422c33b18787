"""Discretising the linear equation dx = (F x + b) dt + dw exactly, in square-root form.

Over a time h it becomes x' = A x + u + w, with w ~ N(0, Q). With the diffusion G'G and T_k = G (F'h)^k / k!,

    A = sum (F h)^k / k!,   u = h sum (F h)^k b / (k + 1)!,   Q = h sum T_k' T_l / (k + l + 1).

The weights 1 / (k + l + 1) are the Hilbert matrix, whose Cholesky factor is known. So the series gives the
rows of a factor of Q, and Q itself is never formed. The series is finite if F is nilpotent, as for a chain of
integrators. Otherwise it is summed over a short h, and the step is doubled (scaling and squaring).
"""

import math

import numpy as np

from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, broadcast, select, sqrt
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.qr import triangularise

_TERMS = 16
_SPARE_ORDERS = 6
"""Noise reaches every state within N orders of the series. This many orders later, a row is negligible."""
_ROWS, _STACK, _WITH_OFFSET, _COLUMNS = _TERMS * N, 2 * N, N + 1, NOISE + N
_HILBERT_FACTOR = np.array(
    [
        [math.sqrt(2 * m + 1) * math.perm(k, m) / math.perm(k + m + 1, m + 1) for k in range(_TERMS)]
        for m in range(_TERMS)
    ]
)
_RECIPROCALS = 1 / np.arange(1, _TERMS + 1)


@routine
def discretise(rates: Tile, gap: Lanes, step: Tile) -> None:
    """Discretise dx = (F x + b) dt + dw over the time `gap`, into x' = A x + u + w with w ~ N(0, Q).

    `rates` is [F, b, G], where G'G is the diffusion, and `step` is set to [A, u, factor of Q]. Both have the
    shape (N, 2 N + 1), and G and the factor are upper triangular. Each lane has its own problem.
    """
    rows, factor = tile(_ROWS, N), tile(N, N)
    # [A - I, u]: leaving I out keeps slow modes accurate through many doublings.
    change = tile(N, _WITH_OFFSET)
    trace, norm = broadcast(0.0), broadcast(0.0)
    for i in range(N):
        trace += rates[i, i]
        for k in range(N):
            norm += rates[i, k] * rates[i, k]
    terms, h, doublings, nilpotent = 0, gap, broadcast(0.0), trace == 0.0
    if any_lane(nilpotent):
        terms, ended = _sum_series(rates, h, min(N, _TERMS), change, rows)
        nilpotent = nilpotent & ended
    if any_lane(~nilpotent):
        halve = ~nilpotent & (norm * h * h > 0.25)
        while any_lane(halve):
            h, doublings = select(halve, 0.5 * h, h), select(halve, doublings + 1.0, doublings)
            halve = halve & (norm * h * h > 0.25) & (doublings < 1100.0)
        terms = _sum_series(rates, h, _TERMS, change, rows)[0]
    triangularise(rows, factor, N, _apply_hilbert_factor(rates, sqrt(h), terms, rows), 0, 0.0)
    while any_lane(doublings > 0.0):
        _double_step(doublings > 0.0, change, factor)
        doublings -= 1.0
    for i in range(N):
        step[i, OFFSET] = change[i, OFFSET]
        for j in range(N):
            step[i, j] = change[i, j] + (1.0 if i == j else 0.0)
            step[i, NOISE + j] = factor[i, j]


@routine
def _sum_series(rates: Tile, h: Lanes, max_terms: int, change: Tile, rows: Tile) -> tuple[int, Mask]:
    """Sum the Taylor series that discretises dx = (F x + b) dt + dw into x' = A x + u + w, over the time `h`.

    `rates` is [F, b, G], where G'G is the diffusion. `change` is set to [A - I, u], and `rows` to the rows of
    each term T_k = G (F'h)^k / k!. Return the number of terms, and the lanes in which the series ended
    because F is nilpotent.
    """
    # (F h)^k / k! times [I, b, G']
    term, product = tile(N, _COLUMNS), tile(N, _COLUMNS)
    for i in range(N):
        term[i, OFFSET], change[i, OFFSET] = rates[i, OFFSET], 0.0
        for j in range(N):
            term[i, j], change[i, j] = 1.0 if i == j else 0.0, 0.0
            term[i, NOISE + j] = rates[j, NOISE + i]
    unfinished: Mask = h >= 0.0
    for k in range(max_terms):
        scale = h * _RECIPROCALS[k]
        for i in range(N):
            change[i, OFFSET] += scale * term[i, OFFSET]
            for j in range(N):
                rows[j * _TERMS + k, i] = term[i, NOISE + j]
            _multiply_row(rates, i, scale, term, product)
        for i in range(N):
            for j in range(_COLUMNS):
                term[i, j] = product[i, j]
            for j in range(N):
                change[i, j] += product[i, j]
        if k < N:
            unfinished = _is_nonzero(term)
            if not any_lane(unfinished):
                return k + 1, ~unfinished
            # Clear what rounding left in a finished lane, lest it depend on how long the others continue.
            for i in range(N if any_lane(~unfinished) else 0):
                for j in range(OFFSET, _COLUMNS):
                    term[i, j] = select(unfinished, term[i, j], 0.0)
    return max_terms, ~unfinished


@inlined
def _is_nonzero(term: Tile) -> Mask:
    """Return the lanes in which the drift matrix's power, the first N columns of `term`, is not all zero."""
    nonzero = ~(term[0, 0] == 0.0)
    for i in range(N):
        for j in range(N):
            nonzero = nonzero | ~(term[i, j] == 0.0)
    return nonzero


@inlined
def _multiply_row(rates: Tile, i: int, scale: Lanes, term: Tile, product: Tile) -> None:
    """Set row i of `product` to that of `scale` F `term`, where F is the drift matrix that starts `rates`.

    The many zeros that F usually has are skipped.
    """
    for j in range(_COLUMNS):
        product[i, j] = 0.0
    for m in range(N):
        if any_lane(~(rates[i, m] == 0.0)):
            entry = rates[i, m] * scale
            for j in range(_COLUMNS):
                product[i, j] += entry * term[m, j]


@inlined
def _apply_hilbert_factor(rates: Tile, root_h: Lanes, terms: int, rows: Tile) -> int:
    """Turn the series' terms in `rows` into a factor of the step's noise covariance, and return its height.

    That covariance is h sum T_k' T_l / (k + l + 1) over the terms T_k, so they are combined in place by the
    Hilbert matrix's Cholesky factor, times `root_h`. Each nonzero row of the diffusion's factor gives an even
    number of rows. So zero rows that are there for another lane's sake do not change how `qr` pairs its sums,
    nor this lane's bits.
    """
    orders, size, total = min(terms + terms % 2, (N + _SPARE_ORDERS) // 2 * 2), 0, tile(1, N)
    for i in range(N):
        if not any_lane(~(rates[i, NOISE + i] == 0.0)):
            continue
        for m in range(orders):
            for j in range(N):
                total[j] = 0.0
            for k in range(m, terms):
                for j in range(N):
                    total[j] += _HILBERT_FACTOR[m, k] * rows[i * _TERMS + k, j]
            for j in range(N):
                rows[size, j] = total[j] * root_h
            size += 1
    return size


@inlined
def _double_step(active: Mask, change: Tile, factor: Tile) -> None:
    """Double the time step of the discrete model x' = A x + u + w, w ~ N(0, Q), in the `active` lanes.

    A becomes A A, u becomes A u + u, and Q becomes A Q A' + Q. `change` holds [A - I, u], and `factor` the
    factor of Q.
    """
    stack, product, doubled = tile(_STACK, N), tile(N, _WITH_OFFSET), tile(N, N)
    for i in range(N):
        for j in range(N):
            moved = stack[N + i, j] = factor[i, j]
            for m in range(N):
                if m >= i:
                    moved += factor[i, m] * change[j, m]
            stack[i, j] = moved
        for j in range(N + 1):
            total = change[i, j] + change[i, j]
            for m in range(N):
                total += change[i, m] * change[m, j]
            product[i, j] = total
    triangularise(stack, doubled, N, N, 1, 0.0)
    for i in range(N):
        for j in range(N + 1):
            change[i, j] = select(active, product[i, j], change[i, j])
        for j in range(N):
            factor[i, j] = select(active, doubled[i, j], factor[i, j])
