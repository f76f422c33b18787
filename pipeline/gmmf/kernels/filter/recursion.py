"""The two halves of a step of the filter, which the smoother replays."""

import math

from gmmf.kernels.compiler.options import inlined, routine
from gmmf.kernels.structures import (
    FUNCTION,
    HEADER,
    LOG_LIKELIHOOD,
    WEIGHT,
    Floats,
    Limits,
    Splitting,
    System,
    Terms,
    Tracks,
    Workspace,
)

from ..filter.noise import EVERY_OUTPUT, prepare, refresh
from ..filter.splitting import split
from ..filter.updates import SMALLEST_WEIGHT, draw_up_prior, predict, update
from ..mixture import count, pass_through
from ..reduce.reduction import reduce
from ..shape import NONLINEAR, P


@routine
def predict_row(system: System, tracks: Tracks, track: int, row: int, work: Workspace) -> int:
    """From `work.filtered` of the row before to `work.predicted`. Return the fault, if any."""
    limits, failure, source = system.predicted, 0, work.filtered
    if row == tracks.offsets[track]:
        failure = ready_prior(system.prior, tracks, track, row)
        draw_up_prior(system.prior, work.propagated)
        limits = Limits(count(work.propagated), count(work.propagated), 0.0)
    elif tracks.gap[row] == 0:
        pass_through(work.filtered, work.propagated)
    else:
        failure = refresh(
            system.process, tracks.t[row - 1], tracks.gap[row], tracks.inputs, row - 1, EVERY_OUTPUT
        )
        if not failure:
            if NONLINEAR and splits(system.process, system.splitting):
                split(system.process, system.splitting, source, work.process_pieces)
                source = work.process_pieces
            failure = predict(system.process, system.splitting.sigma_points, source, work.propagated)
    if not failure:
        reduce(
            work.propagated,
            limits,
            SMALLEST_WEIGHT,
            count(source) > count(work.filtered),
            work.reducer,
            work.predicted,
        )
    return failure


@routine
def update_row(system: System, tracks: Tracks, row: int, work: Workspace) -> int:
    """From `work.predicted` to `work.filtered`. Return the fault, if any."""
    terms, y, gap = system.measurement, tracks.observed[row], tracks.sensor_gap[row]
    outputs, failure, source = observed_columns(y), 0, work.predicted
    if not math.isnan(gap):
        failure = refresh(terms, tracks.t[row], gap, tracks.inputs, row, outputs)
    # A chain of measurement modes moves on even when the sensor gives nothing.
    if math.isnan(gap) or (outputs == 0 and len(terms.weight) == 1):
        pass_through(work.predicted, work.conditioned)
        work.conditioned[HEADER, LOG_LIKELIHOOD], failure = 0.0, 0
    elif not failure:
        if NONLINEAR and outputs and splits(terms, system.splitting):
            split(terms, system.splitting, source, work.measurement_pieces)
            source = work.measurement_pieces
        failure = update(
            terms, system.splitting.sigma_points, work.reducer.period, y, source, work.conditioned
        )
    if not failure:
        pieces = count(source) > count(work.predicted)
        negligible = negligible_under(system.filtered) if pieces else SMALLEST_WEIGHT
        reduce(work.conditioned, system.filtered, negligible, pieces, work.reducer, work.filtered)
        if pieces:
            rescale(work.filtered)
    return failure


@inlined
def ready_prior(terms: Terms, tracks: Tracks, track: int, row: int) -> int:
    inputs = tracks.inputs.shape[1]
    terms.arguments[0] = tracks.t[row]
    for i in range(inputs):
        terms.arguments[2 + i] = tracks.inputs[row, i]
    for i in range(tracks.firsts.shape[1]):
        terms.arguments[2 + inputs + i] = tracks.firsts[track, i]
    return prepare(terms, EVERY_OUTPUT)


@inlined
def observed_columns(y: Floats) -> int:
    outputs = 0
    for k in range(P):
        outputs |= int(not math.isnan(y[k])) << k
    return outputs


@inlined
def splits(terms: Terms, settings: Splitting) -> bool:
    kinds = 0
    for kind in terms.kind:
        kinds |= kind
    return settings.pieces != 1 and kinds & FUNCTION != 0


@inlined
def negligible_under(limits: Limits) -> float:
    """A weight so far below the threshold that evidence has as good as ruled its component out."""
    return SMALLEST_WEIGHT + 1e-5 * min(limits.threshold, 1e-2)


@inlined
def rescale(mixture: Floats) -> None:
    """Make the weights sum to 1 again, after some were dropped."""
    total = 0.0
    for c in range(count(mixture)):
        total += mixture[WEIGHT, c]
    for c in range(count(mixture)):
        mixture[WEIGHT, c] /= total
