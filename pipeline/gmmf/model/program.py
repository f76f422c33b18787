"""All of a model's arithmetic as one list of operations, in which no subexpression is repeated.

A node is an index into that list. A node's operands come before it, so one pass evaluates everything.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats
from gmmf.model.tables import LookupTable


def _propagating_nan(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap a numpy comparison so that it gives NaN if an operand is NaN.

    A missing value must stay missing, or `where(u > 0, ...)` would silently take a branch.
    """
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _lazy_special(name: str) -> Callable[..., Any]:
    """Return a function of scipy.special, in a wrapper that puts off importing that until it is called."""
    return lambda *operands: getattr(import_module("scipy.special"), name)(*operands)


FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log": np.log, "log10": np.log10, "log2": np.log2, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "hypot": np.hypot, "abs": np.fabs, "floor": np.floor, "ceil": np.ceil,
    "isnan": lambda a: 1.0 * np.isnan(a), "lgamma": _lazy_special("gammaln"), "erfc": _lazy_special("erfc"),
}  # fmt: skip
"""The numpy version of each operation that an expression calls by name."""
INTERNAL_ARITY = {"gammaincc": 2, "betainc": 3}
"""The number of operands of each function of scipy's that only gmmf's formulas may call."""

OPERATIONS: dict[str, Any] = FUNCTIONS | {
    **{name: _lazy_special(name) for name in INTERNAL_ARITY},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "<": _propagating_nan(np.less),
    "<=": _propagating_nan(np.less_equal),
    "==": _propagating_nan(np.equal),
    "!=": _propagating_nan(np.not_equal),
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b)),
}
"""The numpy version of every operation."""

ZERO, ONE = 0, 1
"""The nodes of those two numbers, in every program."""


class Node(NamedTuple):
    """One item of a program: an operation, and the nodes that are its operands."""

    operation: str
    """A key of OPERATIONS; a leaf: `number`, `argument` or `state`; a `table`; its `slope` on an axis; or
    the next `knot` of that axis, below or above the operand.
    """
    operands: tuple[int, ...] = ()
    value: float = 0
    """The number, or the index of the argument, state or table. For a slope, it is 3 * table + axis. For a
    knot it is twice that, plus 1 for the knot above.
    """


class Program:
    """A growing list of nodes. Adding a node that is already there returns its existing index."""

    def __init__(self, tables: Sequence[LookupTable] = ()) -> None:
        """Start a program with only the constants 0 and 1, whose expressions may call the lookup `tables`."""
        self.tables = tables
        self.nodes: list[Node] = []
        self.arguments: list[frozenset[int]] = []
        """The arguments on which each node depends."""
        self.degree: list[int] = []
        """How each node depends on the states: 0 for not at all, 1 for affinely, and 2 for any other way."""
        self.operations = 0
        """The number of nodes that have operands."""
        self._indices: dict[Node, int] = {}
        self.number(0)
        self.number(1)

    def number(self, value: float) -> int:
        """Return the node of a constant."""
        return self._add(Node("number", value=float(value)), frozenset(), 0)

    def argument(self, index: int) -> int:
        """Return the node that reads one element of the argument vector."""
        return self._add(Node("argument", value=index), frozenset([index]), 0)

    def state(self, index: int) -> int:
        """Return the node that reads one state."""
        return self._add(Node("state", value=index), frozenset(), 1)

    def apply(self, operation: str, *operands: int, value: int = 0) -> int:
        """Return the node of an operation on other nodes. Constants are folded, and factors of 1 dropped."""
        if operation in OPERATIONS and all(self.nodes[i].operation == "number" for i in operands):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*(self.nodes[i].value for i in operands)))
        if operation in ("mul", "div", "pow") and operands[1] == ONE:
            return operands[0]
        if operation == "mul" and operands[0] == ONE:
            return operands[1]
        arguments = frozenset().union(*(self.arguments[i] for i in operands))
        degree = _result_degree(operation, [self.degree[i] for i in operands])
        return self._add(Node(operation, operands, value), arguments, degree)

    def inline(self, source: "Program", result: int, arguments: Sequence[int]) -> int:
        """Copy the node `result` of another program, with this one's nodes `arguments` as its arguments."""
        copies: dict[int, int] = {}
        for node in source.needed_for([result]):
            operation, operands, value = source.nodes[node]
            if operation == "number":
                copies[node] = self.number(value)
            elif operation == "argument":
                copies[node] = arguments[int(value)]
            else:
                copies[node] = self.apply(operation, *(copies[i] for i in operands))
        return copies[result]

    def _add(self, node: Node, arguments: frozenset[int], degree: int) -> int:
        """Append a node to the list unless it is already there, and return its index."""
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            self.arguments.append(arguments)
            self.degree.append(degree)
            self.operations += bool(node.operands)
        return self._indices[node]

    def needed_for(self, results: Iterable[int], known: Container[int] = ()) -> list[int]:
        """Return `results` and all the nodes that they are computed from, in the order of evaluation.

        The operands of a `known` node are not followed, since its value comes from elsewhere.
        """
        needed, stack = set(), list(results)
        while stack:
            node = stack.pop()
            if node not in needed:
                needed.add(node)
                stack.extend(() if node in known else self.nodes[node].operands)
        return sorted(needed)

    def states_of(self, node: int) -> set[int]:
        """Return the indices of the states on which a node depends."""
        needed = (self.nodes[i] for i in self.needed_for([node]))
        return {int(each.value) for each in needed if each.operation == "state"}

    def evaluate(self, arguments: Floats) -> Floats:
        """Return the value of every node for one argument vector. Those that depend on states are NaN."""
        # The range is fixed first, since another thread may be adding derivatives.
        return np.array(self.evaluate_at(range(len(self.nodes)), arguments, None), np.float64)

    def evaluate_at(self, results: Sequence[int], arguments: Any, states: Any) -> list[Any]:
        """Return the values of the nodes `results`, given a number or an array for each argument and state.

        The arrays are broadcast together. If `states` is None, a node that depends on them is NaN.
        A table's `slope` and `knot` are always NaN, since only the native code computes them.
        """
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for i in self.needed_for(results):
                operation, operands, value = self.nodes[i]
                if operation == "number":
                    values[i] = value
                elif operation == "argument":
                    values[i] = arguments[int(value)]
                elif states is None and self.degree[i]:
                    values[i] = np.nan
                elif operation == "state":
                    values[i] = states[int(value)]
                elif operation in OPERATIONS:
                    values[i] = OPERATIONS[operation](*(values[k] for k in operands))
                else:
                    point = [values[k] for k in operands]
                    # A table's file is not read just to look up a point that is unknown.
                    is_needed = operation == "table" and not any(np.isnan(x).all() for x in point)
                    values[i] = self.tables[int(value)].grid.interpolate(*point) if is_needed else np.nan
        return [values[node] for node in results]


def _result_degree(operation: str, degrees: list[int]) -> int:
    """Return `Program.degree` for the result of an operation, from the degrees of its operands."""
    if operation in ("add", "sub") or (operation == "where" and degrees[0] == 0):
        return max(degrees)
    if operation == "mul" or (operation == "div" and degrees[1] == 0):
        return min(sum(degrees), 2)
    return 2 if any(degrees) else 0
