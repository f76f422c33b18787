"""Drawing states and observations from a model."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.auxiliary_structures import Draws
from gmmf.kernels.compiler.lanes import Tile, extract_lane, lane_range
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import INTEGRATING, D, N, P
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.integration import NOISE_TOO, flow, noise_at
from gmmf.kernels.filter.linearisation import evaluate
from gmmf.kernels.filter.noise import (
    ALL_OUTPUTS,
    begin_track,
    observed_columns,
    prepare_prior,
    refresh,
    transition,
)
from gmmf.kernels.gaussian import new_prediction
from gmmf.kernels.mixture import fault_code, new_gaussian
from gmmf.kernels.structures import (
    DERIVATIVE,
    FUNCTION,
    GAP,
    INTEGRATED,
    TIME,
    VARYING_NOISE,
    CompiledNoise,
    System,
    Tracks,
)


@routine
def simulate_tracks(system: System, tracks: Tracks, draws: Draws) -> None:
    """Fill `draws.truth`, and the values of `tracks.observed` that are not NaN."""
    state, drawn = tile(1, N), tile(1, D)
    for track in range(len(tracks.start)):
        mode = 0.0
        begin_track(system, tracks, track)
        for i in range(N):
            state[i] = 0.0
        for row in range(tracks.start[track], tracks.stop[track]):
            failure, gap, y = 0, tracks.gap[row], tracks.observed[row]
            if row == tracks.start[track] or gap > 0:
                if row == tracks.start[track]:
                    noise, failure = system.prior, prepare_prior(system.prior, tracks, track, row)
                else:
                    noise = system.process
                    failure = refresh(noise, tracks.t[row - 1], gap, tracks.inputs[row - 1], ALL_OUTPUTS)
                if not failure:
                    j, mode = _choose(noise, mode, draws.uniform[row, 0])
                    if INTEGRATING and noise.kind[j] & DERIVATIVE:
                        failure = _draw_path(noise, j, draws.path[row], state, drawn)
                    else:
                        failure = _draw(noise, j, draws.normal[row], 0, state, drawn)
                for i in range(N):
                    state[i] = drawn[i]
            for i in range(N):
                draws.truth[row, i] = extract_lane(state[i], 0)
            noise, outputs = system.measurement, observed_columns(y)
            if not failure and (outputs or len(noise.weight) > 1):
                failure = refresh(noise, tracks.t[row], gap, tracks.inputs[row], outputs)
                if not failure:
                    j, mode = _choose(noise, mode, draws.uniform[row, 1])
                    draws.measurement[row] = j
                    if not noise.kind[j] & INTEGRATED:
                        failure = _draw(noise, j, draws.normal[row], N, state, drawn)
                        for k in range(P):
                            if outputs >> k & 1:
                                y[k] = extract_lane(drawn[k], 0)
            if failure:
                draws.faults[track, 0], draws.faults[track, 1] = failure, row
                break


@routine
def _choose(noise: CompiledNoise, mode: float, uniform: float) -> tuple[int, float]:
    """A component, and the mode that results."""
    j, following = 0, mode
    for candidate in range(len(noise.kind)):
        probability, result = transition(noise, mode, candidate)
        if probability > 0 and uniform >= 0:
            j, following = candidate, result
        uniform -= probability
    return j, following


@routine
def _draw(noise: CompiledNoise, j: int, normal: Floats, first: int, x: Tile, drawn: Tile) -> int:
    ready, outputs, nonlinear = noise.prepared[j], noise.prepared_outputs[0], noise.kind[j] & FUNCTION
    varying, factor = noise.kind[j] & VARYING_NOISE, tile(N, N)
    if nonlinear:
        evaluate(noise, j, x, drawn)
    if varying:
        noise_at(noise, j, x, lane_range(0) * 0.0, factor)
    for k in range(len(noise.period)):
        value = extract_lane(drawn[k], 0) if nonlinear else ready[k, OFFSET]
        for i in range(N):
            value += ready[k, i] * extract_lane(x[i], 0)
        for i in range(k + 1):
            value += (extract_lane(factor[i, k], 0) if varying else ready[i, NOISE + k]) * normal[first + i]
        if outputs >> k & 1 and not math.isfinite(value):
            return fault_code(Fault.FUNCTION if nonlinear else Fault.OVERFLOW, noise.role, j, k)
        drawn[k] = wrap(value, noise.period[k])
    return 0


@routine
def _draw_path(noise: CompiledNoise, j: int, normal: Floats, x: Tile, drawn: Tile) -> int:
    """The noise joins in a few times a step, and so takes part in the motion."""
    known, moved, gap = new_gaussian(), new_prediction(), noise.arguments[GAP] / len(normal)
    for i in range(N):
        known.mean[i] = x[i]
        for k in range(N):
            known.factor[i, k] = 0.0
    for part in range(len(normal)):
        flow(noise, j, noise.arguments[TIME] + part * gap, gap, NOISE_TOO, known.mean, known.factor, moved)
        for k in range(N):
            known.mean[k] = moved.mean[k]
            for i in range(k + 1):
                known.mean[k] += moved.noise[i, k] * normal[part, i]
            if not math.isfinite(extract_lane(known.mean[k], 0)):
                return fault_code(Fault.FUNCTION, noise.role, j, k)
            drawn[k] = wrap(known.mean[k], noise.period[k])
    return 0
