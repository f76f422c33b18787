"""Calling a kernel, on the best code that is worth having.

General code is compiled once for a machine, and serves every shape. Tuned code, for one kernel and shape,
is about twice as fast. It is used whenever it is on the disk, and compiled when there is enough work. Both
give the same bits.
"""

import hashlib
import os
import sys
import threading
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gmmf.kernels import cache as disk
from gmmf.kernels import ir_files
from gmmf.kernels.catalogue import LIBRARIES, TRANSLATIONS, Kernel
from gmmf.kernels.compiler import machine_code
from gmmf.kernels.compiler.packing import BAD_INDEX, Packed
from gmmf.kernels.compiler.sizes import Shape

TUNING_THRESHOLD = 250_000
"""Work, in rows times components. Tuning takes seconds, but serves every later run too."""
_LARGEST_SMALL_MODEL, _LARGE_MODEL_FACTOR = 6, 8
"""Beyond so many states or observations tuning takes far longer, and waits for so many times the work."""
_CHOICES = ("", "general", "tuned", "checked")
_LOADING = threading.RLock()
Announce = Callable[[], None] | None


@dataclass
class _LoadedKernel:
    function: Any
    library: machine_code.Library
    final: bool
    """Whether no better code is to come."""
    work: float = 0


_loaded: dict[tuple[str, Shape, str], _LoadedKernel] = {}
_objects: dict[Path, bytes] = {}
"""General code serves many shapes, and the cache on disk may be read-only."""


def prepare(kernels: Iterable[Kernel], shape: Shape, work: float, announce: Announce = None) -> None:
    """Get ready for so much work. `announce` is called first, if anything must be compiled."""
    waiting = [kernel for kernel in kernels if not _is_loaded(kernel, shape, work)]
    if announce and not all(_is_cached(kernel, shape, work) for kernel in waiting):
        announce()
    for kernel in waiting:
        _load(kernel, shape, work)


def run(kernel: Kernel, shape: Shape, work: float, *arguments: Any) -> int:
    """Call a kernel on `work`, which adds up over the calls. Tuples may come `Packed` already."""
    if not _is_loaded(kernel, shape, work):
        _load(kernel, shape, work)
    loaded = _loaded[kernel.name, shape, _requested_code()]
    loaded.work += work
    packed = [Packed(given) if isinstance(given, tuple) else given for given in arguments]
    result = loaded.function(*(given.words if isinstance(given, Packed) else given for given in packed))
    if result == BAD_INDEX:
        raise IndexError(f"An index in {kernel.name} is out of range. Its callers are on standard error.")
    return result


def is_worth_using(kernel: Kernel, shape: Shape, work: float) -> bool:
    """Whether to use a kernel that is only a faster way: it is tuned already, or the work pays for that."""
    return (
        bool(_requested_code())
        or (kernel.name, shape, "") in _loaded
        or _choose_code(kernel, shape, work) == "tuned"
    )


def _is_cached(kernel: Kernel, shape: Shape, work: float) -> bool:
    code = _choose_code(kernel, shape, work)
    return _object_path(_compiled_with(kernel, code), shape, code).exists()


def _requested_code() -> str:
    """The code that GMMF_KERNELS asks for, if any."""
    choice = os.environ.get("GMMF_KERNELS", "")
    if choice not in _CHOICES:
        raise ValueError(f"GMMF_KERNELS is {choice!r}. Unset it, or give one of {', '.join(_CHOICES[1:])}.")
    return choice


def is_worth_tuning(shape: Shape, work: float) -> bool:
    """Whether tuning does."""
    small = shape.states <= _LARGEST_SMALL_MODEL and shape.observations <= _LARGEST_SMALL_MODEL
    return work >= (TUNING_THRESHOLD if small else _LARGE_MODEL_FACTOR * TUNING_THRESHOLD)


def _is_loaded(kernel: Kernel, shape: Shape, work: float) -> bool:
    loaded = _loaded.get((kernel.name, shape, _requested_code()))
    return loaded is not None and (loaded.final or not is_worth_tuning(shape, loaded.work + work))


def _choose_code(kernel: Kernel, shape: Shape, work: float) -> str:
    loaded = _loaded.get((kernel.name, shape, ""))
    worth = is_worth_tuning(shape, work + (loaded.work if loaded else 0))
    return _requested_code() or (
        "tuned" if worth or _object_path((kernel,), shape, "tuned").exists() else "general"
    )


def _load(kernel: Kernel, shape: Shape, work: float) -> None:
    with _LOADING:
        if _is_loaded(kernel, shape, work):
            return
        code = _choose_code(kernel, shape, work)
        library = _load_library(_compiled_with(kernel, code), shape, code)
        function = machine_code.c_function(library.addresses[kernel.name], kernel.arguments)
        _loaded[kernel.name, shape, _requested_code()] = _LoadedKernel(
            function, library, bool(_requested_code()) or code == "tuned"
        )


def _compiled_with(kernel: Kernel, code: str) -> tuple[Kernel, ...]:
    """The kernels that are compiled with this one."""
    if code == "general":
        return next(library for library in LIBRARIES if kernel in library)
    return TRANSLATIONS[_find_translation(kernel, checks=True)].kernels if code == "checked" else (kernel,)


def _find_translation(kernel: Kernel, *, integrates: bool = False, checks: bool = False) -> str:
    return next(
        kind
        for kind, each in TRANSLATIONS.items()
        if kernel in each.kernels and each.integrates >= integrates and each.checks >= checks
    )


@cache
def _load_library(kernels: tuple[Kernel, ...], shape: Shape, code: str) -> machine_code.Library:
    """Kept for good, since another thread may be running it."""
    names = [kernel.name for kernel in kernels]

    def make() -> bytes:
        if code == "checked":
            return machine_code.checked(_load_ir(_find_translation(kernels[0], checks=True)))
        ir = _load_ir(_find_translation(kernels[0], integrates=shape.integrated))
        if code == "tuned":
            return machine_code.tuned(ir, names, shape)
        return machine_code.general(ir, names, {"integrated": shape.integrated})

    path = _object_path(kernels, shape, code)
    if path not in _objects:
        _objects[path] = disk.read_or_make(path, make)
    return machine_code.load(_objects[path], names, shape)


def _object_path(kernels: tuple[Kernel, ...], shape: Shape, code: str) -> Path:
    if code == "checked":
        return _cache_folder() / f"{kernels[0].name}-checked.o"
    sizes = f"n{shape.states}-p{shape.observations}{'-nonlinear' * shape.nonlinear}"
    kind = sizes if code == "tuned" else code
    return _cache_folder() / f"{kernels[0].name}-{kind}{'-integrated' * shape.integrated}.o"


@cache
def _load_ir(kind: str) -> str:
    name = ir_files.file_name(kind)
    compressed = disk.read(ir_files.FOLDER / name) or disk.read_or_make(
        _cache_folder() / name, lambda: ir_files.translate(kind)[kind]
    )
    return zlib.decompress(compressed).decode()


@cache
def _cache_folder() -> Path:
    """Code from different translations never meets, as the smoother must replay the filter to the bit."""
    name = ir_files.file_name("basic")
    origin = (ir_files.FOLDER / name).exists(), version("numba"), sys.version_info[:2]
    return (
        disk.folder() / hashlib.sha256(repr((name, origin, machine_code.target())).encode()).hexdigest()[:16]
    )
