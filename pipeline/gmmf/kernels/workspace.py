"""Making the arrays that the kernels work in."""

from functools import cache

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.auxiliary_structures import Gains
from gmmf.kernels.compiler.sizes import WIDE, WIDTH, D, Shape, value_of
from gmmf.kernels.fields import ENTRY_COLUMNS, FIELDS, SUMMARY
from gmmf.kernels.structures import NOT_PREPARED, BatchedNoise, CompiledNoise, Components, Reducer, State


def new_mixture(shape: Shape, capacity: int, lanes: int = WIDTH) -> Floats:
    # Vectors run past the last component. An odd number of them keeps fields out of each other's cache sets.
    return _aligned(_fields(shape), ((capacity // lanes + 2) | 1) * lanes)


def new_reducer(shape: Shape, capacity: int, period: Floats, lanes: int = WIDTH) -> Reducer:
    pool = new_mixture(shape, capacity, lanes)
    groups = (slots := pool.shape[1]) // lanes
    summaries, minima = _aligned(groups, value_of(SUMMARY, shape) * lanes), _aligned(1, groups**2 + lanes)
    return Reducer(pool, summaries, _aligned(slots, slots), minima, period, _pivot_range(shape))


def new_batched_reducer(shape: Shape, slots: int, period: Floats) -> Reducer:
    """For a track in each lane, of up to so many components."""
    pool, summaries = new_mixture(shape, slots * WIDE, WIDE), _aligned(slots, value_of(SUMMARY, shape) * WIDE)
    return Reducer(
        pool, summaries, _aligned(slots, slots * WIDE), np.empty((0, 0)), period, _pivot_range(shape)
    )


def new_batched_noise(shape: Shape, noise: CompiledNoise, lanes: int) -> BatchedNoise:
    components, cells = len(noise.kind), value_of(D * ENTRY_COLUMNS, shape) * lanes
    return BatchedNoise(
        _aligned(components, cells),
        _aligned(len(noise.rates), cells),
        np.zeros((components, lanes)),
        np.zeros((len(noise.arguments), lanes)),
        np.full((2, lanes), float(NOT_PREPARED)),
    )


def new_state(entries: int, slots: int, states: int, inputs: int) -> State:
    """Each entry is that of a track which has yet to start."""
    shapes = ((), (states,), (states, states), ())
    components = Components(*(np.empty((slots, entries, *shape)) for shape in shapes))
    return State(np.zeros(entries, np.int64), components, np.empty(entries), np.empty((entries, inputs)))


def new_gains(shape: Shape, steps: int, smooth: bool) -> Gains:
    n, p = shape.states, shape.observations
    by_step = ((n, n + 1), (p, n + 1), (p, p + n))
    for_smoothing = ((n, n), (2 * n * WIDTH,))
    shapes = [
        (n, n),
        *((steps, *each) for each in by_step),
        *((steps * smooth, *each) for each in for_smoothing),
    ]
    return Gains._make(map(np.empty, shapes))


def _pivot_range(shape: Shape) -> float:
    return 10.0 ** min(200 / shape.states, 140)


@cache
def _fields(shape: Shape) -> int:
    return value_of(FIELDS, shape)


def _aligned(rows: int, columns: int) -> Floats:
    memory = np.zeros(rows * columns + WIDE)
    skip = -(memory.ctypes.data // 8) % WIDE
    return memory[skip : skip + rows * columns].reshape(rows, columns)
