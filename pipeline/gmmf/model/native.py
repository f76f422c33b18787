"""Compiling a model's expressions to native functions.

The program goes straight to LLVM's intermediate representation (IR), and compiles in a few milliseconds. Each
function takes three pointers to floats and returns nothing. The first pointer is to the argument vector.
"""

import ctypes
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from llvmlite import ir

from gmmf.kernels.compiler.machine_code import Library, compile_now
from gmmf.model.native_tables import add_knot_search, add_lookup
from gmmf.model.program import INTERNAL_ARITY, OPERATIONS, Node, Program

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
_SMALL_EXPONENTS = {Node("number", value=exponent) for exponent in (-3, -2, -1, 2, 3, 4, 5)}
# Parameters are arguments, so models that differ only in their values have the same IR and share its code.
_compile = lru_cache(maxsize=256)(compile_now)


class NativeModule:
    """An LLVM module, to which functions of a program's nodes are added before it is compiled."""

    def __init__(self, program: Program) -> None:
        """Start an empty LLVM module for functions of `program`."""
        self.program, self.module = program, ir.Module()

    def add_filler(self, name: str, targets: list[Mapping[int, int]]) -> None:
        """Add a scalar function that fills up to three arrays with values computed from the arguments.

        `targets[p]` maps an index in the array of pointer p to the node whose value is stored there.
        """
        function = _FunctionBuilder(self, name, 1)
        function.emit_nodes([node for nodes in targets for node in nodes.values()], {})
        for pointer, nodes in enumerate(targets):
            for index, node in nodes.items():
                function.builder.store(function.values[node], function.address(pointer, index))
        function.builder.ret_void()

    def add_function(self, name: str, results: list[int], stored: Mapping[int, int], width: int) -> None:
        """Add a function `(arguments, states, results)`, which evaluates `width` points at once by SIMD.

        `stored` maps the nodes that a filler has already computed to their indices in the argument vector.
        """
        function = _FunctionBuilder(self, name, width)
        function.emit_nodes(results, stored)
        for index, node in enumerate(results):
            function.builder.store(function.values[node], function.address(2, index), align=8)
        function.builder.ret_void()

    def compile(self) -> Library:
        """Compile the module, and return a library that has the address of each added function."""
        names = (f.name for f in self.module.functions if not f.is_declaration and f.linkage != "internal")
        return _compile(str(self.module), tuple(names))


def _scipy_address(name: str) -> int:
    """Return the address of scipy's special function `name` on doubles, as it is exported for Cython.

    The function takes one more argument than its ufunc: an integer flag of Cython's.
    """
    from scipy.special import cython_special

    api = ctypes.pythonapi
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    for exported, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        has_name = re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", exported)
        if has_name and signature_of(capsule).startswith(b"double (double"):
            return pointer_of(capsule, signature_of(capsule))
    return ctypes.cast(_scipy_callback(name), ctypes.c_void_p).value or 0


@cache
def _scipy_callback(name: str) -> Any:
    """Wrap scipy's public ufunc as a slower C function, in case scipy no longer exports a native one."""
    signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * INTERNAL_ARITY[name], ctypes.c_int)
    return signature(lambda *arguments: OPERATIONS[name](*arguments[:-1]))


