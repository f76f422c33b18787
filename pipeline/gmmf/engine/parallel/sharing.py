"""Finding out whether a cluster's workers share this process's files, at the same paths."""

import hashlib
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gmmf.engine.parallel.executor import Executor

_SAMPLE_BYTES = 2**16


def workers_can_write(executor: Executor, folder: Path) -> bool:
    """Return whether every worker can write in this very folder.

    Another folder could have the same path, so each worker must also find a file that has just been made.
    """
    token = folder / f".gmmf-{secrets.token_hex(8)}"
    token.touch()
    try:
        return all(answer is True for answer in executor.run_on_workers(_can_write_beside, token))
    finally:
        token.unlink()


def workers_can_read(executor: Executor, paths: Sequence[Path]) -> bool:
    """Return whether every worker finds the same files at these paths, and can read them as we can."""
    expected = _fingerprint(paths)
    return all(answer == expected for answer in executor.run_on_workers(_fingerprint, paths))


def workers_can_spill(executor: Executor, folder: Path, inputs: Sequence[Path]) -> bool:
    """Return whether every worker can read the `inputs` and write the reader's spill files in `folder`.

    Only the user who made a spill can open it, so the workers must also run as this user.
    """
    same_user = all(answer == _user_id() for answer in executor.run_on_workers(_user_id))
    return same_user and workers_can_write(executor, folder) and workers_can_read(executor, inputs)


def _user_id() -> int:
    """Return this process's user id, or 0 on a system that has none."""
    return os.getuid() if hasattr(os, "getuid") else 0


def _can_write_beside(token: Path) -> bool:
    """Return whether the file `token` exists here, in a folder that this process can write in."""
    return token.exists() and os.access(token.parent, os.W_OK | os.X_OK)


def _fingerprint(paths: Sequence[Path]) -> str:
    """Return a hash of the files' sizes, modification times and readability, and of the first one's start."""
    stats = [(path.stat().st_size, path.stat().st_mtime_ns, os.access(path, os.R_OK)) for path in paths]
    digest = hashlib.sha256(repr(stats).encode())
    with suppress(IsADirectoryError, IndexError), paths[0].open("rb") as file:
        digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()
