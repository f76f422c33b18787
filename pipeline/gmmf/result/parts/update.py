"""One run's change to a folder of parts. Readers see nothing of it until the manifest is replaced."""

import json
import os
import shutil
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from gmmf.containment import check_inside
from gmmf.errors import DataError, GmmfError
from gmmf.result.atomic import StrPath, remove_if_empty, replacing, sync_folder
from gmmf.result.exclusive import ProcessLock
from gmmf.result.failures import check_name
from gmmf.result.parts import layout, merging, tables
from gmmf.result.parts.lease import delete_unless_held
from gmmf.result.parts.part import PartInfo
from gmmf.result.parts.snapshot import Snapshot, current_index, holds_parts
from gmmf.tracks.records import Records, concatenate, take

GRACE_SECONDS = 86_400
"""Where no lock can show a reader, replaced files stay for so long."""


def check_folder(path: StrPath, inputs: Iterable[StrPath] = ()) -> Path:
    """Check that parts can be written at `path` without replacing one of `inputs`; return its real path."""
    check_name(path)
    folder = Path(os.path.realpath(Path(path).expanduser()))
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    if not nearest.is_dir():
        raise GmmfError(
            f"{nearest} is a file, and --parts writes a folder. Give another name for the output."
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise GmmfError(f"{path} cannot be written: the folder is read-only. Give another path.")
    for given in map(Path, map(os.path.realpath, filter(None, inputs))):
        if given == folder or (given.parent == folder and layout.FILE_NAME.fullmatch(given.name)):
            raise GmmfError(f"{path} is also an input, and would be lost. Give another name for the output.")
    if holds_parts(folder):
        current_index(folder)
    return folder


class PartsUpdate:
    """A context manager that locks a folder of parts while a run adds to `base`, or starts anew without one.

    New parts wait in `staging`, where a later run with the same `key` finds those of a killed one.
    """

    def __init__(self, folder: Path, key: str, base: Snapshot | None) -> None:
        """Name the lock and the staging folder for the run with this `key`, without touching the disk."""
        self.folder, self._base = folder, base
        self.staging = folder / ".partial" / key[:16]
        self._lock = ProcessLock(
            folder / ".lock", f"Another run is writing {folder}. Wait for it, or give another output."
        )

    def __enter__(self) -> Self:
        """Take the lock, make the staging folder, and delete other runs' staged parts and unused files."""
        check_inside(self.folder, self.staging.parent, self.staging, self.folder / ".lock")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock.__enter__()
        try:
            for other in self.staging.parent.glob("*"):
                if other != self.staging:
                    shutil.rmtree(other, ignore_errors=True)
            self.staging.mkdir(parents=True, exist_ok=True)
            self._delete_unused()
        except BaseException:
            self._lock.__exit__()
            raise
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        """Delete unused files and release the lock. Staged parts stay only if a rerun could use them."""
        # After an error of the disk the space is needed. After one of the input, the next run has another.
        futile = isinstance(error, GmmfError) or (
            isinstance(error, OSError) and not isinstance(error, ConnectionError)
        )
        try:
            if error is None or futile:
                shutil.rmtree(self.staging.parent, ignore_errors=True)
            self._delete_unused()
        finally:
            self._lock.__exit__()
        remove_if_empty(self.folder)

    def commit(self, new: Snapshot, written: Sequence[PartInfo], *, compress: bool) -> None:
        """Publish the `written` parts: move them in, merge small ones, write the index and replace the
        manifest.

        `new` is the snapshot to publish. It lists the base's parts so far, and the new ones are appended to
        it.
        """
        stem, moved = layout.new_stem("part", new.run), []
        new.parts = take(new.parts, new.parts["live"] > 0)
        if self._base and self._base.folder.resolve() != self.folder:
            for name in new.parts["name"]:
                _link_or_copy(self._base.folder / name, self.folder / name)
        for number, part in enumerate(written):
            moved.append(part._replace(name=f"{stem}-{number}.nc"))
            check_inside(self.staging, self.staging / part.name)  # A killed run's notes may have named it.
            os.replace(self.staging / part.name, self.folder / moved[-1].name)
        new.parts = concatenate([new.parts, index_records(moved, new.run)])
        allowed, number = (
            merging.allowance(sum(part.bytes for part in moved)) if self._base else 0,
            len(moved),
        )
        while chosen := merging.choose(new.parts, allowed):
            (start, stop), parts = chosen, new.parts
            merged = merging.merge(new, start, stop, self.folder / f"{stem}-{number}.nc", compress=compress)
            line = index_records([merged], parts["run"][start])
            new.parts = concatenate([take(parts, slice(start)), line, take(parts, slice(stop, None))])
            allowed, number = allowed - merged.bytes, number + 1
        new.close()
        sync_folder(self.folder)
        manifest = {"gmmf_parts_format": layout.FORMAT, "index": new.write()}
        with replacing(self.folder / layout.MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest) + "\n")

    def _delete_unused(self) -> None:
        """Delete the files that neither the manifest nor any reader needs, or none if that cannot be told."""
        with suppress(OSError, DataError):
            current = current_index(self.folder) if holds_parts(self.folder) else ""
            files = [self.folder / name for name in os.listdir(self.folder)]
            stored = [path for path in files if layout.FILE_NAME.fullmatch(path.name)]
            indexes = sorted((path for path in stored if path.name.startswith("index")), key=os.path.getmtime)
            needed = set(_parts_of(self.folder / current) if current else ())
            for index, next_one in zip(indexes, [*indexes[1:], *indexes[-1:]], strict=True):
                is_old = next_one.stat().st_mtime < time.time() - GRACE_SECONDS
                if index.name != current and not delete_unless_held(index, if_unknown=is_old):
                    needed.update(_parts_of(index))
            for path in files:
                unfinished = (
                    path.name.startswith((".part-", ".index-", ".manifest.")) and ".partial" in path.name
                )
                if unfinished or (
                    path.name.startswith("part")
                    and path.name not in needed
                    and layout.FILE_NAME.fullmatch(path.name)
                ):
                    path.unlink()


def index_records(parts: Sequence[PartInfo], run: int) -> Records:
    """Return the index's records for parts that this `run` has written, in which every row is live."""
    found = {
        name: np.array([getattr(part, name) for part in parts], object if name == "name" else np.int64)
        for name in PartInfo._fields
    }
    return found | {"live": found["rows"].copy(), "run": np.full(len(parts), run)}


def _parts_of(index: Path) -> list[str]:
    """Return the names of the parts that an index file lists."""
    with tables.access(index), tables.open_file(index) as file:
        return tables.read(file, "part_name").tolist()


def _link_or_copy(source: Path, target: Path) -> None:
    """Give another result's part a hard link at `target`, which is safe as parts never change, or copy it."""
    check_inside(source.parent, source)
    if target.exists():
        return
    try:
        os.link(source, target)
    except OSError:
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)
