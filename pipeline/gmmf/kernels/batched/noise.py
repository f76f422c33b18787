"""Each lane's own copy of the model's components, made ready again only when they would change."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, any_lane, select
from gmmf.kernels.compiler.memory import load, row_as_tile, store
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import ENTRY_COLUMNS, NOISE
from gmmf.kernels.filter.discretisation import discretise
from gmmf.kernels.filter.noise import load_parameters, refresh_entries, row_argument
from gmmf.kernels.structures import CONTINUOUS, NOT_PREPARED, BatchedNoise, CompiledNoise, Tracks

_OUTPUTS, _STEPPED = 0, 1
"""The rows of `LanedNoise.status`."""


@inlined
def block_of(laned: BatchedNoise, j: int) -> Tile:
    return row_as_tile(laned.prepared, j, D, ENTRY_COLUMNS)


@inlined
def weight_of(laned: BatchedNoise, j: int) -> Lanes:
    return load(laned.weight, j, 0)


@inlined
def is_ready(laned: BatchedNoise) -> Mask:
    return load(laned.status, _OUTPUTS, 0) > NOT_PREPARED


@inlined
def forget(laned: BatchedNoise, which: int) -> None:
    laned.status[_OUTPUTS, which] = NOT_PREPARED


@inlined
def is_stale(
    noise: CompiledNoise, t: float, gap: float, inputs: Floats, outputs: int, which: int, laned: BatchedNoise
) -> bool:
    stale = laned.status[_OUTPUTS, which] != outputs
    for index in noise.row_arguments:
        stale |= laned.arguments[index, which] != row_argument(index, t, gap, inputs)
    return stale


@routine
def renew(
    noise: CompiledNoise,
    tracks: Tracks,
    track: int,
    t: float,
    gap: float,
    inputs: Floats,
    outputs: int,
    lanes: Mask,
    laned: BatchedNoise,
) -> int:
    """Give some lanes the noise of one track's row. Return the fault, if any."""
    load_parameters(noise, tracks, track)
    failure = refresh_entries(noise, t, gap, inputs, outputs)
    _set(laned.status, _OUTPUTS, lanes, noise.prepared_outputs[0])
    _set(laned.status, _STEPPED, lanes, math.nan)
    for index in noise.row_arguments:
        _set(laned.arguments, index, lanes, noise.arguments[index])
    for j in range(len(noise.kind)):
        _set(laned.weight, j, lanes, noise.weight[0, j])
        continuous = noise.kind[j] & CONTINUOUS
        entries = noise.rates[j] if continuous else noise.prepared[j]
        block = row_as_tile(laned.rates if continuous else laned.prepared, j, D, ENTRY_COLUMNS)
        for i in range(len(noise.period)):
            for k in range(NOISE + len(noise.period)):
                block[i, k] = select(lanes, entries[i, k], block[i, k])
    return failure


@inlined
def step_over(noise: CompiledNoise, gap: Lanes, laned: BatchedNoise) -> None:
    """Discretise the CONTINUOUS components, for the lanes whose gap is not 0."""
    if len(noise.rates) and any_lane((gap > 0.0) & ~(gap == load(laned.status, _STEPPED, 0))):
        for j in range(len(noise.kind)):
            if noise.kind[j] & CONTINUOUS:
                discretise(row_as_tile(laned.rates, j, D, ENTRY_COLUMNS), gap, block_of(laned, j))
        store(laned.status, _STEPPED, 0, gap)


@inlined
def _set(array: Floats, row: int, lanes: Mask, value: float) -> None:
    store(array, row, 0, select(lanes, value, load(array, row, 0)))
