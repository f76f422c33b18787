"""Numbering the trajectories in the order of their first rows, and sharing their rows among buckets."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import spill
from gmmf.read.stream.pieces import Piece
from gmmf.tracks import offsets_of
from gmmf.tracks.track_ranges import split_by_rows

BUCKET_ROWS = 1 << 17
_SAMPLES = 64
"""So many times are drawn for each bucket of a long trajectory, to find where it ends."""


class Census(NamedTuple):
    """The trajectories of one piece."""

    ids: Any
    lengths: Integers
    sampled_owners: Integers
    sampled_times: NDArray[Any]


class Buckets(NamedTuple):
    """A page of short trajectories is one bucket. A long trajectory is a page, cut by time into several."""

    tracks: Integers
    """The first trajectory of each page, then the number of trajectories."""
    firsts: Integers
    """The first bucket of each page, then the number of buckets."""
    times: dict[int, NDArray[Any]]
    """For each long trajectory, the times at which its later buckets start."""

    def of(self, track: Integers, time: NDArray[Any]) -> Integers:
        """The bucket of each row. `track` is sorted."""
        found = self.firsts[np.searchsorted(self.tracks, track, "right") - 1]
        for long in self.times.keys() & track[np.diff(track, prepend=-1) > 0].tolist():
            rows = slice(*np.searchsorted(track, [long, long + 1]))
            found[rows] += np.searchsorted(self.times[long], time[rows], "right")
        return found


class Numbered(NamedTuple):
    ids: NDArray[Any]
    buckets: Buckets
    joined: int
    """How many trajectories have rows in several tables."""


def take_census(piece: Piece, start: int, ids: Any, owner: Integers, time: NDArray[Any]) -> None:
    """`start` is the number of rows before the piece. An even sample could be all of one trajectory."""
    drawn = np.random.default_rng(start).random(len(owner)) < _SAMPLES / BUCKET_ROWS
    spill.save(piece.file("census"), Census(ids, np.bincount(owner), owner[drawn], time[drawn]))


def number(tables: Sequence[Sequence[Path]]) -> Numbered:
    """Beside each piece's census, write the numbers of its trajectories."""
    waiting = deque((table, file) for table, files in enumerate(tables, 1) for file in files)
    known = pa.array([], pa.large_string())
    tally = np.zeros((3, 0), np.int64)
    owners, times = [], []
    while waiting:
        # The known ids are hashed again in each round, so a round takes in at least as many more.
        some, ids, count = [], [known], 0
        while waiting and count <= len(known):
            table, file = waiting.popleft()
            some.append((table, file, census := spill.load(file)))
            ids.append(census.ids)
            count += len(census.ids)
        pa.default_memory_pool().release_unused()  # Or what parsing freed would add to the peak.
        encoded = pa.concat_arrays(ids).dictionary_encode()
        known = encoded.dictionary
        each = np.split(encoded.indices.to_numpy(), np.cumsum(list(map(len, ids))))[1:-1]
        lengths, last_table, table_count = tally = np.pad(tally, ((0, 0), (0, len(known) - tally.shape[1])))
        for (table, file, census), numbers in zip(some, each, strict=True):
            spill.save(file.with_suffix(".numbers"), numbers)
            lengths[numbers] += census.lengths
            table_count[numbers] += last_table[numbers] != table
            last_table[numbers] = table
            owners.append(numbers[census.sampled_owners])
            times.append(census.sampled_times)
    buckets = _buckets(tally[0], np.concatenate(owners), np.concatenate(times))
    return Numbered(known.to_numpy(zero_copy_only=False), buckets, int((tally[2] > 1).sum()))


def _buckets(lengths: Integers, owners: Integers, times: NDArray[Any]) -> Buckets:
    order = np.lexsort((times, owners))
    owners, times = owners[order], times[order]
    cuts = {
        track: np.unique(times[slice(*np.searchsorted(owners, [track, track + 1]))][_SAMPLES::_SAMPLES])
        for track in np.flatnonzero(lengths > BUCKET_ROWS).tolist()
    }
    starts = [start for start, _ in split_by_rows(lengths, BUCKET_ROWS)]
    counts = np.array([1 + len(cuts.get(start, ())) for start in starts])
    return Buckets(np.array([*starts, len(lengths)]), offsets_of(counts), cuts)
