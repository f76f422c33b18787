"""From LLVM's IR to functions that this processor runs. Without fast-math, every way gives the same bits."""

import ctypes
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from gmmf.kernels.compiler.sizes import Shape, global_name

_UNROLL, _USUAL_UNROLL = 1200, 300
_UNROLLED_COLUMNS = 12
_OPTIMISING = threading.Lock()


class Library(NamedTuple):
    addresses: dict[str, int]
    engine: Any
    """Owns the code: the addresses hold while this is kept."""


@cache
def target() -> tuple[str, str, str, str]:
    """All that machine code depends on beside its IR: the triple, the processor, its features and LLVM."""
    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features, llvmlite.__version__


def general(code: str, names: Sequence[str], known: Mapping[str, int]) -> bytes:
    """An object file for all shapes that have the `known` fields, lightly optimised."""
    return _optimised(_with_sizes(code, {**known, "unrolled": 0, "checking": 0}), names, 1)


def checked(code: str) -> bytes:
    """An object file for all shapes. It is seldom run for as long as optimising it would take."""
    return _machine(1).emit_object(_with_sizes(code, {"unrolled": 0, "checking": 1}))


def tuned(code: str, names: Sequence[str], shape: Shape) -> bytes:
    """An object file for one shape."""
    module = _with_sizes(code, shape._asdict() | {"unrolled": _UNROLLED_COLUMNS, "checking": 0})
    with _OPTIMISING:
        # A small factorisation must unroll whole to stay in registers. The setting is the process's own.
        binding.set_option("gmmf", f"-unroll-threshold-aggressive={_UNROLL}")
        try:
            return _optimised(module, names, 3)
        finally:
            binding.set_option("gmmf", f"-unroll-threshold-aggressive={_USUAL_UNROLL}")


def load(content: bytes, names: Iterable[str], shape: Shape) -> Library:
    """Load an object file. General code takes its sizes from `shape`."""
    engine = binding.create_mcjit_compiler(_parsed(_definitions(shape._asdict())), _machine(0))
    engine.add_object_file(binding.ObjectFileRef.from_data(content))
    return _finished(engine, names)


def compile_now(code: str, names: Iterable[str]) -> Library:
    """Small functions that need no optimising, such as a model's own."""
    return _finished(binding.create_mcjit_compiler(_parsed(code), _machine(2)), names)


def c_function(address: int, kinds: Sequence[type]) -> Any:
    """A kernel, which runs without the GIL. Its tuples are passed as `Packed.words`."""
    scalars: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
    return ctypes.CFUNCTYPE(ctypes.c_int64, *(scalars.get(kind, ctypes.c_char_p) for kind in kinds))(address)


def _with_sizes(code: str, sizes: Mapping[str, int]) -> Any:
    context = binding.create_context()
    module = _parsed(code, context)
    module.link_in(_parsed(_definitions(sizes), context))
    return module


def _definitions(sizes: Mapping[str, int]) -> str:
    return "\n".join(f"@{global_name(name)} = constant i64 {int(size)}" for name, size in sizes.items())


def _parsed(code: str, context: Any = None) -> Any:
    # A context is not thread-safe, so none is shared.
    module = binding.parse_assembly(code, context or binding.create_context())
    module.triple, module.data_layout = target()[0], str(_machine(0).target_data)
    return module


def _machine(level: int) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, processor, features, _ = target()
    return binding.Target.from_triple(triple).create_target_machine(processor, features, level, jit=True)


def _optimised(module: Any, names: Sequence[str], level: int) -> bytes:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in names:
            # Nothing outside calls it, so LLVM may drop it, or the arguments that it does not use.
            value.linkage = "internal"
    machine, options = _machine(level), binding.create_pipeline_tuning_options(level)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = level == 3
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _finished(engine: Any, names: Iterable[str]) -> Library:
    engine.finalize_object()
    return Library({name: engine.get_function_address(name) for name in names}, engine)
