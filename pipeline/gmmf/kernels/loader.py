"""Kernels for given dimensions, compiled once and kept on disk.

numba's cache alone is not safe here: it misses edits to a function's callees, and mixes up specialisations
that separate processes compiled. So each shape is its own copy of the package, with its own symbols and its
own cache folder, named after all the kernels' sources and written under a lock.
"""

import atexit
import hashlib
import importlib
import os
import platform
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import filelock
import llvmlite
import numba
import platformdirs
from numba.core import event

_HERE = Path(__file__).parent
_LOADING = threading.RLock()
_loaded: dict[tuple["Shape", str], Any] = {}


class Shape(NamedTuple):
    states: int
    observations: int
    nonlinear: bool


def kernel(
    shape: Shape, name: str, arguments: tuple[Any, ...], announce: Callable[[], None] | None = None
) -> Callable[..., Any]:
    """The function `module.function`, ready to run on `arguments`. `announce` is called before a compile."""
    if (shape, name) not in _loaded:
        with _LOADING:
            if (shape, name) not in _loaded:
                _loaded[shape, name] = _load(shape, name, arguments, announce)
    return _loaded[shape, name]


def _load(shape: Shape, name: str, arguments: tuple[Any, ...], announce: Callable[[], None] | None) -> Any:
    package = _package(shape)
    module, _, function = name.rpartition(".")
    dispatcher = getattr(importlib.import_module(f"{package}.{module}"), function)
    folder = _cache_folder() / package.rpartition(".")[2] / function
    folder.mkdir(parents=True, exist_ok=True)
    signature = tuple(map(numba.typeof, arguments))
    with filelock.FileLock(folder / "lock"), _caching_in(folder), _announcing(announce):
        dispatcher.enable_caching()
        try:
            dispatcher.compile(signature)
        except Exception:
            # A damaged cache raises nearly anything, and a full disk raises after compiling.
            if not dispatcher.signatures:
                for damaged in folder.rglob("*.nb[ic]"):
                    damaged.unlink()
                with suppress(OSError):
                    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _package(shape: Shape) -> str:
    name = f"{__package__}.n{shape.states}_p{shape.observations}{'_nonlinear' * shape.nonlinear}"
    if name not in sys.modules:
        package, constants = ModuleType(name), ModuleType(f"{name}.shape")
        package.__path__ = [str(_HERE)]
        vars(constants).update(N=shape.states, P=shape.observations, NONLINEAR=shape.nonlinear)
        sys.modules.update({name: package, constants.__name__: constants})
    return name


@cache
def _cache_folder() -> Path:
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {platform.machine()}".encode())
    for source in sorted(_HERE.rglob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("GMMF_CACHE_DIR") or platformdirs.user_cache_dir("gmmf")
    folder = Path(root).absolute() / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="gmmf-kernels-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    settings = vars(numba.config)
    before, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
    try:
        yield
    finally:
        settings["CACHE_DIR"] = before


@contextmanager
def _announcing(announce: Callable[[], None] | None) -> Iterator[None]:
    waiting = [announce] if announce else []

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            if waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
