"""Checks of indices. Each is behind `CHECKING`, so the code that is checked is the very code that runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gmmf.kernels.compiler.arguments import WORD, emit_size
from gmmf.kernels.compiler.sizes import CHECKING

_INT32 = ir.IntType(32)
_ERROR = _INT32(1)
"""As a routine's status. numba takes any but 0 and -2 for an error."""


def check_index(builder: Any, index: Any, length: Any) -> None:
    """Leave the routine with an error unless 0 <= index < length."""
    _leave_if(builder, builder.icmp_unsigned(">=", index, length), "")


def check_call(builder: Any, failed: Any, callee: Any) -> None:
    """Pass on the error of a Python function, whose name goes to standard error."""
    _leave_if(builder, failed, f"bad index in {callee.__module__}.{callee.__name__}\n")


@contextmanager
def arrays_checked_alike() -> Iterator[None]:
    """numba's own checks of an array's index could not be turned off after translation."""
    usual = cgutils.do_boundscheck
    vars(cgutils)["do_boundscheck"] = lambda _, builder, index, length, axis=None: check_index(
        builder, index, length
    )
    try:
        yield
    finally:
        vars(cgutils)["do_boundscheck"] = usual


def _leave_if(builder: Any, fault: Any, text: str) -> None:
    # There are thousands of checks, so those of a routine share all that they can.
    shared = vars(builder.function).setdefault("gmmf_checks", {})
    if CHECKING not in shared:
        with builder.goto_entry_block():
            shared[CHECKING] = builder.trunc(emit_size(builder, CHECKING), ir.IntType(1))
    if text not in shared:
        shared[text] = _way_out(builder.function, text)
    onward = builder.append_basic_block()
    builder.cbranch(builder.and_(fault, shared[CHECKING]), shared[text], onward)
    builder.position_at_end(onward)


def _way_out(function: Any, text: str) -> Any:
    builder, module = ir.IRBuilder(function.append_basic_block()), function.module
    if text:
        content = cgutils.make_bytearray(text.encode())
        string = builder.bitcast(cgutils.global_constant(module, "text", content), cgutils.voidptr_t)
        shape = ir.FunctionType(WORD, [_INT32, string.type, WORD])
        write = cgutils.get_or_insert_function(module, shape, "write")
        builder.call(write, [_INT32(2), string, WORD(content.type.count)])
    builder.ret(_ERROR)
    return builder.block
