"""Making the arrays that the kernels work in."""

from functools import cache

import numpy as np

from gmmf.kernels.compiler.sizes import WIDTH, D, Shape, value_of
from gmmf.kernels.fields import BLOCK, FIELDS, SUMMARY
from gmmf.kernels.structures import NOT_READY, CompiledNoise, Components, Floats, LanedNoise, Reducer, State


def new_mixture(shape: Shape, capacity: int) -> Floats:
    # Vectors run past the last component. An odd number of them keeps fields out of each other's cache sets.
    return _aligned(_fields(shape), ((capacity // WIDTH + 2) | 1) * WIDTH)


def new_reducer(shape: Shape, capacity: int, period: Floats) -> Reducer:
    pool = new_mixture(shape, capacity)
    groups = (slots := pool.shape[1]) // WIDTH
    summaries, minima = _aligned(groups, value_of(SUMMARY, shape) * WIDTH), _aligned(1, groups**2 + WIDTH)
    return Reducer(pool, summaries, _aligned(slots, slots), minima, period, _pivot_range(shape))


def new_abreast_reducer(shape: Shape, slots: int, period: Floats) -> Reducer:
    """For a track in each lane, of up to so many components."""
    pool, summaries = new_mixture(shape, slots * WIDTH), _aligned(slots, value_of(SUMMARY, shape) * WIDTH)
    costs, owners = _aligned(2 * slots, slots * WIDTH), _aligned(1, 2 * slots * WIDTH)
    return Reducer(pool, summaries, costs, owners, period, _pivot_range(shape))


def new_laned_noise(shape: Shape, noise: CompiledNoise) -> LanedNoise:
    components, cells = len(noise.kind), value_of(D * BLOCK, shape) * WIDTH
    return LanedNoise(
        _aligned(components, cells),
        _aligned(len(noise.rates), cells),
        np.zeros((components, WIDTH)),
        np.zeros((len(noise.arguments), WIDTH)),
        np.full((2, WIDTH), float(NOT_READY)),
    )


def new_state(entries: int, slots: int, states: int, inputs: int) -> State:
    """Each entry is that of a track which has yet to start."""
    shapes = ((), (states,), (states, states), ())
    components = Components(*(np.empty((slots, entries, *shape)) for shape in shapes))
    return State(np.zeros(entries, np.int64), components, np.empty(entries), np.empty((entries, inputs)))


def _pivot_range(shape: Shape) -> float:
    return 10.0 ** min(200 / shape.states, 140)


@cache
def _fields(shape: Shape) -> int:
    return value_of(FIELDS, shape)


def _aligned(rows: int, columns: int) -> Floats:
    memory = np.zeros(rows * columns + WIDTH)
    skip = -(memory.ctypes.data // 8) % WIDTH
    return memory[skip : skip + rows * columns].reshape(rows, columns)
