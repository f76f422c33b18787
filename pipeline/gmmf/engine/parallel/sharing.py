"""Finding out whether a cluster's workers see our files, at the paths that we do."""

import hashlib
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gmmf.engine.parallel.executor import Executor

_SAMPLE_BYTES = 2**16


def workers_can_write(executor: Executor, folder: Path) -> bool:
    """A folder of the same name is not enough, so each worker must find a file that we have just made."""
    token = folder / f".gmmf-{secrets.token_hex(8)}"
    token.touch()
    try:
        return all(answer is True for answer in executor.run_on_workers(_can_write_beside, token))
    finally:
        token.unlink()


def workers_can_read(executor: Executor, paths: Sequence[Path]) -> bool:
    ours = _stamps(paths)
    return all(theirs == ours for theirs in executor.run_on_workers(_stamps, paths))


def workers_can_spill(executor: Executor, folder: Path, inputs: Sequence[Path]) -> bool:
    """A spill is open to its own user alone."""
    same_user = all(theirs == _user() for theirs in executor.run_on_workers(_user))
    return same_user and workers_can_write(executor, folder) and workers_can_read(executor, inputs)


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _can_write_beside(token: Path) -> bool:
    return token.exists() and os.access(token.parent, os.W_OK | os.X_OK)


def _stamps(paths: Sequence[Path]) -> str:
    """Of their sizes, times and permissions, and of the start of the first."""
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns, os.access(path, os.R_OK)) for path in paths]
    digest = hashlib.sha256(repr(stamps).encode())
    with suppress(IsADirectoryError, IndexError), paths[0].open("rb") as file:
        digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()
