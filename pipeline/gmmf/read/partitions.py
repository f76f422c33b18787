"""The source that every reader returns: trajectories in partitions, each loaded on demand."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.read.notes import Notes
from gmmf.read.spill import Spill
from gmmf.tracks import Rows, offsets_of, ragged

_CACHED_PARTITIONS = 2


class Partition(NamedTuple):
    """Some whole trajectories that are loaded together, with what is known of them before loading."""

    ids: NDArray[Any]
    lengths: NDArray[np.int64]
    time_dtype: np.dtype[Any]
    load: Callable[[], Rows]
    paths: tuple[Path, ...] | None = None
    """The files or folders that `load` reads. None if it depends on this process's memory."""
    spill: Spill | None = None
    """The temporary folder that holds the rows, if they were spilled."""
    load_segment: Callable[[int, int], Rows] | None = None
    """Loads rows `first:last`. Only a partition that is one long trajectory has it."""


def in_memory_partition(rows: Rows) -> Partition:
    """Wrap rows that are already loaded as a partition."""
    return Partition(rows.ids, rows.lengths, rows.time.dtype, partial(_identity, rows))


def _identity(rows: Rows) -> Rows:
    """Return the argument. Unlike a lambda, this can be pickled."""
    return rows


@lru_cache(maxsize=1)
def _shared_cache(token: bytes) -> tuple[Any, dict[int, Rows]]:
    """Return the lock and the partition cache that a process's copies of the source `token` share.

    A worker unpickles a new copy with each task, and would otherwise load the same partition again for each.
    """
    return threading.Lock(), {}


class PartitionedSource:
    """A `gmmf.tracks.Source` that keeps only the partitions that it loaded last in memory."""

    def __init__(
        self, partitions: Sequence[Partition], notes: Notes, files: Sequence[Path] = (), *, timed: bool = True
    ) -> None:
        """Index the tracks of `partitions` without loading any. `timed` says that the data had times."""
        self.partitions, self.files = list(partitions), list(files)
        self.timed = timed
        """False where the data had no times, so that t counts its rows."""
        self.ids = np.concatenate([partition.ids for partition in partitions])
        self.lengths = np.concatenate([partition.lengths for partition in partitions])
        nonempty = (partition for partition in partitions if partition.lengths.any())
        self.time_dtype = next(nonempty, partitions[0]).time_dtype
        self.notes = notes.sentences()
        self._details = notes.details
        self._first_tracks = offsets_of(np.array([len(partition.ids) for partition in partitions]))
        self._token = os.urandom(16)
        self._lock = threading.Lock()
        self._cache: dict[int, Rows] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the source without its lock and its cached rows."""
        return self.__dict__ | {"_lock": None, "_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled source, and attach the cache that its copies in this process share."""
        self.__dict__.update(state)
        self._lock, self._cache = _shared_cache(self._token)

    def read(self, start: int, stop: int) -> Rows:
        """Return trajectories `start:stop`. It is safe to call this from any thread."""
        stop = min(stop, len(self.ids))
        if len(self.partitions) == 1 and start == 0 < stop:
            return ragged.slice_tracks(self._load(0), 0, stop)
        start = min(start, stop)
        first = min(self._partition_index(start), len(self.partitions) - 1)
        last = max(int(np.searchsorted(self._first_tracks, stop)), first + 1)
        load_segment = self.partitions[first].load_segment
        if start == stop and load_segment:  # An empty range needs the columns' names, but none of the rows.
            return ragged.slice_tracks(load_segment(0, 0), 0, 0)
        slices = []
        for index in range(first, last):
            low, high = self._first_tracks[index : index + 2]
            slices.append(
                ragged.slice_tracks(self._load(index), max(start, low) - low, min(stop, high) - low)
            )
        return ragged.concatenate(slices)

    def read_segment(self, track: int, first: int, last: int) -> Rows:
        """Return rows `first:last` of one trajectory. Of a long spilled one, only those are loaded."""
        load_segment = self.partitions[self._partition_index(track)].load_segment
        if load_segment:
            first, last, _ = slice(first, last).indices(self.lengths[track])
            return load_segment(first, last)
        return ragged.slice_rows(self.read(track, track + 1), first, last)

    def read_all(self) -> Rows:
        """Return all the trajectories."""
        return self.read(0, len(self.ids))

    @property
    def paths(self) -> Sequence[Path] | None:
        """The paths that another process needs to read from a pickled copy. None if rows are in memory."""
        if any(partition.paths is None for partition in self.partitions):
            return None
        return list(dict.fromkeys(path for partition in self.partitions for path in partition.paths or ()))

    def close(self) -> None:
        """Delete any rows that were spilled to the disk."""
        for spill in filter(None, {partition.spill for partition in self.partitions}):
            spill.close()

    def describe(self) -> list[tuple[str, str]]:
        """Return the labels and texts by which `gmmf check` summarises the data. This reads every row."""
        from gmmf.read.describe import describe

        details = {label: "; ".join(list(texts)[:5]) for label, texts in self._details.items()}
        return list(describe(map(self._load, range(len(self.partitions))), self.files, details).items())

    def _partition_index(self, track: int) -> int:
        """Return the index of the partition that holds a trajectory."""
        return int(np.searchsorted(self._first_tracks, track, "right")) - 1

    def _load(self, index: int) -> Rows:
        """Return the rows of a partition, from the cache if it was loaded lately."""
        with self._lock:
            rows = self._cache.get(index)
        if rows is None:
            # Loading takes the NetCDF lock, which a caller may hold already, so it stays outside ours.
            rows = self.partitions[index].load()
            with self._lock:
                self._cache[index] = rows
                while len(self._cache) > _CACHED_PARTITIONS:
                    del self._cache[next(iter(self._cache))]
        return rows


class RowsSource(PartitionedSource):
    """A source of rows that are already in memory."""

    def __init__(self, rows: Rows, notes: Sequence[str] = ()) -> None:
        """Hold `rows` as the only partition, with the reader's `notes` as sentences."""
        super().__init__([in_memory_partition(rows)], Notes())
        self.notes = list(notes)
