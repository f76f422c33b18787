"""Bounds checks in the kernels' IR.

Each check is behind the `CHECKING` flag, which is a constant once machine code is compiled. So checked code
comes from the same IR as the code that normally runs, in which LLVM removes the checks.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gmmf.kernels.compiler.arguments import WORD, emit_size
from gmmf.kernels.compiler.sizes import CHECKING

_INT32 = ir.IntType(32)
_ERROR_STATUS = _INT32(1)
"""numba takes any status of a routine but 0 and -2 for an error."""


def check_index(builder: Any, index: Any, length: Any) -> None:
    """Emit a check that returns from the routine with an error unless 0 <= index < length."""
    _return_error_if(builder, builder.icmp_unsigned(">=", index, length), "")


def check_call(builder: Any, failed: Any, callee: Any) -> None:
    """Emit a check that passes on the error of a call that `failed`, and prints the callee's name."""
    _return_error_if(builder, failed, f"bad index in {callee.__module__}.{callee.__name__}\n")


def _return_error_if(builder: Any, condition: Any, message: str) -> None:
    """Emit a branch that prints `message` and returns an error, if `condition` and `CHECKING` both hold."""
    # There are thousands of checks, so those of a routine share the flag and their exits.
    shared = vars(builder.function).setdefault("gmmf_checks", {})
    if CHECKING not in shared:
        with builder.goto_entry_block():
            shared[CHECKING] = builder.trunc(emit_size(builder, CHECKING), ir.IntType(1))
    if message not in shared:
        shared[message] = _add_error_exit(builder.function, message)
    passed = builder.append_basic_block()
    builder.cbranch(builder.and_(condition, shared[CHECKING]), shared[message], passed)
    builder.position_at_end(passed)


def _add_error_exit(function: Any, message: str) -> Any:
    """Add and return a basic block that writes any `message` to standard error, and returns an error."""
    builder, module = ir.IRBuilder(function.append_basic_block()), function.module
    if message:
        content = cgutils.make_bytearray(message.encode())
        string = builder.bitcast(cgutils.global_constant(module, "text", content), cgutils.voidptr_t)
        signature = ir.FunctionType(WORD, [_INT32, string.type, WORD])
        write = cgutils.get_or_insert_function(module, signature, "write")
        builder.call(write, [_INT32(2), string, WORD(content.type.count)])
    builder.ret(_ERROR_STATUS)
    return builder.block
