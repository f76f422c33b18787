"""The change of variables between a parameter's value and the unbounded coordinate that is optimised."""

import math
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.model.schema import ParameterSection

_MAX_EXPONENT = 150
"""A logarithmic coordinate is clipped to this magnitude, so that its exponential does not overflow."""


class ParameterTransform:
    """A smooth, increasing map from a coordinate z on the real line to a parameter's range.

    It takes z = 0 to the starting value. Near a bound, equal steps in z multiply the distance from the bound,
    which suits variances and rates::

        no bound      value = start + |start| z        (or z itself, if start is 0)
        lower bound   value = low + (start - low) exp(z)
        upper bound   value = high - (high - start) exp(-z)
        both          (value - low) / (high - value) = exp(z) (start - low) / (high - start)
    """

    def __init__(self, parameter: ParameterSection) -> None:
        """Take the bounds and the starting value from the model's `parameter`."""
        self.low, self.high = parameter.min, parameter.max
        self.logarithmic = math.isfinite(self.low) or math.isfinite(self.high)
        self.is_fixed = self.low == self.high
        self.unit = abs(parameter.value) or 1.0
        self.start = float(self._move_off_bounds(parameter.value))
        self._below, self._above = self.start - self.low, self.high - self.start

    def _move_off_bounds(self, value: Any) -> Any:
        """Return `value`, moved a little inside if it is on a bound, where its coordinate is infinite."""
        margin = 0.01 * min(self.high - self.low, self.unit)
        return value + margin * (value == self.low) - margin * (value == self.high)

    def to_value(self, z: Floats) -> Floats:
        """Return the parameter's value at each coordinate in `z`."""
        if not self.logarithmic:
            return self.start + self.unit * z
        if self.is_fixed:
            return np.full(np.shape(z), self.low)
        below, above = self._below, self._above
        factor = np.exp(np.minimum(np.maximum(z, -_MAX_EXPONENT), _MAX_EXPONENT))
        if math.isinf(above):
            return self.low + below * factor
        if math.isinf(below):
            return self.high - above / factor
        return np.minimum(self.low + (below + above) * below * factor / (below * factor + above), self.high)

    def to_coordinate(self, value: Floats) -> Floats:
        """Return the coordinate of each value. A value on a bound is first moved a little inside."""
        if not self.logarithmic:
            return (value - self.start) / self.unit
        value, z = self._move_off_bounds(value), np.zeros(len(value))
        if self.is_fixed:
            return z
        if math.isfinite(self.low):
            z += np.log((value - self.low) / self._below)
        if math.isfinite(self.high):
            z -= np.log((self.high - value) / self._above)
        return z

    def derivative(self, z: Floats) -> Floats:
        """Return the derivative of the value with respect to the coordinate, at each of `z`."""
        if not self.logarithmic:
            return np.full(z.shape, self.unit)
        below, above = self.to_value(z) - self.low, self.high - self.to_value(z)
        if math.isinf(self.low) or math.isinf(self.high):
            return np.minimum(below, above)
        return below * above / (self.high - self.low)

    def direction_of_bound(self, z: Floats) -> Floats:
        """Return -1 where the lower bound is the nearer, 1 where the upper is, and 0 if there is no bound."""
        below, above = self.to_value(z) - self.low, self.high - self.to_value(z)
        return np.where(below <= above, -1.0, 1.0) * self.logarithmic


def to_values(transforms: list[ParameterTransform], points: Floats) -> Floats:
    """Return the parameters' values at `points`, whose last axis has a coordinate for each transform."""
    values = np.empty((*points.shape[:-1], len(transforms)))
    for k, transform in enumerate(transforms):
        values[..., k] = transform.to_value(points[..., k])
    return values
