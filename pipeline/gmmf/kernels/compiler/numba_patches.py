"""Sparing numba work that the kernels do not need."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core import compiler, registry
from numba.cpython import slicing

NEEDLESS_PASSES = frozenset(
    {
        "WithLifting",
        "InlineClosureLikes",
        "RewriteDynamicRaises",
        "MakeFunctionToJitFunction",
        "FindLiterallyCalls",
        "LiteralUnroll",
        "LiteralPropagationSubPipelinePass",
        "InlineOverloads",
        "NoPythonSupportedFeatureValidation",
        "DumpParforDiagnostics",
    }
)


class Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [each for each in passes.passes if each[0].__name__ not in NEEDLESS_PASSES]
        passes.finalize()
        return [passes]


@contextmanager
def remembered_typing() -> Iterator[None]:
    """numba tries every overload of an operator at each use."""
    typing = registry.cpu_target.typing_context
    resolve, known = typing.resolve_function_type, dict[Any, Any]()

    def remembering(function: Any, arguments: Any, named: Any) -> Any:
        if named or not isinstance(function, types.Function):
            return resolve(function, arguments, named)
        if (key := (function, *arguments)) not in known:
            known[key] = resolve(function, arguments, named)
        return known[key]

    vars(typing)["resolve_function_type"] = remembering
    try:
        yield
    finally:
        del vars(typing)["resolve_function_type"]


@contextmanager
def indices_from_the_start() -> Iterator[None]:
    """No index counts from the end, so none is tested for its sign. Checked code refuses one that does."""
    usual = slicing.fix_index
    vars(slicing)["fix_index"] = lambda builder, index, size: index
    try:
        yield
    finally:
        vars(slicing)["fix_index"] = usual
