"""Sorted rows on the disk: a file for each bucket, with its times and then each column, at 8 bytes a cell."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.partitions import Partition
from gmmf.read.spill import Spill, open_atomic
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.ragged import default_times


def write_bucket(folder: Path, bucket: int, rows: Rows) -> None:
    """Write the times and columns of a sorted bucket to a file that is named by its number."""
    with open_atomic(folder / str(bucket)) as file:
        for values in (rows.time, *rows.columns.values()):
            file.write(np.ascontiguousarray(values).view(np.uint8).data)


@dataclass(frozen=True)
class SpilledRows:
    """The bucket files of one partition. They are read, not memory-mapped, to keep resident memory low."""

    spill: Spill
    ids: NDArray[Any]
    lengths: Integers
    columns: tuple[str, ...]
    time_dtype: np.dtype[Any]
    timed: bool
    first_bucket: int
    bucket_starts: Integers
    """The first row of each bucket, then the number of rows."""

    def to_partition(self, *, is_long: bool) -> Partition:
        """Return a partition that loads these rows.

        `is_long` says that they are one long trajectory, which can then also be loaded in segments.
        """
        paths, load_segment = (self.spill.path,), self.load_segment if is_long else None
        return Partition(self.ids, self.lengths, self.time_dtype, self.load, paths, self.spill, load_segment)

    def load(self) -> Rows:
        """Read all the partition's trajectories."""
        return self._read(0, offsets_of(self.lengths))

    def load_segment(self, first: int, last: int) -> Rows:
        """Read rows `first:last` of a partition that is one trajectory."""
        return self._read(first, np.array([0, max(last - first, 0)]))

    def _read(self, first: int, offsets: Integers) -> Rows:
        """Read `offsets[-1]` rows from row `first` on, as trajectories with these `offsets`."""
        last, starts = first + offsets[-1], self.bucket_starts
        cells = np.empty((1 + len(self.columns), last - first))
        for i in range(np.searchsorted(starts, first, "right") - 1, np.searchsorted(starts, last)):
            start, stop = starts[i : i + 2]
            low, high = max(first, start), min(last, stop)
            with (self.spill.path / str(self.first_bucket + i)).open("rb") as file:
                for column, values in enumerate(cells[:, low - first : high - first]):
                    file.seek(8 * (column * (stop - start) + low - start))
                    if file.readinto(values) != values.nbytes:
                        raise OSError(f"{file.name}: the spilled rows are cut short. Run again.")
        time = cells[0].view(self.time_dtype) if self.timed else first + default_times(offsets)
        return Rows(self.ids, offsets, time, dict(zip(self.columns, cells[1:], strict=True)))
