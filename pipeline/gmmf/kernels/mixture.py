"""Moving components between working mixtures, whose layout `fields` gives, and the lanes of vectors."""

from typing import NamedTuple

from gmmf.array_types import Floats
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, select
from gmmf.kernels.compiler.memory import gather, load, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.faults import encode
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MODE, NOISE_COMPONENT, ORIGIN, PARENT, WEIGHT


class Gaussian(NamedTuple):
    """One Gaussian in each lane: its mean (N) and the upper triangular factor U (N, N) of cov = U'U."""

    mean: Tile
    factor: Tile


@in_callers_frame
def new_gaussian() -> Gaussian:
    """Allocate an uninitialised `Gaussian` on the caller's stack."""
    return Gaussian(tile(1, N), tile(N, N))


fault_code = inlined(encode)
"""`faults.encode`, for kernel code."""


@inlined
def count(mixture: Floats) -> int:
    """Return the number of components in a working mixture."""
    return int(mixture[HEADER, COUNT])


@inlined
def load_gaussian(mixture: Floats, start: int, gaussian: Gaussian) -> None:
    """Load the WIDTH components from index `start` on into the lanes of `gaussian`."""
    for i in range(N):
        gaussian.mean[i] = load(mixture, MEAN + i, start)
        for j in range(N):
            gaussian.factor[i, j] = load(mixture, FACTOR + i * N + j, start) if j >= i else 0.0


@inlined
def gather_gaussian(mixture: Floats, indices: Lanes, gaussian: Gaussian) -> None:
    """Load into each lane of `gaussian` the component whose index is in that lane of `indices`."""
    for i in range(N):
        gaussian.mean[i] = gather(mixture, MEAN + i, indices)
        for j in range(N):
            gaussian.factor[i, j] = gather(mixture, FACTOR + i * N + j, indices) if j >= i else 0.0


@inlined
def store_gaussian(mixture: Floats, start: int, gaussian: Gaussian) -> None:
    """Store the lanes of `gaussian` as the means and factors of the WIDTH components from `start` on."""
    for i in range(N):
        store(mixture, MEAN + i, start, gaussian.mean[i])
        for j in range(N):
            if j >= i:
                store(mixture, FACTOR + i * N + j, start, gaussian.factor[i, j])


@inlined
def copy_where(mask: Mask, source: Gaussian, target: Gaussian) -> None:
    """Copy `source` over `target` in the lanes where `mask` holds."""
    for i in range(N):
        target.mean[i] = select(mask, source.mean[i], target.mean[i])
        for k in range(N):
            if k >= i:
                target.factor[i, k] = select(mask, source.factor[i, k], target.factor[i, k])


@inlined
def copy_component(source: Floats, index: int, target: Floats, slot: int) -> None:
    """Copy the weight, mode, mean and factor of component `index` of `source` to `slot` of `target`."""
    target[WEIGHT, slot] = source[WEIGHT, index]
    target[MODE, slot] = source[MODE, index]
    for i in range(N):
        target[MEAN + i, slot] = source[MEAN + i, index]
        for j in range(N):
            if j >= i:
                target[FACTOR + i * N + j, slot] = source[FACTOR + i * N + j, index]


@routine
def pad_last_vector(mixture: Floats) -> None:
    """Fill the slots from the end of a mixture to the next multiple of WIDTH with its last component.

    Those lanes are computed and ignored, but a differential equation could take very long on stale values.
    """
    for slot in range(count(mixture), (count(mixture) + WIDTH - 1) // WIDTH * WIDTH):
        copy_component(mixture, count(mixture) - 1, mixture, slot)


@routine
def copy_mixture(source: Floats, target: Floats) -> None:
    """Copy a mixture, recording that each component descends from itself with no noise component applied."""
    for i in range(count(source)):
        copy_component(source, i, target, i)
        target[ORIGIN, i] = target[PARENT, i] = i
        target[NOISE_COMPONENT, i] = -1
    target[HEADER, COUNT] = count(source)
