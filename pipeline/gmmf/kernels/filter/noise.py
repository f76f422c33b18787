"""Preparing a model's noise mixtures for one row: evaluating, checking, factorising and discretising them.

`outputs` is a bit mask of the outputs that are wanted. Each of the others, such as a missing observation, is
prepared as N(0, 1) whatever the state, so that the updates need no special case for it.
"""

import math

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.cholesky import factorise
from gmmf.kernels.compiler.lanes import broadcast, lane_range, select
from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, tile
from gmmf.kernels.compiler.sizes import WIDTH, D, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import PROCESS, Fault
from gmmf.kernels.fields import ENTRY_COLUMNS, MODE_BASE, NOISE
from gmmf.kernels.filter.discretisation import discretise
from gmmf.kernels.limits import FACTOR_ROWS, OUTPUTS
from gmmf.kernels.mixture import fault_code
from gmmf.kernels.structures import (
    CONTINUOUS,
    FACTOR_GIVEN,
    FIRST_INPUT,
    INTEGRATED,
    NOT_PREPARED,
    PHASE,
    TIME,
    CompiledNoise,
    System,
    Tracks,
)

ALL_OUTPUTS = 2**OUTPUTS - 1
_WEIGHT_ROUNDING = 1e-6
"""How far a model's weights may stray below 0, or half how far their sum may stray from 1."""


@inlined
def refresh(noise: CompiledNoise, t: float, gap: float, inputs: Floats, outputs: int) -> int:
    """Bring `noise.prepared` up to date for a row, redoing only what changed. Return a fault code, or 0.

    `t`, `gap` and `inputs` are the row's time, time step and inputs. `outputs` is a bit mask of the states or
    observations that are wanted.
    """
    failure = refresh_entries(noise, t, gap, inputs, outputs)
    if len(noise.rates) and not failure and noise.discretised_gap[0] != gap:
        _discretise_all(noise, gap)
    return failure


@inlined
def refresh_entries(noise: CompiledNoise, t: float, gap: float, inputs: Floats, outputs: int) -> int:
    """Set the arguments of `noise` for a row, and `prepare` it if they or `outputs` have changed.

    Unlike `refresh`, this leaves continuous-time components undiscretised. Return a fault code, or 0.
    """
    arguments = noise.arguments
    changed = noise.prepared_outputs[0] != outputs
    for index in noise.row_arguments:
        value = row_argument(index, t, gap, inputs)
        changed |= arguments[index] != value
        arguments[index] = value
    return prepare(noise, outputs) if changed else 0


@inlined
def row_argument(index: int, t: float, gap: float, inputs: Floats) -> float:
    """Return a row's value of the model's argument with this index: the time, gap, phase or an input."""
    if index >= FIRST_INPUT:
        return inputs[index - FIRST_INPUT]
    if index == PHASE:
        return 0.0 if gap == np.floor(gap) else t - np.floor(t)
    return t if index == TIME else gap


@inlined
def load_parameters(noise: CompiledNoise, tracks: Tracks, track: int) -> None:
    """Copy a track's own parameter values into the arguments of `noise`, which then needs preparing again."""
    for i in range(len(noise.track_parameters)):
        noise.arguments[noise.track_parameters[i]] = tracks.parameters[track, i]
        noise.prepared_outputs[0] = NOT_PREPARED


@inlined
def begin_track(system: System, tracks: Tracks, track: int) -> None:
    """Give the process and the measurement a track's own parameter values."""
    load_parameters(system.process, tracks, track)
    load_parameters(system.measurement, tracks, track)


@inlined
def prepare_prior(prior: CompiledNoise, tracks: Tracks, track: int, row: int) -> int:
    """Prepare the prior for a track that starts at `row`. Return a fault code, or 0."""
    load_parameters(prior, tracks, track)
    prior.arguments[TIME] = tracks.t[row]
    for i in range(tracks.inputs.shape[1]):
        prior.arguments[FIRST_INPUT + i] = tracks.inputs[row, i]
    for i in range(tracks.first_values.shape[1]):
        prior.arguments[prior.first_values + i] = tracks.first_values[track, i]
    return prepare(prior, ALL_OUTPUTS)


@inlined
def load_observed(noise: CompiledNoise, tracks: Tracks, row: int) -> None:
    """Copy a row's observations and uniform draws into the arguments, for a likelihood that is not normal."""
    for k in range(P):
        noise.arguments[noise.observed_values + k] = tracks.observed[row, k]
        if len(tracks.uniform):
            noise.arguments[noise.observed_values + P + k] = tracks.uniform[row, k]
    noise.prepared_outputs[0] = NOT_PREPARED


@inlined
def add_probability(noise: CompiledNoise, j: int, weight: float, probability: Floats) -> None:
    """Add `weight` to the probability of the model's component from which component j was expanded.

    If j is one of its tails, the weight is also added to the last element, which is the tails' probability.
    """
    probability[noise.model_component[j]] += weight
    if noise.is_tail[j]:
        probability[len(probability) - 1] += weight


