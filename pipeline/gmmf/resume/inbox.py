"""A folder that files arrive in, and the state that `gmmf serve` keeps about them beside the result.

The result itself names the files that it holds, so it and that list change in one step. All else can be lost
without harm to it: `state.json` saves reading files again, and the archive `kept` holds each file as it was
stored, so that a later version can be compared with it.
"""

import json
import os
import shutil
import signal
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from gmmf.containment import ExternalReference, check_inside
from gmmf.errors import GmmfError
from gmmf.result.atomic import check_output, replacing
from gmmf.result.definition import Origin, origin_of
from gmmf.result.failures import check_name
from gmmf.result.opening import SERVED_NAME
from gmmf.result.parts.snapshot import holds_parts
from gmmf.urls import refuse_url

STATE_FORMAT = 1
SETTLE_SECONDS = 2.0
"""A file is read only once it has not changed for this long."""
_MIGRATED_FILE = "result-before-parts.nc"
_TEMPORARY_SUFFIXES = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")


class FileStamp(NamedTuple):
    """Values that change whenever a file's content does. `state.json` holds them as a list."""

    size: int
    modified_ns: int
    changed_ns: int
    inode: int


class Inbox:
    """The input `folder` and the `output` folder of `gmmf serve`, with what is known of each input file.

    `result` is the path that runs write: a file in `output`, or `output` itself with `parts`. `private` is
    the hidden folder of the state and the archive.
    """

    def __init__(self, folder: Path, output: Path, *, parts: bool = False) -> None:
        """Check that the two folders can be served, and name the result and the hidden files."""
        refuse_url(folder)
        refuse_url(output)
        if not folder.is_dir():
            raise GmmfError(f"The inbox {folder} is not a folder. Make it, or check the path.")
        if folder.resolve() == output.resolve():
            raise GmmfError(
                f"{output} is the inbox, so the result would be read as data. Give another folder."
            )
        if holds_parts(output) and not parts:
            raise GmmfError(f"{output} holds a result in parts. Add --parts, or give another folder.")
        self.folder, self.output, self.parts = folder, output, parts
        self.result = output if parts else output / SERVED_NAME
        check_name(self.result)
        self.private = output / ".gmmf"
        check_inside(output, *(self.private / name for name in ("state.json", "kept", "incoming")))
        self._state_path = check_output(self.private / "state.json")
        self._migration_marker = self.private / "taking-over"
        self.state: dict[str, dict[str, Any]] = {}
        """For each file name: its `stamp` and `sha256`, and whether it is a `copy` or was `refused`."""

    @property
    def earlier(self) -> Path | None:
        """The path of the result so far, or None. Parts take precedence over a single file."""
        if holds_parts(self.output):
            return self.output
        return self.output / SERVED_NAME if (self.output / SERVED_NAME).exists() else None

    def begin_migration(self) -> str:
        """Record that parts are to replace the single file, and return a note of where that will be moved.

        `save_state` moves it once the parts exist, even if that is in a later run.
        """
        self._migration_marker.touch()
        return f"{self.output / SERVED_NAME} is kept as {self.private / _MIGRATED_FILE}, and may be deleted."

    def load_state(self) -> None:
        """Read `state.json`. A missing or damaged one is ignored, and one of another format raises."""
        try:
            state = json.loads(self._state_path.read_text())
            version, files = state["format"], {name: dict(file) for name, file in state["files"].items()}
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return
        if version != STATE_FORMAT:
            raise GmmfError(
                f"{self._state_path} has format {version}, which this gmmf cannot read. Upgrade gmmf."
            )
        self.state = files

    def save_state(self, stored: Iterable[Origin]) -> None:
        """Write `state.json`, finish any migration, and delete the copies of all but the `stored` files."""
        files = {name: file for name, file in self.state.items() if (self.folder / name).exists()}
        with replacing(self._state_path) as temporary:
            temporary.write_text(json.dumps({"format": STATE_FORMAT, "files": files}, indent=1))
        if self._migration_marker.exists() and holds_parts(self.output):
            with suppress(FileNotFoundError):  # Left in place, it could be mistaken for the result.
                os.replace(self.output / SERVED_NAME, self.private / _MIGRATED_FILE)
            self._migration_marker.unlink()
        wanted = {origin.sha256 for origin in stored}
        for folder in [*self.private.glob("kept/*"), self.private / "incoming"]:
            if folder.name not in wanted:
                shutil.rmtree(folder, ignore_errors=True)

    def list_files(self) -> list[Path]:
        """Return the inbox's files in order of name, without hidden and temporary ones."""
        names = (name for name in sorted(os.listdir(self.folder)) if not name.startswith((".", "~$")))
        paths = (self.folder / name for name in names if not name.lower().endswith(_TEMPORARY_SUFFIXES))
        return [path for path in paths if path.is_file()]

    def is_untouched(self, path: Path) -> bool:
        """Return whether a file's size, times and inode are as they were when it was last fetched."""
        stamp = _read_stamp(path)
        return stamp is not None and self.state.get(path.name, {}).get("stamp") == list(stamp)

    def fetch(self, path: Path) -> tuple[Path, Origin] | None:
        """Copy a file to where nothing else will change it, and return the copy with its name and digest.

        Return None if the file has gone, is empty or is being written. A symbolic link raises
        ExternalReference, and one that replaces the file later changes the stamp.
        """
        stamp = _read_stamp(path)
        if path.is_symlink():
            self.state[path.name] = {"stamp": list(stamp or ())}
            raise ExternalReference(f"{path}: it is a symbolic link. Put the file itself in the inbox.")
        if not stamp or not stamp.size or _is_open_for_writing(path):
            return None
        copy = self.private / "incoming" / path.name
        copy.parent.mkdir(exist_ok=True)
        copy.unlink(missing_ok=True)
        shutil.copyfile(path, copy)
        if _read_stamp(path) != stamp:
            return None
        origin = origin_of(copy)
        before = self.state.get(path.name, {})
        entry = before if before.get("sha256") == origin.sha256 else {}
        self.state[path.name] = entry | {"stamp": list(stamp), "sha256": origin.sha256}
        return copy, origin

    def archive(self, copy: Path, origin: Origin) -> None:
        """Keep a fetched copy for as long as the result holds its rows."""
        with replacing(self.archive_path(origin, copy.name)) as temporary:
            shutil.copyfile(copy, temporary)

    def archive_path(self, origin: Origin, name: str) -> Path:
        """Return the path of a file's archived copy. It is checked, as a result's attributes may name it."""
        path = self.private / "kept" / origin.sha256 / name
        check_inside(self.private / "kept", path)
        return path


