"""The sizes of a model as symbols, so that one translation serves models of every size.

In a kernel a `Size` is an integer like any other. It is read from one of LLVM's globals, which is set as
general code loads, and is a constant in tuned code, where loops unroll and unused branches go.
"""

import operator
import os
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, cast

WIDE = 8
"""Tracks whose mixtures are filtered at once. More lanes pay only where there is a track for each."""
WIDTH = WIDE if os.environ.get("GMMF_WIDE_LANES") else 4
"""The lanes of a vector, each of which works on one component or track. Outside a translation it is 4."""
_OPERATIONS: dict[str, Any] = {"+": operator.add, "*": operator.mul, "max": max}


class Shape(NamedTuple):
    states: int
    observations: int
    nonlinear: bool
    integrated: bool = False
    """Whether it needs quadrature or has a differential equation."""


def global_name(field: str) -> str:
    """Of the global that holds a field of `Shape`."""
    return f"gmmf_{field}"


@dataclass(frozen=True)
class Size:
    """A field of `Shape`, or an operation on two sizes or integers."""

    operation: str
    operands: tuple[Any, ...] = ()

    def __add__(self, other: Any) -> "Size":
        return Size("+", (self, other))

    def __mul__(self, other: Any) -> "Size":
        return Size("*", (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        raise TypeError("A size has no value until a kernel runs. Use `value_of`.")

    def __repr__(self) -> str:
        return f"{self.operation}{self.operands or ''}"


def _symbol(name: str) -> int:
    """Return the `Size` that reads a global. mypy sees the integer that it is within a kernel."""
    return cast(int, Size(name))


def largest(*sizes: Any) -> int:
    return reduce(lambda a, b: Size("max", (a, b)), sizes)


def value_of(size: Any, shape: Shape) -> int:
    if not isinstance(size, Size):
        return size
    if not size.operands:
        return int(getattr(shape, size.operation))
    return _OPERATIONS[size.operation](*(value_of(operand, shape) for operand in size.operands))


N = _symbol("states")
P = _symbol("observations")
NONLINEAR = _symbol("nonlinear")
INTEGRATING = _symbol("integrated")
CHECKING = _symbol("checking")
"""Whether indices are checked."""
UNROLLED = _symbol("unrolled")
"""The most columns for which loops unroll: none in general code. Beyond that, other loops are faster."""
D = largest(N, P)
"""Room for the outputs of either the process or the measurement."""
