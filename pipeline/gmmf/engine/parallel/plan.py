"""Cutting trajectories into blocks of about equal work."""

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.arrays.added_rows import result_lengths
from gmmf.model import Model
from gmmf.result.definition import Definition
from gmmf.tracks import Rows, Source
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

MAX_BLOCK_ROWS = 32_768
MOST_BYTES = 2**25
BLOCKS_PER_WORKER = 8
"""Enough that the workers finish together, though some rows cost more than others."""
LONG_TRACK_BLOCKS = 4
"""A trajectory of more than so many blocks' rows goes in pieces."""
MIN_PARALLEL_ROWS = 1000
"""Fewer rows than this are filtered sooner than they are handed to a worker."""


def split_into_blocks(
    lengths: NDArray[np.int64],
    parts: int = 1,
    *,
    min_rows: int = 1,
    max_rows: int = MAX_BLOCK_ROWS,
    multiple: int = 1,
) -> list[TrackRange]:
    """About `parts` blocks; fewer if they would be under `least_rows`, and more if over `most_rows`."""
    even = -(-int(np.maximum(lengths, 1).sum()) // parts)
    return split_by_rows(lengths, min(max(even, min_rows), max_rows), multiple=multiple)


def max_block_rows(definition: Definition) -> int:
    """The rows of a block whose results stay small beside the memory."""
    return max(1, min(MAX_BLOCK_ROWS, MOST_BYTES // definition.row_bytes))


def stored_lengths(source: Source, model: Model, *, smooth: bool) -> NDArray[np.int64]:
    """The rows that each trajectory will have in the result."""
    if not model.spec.output.adds_rows:
        return source.lengths
    long, ranges = source.lengths > MAX_BLOCK_ROWS, split_by_rows(source.lengths, MAX_BLOCK_ROWS)
    parts = (read_times(source, a) if long[a] else source.read(a, b) for a, b in ranges)
    return np.concatenate([result_lengths(rows, model, smooth=smooth) for rows in parts])


def read_times(source: Source, track: int) -> Rows:
    """One trajectory, without its columns."""
    time = np.empty(source.lengths[track], source.time_dtype)
    for first in range(0, len(time), MAX_BLOCK_ROWS):
        last = min(first + MAX_BLOCK_ROWS, len(time))
        time[first:last] = source.read_segment(track, first, last).time
    return Rows(source.ids[[track]], np.array([0, len(time)]), time, {})
