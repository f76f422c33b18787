"""Making the arrays that the kernels work in."""

from functools import cache

import numpy as np

from gmmf.kernels.compiler.sizes import WIDTH, Shape, value_of
from gmmf.kernels.fields import FIELDS, SUMMARY
from gmmf.kernels.structures import Components, Floats, Reducer, State


def new_mixture(shape: Shape, capacity: int) -> Floats:
    # Vectors run past the last component. An odd number of them keeps fields out of each other's cache sets.
    return _aligned(_fields(shape), ((capacity // WIDTH + 2) | 1) * WIDTH)


def new_reducer(shape: Shape, capacity: int, period: Floats) -> Reducer:
    pool = new_mixture(shape, capacity)
    groups = (slots := pool.shape[1]) // WIDTH
    summaries, minima = _aligned(groups, value_of(SUMMARY, shape) * WIDTH), _aligned(1, groups**2 + WIDTH)
    pivot_range = 10.0 ** min(200 / shape.states, 140)
    return Reducer(pool, summaries, _aligned(slots, slots), minima, period, pivot_range)


def new_state(entries: int = 0, slots: int = 0, states: int = 0, inputs: int = 0) -> State:
    """Each entry is that of a track which has yet to start. By default there are none."""
    shapes = ((), (states,), (states, states), ())
    components = Components(*(np.empty((slots, entries, *shape)) for shape in shapes))
    return State(np.zeros(entries, np.int64), components, np.empty(entries), np.empty((entries, inputs)))


@cache
def _fields(shape: Shape) -> int:
    return value_of(FIELDS, shape)


def _aligned(rows: int, columns: int) -> Floats:
    memory = np.zeros(rows * columns + WIDTH)
    skip = -(memory.ctypes.data // 8) % WIDTH
    return memory[skip : skip + rows * columns].reshape(rows, columns)
