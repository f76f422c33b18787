"""Allocation of the scratch arrays that the kernels work in, since a kernel cannot allocate."""

from functools import cache

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.auxiliary_structures import Gains
from gmmf.kernels.compiler.sizes import WIDE, WIDTH, D, Shape, value_of
from gmmf.kernels.fields import ENTRY_COLUMNS, FIELDS, SUMMARY
from gmmf.kernels.structures import NOT_PREPARED, BatchedNoise, CompiledNoise, Components, Reducer, State


def new_mixture(shape: Shape, capacity: int, lanes: int = WIDTH) -> Floats:
    """Allocate a working mixture of (field, component) for up to `capacity` components."""
    # Vector loads run past the last component. An odd number of vectors spreads fields over the cache's sets.
    return _aligned_zeros(_field_count(shape), ((capacity // lanes + 2) | 1) * lanes)


def new_reducer(shape: Shape, capacity: int, period: Floats, lanes: int = WIDTH) -> Reducer:
    """Allocate the scratch arrays for reducing one track's mixture of up to `capacity` components."""
    pool = new_mixture(shape, capacity, lanes)
    slots = pool.shape[1]
    groups = slots // lanes
    summaries = _aligned_zeros(groups, value_of(SUMMARY, shape) * lanes)
    costs, minima = _aligned_zeros(slots, slots), _aligned_zeros(1, groups**2 + lanes)
    return Reducer(pool, summaries, costs, minima, period, _pivot_range(shape))


def new_batched_reducer(shape: Shape, slots: int, period: Floats) -> Reducer:
    """Allocate the scratch for reducing a mixture of up to `slots` components in each of WIDE lanes."""
    pool, costs = new_mixture(shape, slots * WIDE, WIDE), _aligned_zeros(slots, slots * WIDE)
    summaries = _aligned_zeros(slots, value_of(SUMMARY, shape) * WIDE)
    return Reducer(pool, summaries, costs, np.empty((0, 0)), period, _pivot_range(shape))


def new_batched_noise(shape: Shape, noise: CompiledNoise, lanes: int) -> BatchedNoise:
    """Allocate a copy of a noise mixture's per-row arrays for each lane, marked as not yet prepared."""
    components, cells = len(noise.kind), value_of(D * ENTRY_COLUMNS, shape) * lanes
    return BatchedNoise(
        _aligned_zeros(components, cells),
        _aligned_zeros(len(noise.rates), cells),
        np.zeros((components, lanes)),
        np.zeros((len(noise.arguments), lanes)),
        np.full((2, lanes), float(NOT_PREPARED)),
    )


def new_state(entries: int, slots: int, states: int, inputs: int) -> State:
    """Allocate `entries` filter states of up to `slots` components. Each is that of a track yet to start."""
    shapes = ((), (states,), (states, states), ())
    components = Components(*(np.empty((slots, entries, *shape)) for shape in shapes))
    return State(np.zeros(entries, np.int64), components, np.empty(entries), np.empty((entries, inputs)))


def new_gains(shape: Shape, steps: int, smooth: bool) -> Gains:
    """Allocate the gains of each step for tracks that share covariances, and the smoother's if `smooth`."""
    n, p = shape.states, shape.observations
    return Gains(
        prior=np.empty((n, n)),
        process=np.empty((steps, n, n + 1)),
        measurement=np.empty((steps, p, n + 1)),
        update=np.empty((steps, p, p + n)),
        smoother=np.empty((steps * smooth, n, n)),
        means=np.empty((steps * smooth, 2 * n * WIDTH)),
    )


def _pivot_range(shape: Shape) -> float:
    """Return the range of a covariance's pivots within which the reduction can compute costs without QR.

    A product of one such pivot for each state stays within 1e±200.
    """
    return 10.0 ** min(200 / shape.states, 140)


@cache
def _field_count(shape: Shape) -> int:
    """Return the number of fields of a working mixture, for a model of this shape."""
    return value_of(FIELDS, shape)


def _aligned_zeros(rows: int, columns: int) -> Floats:
    """Return a matrix of zeros whose first element is aligned for the widest vector."""
    memory = np.zeros(rows * columns + WIDE)
    offset = -(memory.ctypes.data // 8) % WIDE
    return memory[offset : offset + rows * columns].reshape(rows, columns)
