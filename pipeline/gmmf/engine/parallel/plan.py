"""Cutting trajectories into blocks of about equal work."""

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.arrays.added import result_lengths
from gmmf.model import Model
from gmmf.result.definition import Definition
from gmmf.tracks import Rows, Source
from gmmf.tracks.spans import Span, spans

MOST_ROWS = 32_768
MOST_BYTES = 2**25
BLOCKS_A_WORKER = 8
"""Enough that the workers finish together, though some rows cost more than others."""
LONG = 4
"""A trajectory of more than so many blocks' rows goes in pieces."""
WORTH_SHARING = 1000
"""Fewer rows than this are filtered sooner than they are handed to a worker."""


def blocks(
    lengths: NDArray[np.int64],
    parts: int = 1,
    *,
    least_rows: int = 1,
    most_rows: int = MOST_ROWS,
    multiple: int = 1,
) -> list[Span]:
    """About `parts` blocks; fewer if they would be under `least_rows`, and more if over `most_rows`."""
    even = -(-int(np.maximum(lengths, 1).sum()) // parts)
    return spans(lengths, min(max(even, least_rows), most_rows), multiple=multiple)


def most_rows(definition: Definition) -> int:
    """The rows of a block whose results stay small beside the memory."""
    return max(1, min(MOST_ROWS, MOST_BYTES // definition.row_bytes))


def stored_lengths(source: Source, model: Model, *, smooth: bool) -> NDArray[np.int64]:
    """The rows that each trajectory will have in the result."""
    if not model.spec.output.adds_rows:
        return source.lengths
    long, ranges = source.lengths > MOST_ROWS, spans(source.lengths, MOST_ROWS)
    parts = (times_of(source, a) if long[a] else source.read(a, b) for a, b in ranges)
    return np.concatenate([result_lengths(rows, model, smooth=smooth) for rows in parts])


def times_of(source: Source, track: int) -> Rows:
    """One trajectory, without its columns."""
    time = np.empty(source.lengths[track], source.time_dtype)
    for first in range(0, len(time), MOST_ROWS):
        last = min(first + MOST_ROWS, len(time))
        time[first:last] = source.stretch(track, first, last).time
    return Rows(source.ids[[track]], np.array([0, len(time)]), time, {})
