"""Each lane's own copy of the model's components, made ready again only when they would change."""

import math

from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, select, some
from gmmf.kernels.compiler.memory import load, row_as_tile, store
from gmmf.kernels.compiler.sizes import D
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import BLOCK, NOISE
from gmmf.kernels.filter.discretisation import discretise
from gmmf.kernels.filter.noise import argument, refresh_entries, take_parameters
from gmmf.kernels.structures import CONTINUOUS, NOT_READY, CompiledNoise, Floats, LanedNoise, Tracks

_OUTPUTS, _STEPPED = 0, 1
"""The rows of `LanedNoise.status`."""


@inlined
def block_of(laned: LanedNoise, j: int) -> Tile:
    return row_as_tile(laned.ready, j, D, BLOCK)


@inlined
def weight_of(laned: LanedNoise, j: int) -> Lanes:
    return load(laned.weight, j, 0)


@inlined
def is_ready(laned: LanedNoise) -> Mask:
    return load(laned.status, _OUTPUTS, 0) > NOT_READY


@inlined
def forget(laned: LanedNoise, which: int) -> None:
    laned.status[_OUTPUTS, which] = NOT_READY


@inlined
def is_stale(
    noise: CompiledNoise, t: float, gap: float, inputs: Floats, outputs: int, which: int, laned: LanedNoise
) -> bool:
    stale = laned.status[_OUTPUTS, which] != outputs
    for index in noise.used:
        stale |= laned.arguments[index, which] != argument(index, t, gap, inputs)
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
    laned: LanedNoise,
) -> int:
    """Give some lanes the noise of one track's row. Return the fault, if any."""
    take_parameters(noise, tracks, track)
    failure = refresh_entries(noise, t, gap, inputs, outputs)
    _set(laned.status, _OUTPUTS, lanes, noise.ready_outputs[0])
    _set(laned.status, _STEPPED, lanes, math.nan)
    for index in noise.used:
        _set(laned.arguments, index, lanes, noise.arguments[index])
    for j in range(len(noise.kind)):
        _set(laned.weight, j, lanes, noise.weight[0, j])
        continuous = noise.kind[j] & CONTINUOUS
        entries = noise.rates[j] if continuous else noise.ready[j]
        block = row_as_tile(laned.rates if continuous else laned.ready, j, D, BLOCK)
        for i in range(len(noise.period)):
            for k in range(NOISE + len(noise.period)):
                block[i, k] = select(lanes, entries[i, k], block[i, k])
    return failure


@inlined
def step_over(noise: CompiledNoise, gap: Lanes, laned: LanedNoise) -> None:
    """Discretise the CONTINUOUS components, for the lanes whose gap is not 0."""
    if len(noise.rates) and some((gap > 0.0) & ~(gap == load(laned.status, _STEPPED, 0))):
        for j in range(len(noise.kind)):
            if noise.kind[j] & CONTINUOUS:
                discretise(row_as_tile(laned.rates, j, D, BLOCK), gap, block_of(laned, j))
        store(laned.status, _STEPPED, 0, gap)


@inlined
def _set(array: Floats, row: int, lanes: Mask, value: float) -> None:
    store(array, row, 0, select(lanes, value, load(array, row, 0)))
