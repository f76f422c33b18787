"""Cutting trajectories into blocks of about equal work."""

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.added import result_lengths
from gmmf.model import Model
from gmmf.result.definition import Layout
from gmmf.tracks import Source, offsets_of

MOST_ROWS = 32_768
MOST_BYTES = 2**25
BLOCKS_A_WORKER = 8
"""Enough that the workers finish together, though some rows cost more than others."""


def blocks(
    lengths: NDArray[np.int64], workers: int, *, most_rows: int = MOST_ROWS, multiple: int = 1
) -> list[tuple[int, int]]:
    """Ranges (start, stop) that cover the trajectories in order, each starting at a `multiple`.

    A block has more than `most_rows` only where a single group of `multiple` trajectories does.
    """
    count = len(lengths)
    edges = np.append(np.arange(0, count, multiple), count)
    work = offsets_of(np.maximum(lengths, 1))[edges]
    size = min(most_rows, -(-int(work[-1]) // (BLOCKS_A_WORKER * workers)))
    found, at = [], 0
    while edges[at] < count:
        end = max(at + 1, int(np.searchsorted(work, work[at] + size, side="right")) - 1)
        found.append((int(edges[at]), int(edges[end])))
        at = end
    return found


def most_rows(layout: Layout) -> int:
    """The rows of a block whose results stay small beside the memory."""
    return max(1, min(MOST_ROWS, MOST_BYTES // layout.row_bytes))


def stored_lengths(source: Source, model: Model) -> NDArray[np.int64]:
    """The rows that each trajectory will have in the result."""
    if not model.spec.output.adds_rows:
        return source.lengths
    return np.concatenate([result_lengths(source.read(*span), model) for span in blocks(source.lengths, 1)])
