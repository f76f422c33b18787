"""The kernels as LLVM's IR, which a wheel brings along and a checkout makes once."""

import hashlib
import os
import platform
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain
from pathlib import Path

FOLDER = Path(__file__).parent
SHIPPED = ("basic", "full", "kalman", "wide")
"""The `catalogue.TRANSLATIONS`, for a build that cannot import them."""


@cache
def file_name(kind: str) -> str:
    """Of the IR's file. It changes with any source here, and with the kind of machine."""
    digest = hashlib.sha256(f"{sys.platform} {platform.machine()} {kind}".encode())
    for source in sorted(FOLDER.rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{digest.hexdigest()[:16]}.ir"


def translate(*kinds: str) -> dict[str, bytes]:
    """Compressed. Kinds that have routines in common share a process, and the processes run at once."""
    groups: dict[bool, list[str]] = {}
    for kind in kinds:
        groups.setdefault(kind == "wide", []).append(kind)
    with ThreadPoolExecutor() as pool:
        return dict(chain.from_iterable(pool.map(_translate_together, groups.values())))


def _translate_together(kinds: list[str]) -> list[tuple[str, bytes]]:
    """In a process of its own, where none of the user's settings of numba apply."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    command = [sys.executable, "-P", str(FOLDER / "print_ir.py"), *kinds]
    done = subprocess.run(command, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"The kernels could not be translated:\n{done.stderr.decode(errors='replace')}")
    return list(zip(kinds, map(zlib.compress, done.stdout.split(b"\0")), strict=True))
