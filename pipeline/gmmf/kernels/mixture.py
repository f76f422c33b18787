"""Reading and writing the components of a mixture. `fields` describes its fields."""

from typing import NamedTuple

from gmmf.array_types import Floats
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, select
from gmmf.kernels.compiler.memory import gather, load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.faults import encode
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MODE, NOISE_COMPONENT, ORIGIN, PARENT, WEIGHT


class Gaussian(NamedTuple):
    """A component in each lane."""

    mean: Tile
    factor: Tile


@in_callers_frame
def new_gaussian() -> Gaussian:
    return Gaussian(tile(1, N), tile(N, N))


fault_code = inlined(encode)


@inlined
def count(mixture: Floats) -> int:
    return int(mixture[HEADER, COUNT])


@inlined
def load_gaussian(mixture: Floats, at: int, gaussian: Gaussian) -> None:
    """The components from `at` on, one in each lane."""
    for i in range(N):
        gaussian.mean[i] = load(mixture, MEAN + i, at)
        for j in range(N):
            gaussian.factor[i, j] = load(mixture, FACTOR + i * N + j, at) if j >= i else 0.0


@inlined
def gather_gaussian(mixture: Floats, which: Lanes, gaussian: Gaussian) -> None:
    for i in range(N):
        gaussian.mean[i] = gather(mixture, MEAN + i, which)
        for j in range(N):
            gaussian.factor[i, j] = gather(mixture, FACTOR + i * N + j, which) if j >= i else 0.0


@inlined
def store_gaussian(mixture: Floats, at: int, gaussian: Gaussian) -> None:
    for i in range(N):
        store(mixture, MEAN + i, at, gaussian.mean[i])
        for j in range(N):
            if j >= i:
                store(mixture, FACTOR + i * N + j, at, gaussian.factor[i, j])


@inlined
def copy_where(lanes: Mask, source: Gaussian, target: Gaussian) -> None:
    for i in range(N):
        target.mean[i] = select(lanes, source.mean[i], target.mean[i])
        for k in range(N):
            if k >= i:
                target.factor[i, k] = select(lanes, source.factor[i, k], target.factor[i, k])


@inlined
def copy_component(source: Floats, which: int, target: Floats, slot: int) -> None:
    target[WEIGHT, slot] = source[WEIGHT, which]
    target[MODE, slot] = source[MODE, which]
    for i in range(N):
        target[MEAN + i, slot] = source[MEAN + i, which]
        for j in range(N):
            if j >= i:
                target[FACTOR + i * N + j, slot] = source[FACTOR + i * N + j, which]


@routine
def pad_last_vector(mixture: Floats) -> None:
    """Copy the last component over the leftovers, which a differential equation might never be done with."""
    for slot in range(count(mixture), (count(mixture) + WIDTH - 1) // WIDTH * WIDTH):
        copy_component(mixture, count(mixture) - 1, mixture, slot)


@routine
def copy_mixture(source: Floats, target: Floats) -> None:
    """A stage in which nothing happens."""
    for i in range(count(source)):
        copy_component(source, i, target, i)
        target[ORIGIN, i] = target[PARENT, i] = i
        target[NOISE_COMPONENT, i] = -1
    target[HEADER, COUNT] = count(source)