@inlined
def observed_columns(y: Floats) -> int:
    """Return a bit mask of the observations in `y` that are not missing."""
    outputs = 0
    for k in range(P):
        outputs |= int(not math.isnan(y[k])) << k
    return outputs


@inlined
def is_active(noise: CompiledNoise, j: int) -> bool:
    """Return whether component j has a positive weight, after any previous component."""
    total = 0.0
    for previous in range(len(noise.weight)):
        total += noise.weight[previous, j]
    return total > 0


@inlined
def transition(noise: CompiledNoise, mode: float, j: int) -> tuple[float, float]:
    """Return the probability that component j acts on a state in `mode`, and the mode that results.

    Without a Markov chain, these are the component's weight and the same mode.
    """
    if len(noise.weight) == 1:
        return noise.weight[0, j], mode
    digit = 1 if noise.role == PROCESS else MODE_BASE
    previous = int(mode) // digit % MODE_BASE
    return noise.weight[previous, j], mode + (noise.model_component[j] + 1 - previous) * digit


@routine
def prepare(noise: CompiledNoise, outputs: int) -> int:
    """Evaluate the components at the current `noise.arguments`, check them, and factorise their noise.

    The results go to `noise.prepared`, or to `noise.rates` in continuous time. Return a fault code, or 0.
    """
    noise.prepared_outputs[0], noise.discretised_gap[0] = NOT_PREPARED, math.nan
    call_native(noise.fill, noise.arguments, noise.entries, noise.weight)
    if not _normalise_weights(noise.weight):
        return fault_code(Fault.WEIGHTS, noise.role, 0, 0)
    size = len(noise.period)
    for j in range(len(noise.kind)):
        if not is_active(noise, j) or noise.kind[j] & INTEGRATED:
            continue
        entries = noise.entries[j]
        prepared = noise.rates[j] if noise.kind[j] & CONTINUOUS else noise.prepared[j]
        for i in range(size):
            for k in range(NOISE):
                prepared[i, k] = entries[i, k] if outputs >> i & 1 else 0.0
                if not math.isfinite(prepared[i, k]):
                    return fault_code(Fault.ENTRY, noise.role, j, i)
        if not _prepare_noise(entries, prepared, size, outputs, noise.kind[j] & FACTOR_GIVEN):
            return fault_code(Fault.COVARIANCE, noise.role, j, 0)
    noise.prepared_outputs[0] = outputs
    return 0


@routine
def _discretise_all(noise: CompiledNoise, gap: float) -> None:
    """Discretise every CONTINUOUS component over `gap`, from `rates` into `prepared`, WIDTH at a time."""
    rates, step = tile(D, ENTRY_COLUMNS), tile(D, ENTRY_COLUMNS)
    for first in range(0, len(noise.kind), WIDTH):
        for j in range(first, min(first + WIDTH, len(noise.kind))):
            for i in range(N):
                for k in range(NOISE + N):
                    entry = noise.rates[j, i, k]
                    rates[i, k] = select(lane_range(first) == j, entry, rates[i, k] if j > first else entry)
        discretise(rates, broadcast(gap), step)
        for j in range(first, min(first + WIDTH, len(noise.kind))):
            for i in range(N if noise.kind[j] & CONTINUOUS else 0):
                for k in range(NOISE + N):
                    noise.prepared[j, i, k] = get_lane(step, (i, k), j - first)
    noise.discretised_gap[0] = gap


@inlined
def _normalise_weights(weight: Floats) -> bool:
    """Normalise each row of weights in place. Return False if one is no distribution, beyond rounding."""
    for row in range(len(weight)):
        total = 0.0
        for j in range(weight.shape[1]):
            if not weight[row, j] >= -_WEIGHT_ROUNDING:
                return False
            total += max(weight[row, j], 0.0)
        if not abs(total - 1) <= 2 * _WEIGHT_ROUNDING:
            return False
        for j in range(weight.shape[1]):
            weight[row, j] = max(weight[row, j], 0.0) / total
    return True


@inlined
def _prepare_noise(entries: Floats, prepared: Floats, size: int, outputs: int, is_factor: int) -> bool:
    """Write the triangular factor of one component's noise into `prepared`, for the wanted `outputs`.

    Return False if `entries` holds no valid covariance or factor.
    """
    rows, factor = scalar_tile(FACTOR_ROWS, D), scalar_tile(D, D)
    height = len(entries) if is_factor else size
    for i in range(height):
        for k in range(size):
            wanted = outputs >> k & 1 and (is_factor or outputs >> i & 1)
            rows[i, k] = entries[i, NOISE + k] if wanted else 0.0
    if not factorise(rows, height, size, is_factor != 0, factor):
        return False
    for i in range(size):
        for k in range(size):
            prepared[i, NOISE + k] = factor[i, k]
        if not outputs >> i & 1:
            prepared[i, NOISE + i] = 1.0
    return True
