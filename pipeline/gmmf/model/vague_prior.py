"""The blocks' default prior, which is vague in any units because each track's data sets its width.

A state that is in the units of an observation y has the standard deviation

    max(1e5 |first change of y|, 1e3 |first value of y - prior mean|, 1e3 measurement noise).

A rate divides that by the track's first gap, and a regression effect by its input's first change. The
prior then moves an estimate by about a millionth of its standard deviation, and costs about five of the
sixteen digits. The noise rarely decides, so the prior adds nothing to the likelihood that depends on the
parameters. Under a link, as for counts, the states have no units, and 10 takes the place of the maximum.

The prior's expressions read these values under reserved names, which this module defines.
"""

from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.model.components import Component
from gmmf.model.program import Program

CHANGES_PER_SD, MARGIN, LINK_SD, UNITLESS_SD = 1e5, 1e3, 10.0, 1e6
"""`UNITLESS_SD` serves where nothing gives a scale: a simulation, or states whose units are unknown."""
FIRST_GAP = "block_first_gap"
"""The time from a track's first row to the next that has an observation."""
WIDTH, GAIN = "block_vague_width", "block_vague_gain"
"""A multiplier of every vague standard deviation, which is 1; and a state's units for an observation's."""


def first_value(column: int) -> str:
    """Return the name of the track's first value in one of the model's columns."""
    return f"block_first{column}"


def first_change(column: int) -> str:
    """Return the name of the first difference, other than 0, between a column's value and its first one."""
    return f"block_first_change{column}"


def least_sd(observation: int) -> str:
    """Return the name of the standard deviation that is vague beside an observation's noise."""
    return f"block_least_sd{observation}"


def scale_names(columns: int) -> list[str]:
    """Return the reserved names of the scales that each track's data gives."""
    return [*map(first_change, range(columns)), FIRST_GAP]


def constant_names(observations: int) -> list[str]:
    """Return the reserved names whose values `constant_values` gives."""
    return [WIDTH, GAIN, *map(least_sd, range(observations))]


def unitless_scales(observations: int, columns: int) -> list[float]:
    """Return the values of `scale_names` that give every vague state `UNITLESS_SD`, for a simulation."""
    return [UNITLESS_SD / CHANGES_PER_SD] * observations + [1.0] * (columns - observations + 1)


def or_zero(name: str) -> str:
    """Return the expression of a value that may be missing, with 0 in its place."""
    return f"where(isnan({name}), 0, {name})"


def observation_sd(observation: int, prior_mean: Any) -> str:
    """Return the expression of a vague standard deviation in the units of one observation."""
    first = first_value(observation)
    change, offset = or_zero(first_change(observation)), f"where(isnan({first}), 0, {first} - ({prior_mean}))"
    sd = f"max({CHANGES_PER_SD}*abs({change}), {MARGIN}*abs({offset}), {least_sd(observation)})"
    return f"{GAIN}*where({sd} > 0, {sd}, max({UNITLESS_SD}, {CHANGES_PER_SD}*abs({or_zero(first)})))"


def input_scale(column: int) -> str:
    """Return the expression of a regressor's scale: its first change, or else its value, or else 1.

    It is at least a millionth of the value, or the level that offsets the effect would keep too few digits.
    """
    change, value = first_change(column), f"abs({or_zero(first_value(column))})"
    return f"where(isnan({change}), where({value} == 0, 1, {value}), max(abs({change}), 1e-6*{value}))"


def time_scale() -> str:
    """Return the expression of a track's scale of time: its first gap, or else 1."""
    return f"where(isnan({FIRST_GAP}), 1, {FIRST_GAP})"


def constant_values(measurement: Component, size: int, program: Program, values: Floats) -> list[float]:
    """Return the values of `constant_names`, for the usual `measurement` component of `size` observations.

    `values` has the value of each node of `program`, which is NaN where it depends on the data.
    """
    if (
        measurement.log_density
        or measurement.function
        or any(program.degree[entry.node] for entry in measurement.noise.values())
    ):
        return [1.0, 1.0, *[UNITLESS_SD] * size]  # The states need not be in the observations' units.
    scales = np.zeros(size)
    for (_, k), entry in measurement.noise.items():
        value = abs(values[entry.node])
        scales[k] = np.fmax(scales[k], value if measurement.noise_is_factor else np.sqrt(value))
    for k, entry in enumerate(measurement.offset):
        scales[k] = np.fmax(scales[k], abs(values[entry.node]))
    loadings = np.abs([values[entry.node] for entry in measurement.matrix.values()])
    return [1.0, 1 / loadings[loadings > 0].min(initial=1.0), *(MARGIN * scales)]
