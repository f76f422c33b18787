"""The cache of compiled code on disk. Every file has a checksum, and a cache that fails costs only time."""

import hashlib
import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

_DIGEST_BYTES = 32
_LOCK_TIMEOUT_SECONDS = 600


def folder() -> Path:
    """Return the cache's folder: GMMF_CACHE_DIR if that is set, and otherwise the user's cache folder."""
    import platformdirs

    return Path(os.environ.get("GMMF_CACHE_DIR") or platformdirs.user_cache_dir("gmmf")).absolute()


def read(path: Path) -> bytes | None:
    """Return a cached file's content, or None if it is missing or fails its checksum.

    Damaged machine code would crash the process.
    """
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def write(path: Path, content: bytes) -> None:
    """Write the content, after its SHA-256 checksum, to a file that appears atomically."""
    temporary = path.with_name(f".{secrets.token_hex(8)}")
    try:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_or_make(path: Path, make: Callable[[], bytes]) -> bytes:
    """Return a cached file's content. If it is missing or damaged, call `make` and try to cache that."""
    content = read(path)
    if content is not None:
        return content
    import filelock

    with ExitStack() as stack:
        # The lock only stops processes that start together from all doing the same work.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(path.with_name(f"{path.name}.lock"), timeout=_LOCK_TIMEOUT_SECONDS)
            stack.enter_context(lock)
        content = read(path)
        if content is None:
            content = make()
            with suppress(OSError):
                write(path, content)
    return content
