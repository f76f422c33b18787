"""Compiling a model's expressions to native functions.

The program goes straight to LLVM, with no source text between, in a few milliseconds. Each function takes
three pointers to floats, and reads the model's arguments through the first.
"""

import ctypes
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from llvmlite import ir

from gmmf.kernels.compiler.machine_code import Library, compile_now
from gmmf.model.native_tables import add_lookup
from gmmf.model.program import INTERNAL_ARITY, OPERATIONS, Node, Program

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INSTRUCTIONS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
_SMALL_POWERS = {Node("number", value=exponent) for exponent in (-3, -2, -1, 2, 3, 4, 5)}
_compile = lru_cache(maxsize=256)(compile_now)


class NativeModule:
    """Native functions in the making."""

    def __init__(self, program: Program) -> None:
        self.program, self.module = program, ir.Module()

    def add_filler(self, name: str, targets: list[Mapping[int, int]]) -> None:
        """A function that stores, through each pointer, the node that `targets` gives for each place."""
        body = _Body(self, name, 1)
        body.compute([node for places in targets for node in places.values()], {})
        for pointer, places in enumerate(targets):
            for place, node in places.items():
                body.builder.store(body.values[node], body.cell(pointer, place))
        body.builder.ret_void()

    def add_function(self, name: str, results: list[int], stored: Mapping[int, int], width: int) -> None:
        """A function from vectors of states to vectors of `results`. `stored` nodes are arguments."""
        body = _Body(self, name, width)
        body.compute(results, stored)
        for place, node in enumerate(results):
            body.builder.store(body.values[node], body.cell(2, place), align=8)
        body.builder.ret_void()

    def compile(self) -> Library:
        names = tuple(
            f.name for f in self.module.functions if not f.is_declaration and f.linkage != "internal"
        )
        return _compile(str(self.module), names)


def _scipy_address(name: str) -> int:
    """Of the function on doubles that scipy exports for Cython. It takes one more argument, a flag."""
    from scipy.special import cython_special

    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    for exported, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", exported) and name_of(capsule).startswith(
            b"double (double"
        ):
            return pointer_of(capsule, name_of(capsule))
    return ctypes.cast(_scipy_callback(name), ctypes.c_void_p).value or 0


@cache
def _scipy_callback(name: str) -> Any:
    """Wrap scipy's public ufunc as a slower C function, in case scipy no longer exports a native one."""
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * INTERNAL_ARITY[name], ctypes.c_int)
    return signature(lambda *arguments: OPERATIONS[name](*arguments[:-1]))


class _Body:
    def __init__(self, owner: NativeModule, name: str, width: int) -> None:
        self.program, self.module, self.width = owner.program, owner.module, width
        self.type = _DOUBLE if width == 1 else ir.VectorType(_DOUBLE, width)
        shape = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer(), *[self.type.as_pointer()] * 2])
        self.function = ir.Function(self.module, shape, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.values: dict[int, Any] = {}

    def cell(self, pointer: int, place: int) -> Any:
        return self.builder.gep(self.function.args[pointer], [_INDEX(place)])

    def number(self, value: float) -> Any:
        return self.type(value if self.width == 1 else [value] * self.width)

    def compute(self, results: list[int], stored: Mapping[int, int]) -> None:
        for node in self.program.needed_for(results, known=stored):
            operation, operands, value = self.program.nodes[node]
            if operation == "number":
                self.values[node] = self.number(value)
            elif operation == "state":
                self.values[node] = self.builder.load(self.cell(1, int(value)), align=8)
            elif operation == "argument" or node in stored:
                argument = self.builder.load(self.cell(0, stored.get(node, int(value))))
                self.values[node] = self.joined([argument] * self.width)
            elif operation == "pow" and self.program.nodes[operands[1]] in _SMALL_POWERS:
                self.values[node] = self.power(
                    self.values[operands[0]], self.program.nodes[operands[1]].value
                )
            elif operation in ("table", "slope"):
                name = self.lookup(operation, int(value), len(operands))
                self.values[node] = self.apply(name, *(self.values[i] for i in operands))
            else:
                self.values[node] = self.apply(operation, *(self.values[i] for i in operands))

    def apply(self, operation: str, *operands: Any) -> Any:
        builder, nan = self.builder, self.number(float("nan"))
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*operands)
        if operation in _INSTRUCTIONS:
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self.call(f"llvm.{_INSTRUCTIONS[operation]}.{suffix}", *operands)
        if operation == "isnan":
            return builder.uitofp(builder.fcmp_unordered("uno", operands[0], operands[0]), self.type)
        if operation == "where":
            chosen = builder.select(builder.fcmp_ordered("!=", operands[0], self.number(0.0)), *operands[1:])
            return builder.select(builder.fcmp_unordered("uno", operands[0], operands[0]), nan, chosen)
        if operation in ("<", "<=", "==", "!="):
            holds = builder.uitofp(builder.fcmp_ordered(operation, *operands), self.type)
            return builder.select(builder.fcmp_unordered("uno", *operands), nan, holds)
        # The rest are tables, scipy's, or the C library's under the same names.
        lanes = [operands] if self.width == 1 else [
            [builder.extract_element(x, _INDEX(i)) for x in operands] for i in range(self.width)
        ]  # fmt: skip
        return self.joined([self.call(operation, *lane) for lane in lanes])

    def lookup(self, operation: str, value: int, count: int) -> str:
        number, axis = divmod(value, 3) if operation == "slope" else (value, None)
        self.program.tables[number].check_argument_count(count)
        if (name := f"{operation}_of_{value}") not in self.module.globals:
            add_lookup(self.module, name, self.program.tables[number].grid, axis)
        return name

    def power(self, base: Any, exponent: float) -> Any:
        product = base
        for _ in range(int(abs(exponent)) - 1):
            product = self.builder.fmul(product, base)
        return product if exponent > 0 else self.builder.fdiv(self.number(1.0), product)

    def call(self, name: str, *operands: Any) -> Any:
        if name in INTERNAL_ARITY:
            shape = ir.FunctionType(_DOUBLE, [*(x.type for x in operands), _INDEX])
            function = self.builder.inttoptr(ir.IntType(64)(_scipy_address(name)), shape.as_pointer())
            return self.builder.call(function, [*operands, _INDEX(0)])
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(operands[0].type, [x.type for x in operands]), name)
        return self.builder.call(self.module.globals[name], operands)

    def joined(self, lanes: list[Any]) -> Any:
        if self.width == 1:
            return lanes[0]
        vector = self.type(ir.Undefined)
        for i, value in enumerate(lanes):
            vector = self.builder.insert_element(vector, value, _INDEX(i))
        return vector
