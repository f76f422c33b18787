"""Cutting a sequence of trajectories into ranges that hold about so many rows."""

import numpy as np
from numpy.typing import NDArray

from gmmf.tracks.rows import offsets_of

TrackRange = tuple[int, int]
"""Trajectories `start:stop`."""


def split_by_rows(
    lengths: NDArray[np.int64], rows: int, *, multiple: int = 1, padded: bool = False
) -> list[TrackRange]:
    """Ranges that cover the trajectories in order, each starting at a `multiple`.

    One has more than `rows` only where a single group of `multiple` trajectories does. With `padded`, each
    trajectory counts as long as the longest in its range, so that a long one goes alone.
    """
    count, lengths = len(lengths), np.maximum(lengths, 1)
    offsets = offsets_of(lengths)
    if count and not padded and offsets[-1] <= rows:
        return [(0, count)]
    found, start = [], 0
    while start < count:
        stop = int(np.searchsorted(offsets, offsets[start] + rows, "right")) - 1
        if padded:
            cells = np.maximum.accumulate(lengths[start:stop]) * np.arange(1, stop - start + 1)
            stop = start + int(np.searchsorted(cells, rows, "right"))
        if stop < count:
            stop = min(max(stop - stop % multiple, start + multiple), count)
        found.append((start, stop))
        start = stop
    return found
