"""Translating the kernels' Python into one module of LLVM's IR.

Left to itself, numba optimises every helper twice and turns it into machine code, then does so again inside
each of its callers, and again for each constant that it is passed. Here it only infers types and emits IR,
once for each helper. That reaches into its compiler, so a translation fails if an override was passed by.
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
_NUMBAS = ("_ZN", "numba", "NRT", "Py")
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
    """Keeps a function's IR as numba emits it, and notes what it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.modules: list[Any] = []
        self.callees: dict[Any, None] = {}

    def add_ir_module(self, module: Any) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees[library] = None


def _helper(function: Callable[..., Any], forceinline: bool) -> Any:
    target = registry.cpu_target

    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True, "forceinline": forceinline})
        flags.no_compile = True
        library = Collector(function.__name__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, Pipeline)

    def typer(typing: Any, *arguments: Any) -> Any:
        result = translated(tuple(map(types.unliteral, arguments)))

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            status, value = context.call_internal_no_propagate(builder, result.fndesc, signature, values)
            check_call(builder, status.is_error, function)
            return value

        return result.signature, call

    helper = _as_intrinsic(typer, function)
    helper.translated = translated
    return helper


def _as_intrinsic(typer: Any, function: Callable[..., Any]) -> Any:
    names = ["typing", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"] = inspect.Signature(parameters)
    typer.__name__ = function.__name__
    return intrinsic(typer)


def routine(function: _Function) -> _Function:
    """Mark a function as kernel code, which only other kernel code can call."""
    return _helper(function, forceinline=False)


def inlined(function: _Function) -> _Function:
    """Mark a small function as kernel code that LLVM always inlines, so that its loops can unroll."""
    return _helper(function, forceinline=True)


def in_callers_frame(function: _Function) -> _Function:
    """Mark kernel code that returns tiles. numba inlines it, so that they lie on the caller's stack."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def intrinsic(typer: Callable[Concatenate[Any, _Parameters], Any]) -> Callable[_Parameters, Any]:
    """Make a kernel function that emits LLVM's IR itself.

    `typer` takes numba's typing context and then the numba type of each argument. It returns the call's
    signature, and a function that emits the call. Callers leave out the typing context.
    """
    return cast(Any, numba.extending.intrinsic(typer))


_postponed: list[tuple[Any, Any]] = []
"""The routines, with their signatures, to which `integrating` has emitted calls."""


def integrating(function: _Function) -> _Function:
    """A routine that only code under `if INTEGRATING` calls. It returns an integer, or nothing.

    It is called by a name that each translation defines. So its callers' IR serves those that leave it out.
    """
    helper = routine(function)

    def typer(typing: Any, *arguments: Any) -> Any:
        signature = types.int64(*map(types.unliteral, arguments))

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if (helper, signature) not in _postponed:
                _postponed.append((helper, signature))
            index = _postponed.index((helper, signature))
            value = builder.call(_postponed_function(context, builder.module, index), values)
            check_call(builder, builder.icmp_signed("==", value, WORD(BAD_INDEX)), function)
            return value

        return signature, call

    return _as_intrinsic(typer, function)


def _postponed_function(context: Any, module: Any, index: int) -> Any:
    given = map(context.get_value_type, _postponed[index][1].args)
    return cgutils.get_or_insert_function(module, ir.FunctionType(WORD, given), f"gmmf_postponed_{index}")


def _define_postponed(context: Any, module: Any, wanted: bool) -> Iterator[Any]:
    """Yield the libraries that this takes. Translating one may postpone another."""
    for index, (helper, signature) in enumerate(_postponed):
        function, value = _postponed_function(context, module, index), WORD(0)
        function.attributes.add("alwaysinline")
        builder = ir.IRBuilder(function.append_basic_block())
        if wanted:
            result = helper.translated(signature.args)
            value = _call(context, builder, result, function.args)
            yield result.library
        builder.ret(value)


def translate(kernels: Mapping[str, tuple[Any, Sequence[type]]], *, integrates: bool, checks: bool) -> str:
    """One module with a C function of each name, given its routine and the kinds of its arguments.

    It may leave out what is `integrating`, and the checks. No routine is translated twice in one process.
    """
    context = registry.cpu_target.target_context
    entries = context.create_module("gmmf")
    if not checks:
        cgutils.global_constant(entries, global_name("checking"), WORD(0), linkage="weak_odr")
    with global_compiler_lock, patch_numba():
        try:
            libraries = [_add_entry(context, entries, name, *kernel) for name, kernel in kernels.items()]
            libraries += _define_postponed(context, entries, integrates)
        except numba.TypingError as error:
            # numba wraps an error once for each caller, and the innermost is the one to mend.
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
    if unlinked := [f.name for f in linked.functions if f.is_declaration and f.name.startswith(_NUMBAS)]:
        raise RuntimeError(f"The kernels call {unlinked[0]}, which only numba's own runtime has.")
    linked.verify()
    return str(_tidied(linked))


def _tidied(module: Any) -> Any:
    """numba puts every variable on the stack. Undoing that here spares every later compile the work."""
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
    result = kernel.translated(tuple(map(numba_type, kinds)))
    given = [
        WORD.as_pointer() if is_tuple(kind) else context.get_value_type(numba_type(kind)) for kind in kinds
    ]
    function = ir.Function(module, ir.FunctionType(WORD, given), name)
    builder = ir.IRBuilder(function.append_basic_block())
    values = [
        unpack(context, builder, kind, value) if is_tuple(kind) else value
        for kind, value in zip(kinds, function.args, strict=True)
    ]
    builder.ret(_call(context, builder, result, values))
    return result.library


def _call(context: Any, builder: Any, result: Any, values: Sequence[Any]) -> Any:
    """The integer that a translated routine returns, or 0 if it returns nothing, or `BAD_INDEX`."""
    status, value = context.call_internal_no_propagate(builder, result.fndesc, result.signature, values)
    value = WORD(0) if result.signature.return_type == types.none else value
    return builder.select(status.is_error, WORD(BAD_INDEX), value)


def _with_callees(libraries: list[Any]) -> list[Any]:
    found = list(dict.fromkeys(libraries))
    for library in found:
        found += [callee for callee in getattr(library, "callees", ()) if callee not in found]
    return found
