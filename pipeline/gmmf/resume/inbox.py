"""A folder that files arrive in, and what is remembered of them beside the result.

The result itself names the files that it holds, so it and that list change in one step. The rest can be
lost without harm to it: `state.json` spares work, and `kept` holds each file as it was, to tell what changed.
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
from typing import Any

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
"""A file is taken once it has not changed for this long."""
_BEFORE_PARTS = "result-before-parts.nc"
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")


class Inbox:
    def __init__(self, folder: Path, output: Path, *, parts: bool = False) -> None:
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
        self._state = check_output(self.private / "state.json")
        self._taking_over = self.private / "taking-over"
        self.known: dict[str, dict[str, Any]] = {}
        """By name: a file's `stamp` and `sha256`, and why it was passed over if it was."""

    @property
    def earlier(self) -> Path | None:
        """The result so far. Parts take over from a single file."""
        single = self.output / SERVED_NAME
        return self.output if holds_parts(self.output) else single if single.exists() else None

    def take_over(self) -> str:
        """Have the single file put aside once parts hold its rows, even by a later run. Say where."""
        self._taking_over.touch()
        return f"{self.output / SERVED_NAME} is kept as {self.private / _BEFORE_PARTS}, and may be deleted."

    def load_state(self) -> None:
        try:
            state = json.loads(self._state.read_text())
            version, files = state["format"], {name: dict(file) for name, file in state["files"].items()}
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return
        if version != STATE_FORMAT:
            raise GmmfError(f"{self._state} has format {version}, which this gmmf cannot read. Upgrade gmmf.")
        self.known = files

    def save_state(self, held: Iterable[Origin]) -> None:
        """Store the state, and drop the copies of files other than those `held` in the result."""
        files = {name: file for name, file in self.known.items() if (self.folder / name).exists()}
        with replacing(self._state) as temporary:
            temporary.write_text(json.dumps({"format": STATE_FORMAT, "files": files}, indent=1))
        if self._taking_over.exists() and holds_parts(self.output):
            with suppress(FileNotFoundError):  # Where it is, it would be taken for the result.
                os.replace(self.output / SERVED_NAME, self.private / _BEFORE_PARTS)
            self._taking_over.unlink()
        wanted = {origin.sha256 for origin in held}
        for folder in [*self.private.glob("kept/*"), self.private / "incoming"]:
            if folder.name not in wanted:
                shutil.rmtree(folder, ignore_errors=True)

    def files(self) -> list[Path]:
        """Those that may hold tracks, by name."""
        names = (name for name in sorted(os.listdir(self.folder)) if not name.startswith((".", "~$")))
        paths = (self.folder / name for name in names if not name.lower().endswith(_UNFINISHED))
        return [path for path in paths if path.is_file()]

    def is_untouched(self, path: Path) -> bool:
        stamp = _stamp(path)
        return bool(stamp) and self.known.get(path.name, {}).get("stamp") == stamp

    def fetch(self, path: Path) -> tuple[Path, Origin] | None:
        """A copy of a file, which nothing else will change. None if it has gone or is being written.

        A symbolic link raises ExternalReference. One that replaces the file later changes the stamp.
        """
        stamp = _stamp(path)
        if path.is_symlink():
            self.known[path.name] = {"stamp": stamp}
            raise ExternalReference(f"{path}: it is a symbolic link. Put the file itself in the inbox.")
        if not stamp or not stamp[0] or _is_open_for_writing(path):
            return None
        copy = self.private / "incoming" / path.name
        copy.parent.mkdir(exist_ok=True)
        copy.unlink(missing_ok=True)
        shutil.copyfile(path, copy)
        if _stamp(path) != stamp:
            return None
        origin = origin_of(copy)
        before = self.known.get(path.name, {})
        same = before if before.get("sha256") == origin.sha256 else {}
        self.known[path.name] = same | {"stamp": stamp, "sha256": origin.sha256}
        return copy, origin

    def keep(self, copy: Path, origin: Origin) -> None:
        with replacing(self.kept(origin, copy.name)) as temporary:
            shutil.copyfile(copy, temporary)

    def kept(self, origin: Origin, name: str) -> Path:
        """Return the path of a file's copy. The digest and the name may come from a result's attributes."""
        path = self.private / "kept" / origin.sha256 / name
        check_inside(self.private / "kept", path)
        return path


def settled(paths: list[Path]) -> list[Path]:
    """The files that have stopped changing. If one is too fresh to tell, this waits."""
    stamps = {path: stamp for path in paths if (stamp := _stamp(path))}
    newest = max((max(stamp[1:3]) for stamp in stamps.values()), default=0) / 1e9
    time.sleep(min(SETTLE_SECONDS, max(0.0, newest + SETTLE_SECONDS - time.time())))
    return [path for path, stamp in stamps.items() if _stamp(path) == stamp]


def _stamp(path: Path) -> list[int]:
    """Changes whenever the content does. Empty for a file that has gone."""
    try:
        status = path.lstat()
    except FileNotFoundError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def _is_open_for_writing(path: Path) -> bool:
    """Linux tells a file's owner, by refusing a read lease. Elsewhere only its stamp can tell."""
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
    """Network file systems refuse leases that the server has not delegated, whoever is writing."""
    import psutil

    mounts = [
        mount for mount in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(mount.mountpoint)
    ]
    nearest = max(mounts, key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype.startswith(("nfs", "cifs", "smb"))
