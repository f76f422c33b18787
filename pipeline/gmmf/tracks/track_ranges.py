"""Splitting a sequence of tracks into ranges with a bounded number of rows."""

import numpy as np

from gmmf.array_types import Integers
from gmmf.tracks.rows import offsets_of

TrackRange = tuple[int, int]
"""The tracks `start:stop`."""


def split_by_rows(
    lengths: Integers, rows: int, *, multiple: int = 1, padded: bool = False
) -> list[TrackRange]:
    """Split tracks of these `lengths`, in order, into ranges of at most `rows` rows.

    Each range starts at a `multiple` of tracks, and has more rows only if its first `multiple` tracks do.
    With `padded`, every track counts as long as the longest in its range, so that a long one goes alone.
    """
    count, lengths = len(lengths), np.maximum(lengths, 1)
    offsets, ranges, start = offsets_of(lengths), [], 0
    while start < count:
        stop = int(np.searchsorted(offsets, offsets[start] + rows, "right")) - 1
        if padded:
            cells = np.maximum.accumulate(lengths[start:stop]) * np.arange(1, stop - start + 1)
            stop = start + int(np.searchsorted(cells, rows, "right"))
        if stop < count:
            stop = min(max(stop - stop % multiple, start + multiple), count)
        ranges.append((start, stop))
        start = stop
    return ranges
