"""Where the maximisation of some problems ended, and how far each result can be trusted."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from gmmf.array_types import Booleans, Floats, Integers

MAX_ROUGHNESS = 15.0
"""No maximum is trusted where the log-likelihood is rougher than this."""


class Identifiability(IntEnum):
    """How well the data determine one coordinate."""

    IDENTIFIED = 0
    AT_BOUND = 1
    FLAT = 2
    """The log-likelihood is level along it, and no bound explains that."""
    CONFOUNDED = 3
    """It is determined only in some combination with others."""


class Termination(IntEnum):
    """How the maximisation of one problem ended."""

    CONVERGED = 0
    STILL_RISING = 1
    """A clearly higher point was found."""
    INCONCLUSIVE = 2
    """No quadratic with a maximum nearby describes the log-likelihood."""
    CLIFF = 3
    """The log-likelihood is too rough, or falls nearby by far more than its curvature predicts."""
    INTERRUPTED = 4


@dataclass
class Optimum:
    """The best point of each problem, and what the convergence check found. Every array is by problem."""

    point: Floats
    value: Floats
    covariance: Floats
    """The covariance of the estimated coordinates. It is valid only among those that `has_error` marks."""
    identifiability: Integers
    termination: Integers
    roughness: Floats

    @classmethod
    def unchecked(cls, point: Floats, value: Floats, termination: Termination) -> Self:
        """Return an optimum that no check has examined yet. It holds `point` and `value` without a copy."""
        count, size = point.shape
        covariance, identifiability = np.zeros((count, size, size)), np.zeros((count, size), np.int64)
        return cls(point, value, covariance, identifiability, np.full(count, termination), np.zeros(count))

    @property
    def at_maximum(self) -> Booleans:
        """Return whether each problem ended at a maximum, even one that leaves some coordinates free."""
        return self.termination == Termination.CONVERGED

    @property
    def converged(self) -> Booleans:
        """Return whether each problem ended at a maximum, with every coordinate identified or at a bound."""
        return self.at_maximum & (self.identifiability <= Identifiability.AT_BOUND).all(axis=1)

    @property
    def has_error(self) -> Booleans:
        """Return which coordinates have a standard error, on (problem, coordinate)."""
        return self.at_maximum[:, None] & (self.identifiability == Identifiability.IDENTIFIED)

    def copy_from(self, other: Self, where: Booleans) -> None:
        """Overwrite the problems that `where` marks with those of `other`."""
        for name, array in vars(self).items():
            array[where] = vars(other)[name][where]
