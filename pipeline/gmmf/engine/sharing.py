"""Finding out whether a cluster's workers see our files, at the paths that we do."""

import hashlib
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gmmf.engine.executor import Executor

_SAMPLE_BYTES = 2**16


def all_write_in(executor: Executor, folder: Path) -> bool:
    """A folder of the same name is not enough, so each worker must find a file that we have just made."""
    token = folder / f".gmmf-{secrets.token_hex(8)}"
    token.touch()
    try:
        return all(answer is True for answer in executor.ask_all(_can_write_beside, token))
    finally:
        token.unlink()


def all_read(executor: Executor, paths: Sequence[Path]) -> bool:
    ours = _stamps(paths)
    return all(theirs == ours for theirs in executor.ask_all(_stamps, paths))


def _can_write_beside(token: Path) -> bool:
    return token.exists() and os.access(token.parent, os.W_OK | os.X_OK)


def _stamps(paths: Sequence[Path]) -> str:
    """Of their sizes and times, and of the start of the first."""
    digest = hashlib.sha256(repr([(each.st_size, each.st_mtime_ns) for each in map(os.stat, paths)]).encode())
    with suppress(IsADirectoryError, IndexError), paths[0].open("rb") as file:
        digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()
