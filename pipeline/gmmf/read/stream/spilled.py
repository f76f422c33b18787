"""Sorted rows on the disk: a file for each bucket, with its times and then each column."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.read.partitions import Partition
from gmmf.read.spill import Spill, writing
from gmmf.tracks import Rows, offsets_of
from gmmf.tracks.ragged import default_times


def write_bucket(folder: Path, bucket: int, rows: Rows) -> None:
    with writing(folder / str(bucket)) as file:
        for values in (rows.time, *rows.columns.values()):
            file.write(np.ascontiguousarray(values).view(np.uint8).data)


@dataclass(frozen=True)
class Spilled:
    """One page. It is read and not mapped, so that memory holds only the rows asked for."""

    spill: Spill
    ids: NDArray[Any]
    lengths: Integers
    columns: tuple[str, ...]
    time_dtype: np.dtype[Any]
    timed: bool
    first_bucket: int
    starts: Integers
    """The first row of each bucket, then the number of rows."""

    def page(self, *, is_long: bool) -> Partition:
        stretch = self.stretch if is_long else None
        return Partition(
            self.ids, self.lengths, self.time_dtype, self.load, (self.spill.path,), self.spill, stretch
        )

    def load(self) -> Rows:
        return self._rows(0, offsets_of(self.lengths))

    def stretch(self, first: int, last: int) -> Rows:
        return self._rows(first, np.array([0, max(last - first, 0)]))

    def _rows(self, first: int, offsets: Integers) -> Rows:
        last = first + offsets[-1]
        cells = np.empty((1 + len(self.columns), last - first))
        for i in range(np.searchsorted(self.starts, first, "right") - 1, np.searchsorted(self.starts, last)):
            start, stop = self.starts[i : i + 2]
            low, high = max(first, start), min(last, stop)
            with (self.spill.path / str(self.first_bucket + i)).open("rb") as file:
                for column, values in enumerate(cells[:, low - first : high - first]):
                    file.seek(8 * (column * (stop - start) + low - start))
                    if file.readinto(values) != values.nbytes:
                        raise OSError(f"{file.name}: the spilled rows are cut short. Run again.")
        time = cells[0].view(self.time_dtype) if self.timed else first + default_times(offsets)
        return Rows(self.ids, offsets, time, dict(zip(self.columns, cells[1:], strict=True)))
