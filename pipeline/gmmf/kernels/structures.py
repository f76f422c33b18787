"""The arrays that the kernels take and fill, each with its dimensions. Nothing is allocated once one runs."""

from typing import Annotated, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers, ShortIntegers

Mixture = Annotated[Floats, "field, component"]
"""One that is being worked on. `fields` describes it."""

TIME, GAP, FIRST_INPUT = 0, 1, 2
"""Places among the arguments of a model's functions."""
FACTOR_GIVEN, CONTINUOUS, FUNCTION, VARYING_NOISE, DERIVATIVE, INTEGRATED = 1, 2, 4, 8, 16, 32
"""The bits of `CompiledNoise.kind`."""
VALUE, JACOBIAN, NOISE_FACTOR = range(3)
"""The columns of `CompiledNoise.functions`."""
COLUMN, UNIMODAL, PREDICTORS, GRADIENTS, LOG_DENSITY, DEVIANCE, CDF = range(7)
"""The columns of `CompiledNoise.factors`. The last four are addresses; that of CDF is 0 unless wanted."""
NOT_PREPARED = -1


class CompiledNoise(NamedTuple):
    """A noise mixture: the components of the prior, of the process or of the measurement.

    A heavy-tailed component of the model is several here.
    """

    role: int
    fill: int
    """Address of the native function that brings `entries` and `weight` up to date with `arguments`."""
    functions: Annotated[Integers, "component, 3"]
    """Addresses of a nonlinear component's native functions."""
    factors: Annotated[Integers, "factor, 7"]
    first_factor: Annotated[Integers, "component + 1"]
    """The likelihood of an INTEGRATED component is the product of its factors."""
    extra_components: int
    """How many more components the quadrature may make, under each of these."""
    model_component: Annotated[Integers, "component"]
    """Which of the model's own components it is part of."""
    is_tail: Annotated[Integers, "component"]
    """1 where it is far wider than that one's scale."""
    inlier: int
    """The model's own component that is no outlier."""
    kind: Annotated[Integers, "component"]
    entries: Annotated[Floats, "component, row, column"]
    """Matrix, offset and noise side by side, as the model states them."""
    prepared: Annotated[Floats, "component, row, column"]
    """The same for the current step, with the noise as an upper triangular factor."""
    rates: Annotated[Floats, "component, row, column"]
    """Stands in for `prepared` of a CONTINUOUS component, until that is discretised. Empty if none is."""
    discretised_gap: Annotated[Floats, "1"]
    """The gap over which `prepared` was discretised; or NaN."""
    prepared_outputs: Annotated[Integers, "1"]
    """A bit for each output that `prepared` holds; or NOT_READY."""
    weight: Annotated[Floats, "last named component + 1, component"]
    """Row 0 holds at first use, and always where there is no Markov chain."""
    arguments: Annotated[Floats, "argument"]
    row_arguments: Annotated[Integers, "argument"]
    """Which of the arguments that change from row to row matter to `entries` or to the functions."""
    track_parameters: Annotated[Integers, "parameter"]
    """The places among the arguments of the parameters that each track has its own value of."""
    first_values: int
    """Where the columns' first values start among the arguments."""
    observed_values: int
    """Where the row's values start, and then their uniform draws."""
    period: Annotated[Floats, "output"]
    """0 unless it is an angle."""
    state_period: Annotated[Floats, "state"]


class BatchedNoise(NamedTuple):
    """A noise mixture as the track in each lane needs it. The fields are those of `CompiledNoise`."""

    prepared: Annotated[Floats, "component, cell and lane"]
    rates: Annotated[Floats, "component, cell and lane"]
    weight: Annotated[Floats, "component, lane"]
    arguments: Annotated[Floats, "argument, lane"]
    status: Annotated[Floats, "2, lane"]
    """`prepared_outputs` and `discretised_gap`."""


class BatchedSystem(NamedTuple):
    process: BatchedNoise
    measurement: BatchedNoise


class ReductionLimits(NamedTuple):
    min_components: int
    max_components: int
    threshold: float


class Splitting(NamedTuple):
    sigma_points: bool
    fixed_count: int
    """For every component; 0 for as many as `tolerance` asks."""
    tolerance: float
    max_pieces: int
    table: Annotated[Floats, "pieces, 2, piece"]
    """The weights and means that split N(0, 1)."""
    std: Annotated[Floats, "pieces"]
    """The standard deviation of those pieces."""


class Quadrature(NamedTuple):
    patterns: Annotated[Floats, "node, weight then point"]
    first: Annotated[Integers, "rank"]
    """Where the pattern of each rank starts."""


class System(NamedTuple):
    prior: CompiledNoise
    process: CompiledNoise
    measurement: CompiledNoise
    splitting: Splitting
    quadrature: Quadrature
    predicted: ReductionLimits
    filtered: ReductionLimits


