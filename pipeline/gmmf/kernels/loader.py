"""Loading a kernel's machine code, compiling it first if the cache lacks it, and calling it.

The caller names the code: "general" for every shape of model, "tuned" for one shape, or "checked" to test
every index. `engine/filtering/dispatch.py` chooses among them.
"""

import hashlib
import sys
import threading
import zlib
from collections.abc import Callable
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

_LOADING = threading.RLock()
_objects: dict[Path, bytes] = {}
"""The object files read or compiled so far. General code is loaded for each shape, and the cache on disk may
be read-only.
"""


def run(kernel: Kernel, shape: Shape, code: str, *arguments: Any) -> int:
    """Call a kernel and return its result. Named tuples among the `arguments` may be `Packed` already."""
    function = load(kernel, shape, code)
    packed = [Packed(value) if isinstance(value, tuple) else value for value in arguments]
    result = function(*(value.words if isinstance(value, Packed) else value for value in packed))
    if result == BAD_INDEX:
        raise IndexError(f"An index in {kernel.name} is out of range. Its callers are on standard error.")
    return result


@cache
def load(kernel: Kernel, shape: Shape, code: str) -> Callable[..., int]:
    """Return the kernel as a C function, reading its machine code from the cache or compiling it."""
    with _LOADING:
        library = _load_library(_compiled_with(kernel, code), shape, code)
    return machine_code.c_function(library.addresses[kernel.name], kernel.arguments)


def is_compiled(kernel: Kernel, shape: Shape, code: str) -> bool:
    """Return whether this machine code is in memory or in the cache, so that `load` need not compile it."""
    path = _object_path(_compiled_with(kernel, code), shape, code)
    return path in _objects or path.exists()


def _compiled_with(kernel: Kernel, code: str) -> tuple[Kernel, ...]:
    """Return the kernels that share an object file with this one, itself included, in the given code."""
    if code == "general":
        return next(library for library in LIBRARIES if kernel in library)
    return TRANSLATIONS[_find_translation(kernel, checks=True)].kernels if code == "checked" else (kernel,)


def _find_translation(kernel: Kernel, *, integrates: bool = False, checks: bool = False) -> str:
    """Return the name of the first translation that has the kernel, and each feature that is asked for.

    `integrates` asks for quadrature and differential equations, and `checks` for the checks of indices.
    """
    return next(
        name
        for name, each in TRANSLATIONS.items()
        if kernel in each.kernels and each.integrates >= integrates and each.checks >= checks
    )


@cache
def _load_library(kernels: tuple[Kernel, ...], shape: Shape, code: str) -> machine_code.Library:
    """Load the object file of some kernels for a shape, compiling and caching it first if need be.

    The library is never unloaded, since another thread may be running it.
    """
    names = [kernel.name for kernel in kernels]

    def compile_object() -> bytes:
        """Compile the kernels from their IR, and return the object file."""
        if code == "checked":
            return machine_code.compile_checked(_load_ir(_find_translation(kernels[0], checks=True)))
        ir = _load_ir(_find_translation(kernels[0], integrates=shape.integrated))
        if code == "tuned":
            return machine_code.compile_tuned(ir, names, shape)
        return machine_code.compile_general(ir, names, {"integrated": shape.integrated})

    path = _object_path(kernels, shape, code)
    if path not in _objects:
        _objects[path] = disk.read_or_make(path, compile_object)
    return machine_code.load(_objects[path], names, shape)


def _object_path(kernels: tuple[Kernel, ...], shape: Shape, code: str) -> Path:
    """Return where the object file of some kernels is cached. Its name has all that it is specialised for."""
    if code == "checked":
        return _cache_folder() / f"{kernels[0].name}-checked.o"
    sizes = f"n{shape.states}-p{shape.observations}{'-nonlinear' * shape.nonlinear}{'-angles' * shape.angles}"
    kind = sizes if code == "tuned" else code
    return _cache_folder() / f"{kernels[0].name}-{kind}{'-integrated' * shape.integrated}.o"


@cache
def _load_ir(translation: str) -> str:
    """Return the IR of the named translation: from the wheel, from the cache, or by running numba."""
    name = ir_files.file_name(translation)
    compressed = disk.read(ir_files.FOLDER / name) or disk.read_or_make(
        _cache_folder() / name, lambda: ir_files.translate(translation)[translation]
    )
    return zlib.decompress(compressed).decode()


@cache
def _cache_folder() -> Path:
    """Return the cache's subfolder for these kernel sources, this numba and Python, and this processor.

    Code from different IR must never be mixed, since the smoother has to replay the filter to the bit.
    """
    name = ir_files.file_name("basic")
    origin = (ir_files.FOLDER / name).exists(), version("numba"), sys.version_info[:2]
    key = repr((name, origin, machine_code.target()))
    return disk.folder() / hashlib.sha256(key.encode()).hexdigest()[:16]
