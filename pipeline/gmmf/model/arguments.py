"""The layout of the argument vector that a model's program and its native functions read."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.structures import FIRST_INPUT, GAP, TIME


class ArgumentLayout:
    """The index of each named value in the argument vector.

    The vector holds, in order: `t` and `dt`, the row's inputs, the track's first value in each column, the
    row's observed values, a uniform draw for each of those, and the parameters. Each of these groups is an
    attribute that maps names to indices.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        columns: Sequence[str],
        observations: Sequence[str],
        parameters: Mapping[str, float],
    ) -> None:
        indices = itertools.count(FIRST_INPUT)
        self.times = {"t": TIME, "dt": GAP}
        self.inputs, self.firsts, self.observed, self.uniforms, self.parameters = (
            {name: next(indices) for name in names}
            for names in (inputs, columns, observations, observations, parameters)
        )
        self.first_values_start = self.firsts[columns[0]]
        self.observed_start = self.observed[observations[0]]
        self.parameters_start = self.observed_start + 2 * len(observations)
        self._parameter_values = list(parameters.values())

    def without_row(self) -> Floats:
        """Return the argument vector with the parameters' values, and NaN for all that comes from data."""
        return np.array([np.nan] * self.parameters_start + self._parameter_values)

    def with_row(self, t: Any, dt: Any, inputs: Any, firsts: Any, observed: Any) -> list[Any]:
        """Return the arguments for one row, or for many if each value is an array. The draws are 0.5."""
        return [t, dt, *inputs, *firsts, *observed, *[0.5] * len(observed), *self._parameter_values]
