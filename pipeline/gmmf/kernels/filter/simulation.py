"""Simulating states and observations from a model, given the random numbers."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.auxiliary_structures import Draws
from gmmf.kernels.compiler.lanes import Tile, broadcast, extract_lane
from gmmf.kernels.compiler.memory import tile
from gmmf.kernels.compiler.sizes import INTEGRATING, D, N, P
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.integration import WITH_NOISE, integrate, noise_at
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
    """Simulate every track: fill `draws.truth`, and overwrite `tracks.observed` where it is not NaN.

    A track that fails stops at that row, and its fault is written to `draws.faults`.
    """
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
                    j, mode = _choose_component(noise, mode, draws.uniform[row, 0])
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
                    j, mode = _choose_component(noise, mode, draws.uniform[row, 1])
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
def _choose_component(noise: CompiledNoise, mode: float, uniform: float) -> tuple[int, float]:
    """Pick a component by inverting their cdf at the draw `uniform`. Return it and the mode that results."""
    j, next_mode = 0, mode
    for candidate in range(len(noise.kind)):
        probability, result = transition(noise, mode, candidate)
        if probability > 0 and uniform >= 0:
            j, next_mode = candidate, result
        uniform -= probability
    return j, next_mode


@routine
def _draw(noise: CompiledNoise, j: int, normal: Floats, first: int, x: Tile, drawn: Tile) -> int:
    """Set `drawn` to a draw of component j's outputs at the state `x`. Return a fault code, or 0.

    The standard normal numbers are those of `normal` from index `first` on.
    """
    prepared, outputs, nonlinear = noise.prepared[j], noise.prepared_outputs[0], noise.kind[j] & FUNCTION
    varying, factor = noise.kind[j] & VARYING_NOISE, tile(N, N)
    if nonlinear:
        evaluate(noise, j, x, drawn)
    if varying:
        noise_at(noise, j, x, broadcast(0.0), factor)
    for k in range(len(noise.period)):
        value = extract_lane(drawn[k], 0) if nonlinear else prepared[k, OFFSET]
        for i in range(N):
            value += prepared[k, i] * extract_lane(x[i], 0)
        for i in range(k + 1):
            value += (extract_lane(factor[i, k], 0) if varying else prepared[i, NOISE + k]) * normal[
                first + i
            ]
        if outputs >> k & 1 and not math.isfinite(value):
            return fault_code(Fault.FUNCTION if nonlinear else Fault.OVERFLOW, noise.role, j, k)
        drawn[k] = wrap(value, noise.period[k])
    return 0


@routine
def _draw_path(noise: CompiledNoise, j: int, normal: Floats, x: Tile, drawn: Tile) -> int:
    """Set `drawn` to a draw of a stochastic differential equation's state, one time step after `x`.

    `normal` (substep, N) holds standard normal numbers. Noise is added after each substep, so that later
    substeps carry it through the nonlinear dynamics. Return a fault code, or 0.
    """
    current, moved, gap = new_gaussian(), new_prediction(), noise.arguments[GAP] / len(normal)
    for i in range(N):
        current.mean[i] = x[i]
        for k in range(N):
            current.factor[i, k] = 0.0
    for substep in range(len(normal)):
        integrate(
            noise,
            j,
            noise.arguments[TIME] + substep * gap,
            gap,
            WITH_NOISE,
            current.mean,
            current.factor,
            moved,
        )
        for k in range(N):
            current.mean[k] = moved.mean[k]
            for i in range(k + 1):
                current.mean[k] += moved.noise[i, k] * normal[substep, i]
            if not math.isfinite(extract_lane(current.mean[k], 0)):
                return fault_code(Fault.FUNCTION, noise.role, j, k)
            drawn[k] = wrap(current.mean[k], noise.period[k])
    return 0
