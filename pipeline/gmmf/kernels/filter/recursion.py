"""The two halves of a step of the filter, which the smoother replays."""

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
    """From `work.filtered` of the row before to `work.predicted`. Return the fault, if any."""
    failure, pieces = propagate_row(system, tracks, before, track, row, work)
    if not failure:
        limits = system.predicted
        if is_first_row(tracks, before, track, row):
            limits = ReductionLimits(count(work.propagated), count(work.propagated), 0.0)
        reduce(work.propagated, limits, SMALLEST_WEIGHT, pieces, work.reducer, work.predicted)
    return failure


@routine
def propagate_row(
    system: System, tracks: Tracks, before: State, track: int, row: int, work: Workspace
) -> tuple[int, bool]:
    """As far as `work.propagated`. Also return whether anything was split."""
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
    """From `work.predicted` to `work.filtered`. Return the fault, if any."""
    failure, pieces = condition_row(system, tracks, row, work)
    if not failure:
        negligible = negligible_weight(system.filtered) if pieces else SMALLEST_WEIGHT
        reduce(work.conditioned, system.filtered, negligible, pieces, work.reducer, work.filtered)
        if pieces:
            renormalise(work.filtered)
    return failure


@routine
def condition_row(system: System, tracks: Tracks, row: int, work: Workspace) -> tuple[int, bool]:
    """As far as `work.conditioned`. Also return whether anything was split."""
    noise, y, gap = system.measurement, tracks.observed[row], tracks.sensor_gap[row]
    outputs, failure, source = observed_columns(y), 0, work.predicted
    work.conditioned[HEADER, UNRESOLVED] = 0.0
    if not math.isnan(gap):
        if INTEGRATING and len(noise.factors):
            load_observed(noise, tracks, row)
        failure = refresh(noise, tracks.t[row], gap, tracks.inputs[row], outputs)
    # A chain of measurement modes moves on even when the sensor gives nothing.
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
    kinds = 0
    for kind in noise.kind:
        kinds |= kind
    return settings.fixed_count != 1 and kinds & FUNCTION != 0


@inlined
def negligible_weight(limits: ReductionLimits) -> float:
    """A weight so far below the threshold that the data have as good as ruled its component out."""
    return SMALLEST_WEIGHT + 1e-5 * min(limits.threshold, 1e-2)


@inlined
def renormalise(mixture: Floats) -> None:
    """Make the weights sum to 1 again, after some were dropped."""
    total = 0.0
    for c in range(count(mixture)):
        total += mixture[WEIGHT, c]
    for c in range(count(mixture)):
        mixture[WEIGHT, c] /= total
