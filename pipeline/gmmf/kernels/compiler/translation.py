"""Translating the kernels' Python into one module of LLVM's IR, and the decorators that mark kernel code.

By default numba optimises every helper twice and turns it into machine code, then does so again inside each
of its callers, and again for each constant that it is passed. Here it only infers types and emits IR, once
for each helper and argument types. That overrides parts of its compiler, so a translation fails if numba has
bypassed them.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numba.extending
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock

from gmmf.kernels.compiler.arguments import WORD, numba_type, unpack
from gmmf.kernels.compiler.checking import check_call
from gmmf.kernels.compiler.numba_patches import Pipeline, patch_numba
from gmmf.kernels.compiler.packing import BAD_INDEX, is_tuple
from gmmf.kernels.compiler.sizes import global_name

_Parameters = ParamSpec("_Parameters")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_NUMBA_RUNTIME_PREFIXES = ("_ZN", "numba", "NRT", "Py")
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # NaN must keep its meaning, and the same code must give the same bits wherever it is inlined.
    "fastmath": False,
    # Without numba's runtime nothing can be allocated, and no array's references are counted.
    "_nrt": False,
    # numba would take a size for a constant, and prune the branches that depend on it.
    "no_rewrites": True,
    "boundscheck": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}


class Collector(codegen.JITCodeLibrary):
    """A numba code library that only collects a function's IR and its callees, and never compiles them."""

    def __init__(self, name: str) -> None:
        """Start a library called `name`, with no IR modules and no callees."""
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.modules: list[Any] = []
        self.callees: dict[Any, None] = {}

    def add_ir_module(self, module: Any) -> None:
        """Keep a module that numba has emitted, unoptimised."""
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        """Note the library of a function that this one calls. `translate` links them all at the end."""
        self.callees[library] = None


def _make_routine(function: Callable[..., Any], forceinline: bool) -> Any:
    """Wrap a Python function as a numba intrinsic that emits a call to the function's translation.

    The result's `translate_for` takes the numba types of the arguments, and returns numba's compile result.
    With `forceinline`, LLVM always inlines the function.
    """
    target = registry.cpu_target

    @cache
    def translate_for(arguments: tuple[Any, ...]) -> Any:
        """Translate the function for these numba argument types, without optimising or compiling it."""
        flags: Any = compiler.Flags()
        target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True, "forceinline": forceinline})
        flags.no_compile = True
        library = Collector(function.__name__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, Pipeline)

    def typer(typing: Any, *arguments: Any) -> Any:
        """Return the signature of a call with these argument types, and the function that emits the call."""
        result = translate_for(tuple(map(types.unliteral, arguments)))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            """Emit a call to the translated function, and link its library."""
            context.add_linking_libs([result.library])
            status, value = context.call_internal_no_propagate(builder, result.fndesc, signature, values)
            check_call(builder, status.is_error, function)
            return value

        return result.signature, emit

    wrapper = _as_intrinsic(typer, function)
    wrapper.translate_for = translate_for
    return wrapper


