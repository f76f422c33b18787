"""Compiled code on disk. A file is used only if it is whole, and a cache that fails costs only time."""

import hashlib
import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

_DIGEST_BYTES = 32
_PATIENCE_SECONDS = 600


def folder() -> Path:
    import platformdirs

    return Path(os.environ.get("GMMF_CACHE_DIR") or platformdirs.user_cache_dir("gmmf")).absolute()


def read(path: Path) -> bytes | None:
    """None for a file that is absent or damaged. Damaged machine code would crash the process."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def write(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{secrets.token_hex(8)}")
    try:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_or_make(path: Path, make: Callable[[], bytes]) -> bytes:
    if (content := read(path)) is not None:
        return content
    import filelock

    with ExitStack() as stack:
        # The lock only spares processes that start together from each doing the work.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(path.with_name(f"{path.name}.lock"), timeout=_PATIENCE_SECONDS)
            stack.enter_context(lock)
        if (content := read(path)) is None:
            content = make()
            with suppress(OSError):
                write(path, content)
    return content
