"""Where each value lies among the arguments of a model's functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.structures import FIRST_INPUT, GAP, TIME


@dataclass(frozen=True)
class ArgumentLayout:
    """What comes from the data, then the parameters.

    That is t, dt, the inputs, the columns' first values, the observed values, and a uniform draw for each.
    """

    input_names: tuple[str, ...]
    column_names: tuple[str, ...]
    observation_names: tuple[str, ...]
    parameter_values: dict[str, float]

    @property
    def times(self) -> dict[str, int]:
        return {"t": TIME, "dt": GAP}

    @property
    def inputs(self) -> dict[str, int]:
        return _places(self.input_names, FIRST_INPUT)

    @property
    def firsts(self) -> dict[str, int]:
        return _places(self.column_names, self.first_values_start)

    @property
    def observed(self) -> dict[str, int]:
        return _places(self.observation_names, self.observed_start)

    @property
    def uniforms(self) -> dict[str, int]:
        return _places(self.observation_names, self.observed_start + len(self.observation_names))

    @property
    def parameters(self) -> dict[str, int]:
        return _places(self.parameter_values, self.parameters_start)

    @property
    def first_values_start(self) -> int:
        """Where those start."""
        return FIRST_INPUT + len(self.input_names)

    @property
    def observed_start(self) -> int:
        """Where those start."""
        return self.first_values_start + len(self.column_names)

    @property
    def parameters_start(self) -> int:
        """How many come before the parameters."""
        return self.observed_start + 2 * len(self.observation_names)

    def without_row(self) -> Floats:
        """The arguments before any row is known."""
        return np.array([np.nan] * self.parameters_start + list(self.parameter_values.values()))

    def at(self, t: Any, dt: Any, inputs: Any, firsts: Any, observed: Any) -> list[Any]:
        """Of one row; or of many, given an array for each value."""
        return [t, dt, *inputs, *firsts, *observed, *[0.5] * len(observed), *self.parameter_values.values()]


def _places(names: Iterable[str], start: int) -> dict[str, int]:
    return {name: place for place, name in enumerate(names, start)}
