"""The exact step of dx = (F x + b) dt + dw, in square-root form.

Over a time h, with the noise's rate G'G and T_k = G (F'h)^k / k!,

    A = sum (F h)^k / k!,   u = h sum (F h)^k b / (k + 1)!,   Q = h sum T_k' T_l / (k + l + 1).

Those last weights are the Hilbert matrix, whose factor is known, so the series gives rows of a factor of Q.
It ends by itself for chains of integrators. Otherwise it is summed over a short h, and the step is doubled.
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
"""Noise reaches every state within N orders. So many orders later, a row's square is below rounding."""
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
    """From [F, b, G] to [A, u, factor of Q]."""
    rows, factor = tile(_ROWS, N), tile(N, N)
    # [A - I, u]: leaving I out keeps slow modes accurate through many doublings.
    change = tile(N, _WITH_OFFSET)
    trace, norm = broadcast(0.0), broadcast(0.0)
    for i in range(N):
        trace += rates[i, i]
        for k in range(N):
            norm += rates[i, k] * rates[i, k]
    terms, h, doublings, ends = 0, gap, broadcast(0.0), trace == 0.0
    if any_lane(ends):
        terms, ended = _sum_series(rates, h, min(N, _TERMS), change, rows)
        ends = ends & ended
    if any_lane(~ends):
        halve = ~ends & (norm * h * h > 0.25)
        while any_lane(halve):
            h, doublings = select(halve, 0.5 * h, h), select(halve, doublings + 1.0, doublings)
            halve = halve & (norm * h * h > 0.25) & (doublings < 1100.0)
        terms = _sum_series(rates, h, _TERMS, change, rows)[0]
    triangularise(rows, factor, N, _weigh_terms(rates, sqrt(h), terms, rows), 0, 0.0)
    while any_lane(doublings > 0.0):
        _double(doublings > 0.0, change, factor)
        doublings -= 1.0
    for i in range(N):
        step[i, OFFSET] = change[i, OFFSET]
        for j in range(N):
            step[i, j] = change[i, j] + (1.0 if i == j else 0.0)
            step[i, NOISE + j] = factor[i, j]


@routine
def _sum_series(rates: Tile, h: Lanes, most: int, change: Tile, rows: Tile) -> tuple[int, Mask]:
    """Sum A - I and u, and keep the T_k. Return how many terms there are, and where the series has ended."""
    # (F h)^k / k! times [I, b, G']
    term, product = tile(N, _COLUMNS), tile(N, _COLUMNS)
    for i in range(N):
        term[i, OFFSET], change[i, OFFSET] = rates[i, OFFSET], 0.0
        for j in range(N):
            term[i, j], change[i, j] = 1.0 if i == j else 0.0, 0.0
            term[i, NOISE + j] = rates[j, NOISE + i]
    going: Mask = h >= 0.0
    for k in range(most):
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
            going = _is_left(term)
            if not any_lane(going):
                return k + 1, ~going
            # What rounding leaves of the other columns would depend on how long other lanes go on.
            for i in range(N if any_lane(~going) else 0):
                for j in range(OFFSET, _COLUMNS):
                    term[i, j] = select(going, term[i, j], 0.0)
    return most, ~going


@inlined
def _is_left(term: Tile) -> Mask:
    left = ~(term[0, 0] == 0.0)
    for i in range(N):
        for j in range(N):
            left = left | ~(term[i, j] == 0.0)
    return left


@inlined
def _multiply_row(rates: Tile, i: int, scale: Lanes, term: Tile, product: Tile) -> None:
    """Row i of `scale` F times `term`. Most of F is zero as a rule."""
    for j in range(_COLUMNS):
        product[i, j] = 0.0
    for m in range(N):
        if any_lane(~(rates[i, m] == 0.0)):
            entry = rates[i, m] * scale
            for j in range(_COLUMNS):
                product[i, j] += entry * term[m, j]


@inlined
def _weigh_terms(rates: Tile, root: Lanes, terms: int, rows: Tile) -> int:
    """Turn the T_k into the rows of a factor of Q, in place. Return how many there are.

    Each row of G that is not zero makes an even number, so that rows of zeros change no other lane's bits.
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
                rows[size, j] = total[j] * root
            size += 1
    return size


@inlined
def _double(acting: Mask, change: Tile, factor: Tile) -> None:
    """Two steps in one: A A, A u + u, and the factor of A Q A' + Q."""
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
            change[i, j] = select(acting, product[i, j], change[i, j])
        for j in range(N):
            factor[i, j] = select(acting, doubled[i, j], factor[i, j])
