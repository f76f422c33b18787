"""Numbering the trajectories in order of their first rows, and dividing their rows into buckets to sort."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read import spill
from gmmf.read.stream.batches import StoredBatch
from gmmf.tracks import offsets_of
from gmmf.tracks.track_ranges import split_by_rows

BUCKET_ROWS = 1 << 17
"""About this many rows are sorted in memory at once. A trajectory with more counts as long."""
_SAMPLES_PER_BUCKET = 64
"""A long trajectory is cut at the quantiles of a random sample of its times, as in a samplesort."""


class BatchTracks(NamedTuple):
    """The trajectories in one batch, with a random sample of its rows."""

    ids: Any
    """The distinct ids, as an Arrow array."""
    lengths: Integers
    sampled_tracks: Integers
    """The index into `ids` of each sampled row."""
    sampled_times: NDArray[Any]


class Buckets(NamedTuple):
    """The division of all rows into buckets, each of which is sorted in memory.

    A partition of short trajectories is one bucket. A long trajectory is a partition, cut by time into
    several.
    """

    first_tracks: Integers
    """The first trajectory of each partition, then the number of trajectories."""
    first_buckets: Integers
    """The first bucket of each partition, then the number of buckets."""
    split_times: dict[int, NDArray[Any]]
    """For each long trajectory, the times at which its buckets start, but for the first."""

    def assign(self, track: Integers, time: NDArray[Any]) -> Integers:
        """Return the bucket of each row, given its track number and its time. `track` must be sorted."""
        bucket = self.first_buckets[np.searchsorted(self.first_tracks, track, "right") - 1]
        for long_track in self.split_times.keys() & track[np.diff(track, prepend=-1) > 0].tolist():
            rows = slice(*np.searchsorted(track, [long_track, long_track + 1]))
            bucket[rows] += np.searchsorted(self.split_times[long_track], time[rows], "right")
        return bucket

    def partitions(self) -> Iterator[tuple[slice, slice]]:
        """Yield the track numbers and the bucket numbers of each partition."""
        bounds = zip(pairwise(self.first_tracks.tolist()), pairwise(self.first_buckets.tolist()), strict=True)
        return ((slice(*tracks), slice(*buckets)) for tracks, buckets in bounds)


def save_batch_tracks(batch: StoredBatch, seed: int, ids: Any, tracks: Integers, time: NDArray[Any]) -> None:
    """Write the `BatchTracks` of a batch beside it. `tracks` gives each row's index into `ids`.

    The sample is random because every nth row of interleaved trajectories could belong to the same one.
    """
    sampled = np.random.default_rng(seed).random(len(tracks)) < _SAMPLES_PER_BUCKET / BUCKET_ROWS
    spill.save(batch.sidecar("tracks"), BatchTracks(ids, np.bincount(tracks), tracks[sampled], time[sampled]))


def number_tracks(tables: Sequence[Sequence[Path]]) -> tuple[NDArray[Any], Buckets, int]:
    """Number the trajectories of all tables, given the files of their batches' `BatchTracks`.

    Beside each of those, this writes the number of each of its ids. It returns all the ids in order, the
    buckets, and how many trajectories have rows in several tables.
    """
    pending = deque((table, file) for table, files in enumerate(tables, 1) for file in files)
    known_ids = pa.array([], pa.large_string())
    totals = np.zeros((3, 0), np.int64)
    sampled_tracks, sampled_times = [], []
    while pending:
        # The known ids are hashed again in each round, so a round adds at least as many, for a linear cost.
        loaded, id_arrays, count = [], [known_ids], 0
        while pending and count <= len(known_ids):
            table, file = pending.popleft()
            tracks: BatchTracks = spill.load(file)
            loaded.append((table, file, tracks))
            id_arrays.append(tracks.ids)
            count += len(tracks.ids)
        pa.default_memory_pool().release_unused()  # Otherwise what parsing freed would add to the peak.
        encoded = pa.concat_arrays(id_arrays).dictionary_encode()
        known_ids = encoded.dictionary
        numbers_by_batch = np.split(encoded.indices.to_numpy(), np.cumsum(list(map(len, id_arrays))))[1:-1]
        totals = np.pad(totals, ((0, 0), (0, len(known_ids) - totals.shape[1])))
        lengths, last_table, table_count = totals
        for (table, file, tracks), numbers in zip(loaded, numbers_by_batch, strict=True):
            spill.save(file.with_suffix(".numbers"), numbers)
            lengths[numbers] += tracks.lengths
            table_count[numbers] += last_table[numbers] != table
            last_table[numbers] = table
            sampled_tracks.append(numbers[tracks.sampled_tracks])
            sampled_times.append(tracks.sampled_times)
    buckets = _plan_buckets(lengths, np.concatenate(sampled_tracks), np.concatenate(sampled_times))
    return known_ids.to_numpy(zero_copy_only=False), buckets, int((table_count > 1).sum())


def _plan_buckets(lengths: Integers, sampled_tracks: Integers, sampled_times: NDArray[Any]) -> Buckets:
    """Divide trajectories of these `lengths` into buckets, cutting long ones by a sample of their times."""
    order = np.lexsort((sampled_times, sampled_tracks))
    tracks, times, split_times = sampled_tracks[order], sampled_times[order], {}
    for track in np.flatnonzero(lengths > BUCKET_ROWS).tolist():
        sample = times[slice(*np.searchsorted(tracks, [track, track + 1]))]
        split_times[track] = np.unique(sample[_SAMPLES_PER_BUCKET::_SAMPLES_PER_BUCKET])
    starts = [start for start, _ in split_by_rows(lengths, BUCKET_ROWS)]
    counts = np.array([1 + len(split_times.get(start, ())) for start in starts])
    return Buckets(np.array([*starts, len(lengths)]), offsets_of(counts), split_times)
