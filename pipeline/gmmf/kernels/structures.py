"""The named tuples of arrays that the kernels take and fill.

An array's annotation names its dimensions, and `compiler.packing` checks its type and rank against that. An
optional output that is not wanted is an array with no elements.
"""

from typing import Annotated, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers, ShortIntegers

Mixture = Annotated[Floats, "field, component"]
"""A working mixture. `fields` gives its layout."""

TIME, GAP, PHASE, FIRST_INPUT = 0, 1, 2, 3
"""Indices into `CompiledNoise.arguments`, the arguments of a model's functions.

The phase is the fractional part of the time, or 0 if the gap is whole. A season uses it in place of the time,
so that its matrices are not computed again at every row.
"""
FACTOR_GIVEN, CONTINUOUS, FUNCTION, VARYING_NOISE, DERIVATIVE, INTEGRATED = 1, 2, 4, 8, 16, 32
"""The bits of `CompiledNoise.kind`, which say that a component:

    FACTOR_GIVEN   gives its noise as a factor, rather than as a covariance
    CONTINUOUS     is a linear differential equation, to be discretised
    FUNCTION       is nonlinear in the state
    VARYING_NOISE  has process noise that depends on the state
    DERIVATIVE     is a nonlinear differential equation, to be integrated by Runge-Kutta
    INTEGRATED     has a likelihood that is not normal, to be integrated by quadrature
"""
VALUE, JACOBIAN, NOISE_FACTOR, BREAKPOINT = range(4)
"""The columns of `CompiledNoise.functions`. BREAKPOINT's is 0 unless a differential equation is forced."""
COLUMN, UNIMODAL, PREDICTORS, GRADIENTS, LOG_DENSITY, DEVIANCE, SLACK, CDF = range(8)
"""The columns of `CompiledNoise.factors`. The last five hold addresses. SLACK's is 0 unless a `log_density`
rules out some states, and CDF's is 0 unless it is wanted.
"""
NOT_PREPARED = -1
"""The value of `CompiledNoise.prepared_outputs` while `prepared` is out of date."""


class CompiledNoise(NamedTuple):
    """One noise mixture of a model: the components of its prior, of its process or of its measurement.

    Its outputs are the states, or for the measurement the observations. A heavy-tailed component of the model
    is expanded into several normal components here. `filter.noise` updates the arrays from row to row.
    """

    role: int
    """`faults.PRIOR`, `PROCESS` or `MEASUREMENT`."""
    fill: int
    """The address of the native function that computes `entries` and `weight` from `arguments`."""
    functions: Annotated[Integers, "component, 4"]
    """The addresses of a nonlinear component's native functions."""
    factors: Annotated[Integers, "factor, 8"]
    """The likelihood of an INTEGRATED component j is the product of `first_factor[j]:first_factor[j + 1]`."""
    first_factor: Annotated[Integers, "component + 1"]
    """The likelihood of an INTEGRATED component is the product of its factors."""
    extra_components: int
    """How many Gaussians the quadrature may add by splitting, under each of these components."""
    model_component: Annotated[Integers, "component"]
    """The index of the model's component from which each was expanded."""
    is_tail: Annotated[Integers, "component"]
    """1 for a normal that is far wider than the scale of the heavy-tailed component that it is part of."""
    inlier: int
    """The index of the model's measurement component that stands for good data."""
    kind: Annotated[Integers, "component"]
    entries: Annotated[Floats, "component, row, column"]
    """The matrix, offset and noise side by side, as the model states them."""
    prepared: Annotated[Floats, "component, row, column"]
    """The same for the current row, discretised, and with the noise as an upper triangular factor."""
    rates: Annotated[Floats, "component, row, column"]
    """The drift, offset and diffusion factor of each CONTINUOUS component. It is empty if there is none."""
    discretised_gap: Annotated[Floats, "1"]
    """The time step over which `rates` was discretised into `prepared`, or NaN."""
    prepared_outputs: Annotated[Integers, "1"]
    """A bit for each output that `prepared` describes, or NOT_PREPARED."""
    weight: Annotated[Floats, "previous model component + 1, component"]
    """Row 0 is for the first use. Under a Markov chain, row i + 1 is for the use after model component i."""
    arguments: Annotated[Floats, "argument"]
    row_arguments: Annotated[Integers, "argument"]
    """The indices of those arguments that change from row to row and that this mixture depends on."""
    track_parameters: Annotated[Integers, "parameter"]
    """The indices, among the arguments, of the parameters that have a value for each track."""
    first_values: int
    """The index, among the arguments, at which `Tracks.first_values` start."""
    observed_values: int
    """The index at which the row's P observations start. Their P uniform draws follow."""
    period: Annotated[Floats, "output"]
    """The period of each output that is an angle, and 0 for the others."""
    state_period: Annotated[Floats, "state"]


