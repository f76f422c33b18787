"""Replacing a file atomically, so that its path always holds a complete file: the old or the new."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gmmf.errors import GmmfError
from gmmf.urls import refuse_url

StrPath = str | os.PathLike[str]


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> Path:
    """Check that a file can be written at `path` without replacing one of `inputs`, and return its real path.

    Missing folders are created.
    """
    refuse_url(path)
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
            raise GmmfError(f"{path} is a folder or a device. Give the name of a file to write.")
        if target.exists() and any(os.path.exists(given) and target.samefile(given) for given in inputs):
            raise GmmfError(f"{path} is also an input, and would be lost. Give another name for the output.")
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise GmmfError(f"{path} cannot be written: {error.strerror}. Give another path.") from None
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise GmmfError(f"{path} cannot be written: its folder is read-only. Give another path.")
    return target


@contextmanager
def replacing(path: StrPath, *, synced: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` unless the body raises.

    If `synced` is false the file is not flushed, so a power cut may damage it until the caller calls `sync`.
    """
    target = check_output(path)
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.partial{target.suffix[:10]}")
    try:
        yield temporary
        (move_into_place if synced else os.replace)(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def move_into_place(finished: Path, target: Path) -> None:
    """Flush `finished` to the disk, and rename it to `target`. A reader of the old file keeps that file."""
    sync(finished)
    with suppress(OSError):
        shutil.copymode(target, finished)
    os.replace(finished, target)
    sync_folder(target.parent)


def sync(path: Path, *, uncache: bool = False) -> None:
    """Flush a file to the disk.

    With `uncache` its pages are dropped from the cache too, since the system reuses freed pages sooner than
    it finds new ones.
    """
    with path.open("r+b") as file:
        os.fsync(file.fileno())
        if uncache and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def remove_if_empty(folder: Path) -> bool:
    """Remove a folder if it is empty, and return whether it was removed."""
    with suppress(OSError):
        folder.rmdir()
        return True
    return False


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries to the disk, so that a rename in it survives a power cut."""
    with suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
