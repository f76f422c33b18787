"""Changes to numba's compiler while the kernels are translated.

Most of them skip work that the kernels do not need. `tests/kernels/test_compiler.py` fails if a new version
of numba bypasses one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from numba import types
from numba.core import cgutils, compiler, registry
from numba.cpython import slicing

from gmmf.kernels.compiler.checking import check_index

SKIPPED_PASSES = frozenset(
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
    """numba's nopython compiler, without the passes for features that no kernel uses."""

    def define_pipelines(self) -> list[Any]:
        """Return the one pipeline that numba should try: its default, less `SKIPPED_PASSES`."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (step, text) for step, text in pipeline.passes if step.__name__ not in SKIPPED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


@contextmanager
def patch_numba() -> Iterator[None]:
    """Replace three of numba's functions for the duration of a translation.

    - The typing of calls is cached, since numba would try every overload of an operator at each use.
    - A negative index does not count from the end, so no index is tested for its sign.
    - Array bounds are checked by `check_index`, since numba's own check cannot be turned off afterwards.
    """
    typing = registry.cpu_target.typing_context
    resolve, signatures = typing.resolve_function_type, dict[Any, Any]()

    def resolve_with_cache(function: Any, arguments: Any, keywords: Any) -> Any:
        """Return the signature of a call, resolving each function and its argument types only once."""
        if keywords or not isinstance(function, types.Function):
            return resolve(function, arguments, keywords)
        key = function, *arguments
        if key not in signatures:
            signatures[key] = resolve(function, arguments, keywords)
        return signatures[key]

    def check_bounds(context: Any, builder: Any, index: Any, length: Any, axis: Any = None) -> None:
        """Emit gmmf's check that 0 <= index < length, in place of numba's own bounds check."""
        check_index(builder, index, length)

    with (
        mock.patch.object(typing, "resolve_function_type", resolve_with_cache),
        mock.patch.object(slicing, "fix_index", lambda builder, index, size: index),
        mock.patch.object(cgutils, "do_boundscheck", check_bounds),
    ):
        yield