class BatchedNoise(NamedTuple):
    """A separate copy, for the track in each lane, of the `CompiledNoise` fields that change by row."""

    prepared: Annotated[Floats, "component, cell and lane"]
    rates: Annotated[Floats, "component, cell and lane"]
    weight: Annotated[Floats, "component, lane"]
    arguments: Annotated[Floats, "argument, lane"]
    status: Annotated[Floats, "2, lane"]
    """Row 0 holds `prepared_outputs`, and row 1 `discretised_gap`."""


class BatchedSystem(NamedTuple):
    """The per-lane copies of the process and the measurement that a batched kernel works on."""

    process: BatchedNoise
    measurement: BatchedNoise


class ReductionLimits(NamedTuple):
    """When to stop merging: at `min_components`, or within `max_components` once merges cost `threshold`."""

    min_components: int
    max_components: int
    threshold: float


class Splitting(NamedTuple):
    """How to linearise nonlinear components, and how to split Gaussians that are too wide for that."""

    sigma_points: bool
    """Whether to linearise by sigma points, rather than by Taylor's series."""
    fixed_count: int
    """The number of subcomponents to split each component into, or 0 for as many as `tolerance` needs."""
    tolerance: float
    max_pieces: int
    """The model's key of that name: the most components that an adaptive split may leave in all."""
    table: Annotated[Floats, "count, 2, subcomponent"]
    """The weights and the means of the split of N(0, 1) into each number of subcomponents."""
    std: Annotated[Floats, "count"]
    """The standard deviation that the subcomponents of each of those splits share."""


class Quadrature(NamedTuple):
    """The fixed quadrature rules for N(0, I) in two or more dimensions, one after another."""

    patterns: Annotated[Floats, "node, weight then point"]
    first: Annotated[Integers, "rank"]
    """The first node of the rule for each number of dimensions."""


class System(NamedTuple):
    """A whole model as the kernels take it, with the limits for reducing after a step and after an update."""

    prior: CompiledNoise
    process: CompiledNoise
    measurement: CompiledNoise
    splitting: Splitting
    quadrature: Quadrature
    predicted: ReductionLimits
    filtered: ReductionLimits


class Tracks(NamedTuple):
    """The rows to filter, with the tracks end to end. A track's rows are `start[track]:stop[track]`."""

    start: Annotated[Integers, "track"]
    stop: Annotated[Integers, "track"]
    first_values: Annotated[Floats, "track, column"]
    """The first valid value of each observation and input, for a prior that uses `first()`."""
    parameters: Annotated[Floats, "track, parameter"]
    t: Annotated[Floats, "row"]
    gap: Annotated[Floats, "row"]
    """The time since the row before."""
    sensor_gap: Annotated[Floats, "row"]
    """The time since the last row of data. It is NaN on rows that were added, such as those of a forecast."""
    observed: Annotated[Floats, "row, observation"]
    inputs: Annotated[Floats, "row, input"]
    uniform: Annotated[Floats, "row, observation"]
    """Draws that make the residuals of counts continuous. It is empty unless residuals are wanted."""


class Components(NamedTuple):
    """Stored mixtures, one for each entry. Slots come first, so that unused ones are never paged in."""

    weight: Annotated[Floats, "slot, entry"]
    mean: Annotated[Floats, "slot, entry, state"]
    sqrt_cov: Annotated[Floats, "slot, entry, state, state"]
    mode: Annotated[Floats, "slot, entry"]
    """The mode of `fields.MODE_BASE`. It may be empty where nothing switches."""


class State(NamedTuple):
    """All that the filter knows of a track after a row. An entry is a track or a row, as the caller needs."""

    size: Annotated[Integers, "entry"]
    """The number of components. It is 0 before the first row, and after a fault."""
    components: Components
    t: Annotated[Floats, "entry"]
    inputs: Annotated[Floats, "entry, input"]


