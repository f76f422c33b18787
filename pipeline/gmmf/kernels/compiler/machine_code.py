"""Compiling LLVM's IR for this processor, and loading the result.

Nothing uses fast-math, so general, tuned and checked code all give the same bits.
"""

import ctypes
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from gmmf.kernels.compiler.sizes import Shape, global_name

_UNROLL_THRESHOLD, _DEFAULT_UNROLL_THRESHOLD = 1200, 300
_UNROLLED_COLUMNS = 12
"""The value of `sizes.UNROLLED` in tuned code."""
_OPTIMISING = threading.Lock()


class Library(NamedTuple):
    """Machine code that is loaded in this process, and the address of each of its functions."""

    addresses: dict[str, int]
    engine: Any
    """The execution engine that owns the code. The addresses are valid only while it is alive."""


@cache
def target() -> tuple[str, str, str, str]:
    """Return what machine code depends on beside its IR: the triple, CPU, features and llvmlite version."""
    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features, llvmlite.__version__


def compile_general(ir: str, names: Sequence[str], fixed: Mapping[str, int]) -> bytes:
    """Compile the named functions, lightly optimised, into an object file that reads sizes as it runs.

    It serves every shape that has the `fixed` values for those fields.
    """
    return _compile_optimised(_parse_with_sizes(ir, {**fixed, "unrolled": 0, "checking": 0}), names, 1)


def compile_checked(ir: str) -> bytes:
    """Compile a whole translation into an object file that checks its indices, and serves every shape.

    It is not optimised, since that would usually take longer than the code is run for.
    """
    return _target_machine(1).emit_object(_parse_with_sizes(ir, {"unrolled": 0, "checking": 1}))


def compile_tuned(ir: str, names: Sequence[str], shape: Shape) -> bytes:
    """Compile the named functions, fully optimised, into an object file for one shape of model."""
    module = _parse_with_sizes(ir, shape._asdict() | {"unrolled": _UNROLLED_COLUMNS, "checking": 0})
    with _OPTIMISING:
        # A small factorisation must unroll fully to stay in registers. The option is global, hence the lock.
        binding.set_option("gmmf", f"-unroll-threshold-aggressive={_UNROLL_THRESHOLD}")
        try:
            return _compile_optimised(module, names, 3)
        finally:
            binding.set_option("gmmf", f"-unroll-threshold-aggressive={_DEFAULT_UNROLL_THRESHOLD}")


def load(content: bytes, names: Iterable[str], shape: Shape) -> Library:
    """Load an object file, and look up the named functions. General code takes its sizes from `shape`."""
    engine = binding.create_mcjit_compiler(_parse(_size_definitions(shape._asdict())), _target_machine(0))
    engine.add_object_file(binding.ObjectFileRef.from_data(content))
    return _finalise(engine, names)


def compile_now(ir: str, names: Iterable[str]) -> Library:
    """Compile and load IR without optimisation passes. It is for small functions, such as a model's."""
    return _finalise(binding.create_mcjit_compiler(_parse(ir), _target_machine(2)), names)


def c_function(address: int, kinds: Sequence[type]) -> Any:
    """Wrap a kernel's address as a ctypes function, which releases the GIL while it runs.

    `kinds` are the types of its arguments. A named tuple is passed as its `Packed.words`.
    """
    scalars: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
    return ctypes.CFUNCTYPE(ctypes.c_int64, *(scalars.get(kind, ctypes.c_char_p) for kind in kinds))(address)


def _parse_with_sizes(ir: str, sizes: Mapping[str, int]) -> Any:
    """Parse IR into a module in which the given sizes are constants."""
    context = binding.create_context()
    module = _parse(ir, context)
    module.link_in(_parse(_size_definitions(sizes), context))
    return module


def _size_definitions(sizes: Mapping[str, int]) -> str:
    """Return the IR that defines a constant global for each of the sizes."""
    return "\n".join(f"@{global_name(name)} = constant i64 {int(size)}" for name, size in sizes.items())


def _parse(ir: str, context: Any = None) -> Any:
    """Parse IR into a module for this processor, in a new LLVM context unless one is given."""
    # A context is not thread-safe, so none is shared.
    module = binding.parse_assembly(ir, context or binding.create_context())
    module.triple, module.data_layout = target()[0], str(_target_machine(0).target_data)
    return module


def _target_machine(level: int) -> Any:
    """Create LLVM's code generator for this processor, at an optimisation level from 0 to 3."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, processor, features, _ = target()
    return binding.Target.from_triple(triple).create_target_machine(processor, features, level, jit=True)


def _compile_optimised(module: Any, names: Sequence[str], level: int) -> bytes:
    """Optimise a module at the given level, and return an object file that exports only `names`."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in names:
            # Nothing outside calls it, so LLVM may drop it, or the arguments that it does not use.
            value.linkage = "internal"
    machine, options = _target_machine(level), binding.create_pipeline_tuning_options(level)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = level == 3
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _finalise(engine: Any, names: Iterable[str]) -> Library:
    """Make an execution engine's code runnable, and return it with the addresses of the named functions."""
    engine.finalize_object()
    return Library({name: engine.get_function_address(name) for name in names}, engine)
