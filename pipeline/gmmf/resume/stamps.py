"""Noticing that another run replaced a result after this run read it."""

from pathlib import Path

from gmmf.errors import GmmfError
from gmmf.result.atomic import StrPath
from gmmf.result.opening import SERVED_NAME
from gmmf.result.parts.snapshot import current_index, holds_parts

Stamp = str | tuple[int, int, int] | None


def stamp_of(path: Path) -> Stamp:
    """Return a value that changes whenever the result at `path` is replaced, or None if there is none."""
    if holds_parts(path):
        return current_index(path)
    file = path / SERVED_NAME if path.is_dir() else path
    if not file.exists():
        return None
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def check_unchanged(earlier: Path, stamp: Stamp, output: StrPath) -> None:
    """Refuse to replace the result `earlier` if it no longer has `stamp`, since rows would be lost.

    The caller must hold the output's lock. An output elsewhere replaces nothing, and is always allowed.
    """
    is_output = Path(output).expanduser().resolve() in (earlier.resolve(), (earlier / SERVED_NAME).resolve())
    if is_output and stamp_of(earlier) != stamp:
        raise GmmfError(
            f"Another run has changed {output} since this one read it, so nothing was written. "
            "Repeat the command to add this run's rows."
        )
