"""The coordinates in which a search moves."""

import math
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.model.schema import ParameterSection

_FARTHEST = 150


class Scale:
    """Takes the whole real line to a parameter's range, and 0 to its starting value.

    Near a bound, equal steps multiply the distance from it, which suits variances and rates.
    """

    def __init__(self, given: ParameterSection) -> None:
        self.low, self.high = given.min, given.max
        self.logarithmic = math.isfinite(self.low) or math.isfinite(self.high)
        self.is_fixed = self.low == self.high
        self.unit = abs(given.value) or 1.0
        self.start = float(self._inside(given.value))
        self._below, self._above = self.start - self.low, self.high - self.start

    def _inside(self, value: Any) -> Any:
        margin = 0.01 * min(self.high - self.low, self.unit)
        return value + margin * (value == self.low) - margin * (value == self.high)

    def value(self, z: Floats) -> Floats:
        if not self.logarithmic:
            return self.start + self.unit * z
        if self.is_fixed:
            return np.full(np.shape(z), self.low)
        below, above = self._below, self._above
        factor = np.exp(np.minimum(np.maximum(z, -_FARTHEST), _FARTHEST))
        if math.isinf(above):
            return self.low + below * factor
        if math.isinf(below):
            return self.high - above / factor
        return np.minimum(self.low + (below + above) * below * factor / (below * factor + above), self.high)

    def coordinate(self, value: Floats) -> Floats:
        """The inverse of `value`. A value on a bound is moved a little inside."""
        if not self.logarithmic:
            return (value - self.start) / self.unit
        value, z = self._inside(value), np.zeros(len(value))
        if self.is_fixed:
            return z
        if math.isfinite(self.low):
            z += np.log((value - self.low) / self._below)
        if math.isfinite(self.high):
            z -= np.log((self.high - value) / self._above)
        return z

    def slope(self, z: Floats) -> Floats:
        if not self.logarithmic:
            return np.full(z.shape, self.unit)
        below, above = self.value(z) - self.low, self.high - self.value(z)
        if math.isinf(self.low) or math.isinf(self.high):
            return np.minimum(below, above)
        return below * above / (self.high - self.low)

    def towards_bound(self, z: Floats) -> Floats:
        """Which way the nearer bound lies, or 0 if there is none."""
        below, above = self.value(z) - self.low, self.high - self.value(z)
        return np.where(below <= above, -1.0, 1.0) * self.logarithmic


def values_at(scales: list[Scale], points: Floats) -> Floats:
    values = np.empty((*points.shape[:-1], len(scales)))
    for k, scale in enumerate(scales):
        values[..., k] = scale.value(points[..., k])
    return values
