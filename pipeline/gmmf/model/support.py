"""A guide to the states at which a `log_density` is finite, which are its support.

A quadrature's nodes can all miss a thin support, and the log density says nothing of where it lies. So each
condition is rewritten as a slack: a number that is positive where the condition holds, and that rises towards
there from outside. The slack of `a < b` is b - a, that of `and` is the lesser, and that of `or` the greater.
"""

import math
from functools import reduce

from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program


def support_slack(program: Program, log_density: int) -> int | None:
    """Return the node of the slack of "`log_density` is finite", or None if the states cannot affect that."""
    slacks = _Slacks(program)
    for node in program.needed_for([log_density]):
        slacks.add(node)
    slack = slacks.finite[log_density]
    return slack if program.degree[slack] else None


class _Slacks:
    """The slacks of two conditions on each node of an expression: that it is finite, and that it is positive.

    A condition that is certain has an infinite slack. A true comparison is 1, and so is positive.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.always, self.never = program, program.number(math.inf), program.number(-math.inf)
        self.finite: dict[int, int] = {}
        self._positive: dict[int, int] = {}
        """Only for nodes that depend on a condition, and so may be flat at 0. Others are their own slack."""

    def add(self, node: int) -> None:
        """Find the slacks of a node, whose operands must have been added."""
        operation, operands, value = self.program.nodes[node]
        finite = [self.finite[i] for i in operands]
        if not self.program.degree[node]:
            self.finite[node] = self.always if math.isfinite(value) else self.never
            return
        if operation in ("log", "log2", "log10", "sqrt"):
            finite.append(self.positive(operands[0]))
        elif operation == "log1p":
            finite.append(self.program.apply("add", operands[0], ONE))
        elif operation == "where":
            finite = [self.choose(operands[0], *finite[1:])]
        self.finite[node] = reduce(self.both, finite, self.always)
        if operation in ("<", "<="):
            self._positive[node] = self.program.apply("sub", operands[1], operands[0])
        elif operation == "where":
            self._positive[node] = self.choose(operands[0], *map(self.positive, operands[1:]))
        elif any(i in self._positive for i in operands):
            first, last = self.positive(operands[0]), self.positive(operands[-1])
            if operation in ("mul", "div", "add"):
                self._positive[node] = (self.either if operation == "add" else self.both)(first, last)
            elif operation in ("!=", "==") and operands[1] == ZERO:
                self._positive[node] = first if operation == "!=" else self.opposite(first)

    def positive(self, node: int) -> int:
        """Return the slack of the condition that a node is positive."""
        if self.program.degree[node]:
            return self._positive.get(node, node)
        return formula(self.program, "where(a > 0, inf, -inf)", a=node)

    def choose(self, condition: int, if_true: int, if_false: int) -> int:
        """Return the slack of a condition that has one of two slacks, as the node `condition` decides."""
        if if_true == if_false:
            return if_true
        if not self.program.degree[condition]:
            return self.program.apply("where", condition, if_true, if_false)
        holds = self.positive(condition)
        return self.either(self.both(holds, if_true), self.both(self.opposite(holds), if_false))

    def opposite(self, slack: int) -> int:
        """Return the slack of the opposite condition."""
        return formula(self.program, "-a", a=slack)

    def both(self, a: int, b: int) -> int:
        """Return the slack of the condition that two others hold."""
        return self._extreme("min(a, b)", a, b, self.always, self.never)

    def either(self, a: int, b: int) -> int:
        """Return the slack of the condition that at least one of two others holds."""
        return self._extreme("max(a, b)", a, b, self.never, self.always)

    def _extreme(self, text: str, a: int, b: int, neutral: int, decisive: int) -> int:
        """Return the node of the formula `text` of two slacks, or a simpler one if either is certain."""
        if decisive in (a, b):
            return decisive
        return b if a == neutral else a if b == neutral else formula(self.program, text, a=a, b=b)
