"""Copying a part's large chunks to the disk outside the NetCDF lock, so that threads write parts at once.

HDF5 only decides where each chunk goes. On two cores, that saves over a quarter of a run's time.
"""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_LEAST_BYTES = 2**16
"""A smaller chunk is written at once."""


class PlacingFile(io.FileIO):
    """A file for h5py to write through, which records where an expected chunk goes in place of writing it.

    It recognises a chunk by the address of its buffer. HDF5 cannot recover from an error in here, so a
    failure to write is kept for `fill` to raise.
    """

    def __init__(self, path: Path) -> None:
        """Open an existing file for reading and writing."""
        super().__init__(path, "r+")
        self._expected: dict[tuple[int, int], Any] = {}
        self._placed: list[tuple[int, Any]] = []
        self._failure: OSError | None = None

    def expect(self, buffers: Iterable[Any]) -> None:
        """Name the buffers that HDF5 is about to write. They must stay unchanged until `fill`."""
        self._expected = {_extent(data): data for data in buffers if memoryview(data).nbytes >= _LEAST_BYTES}

    def write(self, data: Any, /) -> int:
        """Record the offset of an expected chunk, or write any other `data` now. Return its size."""
        size = memoryview(data).nbytes
        if size >= _LEAST_BYTES and (chunk := self._expected.get(_extent(data))) is not None:
            self._placed.append((self.seek(size, os.SEEK_CUR) - size, chunk))
        else:
            with self._keeping_failure():
                self._write_all(data)
        return size

    def truncate(self, size: int | None = None, /) -> int:
        """Resize the file, keeping any error for `fill`."""
        with self._keeping_failure():
            return super().truncate(size)
        return 0

    def fill(self) -> None:
        """Write the chunks whose offsets were recorded. Call it after closing the HDF5 file too."""
        if self._failure:
            raise self._failure
        placed, self._placed, self._expected = self._placed, [], {}
        for offset, chunk in placed:
            self.seek(offset)
            self._write_all(chunk)
        if placed and hasattr(os, "posix_fadvise"):
            # The disk starts on them now. The pages of HDF5's own records stay, as it will read those again.
            os.posix_fadvise(self.fileno(), placed[0][0], 0, os.POSIX_FADV_DONTNEED)

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        """Catch an OSError, and keep the first such for `fill` to raise."""
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error

    def _write_all(self, data: Any) -> None:
        """Write a whole buffer, though the system may take only a part at a time."""
        left = np.frombuffer(data, np.uint8).data
        while left:
            left = left[super().write(left) :]


def _extent(data: Any) -> tuple[int, int]:
    """Return the address and the size of a buffer."""
    raw = np.frombuffer(data, np.uint8)
    return raw.__array_interface__["data"][0], raw.size
