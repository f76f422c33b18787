"""The layout of the argument vector that a model's program and its native functions read."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.structures import FIRST_INPUT, GAP, PHASE, TIME
from gmmf.model import vague_prior


class ArgumentLayout:
    """The index of each named value in the argument vector.

    The vector holds, in order: `t`, `dt` and the step's phase, the row's inputs, the track's first values,
    the row's observed values, a uniform draw for each of those, the parameters, and the constants of a vague
    prior. Each of these groups is an attribute that maps names to indices.

    The first values are `firsts`, the first in each column. With blocks, `scales` follow them: the first
    change in each column, and then the first gap.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        columns: Sequence[str],
        observations: Sequence[str],
        parameters: Mapping[str, float],
        has_blocks: bool,
    ) -> None:
        """Number the arguments in order. Only a model that `has_blocks` gets those of a vague prior."""
        indices = itertools.count(FIRST_INPUT)
        scales = vague_prior.scale_names(len(columns)) if has_blocks else []
        constants = vague_prior.constant_names(len(observations)) if has_blocks else []
        self.times = {"t": TIME, "dt": GAP, "block_step_phase": PHASE}
        (
            self.inputs,
            self.firsts,
            self.scales,
            self.observed,
            self.uniforms,
            self.parameters,
            self.constants,
        ) = (
            {name: next(indices) for name in names}
            for names in (inputs, columns, scales, observations, observations, parameters, constants)
        )
        self.first_values_start = self.firsts[columns[0]]
        self.first_values_size = len(columns) + len(scales)
        self.observed_start = self.observed[observations[0]]
        self.parameters_start = self.observed_start + 2 * len(observations)
        self._parameter_values = [*parameters.values(), *[1.0] * len(constants)]

    @property
    def reserved(self) -> dict[str, int]:
        """The index of each name that is reserved for the expressions of the blocks' prior."""
        firsts = {vague_prior.first_value(k): index for k, index in enumerate(self.firsts.values())}
        return firsts | self.scales | self.constants if self.scales else {}

    def with_constants(self, values: Mapping[str, float]) -> "ArgumentLayout":
        """Return a copy in which some of a vague prior's `constants` have these values."""
        other = copy.copy(self)
        other._parameter_values = list(self._parameter_values)
        for name, value in values.items():
            other._parameter_values[self.constants[name] - self.parameters_start] = value
        return other

    def without_row(self) -> Floats:
        """Return the argument vector with the parameters' values, and NaN for all that comes from data."""
        return np.array([np.nan] * self.parameters_start + self._parameter_values)

    def with_row(self, t: Any, dt: Any, inputs: Any, firsts: Any, observed: Any) -> list[Any]:
        """Return the arguments for one row, or for many if each value is an array. The draws are 0.5."""
        phase = np.where(dt == np.floor(dt), 0, t - np.floor(t))
        return [t, dt, phase, *inputs, *firsts, *observed, *[0.5] * len(observed), *self._parameter_values]
