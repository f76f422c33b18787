"""A result under construction, which a killed run leaves for the next to finish.

It lies in a hidden folder beside the output. Every second or so it is committed: the file is closed, which
makes it valid, and a journal records how many trajectories it holds. Until the next commit, HDF5 only appends
to it.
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
from gmmf.result.exclusive import ProcessLock
from gmmf.result.failures import writing
from gmmf.result.file import ChunkFile, define
from gmmf.result.lock import direct_access
from gmmf.tracks.records import Records

COMMIT_SECONDS = 1.0
COMMIT_SHARE = 0.01
"""The most of the time that commits may take, since a kill during a commit loses the finished work."""


class PartialResult:
    """A context manager that locks the output `target`, and writes its replacement in a hidden folder.

    If a killed run with the same `key` left a file, that is reopened. `done` is the number of trajectories
    that are stored, and `totals` is the caller's running summary of them.
    """

    def __init__(
        self, target: Path, key: str, definition: Definition, shape: tuple[int, int], compress: bool
    ):
        """Name the hidden folder and the lock. `definition`, `shape` and `compress` are as for `define`."""
        self.target = target
        self.done = 0
        self.totals: Any = None
        self._key = key
        self._definition = definition, shape, compress
        self._folder = target.with_name(f".{target.name}.partial")
        self._path = self._folder / "result"
        self._journal = self._folder / "journal.json"
        self._lock = ProcessLock(
            target.with_name(f".{target.name}.lock"),
            f"Another run is writing {target}. Wait for it, or give another output.",
        )
        self._file: ChunkFile | None = None
        self._due = time.monotonic() + COMMIT_SECONDS

    def __enter__(self) -> Self:
        """Take the lock, and reopen an interrupted run's file or else create a new one."""
        self._lock.__enter__()
        try:
            if not self._reopen():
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
        """Commit the work for the next run if an interrupt ended this one, or else delete the folder."""
        try:
            # After an error of the disk the file is not to be trusted, and the space is needed.
            # After an error of the input, the next run will have another.
            disk = isinstance(error, OSError) and error.filename == str(self.target)
            if self._file is not None and self.done and not disk and not isinstance(error, GmmfError):
                with suppress(OSError):
                    self._commit()
                    return
            self._discard()
        finally:
            self._lock.__exit__()

    def write(self, chunks: Sequence[Chunk]) -> None:
        """Store chunks of rows. Their trajectories count as done only once `add` is called."""
        assert self._file is not None
        try:
            self._file.write(chunks)
        except OSError as error:
            raise self._named_error(error) from None

    def add(self, per_trajectory: Records, totals: Any) -> None:
        """Record that the next trajectories are complete, with their values, and commit if that is due."""
        assert self._file is not None
        try:
            self._file.write([], self.done, **per_trajectory)
            self.done, self.totals = self.done + len(per_trajectory["length"]), totals
            if time.monotonic() > self._due:
                self._commit()
                self._file = ChunkFile(self._path)
        except OSError as error:
            raise self._named_error(error) from None

    def finish(self) -> None:
        """Close the completed file, and rename it to the output."""
        try:
            self._close()
            move_into_place(self._path, self.target)
        except OSError as error:
            raise self._named_error(error) from None

    def _named_error(self, error: OSError) -> OSError:
        """Return `error` with the output's path, in place of the hidden file's."""
        return OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), str(self.target))

    def _reopen(self) -> bool:
        """Reopen the file that a killed run with the same key committed, and return whether there was one."""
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
        """Close and flush the file, and return the time at which its journal was deleted.

        HDF5 rewrites its metadata as it closes, so no journal may describe the file meanwhile.
        """
        assert self._file is not None
        sync(self._path)  # The slow part, while the journal still holds.
        start = time.monotonic()
        self._journal.unlink(missing_ok=True)
        sync_folder(self._folder)
        self._file.close()
        self._file = None
        sync(self._path)
        return start

    def _commit(self) -> None:
        """Close the file and write its journal, so that a later run can go on from here."""
        start = self._close()
        size = self._path.stat().st_size
        journal = {"key": self._key, "bytes": size, "done": self.done, "totals": self.totals}
        self._journal.write_text(json.dumps(journal))
        now = time.monotonic()
        self._due = now + max(COMMIT_SECONDS, (now - start) / COMMIT_SHARE)
        sync(self._journal)

    def _discard(self) -> None:
        """Delete the unfinished file and its journal."""
        with suppress(OSError):
            self._journal.unlink()
        if self._file is not None:
            self._file.abandon()
            self._file = None
        shutil.rmtree(self._folder, ignore_errors=True)
