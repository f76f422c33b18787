"""Cutting ragged rows into the HDF5 chunks of a (trajectory, step, ...) variable.

The workers do this, so that the one writer only has to store bytes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gmmf.tracks import offsets_of

CHUNK_BYTES = 2**19
"""The largest chunk, so that reading one trajectory reads little else."""
CHUNK_OVERHEAD = 60_000
"""The bytes of padding that take as long to store as one more chunk does."""
COPYING, COMPRESSING = 3, 10
"""The time to copy and to compress a byte, relative to storing one."""
LEAST_GROUPS = 32
"""Blocks hold whole chunks, so a few trajectories must not all share one."""
SKIP_ZLIB = 1
"""HDF5's filter mask for a chunk that bypasses the first filter."""
CHECKSUMMED = ("time", "observed", "inputs", "added", "observed_longitude", "observed_latitude")
"""A result may be the only copy of these, so they always get zlib's checksum, which detects damage."""


class Chunk(NamedTuple):
    """The encoded bytes of one HDF5 chunk, with the index of its first element and its filter mask."""

    variable: str
    corner: tuple[int, ...]
    data: Any
    skipped_filters: int


def chunk_shape(lengths: NDArray[np.int64], states: int) -> tuple[int, int]:
    """Choose the (trajectories, steps) of a chunk, so that tracks of these lengths are quickest to write.

    Large chunks waste time on padding, and small ones on HDF5's overhead. Each candidate shape is costed by
    the constants above, for heights that are powers of two.
    """
    longest = int(lengths.max(initial=0))
    if not longest:
        return 1, 1
    cells = max(1, CHUNK_BYTES // (8 * states**2))
    cell_bytes = 8 * (1 + states + states**2) / 3
    candidates = {longest, max(1, int(np.median(lengths))), *(2**power for power in range(17))}
    widths = {-(-width // -(-width // cells)) for width in candidates if width <= longest}
    equal = lengths.min() == longest
    costs = {}
    height, tallest, rows = 1, lengths, lengths  # Of each group of `height` trajectories.
    while height <= min(cells, max(1, len(lengths) // LEAST_GROUPS)):
        for width in (width for width in widths if width * height <= cells):
            chunks = -(-tallest // width)
            touched = chunks * height * width
            compressed = rows[2 * rows <= touched].sum()
            copied = 0 if height == 1 or (equal and width == longest) else rows.sum()
            work = touched.sum() + COPYING * copied + COMPRESSING * compressed
            costs[height, width] = chunks.sum() * CHUNK_OVERHEAD + work * cell_bytes
        pairs = np.arange(0, len(rows), 2)
        height, tallest, rows = 2 * height, np.maximum.reduceat(tallest, pairs), np.add.reduceat(rows, pairs)
    return min(sorted(costs), key=costs.__getitem__)


class Tiling:
    """The chunk, and the cell within it, that each row of some trajectories falls in.

    `shape` is a chunk's (trajectories, steps). The rows start at trajectory `first` and step `offset`.
    """

    def __init__(
        self, shape: tuple[int, int], first: int, lengths: NDArray[np.int64], offset: int = 0
    ) -> None:
        """Find the chunk and the cell of every row of trajectories of these `lengths`."""
        height, width = shape
        self.cells = height * width
        track = np.repeat(np.arange(len(lengths)), lengths)
        row = np.arange(len(track))
        step = row - offsets_of(lengths)[track]
        across = max(1, -(-int(lengths.max(initial=0)) // width))
        keys, self.starts, self.chunk = np.unique(
            track // height * across + step // width, return_index=True, return_inverse=True
        )
        self.cell = track % height * width + step % width
        self.corners = [
            (first + key // across * height, offset + key % across * width) for key in keys.tolist()
        ]
        in_order = row - self.starts[self.chunk] == self.cell
        self.contiguous = np.bincount(self.chunk[in_order], minlength=len(keys)) == self.cells
        """Whether a chunk is one run of rows, and so needs no copy."""


class ChunkEncoder:
    """Encodes any variable's rows as the chunks of a `Tiling`, leaving out chunks that have no `live` row.

    For a variable on `component`, there is one encoder for each `slot` along that dimension.
    """

    def __init__(
        self, tiling: Tiling, compress: bool, live: NDArray[np.bool_] | None = None, slot: int | None = None
    ) -> None:
        """List the chunks to write, and which need their rows copied and padded. `compress` asks for zlib."""
        self._cells, self._compress = tiling.cells, compress
        used = np.bincount(
            tiling.chunk if live is None else tiling.chunk[live], minlength=len(tiling.corners)
        )
        copied = (used > 0) & ~tiling.contiguous
        places = (np.cumsum(copied) - 1) * tiling.cells
        self._rows = np.flatnonzero(copied[tiling.chunk])
        self._places = places[tiling.chunk[self._rows]] + tiling.cell[self._rows]
        self._padded_rows = int(copied.sum()) * tiling.cells
        starts = np.where(copied, places, tiling.starts)
        per_chunk = zip(tiling.corners, used.tolist(), copied.tolist(), starts.tolist(), strict=True)
        slot_index = () if slot is None else (slot,)
        self._chunks = [
            (corner + slot_index, count, copy, start) for corner, count, copy, start in per_chunk if count
        ]

    def __call__(self, variable: str, values: NDArray[Any], fill: Any) -> Iterator[Chunk]:
        """Yield the chunks of `values`, padded with `fill`. Those that are half padding are always
        compressed.
        """
        values = np.ascontiguousarray(values)
        padded = np.full((self._padded_rows, *values.shape[1:]), fill, values.dtype)
        padded[self._places] = values[self._rows]
        rest = (0,) * (values.ndim - 1)
        for corner, used, copied, start in self._chunks:
            data = (padded if copied else values)[start : start + self._cells]
            if self._compress or 2 * used <= self._cells or variable in CHECKSUMMED:
                yield Chunk(variable, corner + rest, deflated(data, shuffle=self._compress), 0)
            else:  # A view would keep all the padding alive.
                yield Chunk(variable, corner + rest, data.tobytes() if copied else data, SKIP_ZLIB)


def deflated(data: NDArray[Any], *, shuffle: bool) -> bytes:
    """Compress an array as HDF5's zlib filter would, after its shuffle filter if `shuffle` is true."""
    raw = data.reshape(-1).view(np.uint8)
    return isal_zlib.compress(raw.reshape(-1, data.itemsize).T.tobytes() if shuffle else raw.data, 1)
