"""How long a NetCDF-3 file should be. The library reads zeros past the end, and does not tell its offsets."""

import math
from pathlib import Path
from typing import BinaryIO

_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
"""By the format's number for each type."""


def is_truncated(path: Path) -> bool:
    """For a file that the library has opened, so that what there is of its header is sound."""
    with path.open("rb") as file:
        try:
            return _Header(file).end_of_values() > path.stat().st_size
        except EOFError:
            return True


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes, self.offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def end_of_values(self) -> int:
        records, lengths = self._count(), []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        sizes = [size for _, size, in_records in variables if in_records]
        stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
        ends = (
            start + size + (records - 1) * stride * in_records
            for start, size, in_records in variables
            if records or not in_records
        )
        return max(ends, default=0)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where its values start, their bytes, and whether it has so many in each record."""
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _ITEM_BYTES[self._number(4)] * math.prod(filter(None, shape))
        self._count()  # The size again, but capped at 4 GiB.
        return self._number(self.offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_ITEM_BYTES[self._number(4)] * self._count())

    def _list(self) -> range:
        self._number(4)  # What it is a list of.
        return range(self._count())

    def _skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, 1)

    def _count(self) -> int:
        return self._number(self.count_bytes)

    def _number(self, size: int) -> int:
        if len(digits := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(digits)
