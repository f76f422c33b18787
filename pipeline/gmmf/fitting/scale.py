"""The coordinates in which a search moves."""

import math

import numpy as np

from gmmf.model.schema import Parameter


class Scale:
    """Takes the whole real line to a parameter's range, and 0 to its starting value.

    Near a bound, equal steps multiply the distance from it, which suits variances and rates.
    """

    def __init__(self, given: Parameter) -> None:
        self.low, self.high = given.min, given.max
        self.bounded = math.isfinite(self.low) or math.isfinite(self.high)
        self.unit = abs(given.value) or 1.0
        inside = 0.01 * min(self.high - self.low, self.unit)
        self.start = given.value + inside * ((given.value == self.low) - (given.value == self.high))

    def value(self, z: float) -> float:
        below, above, factor = self.start - self.low, self.high - self.start, math.exp(np.clip(z, -60, 60))
        if self.low == self.high:
            return self.low
        if math.isfinite(below + above):
            return min(self.low + (below + above) * below * factor / (below * factor + above), self.high)
        if math.isfinite(below):
            return self.low + below * factor
        if math.isfinite(above):
            return self.high - above / factor
        return self.start + self.unit * float(z)

    def slope(self, z: float) -> float:
        return (self.value(z + 1e-5) - self.value(z - 1e-5)) / 2e-5 if self.bounded else self.unit
