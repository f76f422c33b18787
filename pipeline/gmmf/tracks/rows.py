"""The forms in which tracks pass between reading, filtering and writing.

All are ragged: the tracks lie end to end, so that cost follows the number of rows and not the longest track.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.tracks.records import Records


@dataclass(frozen=True)
class Rows:
    """Some tracks, ready to filter. Track i is the rows `offsets[i]:offsets[i + 1]`."""

    ids: NDArray[Any]
    """The user's ids: text (dtype object), or the integers that a Dataset or NetCDF file held."""
    offsets: Integers
    time: NDArray[Any]
    """float64, or datetime64[ns] in UTC. It is never missing, and is sorted within each track."""
    columns: dict[str, Floats]
    """One contiguous array for each of `model.columns`, under the model's names. NaN is missing."""
    per_trajectory: Records = field(default_factory=dict)
    """Variables of the result that the reader determines for each track, such as its map projection."""

    @property
    def lengths(self) -> Integers:
        """The number of rows in each track."""
        return self.offsets[1:] - self.offsets[:-1]


@dataclass(frozen=True)
class BlockResult:
    """The results of some tracks, under the names of `gmmf.result.variables`."""

    ids: NDArray[Any]
    offsets: Integers
    per_row: Records
    """The variables on (trajectory, step), each with one leading axis of rows in place of those two."""
    per_trajectory: Records

    @property
    def lengths(self) -> Integers:
        """The number of rows in each track."""
        return self.offsets[1:] - self.offsets[:-1]


class Source(Protocol):
    """Tracks that can be read a range at a time, whether they are in memory or in files."""

    @property
    def ids(self) -> NDArray[Any]:
        """The id of each track, as in `Rows`."""

    @property
    def lengths(self) -> Integers:
        """Exactly the number of rows that `read` gives for each track."""

    @property
    def time_dtype(self) -> np.dtype[Any]:
        """The dtype of `Rows.time`."""

    @property
    def notes(self) -> Sequence[str]:
        """What the user should know about how the data was read, a sentence each."""

    def read(self, start: int, stop: int) -> Rows:
        """Return the tracks `start:stop`. It is safe to call from any thread."""

    def read_segment(self, track: int, first: int, last: int) -> Rows:
        """Return the rows `first:last` of one track, with the same values that `read` gives."""

    @property
    def paths(self) -> Sequence[Path] | None:
        """The files that a pickled copy reads in another process, or None if the rows are in memory."""

    def close(self) -> None:
        """Delete any temporary files that reading made."""


def offsets_of(lengths: Integers | NDArray[np.bool_]) -> Integers:
    """Return 0 and then the running sum of `lengths`: where each track starts, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    offsets[1:] = np.asarray(lengths).cumsum()
    return offsets