def wait_until_stable(paths: list[Path]) -> list[Path]:
    """Return the files that have stopped changing, waiting up to `SETTLE_SECONDS` if one is very recent."""
    stamps = {path: stamp for path in paths if (stamp := _read_stamp(path))}
    newest = max((max(stamp.modified_ns, stamp.changed_ns) for stamp in stamps.values()), default=0) / 1e9
    time.sleep(min(SETTLE_SECONDS, max(0.0, newest + SETTLE_SECONDS - time.time())))
    return [path for path, stamp in stamps.items() if _read_stamp(path) == stamp]


def _read_stamp(path: Path) -> FileStamp | None:
    """Return a file's stamp, or None if it has gone. A symbolic link is not followed."""
    try:
        status = path.lstat()
    except FileNotFoundError:
        return None
    return FileStamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


def _is_open_for_writing(path: Path) -> bool:
    """Return whether a process is known to have the file open for writing.

    Linux shows that to the file's owner, by refusing a read lease. In all other cases the answer is False.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            # A writer that comes while we hold the lease sends a signal, and the usual one is fatal.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            return not _is_remote(path)
        except OSError:
            return False
    return False


def _is_remote(path: Path) -> bool:
    """Return whether a file is on a network file system, which may refuse a lease with no writer at all."""
    import psutil

    mounts = [
        mount for mount in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(mount.mountpoint)
    ]
    nearest = max(mounts, key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype.startswith(("nfs", "cifs", "smb"))
