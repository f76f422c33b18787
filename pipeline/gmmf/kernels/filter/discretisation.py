"""The exact step of dx = (F x + b) dt + dw, in square-root form.

Over a time h, with the noise's rate G'G and T_k = G (F'h)^k / k!,

    A = sum (F h)^k / k!,   u = h sum (F h)^k b / (k + 1)!,   Q = h sum T_k' T_l / (k + l + 1).

Those last weights are the Hilbert matrix, whose factor is known, so the series gives rows of a factor of Q.
It ends by itself for chains of integrators. Otherwise it is summed over a short h, and the step is doubled.
"""

import math

import numpy as np

from gmmf.kernels.compiler.lanes import Tile
from gmmf.kernels.compiler.memory import scalar_tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.qr import triangularise
from gmmf.kernels.structures import Floats

_TERMS = 15
_ROWS = _TERMS * N
_WITH_OFFSET = N + 1
_HILBERT_FACTOR = np.array(
    [
        [math.sqrt(2 * m + 1) * math.perm(k, m) / math.perm(k + m + 1, m + 1) for k in range(_TERMS)]
        for m in range(_TERMS)
    ]
)


@routine
def discretise(block: Floats, gap: float) -> None:
    """Replace [F, b, G] by [A, u, factor of Q]."""
    rows, factor = scalar_tile(_ROWS, N), scalar_tile(N, N)
    # [A - I, u]: leaving I out keeps slow modes accurate through many doublings.
    change, product = scalar_tile(N, _WITH_OFFSET), scalar_tile(N, _WITH_OFFSET)
    doublings, h = 0, gap
    terms = _sum_series(block, h, min(N, _TERMS), change, rows)
    if terms == 0:
        norm = 0.0
        for i in range(N):
            for k in range(N):
                norm += block[i, k] * block[i, k]
        while norm * h * h > 0.25 and doublings < 1100:
            doublings, h = doublings + 1, h / 2
        terms = _sum_series(block, h, _TERMS, change, rows) or _TERMS
    for m in range(terms):
        for i in range(N):
            for j in range(N):
                total = 0.0
                for k in range(m, terms):
                    total += _HILBERT_FACTOR[m, k] * rows[k * N + i, j]
                rows[m * N + i, j] = total * math.sqrt(h)
    for doubling in range(doublings + 1):
        triangularise(rows, factor, N, 2 * N if doubling else terms * N, 0, 0.0)
        if doubling < doublings:
            _double(change, product, factor, rows)
    for i in range(N):
        block[i, N] = change[i, N]
        for j in range(N):
            block[i, j] = change[i, j] + (i == j)
            block[i, N + 1 + j] = factor[i, j]


@routine
def _sum_series(block: Floats, h: float, most: int, change: Tile, rows: Tile) -> int:
    """Sum A - I and u, and stack the T_k. Return how many terms there are, or 0 if more than `most`."""
    power, following = scalar_tile(N, N), scalar_tile(N, N)
    for i in range(N):
        change[i, N] = 0.0
        for j in range(N):
            power[i, j] = 1.0 if i == j else 0.0
            change[i, j] = 0.0
    for k in range(most):
        scale, left = h / (k + 1), 0.0
        for i in range(N):
            for j in range(N):
                noise, next_power = 0.0, 0.0
                for m in range(N):
                    noise += block[i, N + 1 + m] * power[j, m]
                    next_power += power[i, m] * block[m, j]
                rows[k * N + i, j] = noise
                following[i, j] = next_power * scale
                change[i, N] += power[i, j] * block[j, N] * scale
        for i in range(N):
            for j in range(N):
                power[i, j] = following[i, j]
                change[i, j] += following[i, j]
                left += abs(following[i, j])
        if left == 0:
            return k + 1
    return 0


@inlined
def _double(change: Tile, product: Tile, factor: Tile, rows: Tile) -> None:
    """Two steps in one: A A, A u + u, and the rows of a factor of A Q A' + Q."""
    for i in range(N):
        for j in range(N):
            rows[i, j] = rows[N + i, j] = factor[i, j]
            for m in range(N):
                rows[N + i, j] += factor[i, m] * change[j, m]
        for j in range(N + 1):
            product[i, j] = 2 * change[i, j]
            for m in range(N):
                product[i, j] += change[i, m] * change[m, j]
    for i in range(N):
        for j in range(N + 1):
            change[i, j] = product[i, j]