class Tracks(NamedTuple):
    """The rows to filter. Those of a track are `start:stop`."""

    start: Annotated[Integers, "track"]
    stop: Annotated[Integers, "track"]
    first_values: Annotated[Floats, "track, column"]
    parameters: Annotated[Floats, "track, parameter"]
    t: Annotated[Floats, "row"]
    gap: Annotated[Floats, "row"]
    """The time since the row before."""
    sensor_gap: Annotated[Floats, "row"]
    """The time since the last row that was not added; NaN on added rows."""
    observed: Annotated[Floats, "row, observation"]
    inputs: Annotated[Floats, "row, input"]
    uniform: Annotated[Floats, "row, observation"]
    """Draws that make the residuals of counts continuous. Empty unless residuals are wanted."""


class Components(NamedTuple):
    """Mixtures at rest. Slots come first, so that those which no mixture uses cost no memory."""

    weight: Annotated[Floats, "slot, entry"]
    mean: Annotated[Floats, "slot, entry, state"]
    sqrt_cov: Annotated[Floats, "slot, entry, state, state"]
    mode: Annotated[Floats, "slot, entry"]
    """May be empty where nothing switches."""


class State(NamedTuple):
    """All that the filter knows after a row, and needs for the next. With no entries, it is not kept."""

    size: Annotated[Integers, "entry"]
    """Of the mixture. 0 before the first row, and after a fault."""
    components: Components
    t: Annotated[Floats, "entry"]
    inputs: Annotated[Floats, "entry, input"]


class Reductions(NamedTuple):
    """What each row's two reductions did, so that the smoother need not do them again."""

    predicted: State
    owners: Annotated[ShortIntegers, "entry, 2, component"]
    """The OWNER of each component that went into the first, and into the second. May have no entries."""


_NO_COMPONENTS = Components(*(np.empty((0,) * dimensions) for dimensions in (2, 3, 4, 2)))
NO_STATE = State(np.empty(0, np.int64), _NO_COMPONENTS, np.empty(0), np.empty((0, 0)))


class History(NamedTuple):
    """The state after each row from `first_row` on, which the smoother goes back through."""

    first_row: int
    states: State
    reductions: Reductions = Reductions(NO_STATE, np.empty((0, 0, 0), np.int16))


class CheckpointBuffers(NamedTuple):
    """The state and the monitor after chosen rows. With no rows, none is kept."""

    entry: Annotated[Integers, "row"]
    """-1 on the other rows."""
    states: State
    monitor: Annotated[Floats, "entry, cell"]


class Stage(NamedTuple):
    """One stage's results, by row. What is not wanted has no elements."""

    mean: Annotated[Floats, "row, state"]
    cov: Annotated[Floats, "row, state, state"]
    size: Annotated[ShortIntegers, "row"]
    merge_cost: Annotated[Floats, "row"]
    measurement_probability: Annotated[Floats, "row, component"]
    """Under heavy tails, one more column holds the probability of the tails."""
    process_probability: Annotated[Floats, "row, component"]
    components: Components


class Results(NamedTuple):
    predicted: Stage
    filtered: Stage
    smoothed: Stage
    log_likelihood: Annotated[Floats, "row"]
    likelihood_shift: Annotated[Integers, "track"]
    """If given, it is added to the row there, so that tracks may share their rows."""
    cdf: Annotated[Floats, "row, observation"]
    history: History
    checkpoints: CheckpointBuffers
    monitor: Annotated[Floats, "track, cell"]
    """Of `charts`. It is carried on in place, from zeros. With no tracks, none is judged."""
    faults: Annotated[Integers, "track, 2"]
    """The fault, or 0, and its row."""


class Reducer(NamedTuple):
    pool: Mixture
    summaries: Annotated[Floats, "group of WIDTH components, cell and lane"]
    """What ranking a pair needs."""
    costs: Annotated[Floats, "component, component"]
    minima: Annotated[Floats, "1, square"]
    """The least cost in each square of WIDTH by WIDTH. Empty with a track in each lane."""
    period: Annotated[Floats, "state"]
    pivot_range: float
    """Determinants neither overflow nor underflow while pivots stay within this factor of 1."""


class Workspace(NamedTuple):
    """The mixtures of one step, in the order in which they are made."""

    process_split: Mixture
    propagated: Mixture
    predicted: Mixture
    measurement_split: Mixture
    conditioned: Mixture
    filtered: Mixture
    reducer: Reducer


class SmootherWorkspace(NamedTuple):
    """The smoother's own mixtures and limits."""

    smoothed: Mixture
    children: Mixture
    recorded: Mixture
    backward_limits: ReductionLimits
    recorded_limits: ReductionLimits
    resumes: bool
    """Whether `smoothed` is as the one track's later rows left it. If not, each track ends here."""
