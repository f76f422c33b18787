"""The arrays that the kernels take and fill. Nothing is allocated once a kernel runs."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

WIDTH = 4
"""Components that are worked on at once, one in each lane of a vector register."""

# A mixture is one array of (field, component), so that a field of neighbouring components is one vector.
HEADER = 0  # holds the next three, which belong to the whole mixture
COUNT, MERGE_COST, LOG_LIKELIHOOD = 0, 1, 2
WEIGHT = 1
MODE = 2  # only components of one mode may merge
ORIGIN = 3  # the component of the last reduced mixture from which this one comes
PARENT = 4  # the piece of it, where it was split
TERM = 5  # the process or measurement component that was applied; -1 for none
OWNER = 6  # the component into which the next reduction put it; -1 if it was dropped
MEAN = 7  # n fields; then n * n for the upper triangular U with cov = U'U; then scratch

MODE_BASE = 128
"""A mode is (last process component + 1) + MODE_BASE * (last measurement component + 1); 0 is "none yet"."""

FACTOR_GIVEN, CONTINUOUS, FUNCTION = 1, 2, 4
"""The bits of `Terms.kind`."""

PRIOR, PROCESS, MEASUREMENT = 0, 1, 2


class Fault(IntEnum):
    """Why a trajectory stopped. A kernel reports kind + 8 * (family + 4 * (output + 32 * term))."""

    ENTRY = 1
    WEIGHTS = 2
    COVARIANCE = 3
    FUNCTION = 4
    SINGULAR = 5
    OVERFLOW = 6


class Terms(NamedTuple):
    """The components of the prior, of the process or of the measurement. With n states:"""

    family: int
    fill: int
    """Address of the native function that brings `given` and `weight` up to date with `arguments`."""
    functions: Integers
    """(term, 2): addresses of a nonlinear term's function and of its Jacobian."""
    kind: Integers
    given: Floats
    """(term, row, n + 1 + outputs): matrix, offset and noise side by side, as the model states them."""
    ready: Floats
    """The same for the current step, with the noise as an upper triangular factor."""
    weight: Floats
    """(last term + 1, term). Row 0 holds at first use, and always where there is no Markov chain."""
    arguments: Floats
    """t, dt, inputs, first values, parameters and scratch. The last is the set of outputs made ready."""
    used: Integers
    """Which of t, dt and the inputs matter."""
    period: Floats
    """Of each output; 0 unless it is an angle."""
    state_period: Floats


class Limits(NamedTuple):
    least: int
    most: int
    threshold: float


class Splitting(NamedTuple):
    sigma_points: bool
    pieces: int
    """For every component; 0 for as many as `tolerance` asks."""
    tolerance: float
    most: int
    table: Floats
    """(pieces, 2, piece): the weights and means that split N(0, 1)."""
    narrowing: Floats
    """(pieces): the standard deviation of those pieces."""


class System(NamedTuple):
    prior: Terms
    process: Terms
    measurement: Terms
    splitting: Splitting
    predicted: Limits
    filtered: Limits


class Tracks(NamedTuple):
    offsets: Integers
    start: Integers
    """The row at which to start each track. Where it is not the first, the row before holds a result."""
    t: Floats
    gap: Floats
    """The time since the row before."""
    sensor_gap: Floats
    """The time since the last row that was not added; NaN on added rows."""
    observed: Floats
    inputs: Floats
    firsts: Floats
    """(track, column)"""


class Stage(NamedTuple):
    """One stage's results, by row. What is not wanted has no elements."""

    mean: Floats
    cov: Floats
    components: NDArray[np.int16]
    merge_cost: Floats
    measurement_probability: Floats
    process_probability: Floats
    first_row: int
    """The row at which the next four begin. They are (component, row, ...)."""
    weight: Floats
    component_mean: Floats
    component_sqrt_cov: Floats
    component_mode: Floats


class Results(NamedTuple):
    predicted: Stage
    filtered: Stage
    log_likelihood: Floats
    cdf: Floats
    faults: Integers
    """(track, 2): the fault, or 0, and its row."""


class Reducer(NamedTuple):
    pool: Floats
    summaries: Floats
    """(group of WIDTH components, cell and lane): what ranking a pair needs."""
    costs: Floats
    minima: Floats
    """The least cost in each square of WIDTH by WIDTH."""
    period: Floats


class Workspace(NamedTuple):
    """The mixtures of one step, in the order in which they are made."""

    process_pieces: Floats
    propagated: Floats
    predicted: Floats
    measurement_pieces: Floats
    conditioned: Floats
    filtered: Floats
    reducer: Reducer


class Backward(NamedTuple):
    """The smoother's own mixtures and limits."""

    smoothed: Floats
    children: Floats
    shown: Floats
    carried: Limits
    stored: Limits


def new_mixture(states: int, observations: int, capacity: int) -> Floats:
    scratch = 2 * states * states + 4 * states + 2 * observations + 8
    # Vectors run past the last component. An odd number of them keeps fields out of each other's cache sets.
    slots = ((capacity // WIDTH + 2) | 1) * WIDTH
    return _aligned(MEAN + states + states * states + scratch, slots)


def new_reducer(states: int, capacity: int, period: Floats) -> Reducer:
    pool = new_mixture(states, 0, capacity)
    summaries = _aligned(pool.shape[1] // WIDTH, (2 + states + states * states) * WIDTH)
    slots = pool.shape[1]
    minima = _aligned(1, (slots // WIDTH) ** 2 + WIDTH)
    return Reducer(pool, summaries, _aligned(slots, slots), minima, period)


def _aligned(rows: int, columns: int) -> Floats:
    memory = np.zeros(rows * columns + WIDTH)
    skip = -(memory.ctypes.data // 8) % WIDTH
    return memory[skip : skip + rows * columns].reshape(rows, columns)
