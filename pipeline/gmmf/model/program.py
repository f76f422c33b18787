"""All of a model's arithmetic as one list of operations, each written once.

A node is an index into that list. Its operands come before it, so one pass evaluates everything.
"""

from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # A missing value must stay missing, or `where(u > 0, ...)` would take a branch silently.
    return lambda a, b: np.nan if np.isnan(a) or np.isnan(b) else float(compare(a, b))


FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log": np.log, "log10": np.log10, "log2": np.log2, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "hypot": np.hypot, "abs": np.fabs, "floor": np.floor, "ceil": np.ceil, "isnan": np.isnan,
}  # fmt: skip
"""The operations that an expression calls by name."""

OPERATIONS: dict[str, Any] = FUNCTIONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "where": lambda condition, a, b: np.nan if np.isnan(condition) else a if condition else b,
}

ZERO, ONE = 0, 1


class Node(NamedTuple):
    operation: str
    """A key of OPERATIONS, or a leaf: `number`, `argument` or `state`."""
    operands: tuple[int, ...] = ()
    value: float = 0
    """The number, or which argument or state."""


class Program:
    def __init__(self) -> None:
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

    def apply(self, operation: str, *operands: int) -> int:
        if all(self.nodes[i].operation == "number" for i in operands):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*(self.nodes[i].value for i in operands)))
        if operation in ("mul", "div", "pow") and operands[1] == ONE:
            return operands[0]
        if operation == "mul" and operands[0] == ONE:
            return operands[1]
        arguments = frozenset().union(*(self.arguments[i] for i in operands))
        degree = _degree(operation, [self.degree[i] for i in operands])
        return self._add(Node(operation, operands), arguments, degree)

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

    def evaluate(self, arguments: NDArray[np.float64]) -> NDArray[np.float64]:
        """The value of every node, with the states unknown (NaN)."""
        nodes = self.nodes.copy()  # Another thread may be adding derivatives.
        values = np.full(len(nodes), np.nan)
        with np.errstate(all="ignore"):
            for i, (operation, operands, value) in enumerate(nodes):
                if operation == "number":
                    values[i] = value
                elif operation == "argument":
                    values[i] = arguments[int(value)]
                elif operation != "state":
                    values[i] = OPERATIONS[operation](*(values[k] for k in operands))
        return values


def _degree(operation: str, degrees: list[int]) -> int:
    if operation in ("add", "sub") or (operation == "where" and degrees[0] == 0):
        return max(degrees)
    if operation == "mul" or (operation == "div" and degrees[1] == 0):
        return min(sum(degrees), 2)
    return 2 if any(degrees) else 0
