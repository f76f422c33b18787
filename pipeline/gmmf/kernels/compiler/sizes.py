"""The sizes of a model as symbols, so that one translation serves models of every size.

In a kernel a `Size` is an integer like any other, read from a global of the IR. General code has that global
set as it is loaded. In tuned code it is a constant, so that loops unroll and unused branches are removed.
"""

import operator
import os
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, cast

WIDE = 8
"""The number of lanes in the batched mixture filter. Other kernels gain nothing from more than four."""
WIDTH = WIDE if os.environ.get("GMMF_WIDE_LANES") else 4
"""The number of lanes in a vector. It is 4 except in the process that makes a wide translation."""
_OPERATIONS: dict[str, Any] = {"+": operator.add, "*": operator.mul, "max": max}


class Shape(NamedTuple):
    """All about a model that its kernels' machine code depends on."""

    states: int
    observations: int
    nonlinear: bool
    integrated: bool = False
    """Whether it needs quadrature or has a differential equation."""
    angles: bool = False
    """Whether any observation is an angle."""


def global_name(field: str) -> str:
    """Return the name of the IR's global that holds a size, such as a field of `Shape`."""
    return f"gmmf_{field}"


@dataclass(frozen=True)
class Size:
    """A symbolic integer: a named global if it has no operands, and otherwise their sum, product or max."""

    operation: str
    operands: tuple[Any, ...] = ()

    def __add__(self, other: Any) -> "Size":
        return Size("+", (self, other))

    def __mul__(self, other: Any) -> "Size":
        return Size("*", (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        """Raise TypeError, since a symbolic size has no value for Python to test."""
        raise TypeError("A size has no value until a kernel runs. Use `value_of`.")

    def __repr__(self) -> str:
        return f"{self.operation}{self.operands or ''}"


def _symbol(name: str) -> int:
    """Return the `Size` that reads a global. mypy sees the integer that it is within a kernel."""
    return cast(int, Size(name))


def largest(*sizes: Any) -> int:
    """Return the symbolic maximum of some sizes or integers."""
    return reduce(lambda a, b: Size("max", (a, b)), sizes)


def value_of(size: Any, shape: Shape) -> int:
    """Evaluate a symbolic size, or an integer, for a model of the given shape."""
    if not isinstance(size, Size):
        return size
    if not size.operands:
        return int(getattr(shape, size.operation))
    return _OPERATIONS[size.operation](*(value_of(operand, shape) for operand in size.operands))


N = _symbol("states")
"""The number of states."""
P = _symbol("observations")
"""The number of observations."""
NONLINEAR = _symbol("nonlinear")
"""Whether any component of the model is nonlinear."""
INTEGRATING = _symbol("integrated")
"""Whether the model needs quadrature or has a nonlinear differential equation."""
ANGLES = _symbol("angles")
"""Whether any observation is an angle."""
CHECKING = _symbol("checking")
"""Whether indices are checked."""
UNROLLED = _symbol("unrolled")
"""The most columns for which loops unroll, which is 0 in general code. Larger sizes use other loops."""
D = largest(N, P)
"""The larger of N and P, which is enough for the outputs of either the process or the measurement."""
