"""Detecting a truncated NetCDF-3 file, from the offsets and sizes in its header.

The netCDF library reads zeros past the end of such a file, and does not expose the offsets.
"""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
"""The size of one value, by the format's code for its type."""


def is_truncated(path: Path) -> bool:
    """Return whether the NetCDF-3 file at `path` ends before its header or its values do.

    Call this only once the library has opened the file, since the header is not validated here.
    """
    with path.open("rb") as file:
        try:
            return _HeaderReader(file).end_of_values() > path.stat().st_size
        except EOFError:
            return True


class _HeaderReader:
    """A reader that goes once through the header of a CDF-1, CDF-2 or CDF-5 file."""

    def __init__(self, file: BinaryIO) -> None:
        """Read the format's version, which sets the widths of counts and offsets."""
        self.file = file
        version = file.read(4)[3]
        self.count_bytes, self.offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def end_of_values(self) -> int:
        """Read the rest of the header, and return the offset just past the last value of any variable."""
        records, lengths = self._read_count(), []
        for _ in self._read_list():
            self._skip(self._read_count())
            lengths.append(self._read_count())
        self._skip_attributes()
        variables = [self._read_variable(lengths) for _ in self._read_list()]
        sizes = [size for _, size, is_record in variables if is_record]
        # Each variable's part of a record is padded to four bytes, unless it is the only one.
        stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
        ends = (
            start + size + (records - 1) * stride * is_record
            for start, size, is_record in variables
            if records or not is_record
        )
        return max(ends, default=0)

    def _read_variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Read a variable's entry, given the dimensions' `lengths`, in which 0 marks the record dimension.

        Return the offset of its values, their size in bytes, and whether that is the size in each record.
        """
        self._skip(self._read_count())
        shape = [lengths[self._read_count()] for _ in range(self._read_count())]
        self._skip_attributes()
        size = _ITEM_BYTES[self._read_integer(4)] * math.prod(filter(None, shape))
        self._read_count()  # The size again, but capped at 4 GiB.
        return self._read_integer(self.offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        """Move past a list of attributes, each of which has a name, a type and some values."""
        for _ in self._read_list():
            self._skip(self._read_count())
            self._skip(_ITEM_BYTES[self._read_integer(4)] * self._read_count())

    def _read_list(self) -> range:
        """Read the start of a list, and return a range over its entries."""
        self._read_integer(4)  # The tag for the kind of list.
        return range(self._read_count())

    def _skip(self, size: int) -> None:
        """Move past `size` bytes, and their padding to a multiple of four."""
        self.file.seek(size + -size % 4, 1)

    def _read_count(self) -> int:
        """Read a count or a length, whose width depends on the version."""
        return self._read_integer(self.count_bytes)

    def _read_integer(self, size: int) -> int:
        """Read a big-endian integer of `size` bytes. Raise `EOFError` if the file ends first."""
        data = self.file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data)