def _as_intrinsic(typer: Any, function: Callable[..., Any]) -> Any:
    """Register a typer that takes `*arguments` as an intrinsic with the name and parameters of `function`."""
    names = ["typing", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"] = inspect.Signature(parameters)
    typer.__name__ = function.__name__
    return intrinsic(typer)


def routine(function: _Function) -> _Function:
    """Mark a function as kernel code, which only other kernel code can call."""
    return _make_routine(function, forceinline=False)


def inlined(function: _Function) -> _Function:
    """Mark a small function as kernel code that LLVM always inlines, so that its loops can unroll."""
    return _make_routine(function, forceinline=True)


def in_callers_frame(function: _Function) -> _Function:
    """Mark kernel code that returns tiles. numba inlines it, so that they lie on the caller's stack."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def intrinsic(typer: Callable[Concatenate[Any, _Parameters], Any]) -> Callable[_Parameters, Any]:
    """Make a kernel function that emits LLVM's IR itself.

    `typer` takes numba's typing context and then the numba type of each argument. It returns the call's
    signature, and a function that emits the call. Callers leave out the typing context.
    """
    return cast(Any, numba.extending.intrinsic(typer))


_deferred: list[tuple[Any, Any]] = []
"""Each `integrating` routine that has been called, with its signature. Its index gives its stub's name."""


def integrating(function: _Function) -> _Function:
    """Mark a routine that only code under `if INTEGRATING` calls. It must return an integer, or nothing.

    Callers call a stub, which each translation defines either to call the routine or to do nothing. So the
    callers are translated only once, for the translations with and without the routine.
    """
    wrapper = routine(function)

    def typer(typing: Any, *arguments: Any) -> Any:
        """Return the signature for these argument types, and the function that emits the stub's call."""
        signature = types.int64(*map(types.unliteral, arguments))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            """Emit a call to the routine's stub, and note that a translation must define that."""
            if (wrapper, signature) not in _deferred:
                _deferred.append((wrapper, signature))
            index = _deferred.index((wrapper, signature))
            value = builder.call(_declare_stub(context, builder.module, index), values)
            check_call(builder, builder.icmp_signed("==", value, WORD(BAD_INDEX)), function)
            return value

        return signature, emit

    return _as_intrinsic(typer, function)


def _declare_stub(context: Any, module: Any, index: int) -> Any:
    """Declare in `module` the function through which callers reach one `@integrating` routine, and return it.

    Each translation defines that stub either to call the routine or to do nothing.
    """
    parameters = map(context.get_value_type, _deferred[index][1].args)
    return cgutils.get_or_insert_function(module, ir.FunctionType(WORD, parameters), f"gmmf_deferred_{index}")


def _define_stubs(context: Any, module: Any, include: bool) -> Iterator[Any]:
    """Define each deferred routine's stub: to call the routine if `include`, and otherwise to return 0.

    Yield the libraries of the routines that are included. Translating one may defer another.
    """
    for index, (wrapper, signature) in enumerate(_deferred):
        function, value = _declare_stub(context, module, index), WORD(0)
        function.attributes.add("alwaysinline")
        builder = ir.IRBuilder(function.append_basic_block())
        if include:
            result = wrapper.translate_for(signature.args)
            value = _emit_call(context, builder, result, function.args)
            yield result.library
        builder.ret(value)


def translate(kernels: Mapping[str, tuple[Any, Sequence[type]]], *, integrates: bool, checks: bool) -> str:
    """Translate some kernels, and return the text of one IR module that has a C function for each.

    `kernels` maps each function's name to its routine and the types of its arguments. The `integrating`
    routines are left out unless `integrates`, and the bounds checks unless `checks`.
    """
    context = registry.cpu_target.target_context
    entries = context.create_module("gmmf")
    if not checks:
        cgutils.global_constant(entries, global_name("checking"), WORD(0), linkage="weak_odr")
    with global_compiler_lock, patch_numba():
        try:
            libraries = [_add_entry(context, entries, name, *kernel) for name, kernel in kernels.items()]
            libraries += _define_stubs(context, entries, integrates)
        except numba.TypingError as error:
            # numba wraps an error once for each caller, and only the innermost names the faulty line.
            innermost = str(error).rpartition("TypingError: ")[2].partition("During: Pass")[0]
            raise TypeError(innermost) from None
        linked = binding.parse_assembly(str(entries))
        for library in _with_callees(libraries):
            if not isinstance(library, Collector):  # numba's own, such as `max`.
                linked.link_in(library._get_module_for_linking(), preserve=True)
            elif library.modules:
                for module in library.modules:
                    linked.link_in(binding.parse_assembly(str(module)))
            else:
                raise RuntimeError(f"numba {numba.__version__} no longer calls the overrides of Collector.")
    for function in linked.functions:
        if function.is_declaration and function.name.startswith(_NUMBA_RUNTIME_PREFIXES):
            raise RuntimeError(f"The kernels call {function.name}, which only numba's own runtime has.")
    linked.verify()
    return str(_simplify(linked))


def _simplify(module: Any) -> Any:
    """Move variables from the stack to registers and remove dead code, so that later compiles need not."""
    machine = binding.Target.from_default_triple().create_target_machine()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_sccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_dead_code_elimination_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1)))
    return module


def _add_entry(context: Any, module: Any, name: str, kernel: Any, kinds: Sequence[type]) -> Any:
    """Add a C function to `module` that unpacks its arguments and calls `kernel`. Return its library."""
    result = kernel.translate_for(tuple(map(numba_type, kinds)))
    parameters = [
        WORD.as_pointer() if is_tuple(kind) else context.get_value_type(numba_type(kind)) for kind in kinds
    ]
    function = ir.Function(module, ir.FunctionType(WORD, parameters), name)
    builder = ir.IRBuilder(function.append_basic_block())
    values = [
        unpack(context, builder, kind, value) if is_tuple(kind) else value
        for kind, value in zip(kinds, function.args, strict=True)
    ]
    builder.ret(_emit_call(context, builder, result, values))
    return result.library


def _emit_call(context: Any, builder: Any, result: Any, values: Sequence[Any]) -> Any:
    """Emit a call to a translated routine. Its value is the routine's integer, 0 for None, or `BAD_INDEX`."""
    status, value = context.call_internal_no_propagate(builder, result.fndesc, result.signature, values)
    value = WORD(0) if result.signature.return_type == types.none else value
    return builder.select(status.is_error, WORD(BAD_INDEX), value)


def _with_callees(libraries: list[Any]) -> list[Any]:
    """Return the libraries, and those of all that they call directly or indirectly, each once."""
    found = list(dict.fromkeys(libraries))
    for library in found:
        found += [callee for callee in getattr(library, "callees", ()) if callee not in found]
    return found