class _FunctionBuilder:
    """Emits the IR of one function. Its values are doubles if `width` is 1, and otherwise SIMD vectors."""

    def __init__(self, owner: NativeModule, name: str, width: int) -> None:
        """Start a function called `name` in the module `owner`, which takes three pointers to arrays."""
        self.program, self.module, self.width = owner.program, owner.module, width
        self.type = _DOUBLE if width == 1 else ir.VectorType(_DOUBLE, width)
        signature = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer(), *[self.type.as_pointer()] * 2])
        self.function = ir.Function(self.module, signature, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.values: dict[int, Any] = {}
        """The IR value of each node that has been emitted."""

    def address(self, pointer: int, index: int) -> Any:
        """Emit the address of element `index` of the array that the function's argument `pointer` gives."""
        return self.builder.gep(self.function.args[pointer], [_INDEX(index)])

    def emit_nodes(self, results: list[int], stored: Mapping[int, int]) -> None:
        """Emit the code for `results` and all that they need. The `stored` nodes are loaded as arguments."""
        for node in self.program.needed_for(results, known=stored):
            operation, operands, value = self.program.nodes[node]
            if operation == "number":
                self.values[node] = self._constant(value)
            elif operation == "state":
                self.values[node] = self.builder.load(self.address(1, int(value)), align=8)
            elif operation == "argument" or node in stored:
                argument = self.builder.load(self.address(0, stored.get(node, int(value))))
                self.values[node] = self._pack_lanes([argument] * self.width)
            elif operation == "pow" and self.program.nodes[operands[1]] in _SMALL_EXPONENTS:
                exponent = self.program.nodes[operands[1]].value
                self.values[node] = self._emit_integer_power(self.values[operands[0]], exponent)
            else:
                if operation in ("table", "slope"):
                    operation = self._define_lookup(operation, int(value), len(operands))
                elif operation == "knot":
                    operation = self._define_knot_search(int(value))
                self.values[node] = self._emit_operation(operation, *(self.values[i] for i in operands))

    def _constant(self, value: float) -> Any:
        """Return an IR constant with `value` in every lane."""
        return self.type(value if self.width == 1 else [value] * self.width)

    def _emit_operation(self, operation: str, *operands: Any) -> Any:
        """Emit one operation on IR values, which treats NaN as its numpy version in `OPERATIONS` does."""
        builder, nan = self.builder, self._constant(float("nan"))
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*operands)
        if operation in _INTRINSICS:
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self._emit_call(f"llvm.{_INTRINSICS[operation]}.{suffix}", *operands)
        if operation == "isnan":
            return builder.uitofp(builder.fcmp_unordered("uno", operands[0], operands[0]), self.type)
        if operation == "where":
            condition, a, b = operands
            chosen = builder.select(builder.fcmp_ordered("!=", condition, self._constant(0.0)), a, b)
            return builder.select(builder.fcmp_unordered("uno", condition, condition), nan, chosen)
        if operation in ("<", "<=", "==", "!="):
            is_true = builder.uitofp(builder.fcmp_ordered(operation, *operands), self.type)
            return builder.select(builder.fcmp_unordered("uno", *operands), nan, is_true)
        # The others are scalar functions: a table's, scipy's, or the C library's of the same name.
        if self.width == 1:
            return self._emit_call(operation, *operands)
        lanes = [[builder.extract_element(x, _INDEX(i)) for x in operands] for i in range(self.width)]
        return self._pack_lanes([self._emit_call(operation, *lane) for lane in lanes])

    def _define_lookup(self, operation: str, value: int, argument_count: int) -> str:
        """Return the name of the function for a `table` or `slope` node, and define it on its first use."""
        index, axis = divmod(value, 3) if operation == "slope" else (value, None)
        table, name = self.program.tables[index], f"{operation}_of_{value}"
        table.check_argument_count(argument_count)
        if name not in self.module.globals:
            add_lookup(self.module, name, table.grid, axis)
        return name

    def _define_knot_search(self, value: int) -> str:
        """Return the name of the function for a `knot` node, and define it on its first use."""
        (index, axis), name = divmod(value // 2, 3), f"knot_of_{value}"
        if name not in self.module.globals:
            add_knot_search(self.module, name, self.program.tables[index].grid.axes[axis], bool(value % 2))
        return name

    def _emit_integer_power(self, base: Any, exponent: float) -> Any:
        """Emit a small nonzero whole power as multiplications, which are quicker than a call of `pow`."""
        product = base
        for _ in range(int(abs(exponent)) - 1):
            product = self.builder.fmul(product, base)
        return product if exponent > 0 else self.builder.fdiv(self._constant(1.0), product)

    def _emit_call(self, name: str, *operands: Any) -> Any:
        """Emit a call of a function: by address if it is scipy's, and otherwise by name."""
        if name in INTERNAL_ARITY:
            signature = ir.FunctionType(_DOUBLE, [*(x.type for x in operands), _INDEX])
            function = self.builder.inttoptr(ir.IntType(64)(_scipy_address(name)), signature.as_pointer())
            return self.builder.call(function, [*operands, _INDEX(0)])
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(operands[0].type, [x.type for x in operands]), name)
        return self.builder.call(self.module.globals[name], operands)

    def _pack_lanes(self, lanes: list[Any]) -> Any:
        """Emit a value of the function's type from one double for each lane."""
        if self.width == 1:
            return lanes[0]
        vector = self.type(ir.Undefined)
        for i, value in enumerate(lanes):
            vector = self.builder.insert_element(vector, value, _INDEX(i))
        return vector
