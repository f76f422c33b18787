"""The one kind of source: trajectories in partitions, each loaded when it is asked for."""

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

_CACHED_PAGES = 2


class Partition(NamedTuple):
    """Some whole trajectories."""

    ids: NDArray[Any]
    lengths: NDArray[np.int64]
    time_dtype: np.dtype[Any]
    load: Callable[[], Rows]
    paths: tuple[Path, ...] | None = None
    """What `load` reads. None if the rows are in memory."""
    spill: Spill | None = None
    stretch: Callable[[int, int], Rows] | None = None
    """Given for a page of one long trajectory, of which it loads some rows."""


def in_memory_partition(rows: Rows) -> Partition:
    """A page that stays in memory."""
    return Partition(rows.ids, rows.lengths, rows.time.dtype, partial(_same, rows))


def _same(rows: Rows) -> Rows:
    return rows


@lru_cache(maxsize=1)
def _cache_of_copies(token: bytes) -> tuple[Any, dict[int, Rows]]:
    """A worker gets a copy of the source with each task, and they share the pages read last."""
    return threading.Lock(), {}


class PartitionedSource:
    """A `gmmf.tracks.Source` that holds only the pages read last."""

    def __init__(
        self, partitions: Sequence[Partition], notes: Notes, files: Sequence[Path] = (), *, timed: bool = True
    ) -> None:
        self.partitions, self.files = list(partitions), list(files)
        self.timed = timed
        """False where the data had no times, so that t counts its rows."""
        self.ids = np.concatenate([page.ids for page in partitions])
        self.lengths = np.concatenate([page.lengths for page in partitions])
        self.time_dtype = next((page for page in partitions if page.lengths.any()), partitions[0]).time_dtype
        self.notes = notes.sentences()
        self._found = notes.details
        self._starts = offsets_of(np.array([len(page.ids) for page in partitions]))
        self._token = os.urandom(16)
        self._lock = threading.Lock()
        self._cache: dict[int, Rows] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None, "_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._lock, self._cache = _cache_of_copies(self._token)

    def read(self, start: int, stop: int) -> Rows:
        """Trajectories `start:stop`. Safe to call from any thread."""
        stop = min(stop, len(self.ids))
        if len(self.partitions) == 1 and start == 0 < stop:
            return ragged.slice_tracks(self._page(0), 0, stop)
        start = min(start, stop)
        first = min(int(np.searchsorted(self._starts, start, "right")), len(self.partitions)) - 1
        last = max(int(np.searchsorted(self._starts, stop)), first + 1)
        if start == stop and (stretch := self.partitions[first].stretch):
            return ragged.slice_tracks(stretch(0, 0), 0, 0)
        parts = []
        for number in range(first, last):
            low, high = self._starts[number : number + 2]
            parts.append(
                ragged.slice_tracks(self._page(number), max(start, low) - low, min(stop, high) - low)
            )
        return ragged.concatenate(parts)

    def read_segment(self, track: int, first: int, last: int) -> Rows:
        """Rows `first:last` of one trajectory, just as `read` has them."""
        if stretch := self.partitions[int(np.searchsorted(self._starts, track, "right")) - 1].stretch:
            return stretch(*slice(first, last).indices(self.lengths[track])[:2])
        return ragged.slice_rows(self.read(track, track + 1), first, last)

    @property
    def paths(self) -> Sequence[Path] | None:
        """What another process must see to read from a pickled copy. None if the rows are in memory."""
        if any(page.paths is None for page in self.partitions):
            return None
        return list(dict.fromkeys(path for page in self.partitions for path in page.paths or ()))

    def close(self) -> None:
        """Delete whatever was spilled to the disk."""
        for spill in filter(None, {page.spill for page in self.partitions}):
            spill.close()

    def read_all(self) -> Rows:
        return self.read(0, len(self.ids))

    def describe(self) -> list[tuple[str, str]]:
        """How the data was understood, as labels and their text. It reads every row."""
        from gmmf.read.describe import describe

        found = [(label, "; ".join(list(texts)[:5])) for label, texts in self._found.items()]
        return describe(map(self._page, range(len(self.partitions))), self.files, dict(found))

    def _page(self, number: int) -> Rows:
        with self._lock:
            rows = self._cache.get(number)
        if rows is None:
            # Loading takes the NetCDF lock, which a caller may hold already, so it stays outside ours.
            rows = self.partitions[number].load()
            with self._lock:
                self._cache[number] = rows
                while len(self._cache) > _CACHED_PAGES:
                    del self._cache[next(iter(self._cache))]
        return rows


class RowsSource(PartitionedSource):
    """Rows that are already in memory."""

    def __init__(self, rows: Rows, notes: Sequence[str] = ()) -> None:
        super().__init__([in_memory_partition(rows)], Notes())
        self.notes = list(notes)
