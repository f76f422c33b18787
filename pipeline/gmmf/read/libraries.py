"""Importing the optional libraries that only some formats need."""

import importlib
import shlex
import sys
from pathlib import Path
from typing import Any

from gmmf.errors import DataError


def import_optional(path: Path, kind: str, *modules: str) -> list[Any]:
    """Import and return the `modules` that are needed to read `path`, or raise with the pip command for them.

    `kind` says what the file is, such as "a GeoPackage".
    """
    try:
        return [importlib.import_module(module) for module in modules]
    except ImportError:
        command = shlex.join([sys.executable, "-m", "pip", "install", *modules])
        raise DataError(
            f"{path}: this is {kind}, which needs {' and '.join(modules)}. Run: {command}"
        ) from None
