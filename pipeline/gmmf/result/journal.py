"""A result under construction, which a run that was killed leaves for the next to finish.

It lies in a hidden folder beside the output. Every second or so the file is closed, which makes it whole,
and a journal records how many trajectories it holds. Until the next closing, HDF5 only appends to it.
"""

import json
import os
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from gmmf.containment import check_hdf5, check_inside
from gmmf.errors import GmmfError
from gmmf.result.atomic import move_into_place, sync, sync_folder
from gmmf.result.chunks import Chunk
from gmmf.result.definition import Definition
from gmmf.result.exclusive import Exclusive
from gmmf.result.failures import writing
from gmmf.result.file import ChunkFile, define
from gmmf.result.lock import direct_access
from gmmf.tracks.records import Records

CHECKPOINT_SECONDS = 1.0
CHECKPOINT_SHARE = 0.01
"""Of the time, at most. A kill during a checkpoint is the one that loses the finished work."""


class PartialResult:
    """A context manager. `done` trajectories are stored, and `totals` is whatever was noted with them."""

    def __init__(
        self, target: Path, key: str, definition: Definition, shape: tuple[int, int], compress: bool
    ):
        self.target = target
        self.done = 0
        self.totals: Any = None
        self._key = key
        self._definition = definition, shape, compress
        self._folder = target.with_name(f".{target.name}.partial")
        self._path = self._folder / "result"
        self._journal = self._folder / "journal.json"
        self._lock = Exclusive(
            target.with_name(f".{target.name}.lock"),
            f"Another run is writing {target}. Wait for it, or give another output.",
        )
        self._file: ChunkFile | None = None
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def __enter__(self) -> Self:
        self._lock.__enter__()
        try:
            if not self._pick_up():
                self._discard()
                self._folder.mkdir()
                with writing(self.target):
                    define(self._path, *self._definition)
                    self._file = ChunkFile(self._path)
        except BaseException:
            self._discard()
            self._lock.__exit__()
            raise
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        try:
            # After a fault of the disk the file is not to be trusted, and the room is needed.
            # After a fault of the input, the next run will have another.
            disk = isinstance(error, OSError) and error.filename == str(self.target)
            if self._file is not None and self.done and not disk and not isinstance(error, GmmfError):
                with suppress(OSError):
                    self._checkpoint()
                    return
            self._discard()
        finally:
            self._lock.__exit__()

    def write(self, chunks: Sequence[Chunk]) -> None:
        """Store rows of trajectories that are yet to be added."""
        assert self._file is not None
        try:
            self._file.write(chunks)
        except OSError as error:
            raise self._fault(error) from None

    def add(self, per_trajectory: Records, totals: Any) -> None:
        """Finish the trajectories that come next."""
        assert self._file is not None
        try:
            self._file.write([], self.done, **per_trajectory)
            self.done, self.totals = self.done + len(per_trajectory["length"]), totals
            if time.monotonic() > self._due:
                self._checkpoint()
                self._file = ChunkFile(self._path)
        except OSError as error:
            raise self._fault(error) from None

    def finish(self) -> None:
        """Put the result in its place."""
        try:
            self._close()
            move_into_place(self._path, self.target)
        except OSError as error:
            raise self._fault(error) from None

    def _fault(self, error: OSError) -> OSError:
        return OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), str(self.target))

    def _pick_up(self) -> bool:
        try:
            journal = json.loads(self._journal.read_text())
            if journal["key"] != self._key or self._path.stat().st_size < journal["bytes"]:
                return False
            done, totals = journal["done"], journal["totals"]
            check_inside(self._folder, self._path)
            with direct_access():
                check_hdf5(self._path)
            self._file = ChunkFile(self._path)
        except (OSError, ValueError, KeyError, TypeError):
            return False
        self.done, self.totals = done, totals
        return True

    def _close(self) -> float:
        """Make the file whole on the disk, and return when the journal ceased to vouch for it."""
        assert self._file is not None
        sync(self._path)  # The slow part, while the journal still holds.
        start = time.monotonic()
        self._journal.unlink(missing_ok=True)
        sync_folder(self._folder)
        self._file.close()
        self._file = None
        sync(self._path)
        return start

    def _checkpoint(self) -> None:
        start = self._close()
        size = self._path.stat().st_size
        journal = {"key": self._key, "bytes": size, "done": self.done, "totals": self.totals}
        self._journal.write_text(json.dumps(journal))
        now = time.monotonic()
        self._due = now + max(CHECKPOINT_SECONDS, (now - start) / CHECKPOINT_SHARE)
        sync(self._journal)

    def _discard(self) -> None:
        with suppress(OSError):
            self._journal.unlink()
        if self._file is not None:
            self._file.abandon()
            self._file = None
        shutil.rmtree(self._folder, ignore_errors=True)
