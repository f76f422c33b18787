"""The standard normal's cdf in whole-array arithmetic, which is several times as fast as scipy's loop.

With t = c / (c + |z|), the tail beyond z is exp(-z² / 2) t P(t - shift), for a polynomial P.
"""

import math
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats


class _Tail(NamedTuple):
    c: float
    shift: float
    coefficients: tuple[float, ...]
    """The highest power's first."""


_SINGLE = _Tail(
    1 / 0.2316419,
    0.0,
    tuple(
        b / math.sqrt(2 * math.pi) for b in (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153)
    ),
)
"""Hastings's, whose error is below 1e-7."""
_DOUBLE = _Tail(
    6.0,
    0.5,
    (
        0.0015854981966581883,
        0.0011408518929161516,
        -0.005831497447027401,
        -0.005129781819699267,
        0.009623720986181713,
        0.018669094216323703,
        -0.0014434160274468544,
        -0.04421964181629328,
        -0.06190618530153827,
        0.005611129322768037,
        0.18189705746797102,
        0.4279389481487146,
        0.6610200621301783,
        0.8018337690136484,
        0.8142945710405005,
        0.7145979888839898,
        0.5518714477005467,
        0.3793125945433405,
        0.23366967653028928,
        0.12955862864889356,
    ),
)
"""From mpmath's `chebyfit` for |z| up to 40, where the tail underflows. Its relative error is below 2e-15."""


def cdf(z: Floats, bell: Floats) -> Floats:
    """To the precision of z's type, given `bell`, which is exp(-z² / 2)."""
    c, shift, (first, *rest) = _SINGLE if z.dtype == np.float32 else _DOUBLE
    t = np.abs(z)
    t += c
    np.divide(c, t, out=t)
    u = t - shift if shift else t
    tail = u * first
    for coefficient in rest[:-1]:
        tail += coefficient
        tail *= u
    tail += rest[-1]
    tail *= t
    tail *= bell
    np.subtract(z > 0, tail, out=tail)
    return np.abs(tail, out=tail)


def rough_quantile(q: Floats) -> Floats:
    """Within 0.003, for q up to 1/2. This is Hastings's too."""
    t = np.sqrt(-2 * np.log(q))
    return (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
