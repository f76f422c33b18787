"""Splitting tracks into blocks of about equal work."""

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.arrays.added_rows import OFF_GRID_NOTE, grid_misses_rows, result_lengths
from gmmf.model import Model
from gmmf.result.definition import Definition
from gmmf.tracks import Rows, Source
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

MAX_BLOCK_ROWS = 32_768
MAX_BLOCK_BYTES = 2**25
BLOCKS_PER_WORKER = 8
"""This is enough for the workers to finish together, though some rows cost more than others."""
LONG_TRACK_BLOCKS = 4
"""A track with more rows than this many blocks is filtered in segments."""
MIN_PARALLEL_ROWS = 1000
"""Fewer rows than this take less time to filter than to hand to a worker."""


def split_into_blocks(
    lengths: Integers, count: int = 1, *, min_rows: int = 1, max_rows: int = MAX_BLOCK_ROWS, multiple: int = 1
) -> list[TrackRange]:
    """Split tracks of these `lengths` into about `count` blocks, each starting at a `multiple` of tracks.

    There are fewer blocks if they would have under `min_rows`, and more if they would have over `max_rows`.
    """
    equal_share = -(-int(np.maximum(lengths, 1).sum()) // count)
    return split_by_rows(lengths, min(max(equal_share, min_rows), max_rows), multiple=multiple)


def max_block_rows(definition: Definition) -> int:
    """Return the most rows that a block may have, for its results to stay within MAX_BLOCK_BYTES."""
    return max(1, min(MAX_BLOCK_ROWS, MAX_BLOCK_BYTES // definition.row_bytes))


def survey_rows(source: Source, model: Model, *, smooth: bool) -> tuple[Integers, list[str]]:
    """Return each track's length in the result, and any note on the grid of `[output] every`.

    If the model adds rows, this reads through the source.
    """
    if not model.spec.output.adds_rows:
        return source.lengths, []
    lengths, is_off_grid = [], False
    for start, stop in split_by_rows(source.lengths, MAX_BLOCK_ROWS):
        is_long = source.lengths[start] > MAX_BLOCK_ROWS
        rows = read_times(source, start) if is_long else source.read(start, stop)
        lengths.append(result_lengths(rows, model, smooth=smooth))
        is_off_grid = is_off_grid or grid_misses_rows(rows, model)
    return np.concatenate(lengths), [OFF_GRID_NOTE] * is_off_grid


def read_times(source: Source, track: int) -> Rows:
    """Read one track's times, a segment at a time, and return them as rows with no columns."""
    time = np.empty(source.lengths[track], source.time_dtype)
    for first in range(0, len(time), MAX_BLOCK_ROWS):
        last = min(first + MAX_BLOCK_ROWS, len(time))
        time[first:last] = source.read_segment(track, first, last).time
    return Rows(source.ids[[track]], np.array([0, len(time)]), time, {})
