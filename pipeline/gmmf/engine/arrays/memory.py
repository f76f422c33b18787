"""How much memory results need, beside how much there is."""

import sys
from collections.abc import Iterable
from functools import cache
from itertools import accumulate

import numpy as np

from gmmf.model import Model
from gmmf.result.definition import definition_of

ALWAYS_FITS_BYTES = 2**30
"""A need below this is taken to be met, so the system is not asked."""
_COPIES = 2
"""A block's arrays, and the chunks that are cut from them."""


@cache
def limit() -> int:
    """The bytes that this process may use: the machine's, or fewer under a container or a ulimit."""
    from distributed.system import memory_limit

    if sys.platform == "win32":
        return memory_limit()
    import resource

    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(memory_limit(), addresses) if addresses > 0 else memory_limit()


def fits(size: int) -> bool:
    return size <= ALWAYS_FITS_BYTES or size <= limit()


def bytes_per_row(model: Model, *, smooth: bool) -> int:
    """The bytes that filtering and writing a row take, should it use every component."""
    need = _COPIES * definition_of(model, np.zeros(0, int), 0, dates=False, smooth=smooth).row_bytes
    if smooth and model.spec.output.store == "moments":
        # The smoother needs the filtered mixtures, though they are not stored.
        states = len(model.states)
        need += 8 * model.component_slots(smooth=True) * (1 + states + states**2)
    return need


def max_concurrent_blocks(needs: Iterable[int], wanted: int) -> int:
    """How many blocks with these `needs`, from 1 to `wanted`, fit in memory together whichever they are."""
    totals = accumulate(sorted(needs, reverse=True)[:wanted])
    return next((max(count, 1) for count, total in enumerate(totals) if not fits(total)), wanted)
