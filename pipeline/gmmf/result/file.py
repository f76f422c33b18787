"""Writing a NetCDF file: netCDF4 defines it, and h5py stores finished chunks past the filters."""

import errno
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from gmmf.result.chunks import Chunk, ChunkEncoder, Tiling
from gmmf.result.definition import Definition, Field
from gmmf.result.lock import direct_access
from gmmf.result.no_flock import open_netcdf
from gmmf.result.placing import PlacingFile
from gmmf.tracks import BlockResult

SPARE_BYTES = 2**18
INDEX_BYTES = 200
"""The space to leave for HDF5's own records: in all, and for each chunk that it has yet to record."""


def encode_block(
    block: BlockResult,
    corner: tuple[int, int],
    fields: Mapping[str, Field],
    shape: tuple[int, int],
    compress: bool,
) -> list[Chunk]:
    """Encode all of a block's variables on rows as chunks of this `shape`, in (trajectories, steps).

    `corner` is the trajectory and the step at which the block starts, and must be the corner of a chunk.
    """
    tiling = Tiling(shape, corner[0], block.lengths, corner[1])
    all_rows = ChunkEncoder(tiling, compress)

    @cache
    def slots(stage: str) -> list[ChunkEncoder]:
        """Return an encoder for each component slot that some row uses in this stage."""
        count = block.per_row[f"{stage}_count"]
        return [
            ChunkEncoder(tiling, compress, count > slot, slot) for slot in range(int(count.max(initial=0)))
        ]

    chunks: list[Chunk] = []
    for name, field in fields.items():
        if not field.on_rows:
            continue
        values = block.per_row[name]
        if field.on_components:
            for slot, cut in enumerate(slots(name.partition("_")[0])):
                chunks += cut(name, field.stored(values[:, slot]), field.fill)
        else:
            chunks += all_rows(name, field.stored(values), field.fill)
    return chunks


def define(path: Path, definition: Definition, shape: tuple[int, int], compress: bool) -> None:
    """Create a result's file with its dimensions, variables and labels, but no rows."""
    require_disk_space(
        path.parent, SPARE_BYTES + sum(4 * values.nbytes for values in definition.known.values())
    )
    try:
        with direct_access(), open_netcdf(path, "w") as file:
            file.setncatts(definition.attrs)
            for dim, size in definition.sizes.items():
                file.createDimension(dim, size)
            for name, field in definition.fields.items():
                if field.on_rows:
                    _define_rows(file, name, field, shape, compress)
                else:
                    _define_plain(file, name, field, definition.known.get(name))
                file[name].setncatts(field.attrs)
    except RuntimeError as error:
        raise OSError(errno.EIO, str(error)) from None


def _define_rows(file: Any, name: str, field: Field, shape: tuple[int, int], compress: bool) -> None:
    """Create a chunked variable on (trajectory, step, ...)."""
    rest = [max(1, len(file.dimensions[dim])) for dim in field.dims[2:]]
    if field.on_components:
        rest[0] = 1  # So that the slots which no row uses are never written.
    file.createVariable(
        name,
        field.dtype,
        field.dims,
        compression="zlib",
        complevel=1,
        shuffle=compress,
        chunksizes=(*shape, *rest),
        fill_value=field.fill,
    )


def _define_plain(file: Any, name: str, field: Field, values: NDArray[Any] | None) -> None:
    """Create a variable that is not on rows, and store its `values` if they are known already."""
    if field.dtype == "char" and values is not None:
        # CF allows no text in a coordinate variable, but does allow it as an array of characters.
        text = np.array([str(value).encode() for value in values], "S")
        width = file.createDimension(characters_dim(name), text.itemsize)
        variable = file.createVariable(name, "S1", (*field.dims, width.name))
        variable[:] = text.view("S1").reshape(len(text), text.itemsize)
        variable._Encoding = "utf-8"
        return
    variable = file.createVariable(name, str if field.dtype == "str" else field.dtype, field.dims)
    if values is not None:
        variable[:] = values


def characters_dim(name: str) -> str:
    """Return the name of the dimension along a label's characters.

    It has no digit, which xarray would take for the dimension's size.
    """
    return f"{name.replace('state2', 'second_state')}_characters"


def require_disk_space(folder: Path, size: int) -> None:
    """Raise ENOSPC unless `size` bytes are free. On a full disk, HDF5 cannot even close its file."""
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class ChunkFile:
    """A defined NetCDF file, open for storing encoded chunks.

    HDF5's metadata is held in memory until the file closes, so a kill leaves the earlier structure intact.
    If it is opened `through` a `PlacingFile`, large chunks are copied to the disk outside the NetCDF lock.
    """

    def __init__(self, path: Path, through: PlacingFile | None = None) -> None:
        """Open the file at `path` for writing, with HDF5's metadata cache set never to evict."""
        self.path, self._through = path, through
        self._chunks = 0
        self._datasets: dict[str, Any] = {}
        self._per_trajectory: list[tuple[str, int, NDArray[Any]]] = []
        with direct_access():
            self._file = h5py.File(through or path, "r+", locking=False, libver=("earliest", "v108"))
            config = self._file.id.get_mdc_config()
            config.evictions_enabled = False
            config.incr_mode = config.flash_incr_mode = config.decr_mode = 0
            self._file.id.set_mdc_config(config)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Complete and close the file or, after an error, abandon it."""
        if kind is None:
            self.close()
        else:
            self.abandon()

    def write(self, chunks: Sequence[Chunk], start: int = 0, **per_trajectory: NDArray[Any]) -> None:
        """Store `chunks` now, and keep the `per_trajectory` values, from trajectory `start`, for `close`."""
        # Text refers into the file's structure, so it waits for the closing.
        self._per_trajectory += [(name, start, values) for name, values in per_trajectory.items()]
        self._chunks += len(chunks)
        size = sum(memoryview(chunk.data).nbytes for chunk in chunks)
        require_disk_space(self.path.parent, size + SPARE_BYTES + INDEX_BYTES * self._chunks)
        if self._through:
            self._through.expect(chunk.data for chunk in chunks)
        with direct_access():
            for name, corner, data, skipped in chunks:
                if name not in self._datasets:
                    self._datasets[name] = h5py.h5d.open(self._file.id, name.encode())
                self._datasets[name].write_direct_chunk(corner, data, skipped)
            if not self._through and hasattr(os, "posix_fadvise"):
                # The disk starts now, not at the last fsync, and the pages that it is done with are reused.
                os.posix_fadvise(self._file.id.get_vfd_handle(), 0, 0, os.POSIX_FADV_DONTNEED)
        if self._through:
            self._through.fill()

    def close(self) -> None:
        """Store the values that `write` kept, and close the file."""
        with direct_access():
            try:
                for name, start, values in self._per_trajectory:
                    text = values.dtype.kind in "UT"
                    self._file[name][start : start + len(values)] = values.astype(object) if text else values
                self._file.close()
            except RuntimeError as error:
                raise OSError(errno.EIO, str(error)) from None
        if self._through:
            self._through.fill()

    def abandon(self) -> None:
        """Close a file that will be deleted."""
        self._per_trajectory.clear()
        with suppress(OSError):
            os.truncate(self.path, 0)  # Frees the space that closing needs.
        with suppress(OSError):
            self.close()
