"""Each lane's copy of the model's matrices and weights, which is recomputed only when it would change.

`filter.noise` evaluates the process or the measurement for one track's row, which is then copied to `local`.
"""

import math

from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, select
from gmmf.kernels.compiler.memory import load, row_as_tile, store
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import ENTRY_COLUMNS, NOISE
from gmmf.kernels.filter.discretisation import discretise
from gmmf.kernels.filter.noise import load_parameters, refresh_entries, row_argument
from gmmf.kernels.structures import CONTINUOUS, NOT_PREPARED, BatchedNoise, CompiledNoise, Floats, Tracks

_OUTPUTS, _GAP = 0, 1
"""The rows of `BatchedNoise.status`: the outputs that a lane is prepared for, and its discretised gap."""


@inlined
def matrices_of(local: BatchedNoise, j: int) -> Tile:
    """Return a view of noise component j in each lane: its matrix, offset and noise factor, side by side."""
    return row_as_tile(local.prepared, j, D, ENTRY_COLUMNS)


@inlined
def weight_of(local: BatchedNoise, j: int) -> Lanes:
    """Return the probability of noise component j in each lane."""
    return load(local.weight, j, 0)


@inlined
def is_prepared(local: BatchedNoise) -> Mask:
    """Return the lanes that hold valid matrices and weights."""
    return load(local.status, _OUTPUTS, 0) > NOT_PREPARED


@inlined
def invalidate(local: BatchedNoise, lane_id: int) -> None:
    """Mark one lane's matrices as stale, so that they are recomputed before their next use."""
    local.status[_OUTPUTS, lane_id] = NOT_PREPARED


@inlined
def is_stale(
    noise: CompiledNoise,
    t: float,
    gap: float,
    inputs: Floats,
    outputs: int,
    lane_id: int,
    local: BatchedNoise,
) -> bool:
    """Return whether a lane's matrices were made for other `outputs`, or other values of what they depend on.

    `outputs` has a bit for each output that is wanted.
    """
    stale = local.status[_OUTPUTS, lane_id] != outputs
    for index in noise.row_arguments:
        stale |= local.arguments[index, lane_id] != row_argument(index, t, gap, inputs)
    return stale


@routine
def refresh_lanes(
    noise: CompiledNoise,
    tracks: Tracks,
    track: int,
    t: float,
    gap: float,
    inputs: Floats,
    outputs: int,
    lanes: Mask,
    local: BatchedNoise,
) -> int:
    """Evaluate `noise` for one row of a track, and copy it into some `lanes`. Return the fault, or 0.

    Components in continuous time are left for `discretise_lanes` to finish.
    """
    load_parameters(noise, tracks, track)
    failure = refresh_entries(noise, t, gap, inputs, outputs)
    _store_masked(local.status, _OUTPUTS, lanes, noise.prepared_outputs[0])
    _store_masked(local.status, _GAP, lanes, math.nan)
    for index in noise.row_arguments:
        _store_masked(local.arguments, index, lanes, noise.arguments[index])
    for j in range(len(noise.kind)):
        _store_masked(local.weight, j, lanes, noise.weight[0, j])
        continuous = noise.kind[j] & CONTINUOUS
        source = noise.rates[j] if continuous else noise.prepared[j]
        target = row_as_tile(local.rates if continuous else local.prepared, j, D, ENTRY_COLUMNS)
        for i in range(len(noise.period)):
            for k in range(NOISE + len(noise.period)):
                target[i, k] = select(lanes, source[i, k], target[i, k])
    return failure


@inlined
def discretise_lanes(noise: CompiledNoise, gap: Lanes, local: BatchedNoise) -> None:
    """Discretise the continuous-time components over each lane's `gap`, if any lane that steps needs it."""
    if len(noise.rates) and any_lane((gap > 0.0) & ~(gap == load(local.status, _GAP, 0))):
        for j in range(len(noise.kind)):
            if noise.kind[j] & CONTINUOUS:
                discretise(row_as_tile(local.rates, j, D, ENTRY_COLUMNS), gap, matrices_of(local, j))
        store(local.status, _GAP, 0, gap)


@inlined
def _store_masked(array: Floats, row: int, lanes: Mask, value: float) -> None:
    """Set array[row, lanes] to `value`, for an array of shape (row, lane)."""
    store(array, row, 0, select(lanes, value, load(array, row, 0)))
