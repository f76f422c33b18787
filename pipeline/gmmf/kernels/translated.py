"""The kernels as LLVM's IR, which a wheel brings along and a checkout makes once."""

import hashlib
import os
import platform
import subprocess
import sys
import zlib
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
SHIPPED = ("plain", "whole", "kalman", "wide")
"""Of the `catalogue.TRANSLATIONS`."""


@cache
def name(kind: str) -> str:
    """Of the IR's file. It changes with any source here, and with the kind of machine."""
    digest = hashlib.sha256(f"{sys.platform} {platform.machine()} {kind}".encode())
    for source in sorted(HERE.rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{digest.hexdigest()[:16]}.ir"


def translate(kind: str) -> bytes:
    """Compressed. A process of its own does it, where none of the user's settings of numba apply."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    environment["GMMF_TRANSLATION"] = kind
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    done = subprocess.run([sys.executable, "-P", HERE / "translate.py"], env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"The kernels could not be translated:\n{done.stderr.decode(errors='replace')}")
    return zlib.compress(done.stdout)
