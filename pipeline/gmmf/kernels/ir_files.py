"""The files that hold the kernels as LLVM's IR. A wheel ships them, and a checkout makes them once."""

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

from gmmf.kernels.catalogue import TRANSLATIONS

FOLDER = Path(__file__).parent
"""Where the kernels' sources are, and a wheel's IR files."""


@cache
def file_name(translation: str) -> str:
    """Return the name of a translation's IR file: a hash of every kernel source and of the platform."""
    digest = hashlib.sha256(f"{sys.platform} {platform.machine()} {translation}".encode())
    for source in sorted(FOLDER.rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{digest.hexdigest()[:16]}.ir"


def translate(*names: str) -> dict[str, bytes]:
    """Run numba on the named `TRANSLATIONS`, and return the zlib-compressed IR of each.

    Those with the same number of lanes share a process, which translates their common routines only once.
    """
    groups: dict[bool, list[str]] = {}
    for name in names:
        groups.setdefault(TRANSLATIONS[name].wide, []).append(name)
    with ThreadPoolExecutor() as pool:
        return dict(chain.from_iterable(pool.map(_translate_in_subprocess, groups.values())))


def _translate_in_subprocess(names: list[str]) -> list[tuple[str, bytes]]:
    """Run `print_ir.py` without the user's numba settings. Return each name with its compressed IR."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    command = [sys.executable, "-P", str(FOLDER / "print_ir.py"), *names]
    child = subprocess.run(command, env=environment, capture_output=True)
    if child.returncode:
        raise RuntimeError(f"The kernels could not be translated:\n{child.stderr.decode(errors='replace')}")
    return list(zip(names, map(zlib.compress, child.stdout.split(b"\0")), strict=True))
