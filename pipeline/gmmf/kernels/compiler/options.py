"""How the kernels are compiled.

Left to itself, numba optimises every helper twice and turns it into machine code, then does so again inside
each of its callers, and again for each constant that it is passed. Here a helper is only translated. The
entry point that Python calls is optimised whole, which is several times quicker and gives better code.
This reaches into numba's compiler, which is why the project pins numba's version.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba.extending
from llvmlite import binding
from numba.core import codegen, compiler, registry

intrinsic: Any = numba.extending.intrinsic
"""For functions that emit LLVM themselves. Callers leave out their first argument."""

_UNROLL, _USUAL_UNROLL = 1200, 300
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # NaN must keep its meaning, and the same code must give the same bits wherever it is inlined.
    "fastmath": False,
    # Without numba's runtime nothing can be allocated, and no array's references are counted.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _Translated(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                # Nothing else calls it, so LLVM may drop the many arguments that it does not use.
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False)
        # A small factorisation must unroll whole to stay in registers. The setting is the process's own.
        binding.set_option("gmmf", f"-unroll-threshold-aggressive={_UNROLL}")
        try:
            passes.run(self._final_module, builder)
        finally:
            binding.set_option("gmmf", f"-unroll-threshold-aggressive={_USUAL_UNROLL}")


class _EntryCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _helper(function: Callable[..., Any], forceinline: bool) -> Any:
    target = registry.cpu_target

    @cache
    def translate(types: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True, "forceinline": forceinline})
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Translated(target.target_context.codegen(), function.__name__)
        return compiler.compile_extra(
            target.typing_context, target.target_context, function, types, None, flags, {}, library
        )

    def typer(typing: Any, *types: Any) -> Any:
        result = translate(tuple(map(numba.types.unliteral, types)))

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            # Kernels never raise, so there is no status to check.
            return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

        return result.signature, call

    names = ["typing", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"] = inspect.Signature(parameters)
    typer.__name__ = function.__name__
    return intrinsic(typer)


entry: Any = numba.njit(nogil=True, pipeline_class=_EntryCompiler, **_OPTIONS)
"""For what Python calls. `loader` caches these on disk."""
routine: Any = partial(_helper, forceinline=False)
inlined: Any = partial(_helper, forceinline=True)
"""For small helpers, whose loops unroll once their sizes are known."""
in_callers_frame: Any = numba.njit(inline="always", **_OPTIONS)
"""For functions that return tiles."""
