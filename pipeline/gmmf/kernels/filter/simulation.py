"""Drawing states and observations from a model."""

import math

from gmmf.kernels.compiler.lanes import Tile, lane
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import D, N, P
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.filter.linearisation import evaluate
from gmmf.kernels.filter.noise import (
    EVERY_OUTPUT,
    NOISE,
    OFFSET,
    follow,
    observed_columns,
    ready_prior,
    refresh,
)
from gmmf.kernels.mixture import fault
from gmmf.kernels.qr import wrapped
from gmmf.kernels.structures import FUNCTION, CompiledNoise, Draws, Floats, System, Tracks


@routine
def simulate_tracks(system: System, tracks: Tracks, draws: Draws) -> None:
    """Fill `draws.truth`, and the values of `tracks.observed` that are not NaN."""
    uniform, normal, truth, faults = draws.uniform, draws.normal, draws.truth, draws.faults
    state, drawn = tile(1, N), tile(1, D)
    for track in range(len(tracks.start)):
        mode = 0.0
        for i in range(N):
            state[i] = 0.0
        for row in range(tracks.start[track], tracks.stop[track]):
            failure, gap, y = 0, tracks.gap[row], tracks.observed[row]
            if row == tracks.start[track] or gap > 0:
                if row == tracks.start[track]:
                    noise, failure = system.prior, ready_prior(system.prior, tracks, track, row)
                else:
                    noise = system.process
                    failure = refresh(noise, tracks.t[row - 1], gap, tracks.inputs[row - 1], EVERY_OUTPUT)
                if not failure:
                    failure, mode = _draw(noise, mode, uniform[row, 0], normal[row], 0, state, drawn)
                for i in range(N):
                    state[i] = drawn[i]
            for i in range(N):
                truth[row, i] = lane(state[i], 0)
            noise, outputs = system.measurement, observed_columns(y)
            if not failure and (outputs or len(noise.weight) > 1):
                failure = refresh(noise, tracks.t[row], gap, tracks.inputs[row], outputs)
                if not failure:
                    failure, mode = _draw(noise, mode, uniform[row, 1], normal[row], N, state, drawn)
                for k in range(P):
                    if outputs >> k & 1:
                        y[k] = lane(drawn[k], 0)
            if failure:
                faults[track, 0], faults[track, 1] = failure, row
                break


@routine
def _draw(
    noise: CompiledNoise, mode: float, uniform: float, normal: Floats, first: int, x: Tile, drawn: Tile
) -> tuple[int, float]:
    j, following = 0, mode
    for candidate in range(len(noise.kind)):
        probability, result = follow(noise, mode, candidate)
        if probability > 0 and uniform >= 0:
            j, following = candidate, result
        uniform -= probability
    ready, outputs, nonlinear = noise.ready[j], noise.ready_outputs[0], noise.kind[j] & FUNCTION
    if nonlinear:
        evaluate(noise, j, x, drawn)
    for k in range(len(noise.period)):
        value = lane(drawn[k], 0) if nonlinear else ready[k, OFFSET]
        for i in range(N):
            value += ready[k, i] * lane(x[i], 0)
        for i in range(k + 1):
            value += ready[i, NOISE + k] * normal[first + i]
        if outputs >> k & 1 and not math.isfinite(value):
            return fault(Fault.FUNCTION if nonlinear else Fault.OVERFLOW, noise.role, j, k), mode
        drawn[k] = wrapped(value, noise.period[k])
    return 0, following
