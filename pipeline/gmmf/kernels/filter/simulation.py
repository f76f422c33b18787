"""Drawing states and observations from a model."""

import math

from gmmf.kernels.compiler.lanes import Tile, lane
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.options import entry, routine
from gmmf.kernels.qr import wrapped
from gmmf.kernels.structures import FUNCTION, Fault, Floats, Integers, System, Terms, Tracks

from ..filter.linearisation import evaluate
from ..filter.noise import EVERY_OUTPUT, NOISE, OFFSET, follow, refresh
from ..filter.recursion import observed_columns, ready_prior
from ..mixture import D, fault
from ..shape import N, P


@entry
def simulate_tracks(
    system: System, tracks: Tracks, uniform: Floats, normal: Floats, truth: Floats, faults: Integers
) -> None:
    """Fill `truth`, and the values of `tracks.observed` that are not NaN.

    Each row has two uniform draws, which choose its components, and N + P normal ones.
    """
    state, drawn = tile(1, N), tile(1, D)
    for track in range(len(tracks.start)):
        mode = 0.0
        for i in range(N):
            state[i] = 0.0
        for row in range(tracks.offsets[track], tracks.offsets[track + 1]):
            failure, gap, y = 0, tracks.gap[row], tracks.observed[row]
            if row == tracks.offsets[track] or gap > 0:
                if row == tracks.offsets[track]:
                    terms, failure = system.prior, ready_prior(system.prior, tracks, track, row)
                else:
                    terms = system.process
                    failure = refresh(terms, tracks.t[row - 1], gap, tracks.inputs, row - 1, EVERY_OUTPUT)
                if not failure:
                    failure, mode = _draw(terms, mode, uniform[row, 0], normal[row, :N], state, drawn)
                for i in range(N):
                    state[i] = drawn[i]
            for i in range(N):
                truth[row, i] = lane(state[i], 0)
            terms, outputs = system.measurement, observed_columns(y)
            if not failure and (outputs or len(terms.weight) > 1):
                failure = refresh(terms, tracks.t[row], gap, tracks.inputs, row, outputs)
                if not failure:
                    failure, mode = _draw(terms, mode, uniform[row, 1], normal[row, N:], state, drawn)
                for k in range(P):
                    if outputs >> k & 1:
                        y[k] = lane(drawn[k], 0)
            if failure:
                faults[track, 0], faults[track, 1] = failure, row
                break


@routine
def _draw(
    terms: Terms, mode: float, uniform: float, normal: Floats, x: Tile, drawn: Tile
) -> tuple[int, float]:
    j, following = 0, mode
    for candidate in range(len(terms.kind)):
        probability, result = follow(terms, mode, candidate)
        if probability > 0 and uniform >= 0:
            j, following = candidate, result
        uniform -= probability
    ready, outputs, nonlinear = terms.ready[j], int(terms.arguments[-1]), terms.kind[j] & FUNCTION
    if nonlinear:
        evaluate(terms, j, x, drawn)
    for k in range(len(terms.period)):
        value = lane(drawn[k], 0) if nonlinear else ready[k, OFFSET]
        for i in range(N):
            value += ready[k, i] * lane(x[i], 0)
        for i in range(k + 1):
            value += ready[i, NOISE + k] * normal[i]
        if outputs >> k & 1 and not math.isfinite(value):
            return fault(Fault.FUNCTION if nonlinear else Fault.OVERFLOW, terms.family, j, k), mode
        drawn[k] = wrapped(value, terms.period[k])
    return 0, following
