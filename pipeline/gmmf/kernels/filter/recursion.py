"""One row of the filter: the prediction and the update, each followed by a reduction.

The smoother calls these too, to recompute a row's mixtures from the state before it.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.compiler.sizes import INTEGRATING, NONLINEAR
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import HEADER, LOG_LIKELIHOOD, UNRESOLVED, WEIGHT
from gmmf.kernels.filter.noise import ALL_OUTPUTS, load_observed, observed_columns, prepare_prior, refresh
from gmmf.kernels.filter.splitting import split
from gmmf.kernels.filter.state import is_first_row, previous_row
from gmmf.kernels.filter.updates import SMALLEST_WEIGHT, initialise, predict, update
from gmmf.kernels.mixture import copy_mixture, count
from gmmf.kernels.reduce.reduction import reduce
from gmmf.kernels.structures import (
    FUNCTION,
    CompiledNoise,
    ReductionLimits,
    Splitting,
    State,
    System,
    Tracks,
    Workspace,
)


@routine
def predict_row(system: System, tracks: Tracks, before: State, track: int, row: int, work: Workspace) -> int:
    """Predict a row: propagate `work.filtered` of the row before, and reduce it into `work.predicted`.

    The prior of a first row is not merged. Return a fault code, or 0.
    """
    failure, was_split = propagate_row(system, tracks, before, track, row, work)
    if not failure:
        limits = system.predicted
        if is_first_row(tracks, before, track, row):
            limits = ReductionLimits(count(work.propagated), count(work.propagated), 0.0)
        reduce(work.propagated, limits, SMALLEST_WEIGHT, was_split, work.reducer, work.predicted)
    return failure


@routine
def propagate_row(
    system: System, tracks: Tracks, before: State, track: int, row: int, work: Workspace
) -> tuple[int, bool]:
    """Set `work.propagated` to the unreduced prediction of a row, from `work.filtered` of the row before.

    A first row gets the prior, and a row at the same time as the one before gets a copy. Return a fault code
    or 0, and whether any component was split.
    """
    failure, source = 0, work.filtered
    if is_first_row(tracks, before, track, row):
        failure = prepare_prior(system.prior, tracks, track, row)
        initialise(system.prior, work.propagated)
    elif tracks.gap[row] == 0:
        copy_mixture(work.filtered, work.propagated)
    else:
        t, inputs = previous_row(tracks, before, track, row)
        failure = refresh(system.process, t, tracks.gap[row], inputs, ALL_OUTPUTS)
        if not failure:
            if NONLINEAR and uses_splitting(system.process, system.splitting):
                split(system.process, system.splitting, source, work.process_split)
                source = work.process_split
            failure = predict(system.process, system.splitting.sigma_points, source, work.propagated)
    return failure, count(source) > count(work.filtered)


@routine
def update_row(system: System, tracks: Tracks, row: int, work: Workspace) -> int:
    """Update a row: condition `work.predicted` on its observations, and reduce it into `work.filtered`.

    Return a fault code, or 0.
    """
    failure, was_split = condition_row(system, tracks, row, work)
    if not failure:
        negligible = negligible_weight(system.filtered) if was_split else SMALLEST_WEIGHT
        reduce(work.conditioned, system.filtered, negligible, was_split, work.reducer, work.filtered)
        if was_split:
            renormalise(work.filtered)
    return failure


@routine
def condition_row(system: System, tracks: Tracks, row: int, work: Workspace) -> tuple[int, bool]:
    """Set `work.conditioned` to the unreduced posterior of a row, from `work.predicted`.

    A row with nothing to observe gets a copy. Return a fault code or 0, and whether any component was split.
    """
    noise, y, gap = system.measurement, tracks.observed[row], tracks.sensor_gap[row]
    outputs, failure, source = observed_columns(y), 0, work.predicted
    work.conditioned[HEADER, UNRESOLVED] = 0.0
    if not math.isnan(gap):
        if INTEGRATING and len(noise.factors):
            load_observed(noise, tracks, row)
        failure = refresh(noise, tracks.t[row], gap, tracks.inputs[row], outputs)
    # A Markov chain of measurement components makes a transition even when nothing is observed.
    if math.isnan(gap) or (outputs == 0 and len(noise.weight) == 1):
        copy_mixture(work.predicted, work.conditioned)
        work.conditioned[HEADER, LOG_LIKELIHOOD], failure = 0.0, 0
    elif not failure:
        if NONLINEAR and outputs and uses_splitting(noise, system.splitting):
            split(noise, system.splitting, source, work.measurement_split)
            source = work.measurement_split
        failure = update(system, work.reducer.period, y, source, work.conditioned)
    return failure, count(source) > count(work.predicted)


@inlined
def uses_splitting(noise: CompiledNoise, settings: Splitting) -> bool:
    """Return whether components are split before `noise` is applied: it is nonlinear, and splitting is on."""
    kinds = 0
    for kind in noise.kind:
        kinds |= kind
    return settings.fixed_count != 1 and kinds & FUNCTION != 0


@inlined
def negligible_weight(limits: ReductionLimits) -> float:
    """Return the weight up to which a component may be dropped rather than merged.

    It is so far below the merging threshold that the data have as good as ruled the component out.
    """
    return SMALLEST_WEIGHT + 1e-5 * min(limits.threshold, 1e-2)


@inlined
def renormalise(mixture: Floats) -> None:
    """Scale a mixture's weights to sum to 1, as is needed after some components were dropped."""
    total = 0.0
    for c in range(count(mixture)):
        total += mixture[WEIGHT, c]
    for c in range(count(mixture)):
        mixture[WEIGHT, c] /= total
