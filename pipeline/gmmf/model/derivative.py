"""Exact derivatives of a program's nodes, by the chain rule.

Nothing is expanded or simplified, so the result grows in proportion to the expression, whatever it holds.
"""

import math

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
    operation, operands, _ = program.nodes[y]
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
        "abs": lambda: ratio_or_zero(a, y),
    }
    return rules[operation]()
