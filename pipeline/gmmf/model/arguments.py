"""Where each value lies among the arguments of a model's functions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gmmf.kernels.structures import FIRST_INPUT, GAP, TIME, Floats


@dataclass(frozen=True)
class Arguments:
    """t, dt, the inputs and the columns' first values, which change with the data; then the parameters."""

    input_names: tuple[str, ...]
    column_names: tuple[str, ...]
    parameter_values: dict[str, float]

    @property
    def times(self) -> dict[str, int]:
        return {"t": TIME, "dt": GAP}

    @property
    def inputs(self) -> dict[str, int]:
        return _places(self.input_names, FIRST_INPUT)

    @property
    def firsts(self) -> dict[str, int]:
        return _places(self.column_names, self.first_values)

    @property
    def parameters(self) -> dict[str, int]:
        return _places(self.parameter_values, self.from_data)

    @property
    def first_values(self) -> int:
        """Where those start."""
        return FIRST_INPUT + len(self.input_names)

    @property
    def from_data(self) -> int:
        """How many come before the parameters."""
        return self.first_values + len(self.column_names)

    def unknown(self) -> Floats:
        """The arguments before any row is known."""
        return np.array([np.nan] * self.from_data + list(self.parameter_values.values()))

    def at(self, t: float, dt: float, inputs: Floats, firsts: Floats) -> Floats:
        return np.array([t, dt, *inputs, *firsts, *self.parameter_values.values()])


def _places(names: Iterable[str], start: int) -> dict[str, int]:
    return {name: place for place, name in enumerate(names, start)}
