"""All of a model's arithmetic as one list of operations, each written once.

A node is an index into that list. Its operands come before it, so one pass evaluates everything.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.model.tables import LookupTable


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # A missing value must stay missing, or `where(u > 0, ...)` would take a branch silently.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _special(name: str) -> Callable[..., Any]:
    return lambda *operands: getattr(import_module("scipy.special"), name)(*operands)


FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log": np.log, "log10": np.log10, "log2": np.log2, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "hypot": np.hypot, "abs": np.fabs, "floor": np.floor, "ceil": np.ceil,
    "isnan": lambda a: 1.0 * np.isnan(a), "lgamma": _special("gammaln"), "erfc": _special("erfc"),
}  # fmt: skip
"""The operations that an expression calls by name."""
INTERNAL_ARITY = {"gammaincc": 2, "betainc": 3}
"""Operations of scipy's that only our own formulas call, and how many operands they take."""

OPERATIONS: dict[str, Any] = FUNCTIONS | {
    **{name: _special(name) for name in INTERNAL_ARITY},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b)),
}

ZERO, ONE = 0, 1


class Node(NamedTuple):
    operation: str
    """A key of OPERATIONS; a leaf: `number`, `argument` or `state`; a `table`, or its `slope` on an axis."""
    operands: tuple[int, ...] = ()
    value: float = 0
    """The number, or which argument, state or table. For a slope, 3 * table + axis."""


class Program:
    def __init__(self, tables: Sequence[LookupTable] = ()) -> None:
        self.tables = tables
        self.nodes: list[Node] = []
        self.arguments: list[frozenset[int]] = []
        """The arguments on which each node depends."""
        self.degree: list[int] = []
        """Of each node in the states: 0 for none, 1 for affine, 2 for anything else."""
        self.operations = 0
        self._known: dict[Node, int] = {}
        self.number(0)
        self.number(1)

    def number(self, value: float) -> int:
        return self._add(Node("number", value=float(value)), frozenset(), 0)

    def argument(self, index: int) -> int:
        return self._add(Node("argument", value=index), frozenset([index]), 0)

    def state(self, index: int) -> int:
        return self._add(Node("state", value=index), frozenset(), 1)

    def apply(self, operation: str, *operands: int, value: int = 0) -> int:
        if operation in OPERATIONS and all(self.nodes[i].operation == "number" for i in operands):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*(self.nodes[i].value for i in operands)))
        if operation in ("mul", "div", "pow") and operands[1] == ONE:
            return operands[0]
        if operation == "mul" and operands[0] == ONE:
            return operands[1]
        arguments = frozenset().union(*(self.arguments[i] for i in operands))
        degree = _degree(operation, [self.degree[i] for i in operands])
        return self._add(Node(operation, operands, value), arguments, degree)

    def _add(self, node: Node, arguments: frozenset[int], degree: int) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.arguments.append(arguments)
            self.degree.append(degree)
            self.operations += bool(node.operands)
        return self._known[node]

    def needed_for(self, results: Iterable[int], known: Container[int] = ()) -> list[int]:
        """The nodes that `results` are computed from, in order, without looking behind those `known`."""
        needed, waiting = set(), list(results)
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting.extend(() if node in known else self.nodes[node].operands)
        return sorted(needed)

    def states_of(self, node: int) -> set[int]:
        return {
            int(self.nodes[i].value) for i in self.needed_for([node]) if self.nodes[i].operation == "state"
        }

    def evaluate(self, arguments: NDArray[np.float64]) -> NDArray[np.float64]:
        """The value of every node, with the states unknown (NaN)."""
        count = len(self.nodes)  # Another thread may be adding derivatives.
        return np.array(list(self._values(range(count), arguments, None).values()), np.float64)

    def evaluate_at(self, results: Sequence[int], arguments: Any, states: Any) -> list[Any]:
        """The values of some nodes, given an array or a number for each argument and each state."""
        values = self._values(self.needed_for(results), arguments, states)
        return [values[node] for node in results]

    def _values(self, nodes: Iterable[int], arguments: Any, states: Any) -> dict[int, Any]:
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for i in nodes:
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
                    known = operation == "table" and not any(np.isnan(each).all() for each in point)
                    values[i] = self.tables[int(value)].grid.at(*point) if known else np.nan
        return values


def _degree(operation: str, degrees: list[int]) -> int:
    if operation in ("add", "sub") or (operation == "where" and degrees[0] == 0):
        return max(degrees)
    if operation == "mul" or (operation == "div" and degrees[1] == 0):
        return min(sum(degrees), 2)
    return 2 if any(degrees) else 0
