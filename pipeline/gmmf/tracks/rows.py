"""The forms in which trajectories pass between reading, filtering and writing.

All are ragged: trajectories lie end to end, so that cost follows the rows and not the longest track.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Rows:
    """Some trajectories, ready to filter. Trajectory i is rows `offsets[i]:offsets[i + 1]`."""

    ids: NDArray[Any]
    """The user's ids: text (dtype object), or the integers that a Dataset or NetCDF file held."""
    offsets: NDArray[np.int64]
    time: NDArray[Any]
    """float64, or datetime64[ns] in UTC. Never missing, and sorted within each trajectory."""
    columns: dict[str, NDArray[np.float64]]
    """One contiguous array for each of `model.columns`, under the model's names. NaN is missing."""
    per_trajectory: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Result variables that the reader settles for each trajectory, such as its map projection."""

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.offsets[1:] - self.offsets[:-1]


@dataclass(frozen=True)
class BlockResult:
    """The results of some trajectories, under the names of `gmmf.result.variables`."""

    ids: NDArray[Any]
    offsets: NDArray[np.int64]
    per_row: dict[str, NDArray[Any]]
    """Each has one leading axis of rows in place of (trajectory, step)."""
    per_trajectory: dict[str, NDArray[Any]]

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.offsets[1:] - self.offsets[:-1]


class Source(Protocol):
    """Trajectories that can be read a range at a time."""

    @property
    def ids(self) -> NDArray[Any]: ...

    @property
    def lengths(self) -> NDArray[np.int64]:
        """Exactly the number of rows that `read` gives for each trajectory."""

    @property
    def time_dtype(self) -> np.dtype[Any]: ...

    @property
    def notes(self) -> Sequence[str]:
        """What the user should know about how the data was read, a sentence each."""

    def read(self, start: int, stop: int) -> Rows:
        """Trajectories `start:stop`. Safe to call from any thread."""

    def read_segment(self, track: int, first: int, last: int) -> Rows:
        """Rows `first:last` of one trajectory, just as `read` has them."""

    @property
    def paths(self) -> Sequence[Path] | None:
        """What another process must see to read from a pickled copy. None if the rows are in memory."""

    def close(self) -> None:
        """Delete whatever was spilled to the disk."""


def offsets_of(lengths: NDArray[np.int64] | NDArray[np.bool_]) -> NDArray[np.int64]:
    """Where each trajectory starts, then where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    offsets[1:] = np.asarray(lengths).cumsum()
    return offsets
