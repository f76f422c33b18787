"""Exact derivatives of a program's nodes, by forward-mode automatic differentiation.

Nothing is expanded or simplified, so the result grows in proportion to the expression, whatever it holds.
"""

import math
from collections.abc import Mapping

from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

_PIECEWISE_CONSTANT = ("floor", "ceil", "isnan", "<", "<=", "==", "!=", "slope")
# The digamma function of a > 0, to 1e-11. Its recurrence moves a up by 8, where the asymptotic series holds.
_SERIES = "log(b) - 1/(2*b) - (1/12 - (1/120 - (1/252 - 1/(240*b*b))/(b*b))/(b*b))/(b*b)"
_DIGAMMA = _SERIES.replace("b", "(a + 8)") + "".join(f" - 1/(a + {k})" for k in range(8))
_PARTIALS = {
    "add": ["1", "1"],
    "sub": ["1", "-1"],
    "mul": ["b", "a"],
    "div": ["1/b", "-(y/b)"],
    "pow": ["b*a**(b - 1)", "y*log(a)"],
    "sqrt": ["0.5/y"],
    "exp": ["y"],
    "expm1": ["exp(a)"],
    "log": ["1/a"],
    "log10": [f"{1 / math.log(10)}/a"],
    "log2": [f"{1 / math.log(2)}/a"],
    "log1p": ["1/(1 + a)"],
    "sin": ["cos(a)"],
    "cos": ["-sin(a)"],
    "tan": ["1 + y*y"],
    "asin": ["1/sqrt(1 - a*a)"],
    "acos": ["-(1/sqrt(1 - a*a))"],
    "atan": ["1/(1 + a*a)"],
    "atan2": ["where(a*a + b*b, b/(a*a + b*b), 0)", "where(a*a + b*b, -a/(a*a + b*b), 0)"],
    "sinh": ["cosh(a)"],
    "cosh": ["sinh(a)"],
    "tanh": ["1 - y*y"],
    "asinh": ["1/hypot(a, 1)"],
    "acosh": ["1/sqrt(a*a - 1)"],
    "atanh": ["1/(1 - a*a)"],
    "hypot": ["where(y, a/y, 0)", "where(y, b/y, 0)"],
    "erfc": ["-2/sqrt(pi)*exp(-(a*a))"],
    "lgamma": [_DIGAMMA],
    "abs": ["where(y, a/y, 0)"],
}
"""For each y = operation(a) or operation(a, b), the formulas of dy/da and dy/db."""


def derivatives(program: Program, results: list[int], state: int) -> list[int]:
    """Return the node of the derivative of each of `results` with respect to the state with index `state`."""
    return directional_derivatives(program, results, {state: ONE})


def directional_derivatives(program: Program, results: list[int], velocity: Mapping[int, int]) -> list[int]:
    """Return the node of the rate of change of each of `results`, as the states move at `velocity`.

    That has the node of each moving state's rate, by the state's index. A table's slope counts as constant.
    """
    slope: dict[int, int] = {}
    for node in program.needed_for(results):
        operation, operands, value = program.nodes[node]
        operand_slopes = [slope[i] for i in operands]
        if operation == "state":
            slope[node] = velocity.get(int(value), ZERO)
        elif operation in _PIECEWISE_CONSTANT or all(each == ZERO for each in operand_slopes):
            slope[node] = ZERO
        elif operation == "where":
            slope[node] = program.apply("where", operands[0], *operand_slopes[1:])
        else:
            slope[node] = _apply_chain_rule(program, node, operand_slopes)
    return [slope[node] for node in results]


def _apply_chain_rule(program: Program, node: int, operand_slopes: list[int]) -> int:
    """Return the node of sum_i (d node / d operand_i) operand_slopes[i]."""
    operation, operands, value = program.nodes[node]
    total = ZERO
    for i, inner in enumerate(operand_slopes):
        if inner == ZERO:
            continue
        if operation == "table":
            outer = program.apply("slope", *operands, value=3 * int(value) + i)
        else:
            outer = formula(program, _PARTIALS[operation][i], y=node, a=operands[0], b=operands[-1])
        term = program.apply("mul", outer, inner)
        if operation in ("sqrt", "pow") and program.degree[inner]:
            # A distance such as sqrt(x*x + y*y) would have the slope 0/0 at the origin. 0 is a subgradient.
            term = program.apply("where", inner, term, ZERO)
        total = term if total == ZERO else program.apply("add", total, term)
    return total
