"""The libraries that only some formats need, and that are too heavy to install for everyone."""

import importlib
import shlex
import sys
from pathlib import Path
from typing import Any

from gmmf.errors import DataError


def import_optional(path: Path, what: str, *names: str) -> list[Any]:
    """The modules that reading `path`, which is `what`, takes."""
    try:
        return [importlib.import_module(name) for name in names]
    except ImportError:
        command = shlex.join([sys.executable, "-m", "pip", "install", *names])
        raise DataError(
            f"{path}: this is {what}, which needs {' and '.join(names)}. Run: {command}"
        ) from None
