"""Exact derivatives of a program's nodes, by the chain rule.

Nothing is expanded or simplified, so the result grows in proportion to the expression, whatever it holds.
"""

import math

from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

_STEPS = ("floor", "ceil", "isnan", "<", "<=", "==", "!=")


def derivatives(program: Program, results: list[int], state: int) -> list[int]:
    """The derivative of each of `results` with respect to one state."""
    slope: dict[int, int] = {}
    for node in program.needed_for(results):
        operation, operands, value = program.nodes[node]
        slopes = [slope[i] for i in operands]
        if operation == "state":
            slope[node] = ONE if value == state else ZERO
        elif operation in _STEPS or all(s == ZERO for s in slopes):
            slope[node] = ZERO
        elif operation == "where":
            slope[node] = program.apply("where", operands[0], *slopes[1:])
        else:
            slope[node] = _chain(program, node, slopes)
    return [slope[node] for node in results]


def _chain(program: Program, node: int, slopes: list[int]) -> int:
    total = ZERO
    for which, inner in enumerate(slopes):
        if inner != ZERO:
            term = program.apply("mul", _partial(program, node, which), inner)
            if program.nodes[node].operation in ("sqrt", "pow") and program.degree[inner]:
                # A range has no slope at its own centre. Zero lies among its slopes there; 0/0 does not.
                term = program.apply("where", inner, term, ZERO)
            total = term if total == ZERO else program.apply("add", total, term)
    return total


def _partial(program: Program, y: int, which: int) -> int:
    """The derivative of y = operation(a, b) with respect to a (`which` = 0) or b."""
    operation, operands, value = program.nodes[y]
    if operation == "table":
        return program.apply("slope", *operands, value=3 * int(value) + which)
    a, b = operands[0], operands[-1]
    do, number = program.apply, program.number

    def minus(x: int) -> int:
        return do("mul", number(-1), x)

    def square(x: int) -> int:
        return do("mul", x, x)

    def inverse(x: int) -> int:
        return do("div", ONE, x)

    def ratio_or_zero(top: int, bottom: int) -> int:
        return do("where", bottom, do("div", top, bottom), ZERO)

    rules = {
        "add": lambda: ONE,
        "sub": lambda: number(-1) if which else ONE,
        "mul": lambda: a if which else b,
        "div": lambda: minus(do("div", y, b)) if which else inverse(b),
        "pow": lambda: do("mul", y, do("log", a)) if which else do("mul", b, do("pow", a, do("sub", b, ONE))),
        "sqrt": lambda: do("div", number(0.5), y),
        "exp": lambda: y,
        "expm1": lambda: do("exp", a),
        "log": lambda: inverse(a),
        "log10": lambda: do("div", number(1 / math.log(10)), a),
        "log2": lambda: do("div", number(1 / math.log(2)), a),
        "log1p": lambda: inverse(do("add", ONE, a)),
        "sin": lambda: do("cos", a),
        "cos": lambda: minus(do("sin", a)),
        "tan": lambda: do("add", ONE, square(y)),
        "asin": lambda: inverse(do("sqrt", do("sub", ONE, square(a)))),
        "acos": lambda: minus(inverse(do("sqrt", do("sub", ONE, square(a))))),
        "atan": lambda: inverse(do("add", ONE, square(a))),
        "atan2": lambda: ratio_or_zero(minus(a) if which else b, do("add", square(a), square(b))),
        "sinh": lambda: do("cosh", a),
        "cosh": lambda: do("sinh", a),
        "tanh": lambda: do("sub", ONE, square(y)),
        "asinh": lambda: inverse(do("hypot", a, ONE)),
        "acosh": lambda: inverse(do("sqrt", do("sub", square(a), ONE))),
        "atanh": lambda: inverse(do("sub", ONE, square(a))),
        "hypot": lambda: ratio_or_zero(operands[which], y),
        "erfc": lambda: do("mul", number(-2 / math.sqrt(math.pi)), do("exp", minus(square(a)))),
        "lgamma": lambda: _digamma(program, a),
        "abs": lambda: ratio_or_zero(a, y),
    }
    return rules[operation]()


def _digamma(program: Program, a: int) -> int:
    """Of a positive number, to 1e-11: by the asymptotic series, eight further on."""
    series = "log(b) - 1/(2*b) - (1/12 - (1/120 - (1/252 - 1/(240*b*b))/(b*b))/(b*b))/(b*b)"
    steps = "".join(f" - 1/(a + {k})" for k in range(8))
    return formula(program, series + steps, a=a, b=formula(program, "a + 8", a=a))
