"""The longest substep of a differential equation that cannot pass over a change in its forcing.

A Runge-Kutta method sees only the times at which it evaluates the equation, so its error control misses a
pulse that lies between them. But the expression shows where a pulse can be. Each comparison, `floor` or table
has a breakpoint where its operand reaches a known value, and the operand's rate says how soon that is.

The forcing is whatever depends only on clocks: the time, and states that move linearly by themselves. A
breakpoint in any other state is left to the error control, since the solution may slide along it for ever.
"""

import math
from collections.abc import Iterator

from gmmf.model.derivative import directional_derivatives
from gmmf.model.expression import formula
from gmmf.model.program import ONE, ZERO, Program

_AT_ZERO = ("where(u < 0, -inf, 0)", "where(u > 0, inf, 0)")
_AT_INTEGERS = ("floor(u)", "ceil(u)")
_PERIODIC = ("u - 0.5", "u + 0.5")
_NEAR_ZERO = ("where(u < -1, -inf, min(u - 1, 0))", "where(u > 1, inf, max(u + 1, 0))")
_BOUNDS = {
    **dict.fromkeys(("<", "<=", "abs"), _AT_ZERO),
    **dict.fromkeys(("floor", "ceil"), _AT_INTEGERS),
    **dict.fromkeys(("sin", "cos", "tan"), _PERIODIC),
    **dict.fromkeys(("exp", "expm1", "cosh", "tanh", "erfc", "atan", "pow"), _NEAR_ZERO),
}
"""For each operation, the formulas of the least and the greatest value that its operand `u` may reach in one
substep. A smooth function has no breakpoint, but is crossed in short substeps wherever it can change fast.
"""
_TIME_TO_COVER = "abs(distance)/(max(speed, 0) + sqrt(abs(distance*acceleration)))"
"""It is exact at a constant speed, and too short at a constant acceleration. NaN means never."""


def time_to_breakpoint(program: Program, rates: list[int], diffusion: list[int]) -> int | None:
    """Return the node of the time until the forcing's next breakpoint, or None if there can be none.

    `rates` has the node of each state's derivative, and `diffusion` the nodes of the noise. The time is the
    state after the last.
    """
    velocity, never = _clock_rates(program, rates), program.number(math.inf)
    soonest = never
    for u, low, high in _bounded_operands(program, rates + diffusion, set(velocity)):
        (speed,) = directional_derivatives(program, [u], velocity)
        if speed == ZERO:
            continue
        (acceleration,) = directional_derivatives(program, [speed], velocity)
        for bound, approach in ((high, speed), (low, formula(program, "-speed", speed=speed))):
            distance = program.apply("sub", bound, u)
            time = formula(
                program, _TIME_TO_COVER, distance=distance, speed=approach, acceleration=acceleration
            )
            soonest = formula(
                program, "where(isnan(time), other, min(time, other))", time=time, other=soonest
            )
    return None if soonest == never else soonest


def _clock_rates(program: Program, rates: list[int]) -> dict[int, int]:
    """Return the node of each clock's rate, by its index among the states. The time is always a clock."""
    clocks = {i: rate for i, rate in enumerate([*rates, ONE]) if program.degree[rate] <= 1}
    for _ in rates:
        clocks = {i: rate for i, rate in clocks.items() if program.states_of(rate) <= clocks.keys()}
    return clocks


def _bounded_operands(
    program: Program, results: list[int], clocks: set[int]
) -> Iterator[tuple[int, int, int]]:
    """Yield each operand in `results` that depends only on `clocks` and has bounds, and its two bounds."""
    is_forcing: dict[int, bool] = {}
    for node in program.needed_for(results):
        operation, operands, value = program.nodes[node]
        is_forcing[node] = value in clocks if operation == "state" else all(map(is_forcing.get, operands))
        if not program.degree[node]:
            continue
        if operation == "table":
            for axis, u in enumerate(operands):
                if is_forcing[u]:
                    first = 2 * (3 * int(value) + axis)
                    yield u, program.apply("knot", u, value=first), program.apply("knot", u, value=first + 1)
        elif operation in _BOUNDS and is_forcing[node]:
            u = program.apply("sub", *operands) if operation in ("<", "<=") else operands[0]
            low, high = (formula(program, text, u=u) for text in _BOUNDS[operation])
            yield u, low, high
