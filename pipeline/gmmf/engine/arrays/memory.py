"""How much memory a result needs, and whether this process has that much."""

import sys
from collections.abc import Iterable
from functools import cache
from itertools import accumulate

import numpy as np

from gmmf.model import Model
from gmmf.result.definition import definition_of

ALWAYS_FITS_BYTES = 2**30
"""This much is assumed to be there, which spares a small job from importing dask.distributed to ask."""
_COPIES = 2
"""A block's results are in memory twice: as its arrays, and as the chunks that are cut from them."""


@cache
def limit() -> int:
    """Return the bytes that this process may use: the machine's, or fewer under a container or a ulimit."""
    from distributed.system import memory_limit

    if sys.platform == "win32":
        return memory_limit()
    import resource

    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(memory_limit(), address_space) if address_space > 0 else memory_limit()


def fits(size: int) -> bool:
    """Return whether `size` bytes are within this process's limit. Memory in use is not counted."""
    return size <= ALWAYS_FITS_BYTES or size <= limit()


def bytes_per_row(model: Model, *, smooth: bool) -> int:
    """Return the bytes that filtering and writing a row take, if its mixtures use every slot."""
    size = _COPIES * definition_of(model, np.zeros(0, int), 0, dates=False, smooth=smooth).row_bytes
    if smooth and model.spec.output.store == "moments":
        # The smoother needs the filtered mixtures, though they are not stored.
        states = len(model.states)
        size += 8 * model.component_slots(smooth=True) * (1 + states + states**2)
    return size


def max_concurrent_blocks(sizes: Iterable[int], wanted: int) -> int:
    """Return how many of the largest blocks, of these `sizes` in bytes, fit in memory: from 1 to `wanted`."""
    totals = accumulate(sorted(sizes, reverse=True)[:wanted])
    return next((max(count, 1) for count, total in enumerate(totals) if not fits(total)), wanted)