class Reductions(NamedTuple):
    """The outcome of each row's two reductions, stored so that the smoother need not repeat them."""

    predicted: State
    """The predicted mixture, which is the outcome of the first reduction."""
    owners: Annotated[ShortIntegers, "entry, 2, component"]
    """The `fields.OWNER` of each component before the first reduction, and before the second."""


_NO_COMPONENTS = Components(*(np.empty((0,) * dimensions) for dimensions in (2, 3, 4, 2)))
NO_STATE = State(np.empty(0, np.int64), _NO_COMPONENTS, np.empty(0), np.empty((0, 0)))
"""A state with no entries. As an input it starts every track from the prior; as an output it is skipped."""


class History(NamedTuple):
    """The filter's state after each row from `first_row` on, which the smoother goes back through."""

    first_row: int
    states: State
    reductions: Reductions = Reductions(NO_STATE, np.empty((0, 0, 0), np.int16))


class CheckpointBuffers(NamedTuple):
    """Where the filter saves its state and its monitor after chosen rows, for the engine's checkpoints."""

    entry: Annotated[Integers, "row"]
    """The entry in which to save each row, or -1 for a row that is not saved."""
    states: State
    monitor: Annotated[Floats, "entry, cell"]


class Stage(NamedTuple):
    """The results of one stage (predicted, filtered or smoothed), for each row."""

    mean: Annotated[Floats, "row, state"]
    cov: Annotated[Floats, "row, state, state"]
    size: Annotated[ShortIntegers, "row"]
    """The number of components."""
    merge_cost: Annotated[Floats, "row"]
    measurement_probability: Annotated[Floats, "row, component"]
    """Under heavy tails, one more column holds the probability of the tails."""
    process_probability: Annotated[Floats, "row, component"]
    components: Components


class Results(NamedTuple):
    """Everything that the filter and the smoother write."""

    predicted: Stage
    filtered: Stage
    smoothed: Stage
    log_likelihood: Annotated[Floats, "row"]
    likelihood_shift: Annotated[Integers, "track"]
    """An optional offset from a track's rows to its places in `log_likelihood`, so tracks can share rows."""
    cdf: Annotated[Floats, "row, observation"]
    """The predictive cdf of each observation, from which residuals are made."""
    history: History
    checkpoints: CheckpointBuffers
    monitor: Annotated[Floats, "track, cell"]
    """The charts of `cusum`, which start at zero and are updated in place. If it is empty, none are kept."""
    faults: Annotated[Integers, "track, 2"]
    """Each track's fault code, or 0, and the row at which it stopped."""


class Reducer(NamedTuple):
    """The scratch arrays for reducing a mixture."""

    pool: Mixture
    """The components while they are merged."""
    summaries: Annotated[Floats, "group of WIDTH components, cell and lane"]
    """What is needed of each component to compute the cost of a merge. See `fields.SUMMARY`."""
    costs: Annotated[Floats, "component, component"]
    """The cost of merging each pair."""
    minima: Annotated[Floats, "1, square"]
    """The least cost in each WIDTH by WIDTH square of `costs`. It is empty for a batched kernel."""
    period: Annotated[Floats, "state"]
    pivot_range: float
    """Determinants neither overflow nor underflow while pivots stay within this factor of 1."""


class Workspace(NamedTuple):
    """The working mixtures of one row of the filter, in the order in which they are made.

    The last row's `filtered` is split if need be, `propagated` under each process component, and reduced to
    `predicted`. That is split if need be, `conditioned` under each measurement component, and reduced again.
    """

    process_split: Mixture
    propagated: Mixture
    predicted: Mixture
    measurement_split: Mixture
    conditioned: Mixture
    filtered: Mixture
    reducer: Reducer


class SmootherWorkspace(NamedTuple):
    """The smoother's working mixtures, and the limits to which it reduces them."""

    smoothed: Mixture
    """The mixture that is passed back from row to row. It is reduced to `backward_limits`."""
    children: Mixture
    """Its components once they are shared among the filter's merged components, before they are reduced."""
    recorded: Mixture
    """The mixture that is written to the results. It is reduced to `recorded_limits`."""
    backward_limits: ReductionLimits
    recorded_limits: ReductionLimits
    resumes: bool
    """Whether `smoothed` already holds the outcome of the one track's later rows. If not, tracks end here."""
