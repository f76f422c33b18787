"""Arithmetic on lanes, without the C library."""

import math

from gmmf.kernels.compiler.lanes import Lanes, floor, power_of_two, split_exponent
from gmmf.kernels.compiler.translation import inlined

_LOG_2 = math.log(2)


@inlined
def unfused(x: Lanes) -> Lanes:
    """Keeps a product from being fused into a sum, so that lanes give the bits that a scalar would."""
    return x


@inlined
def square(x: float) -> float:
    """`x ** 2` would call the C library."""
    return x * x


@inlined
def wrap(x: Lanes, period: float) -> Lanes:
    """x in [-period / 2, period / 2), or x itself for a period of 0."""
    if period > 0:
        return x - period * floor(x / period + 0.5)
    return x


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm of positive normal numbers, to rounding: log m = 2 atanh(s), s = (m - 1) / (m + 1)."""
    mantissa, exponent = split_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    # Summed as a tree, since one long chain would leave the processor waiting.
    low = (2 + 2 / 3 * s2) + s4 * (2 / 5 + 2 / 7 * s2)
    high = (2 / 9 + 2 / 11 * s2) + s4 * (2 / 13 + 2 / 15 * s2)
    return exponent * _LOG_2 + s * (low + s8 * (high + s8 * (2 / 17 + 2 / 19 * s2)))


@inlined
def exp(x: Lanes) -> Lanes:
    """For x within 700 of zero, to about 1e-13."""
    exponent = floor(x * (1 / _LOG_2) + 0.5)
    r = x - exponent * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + 1 / 6 * r)
    middle = (1 / 24 + 1 / 120 * r) + r2 * (1 / 720 + 1 / 5040 * r)
    high = (1 / 40320 + 1 / 362880 * r) + r2 * (1 / 3628800 + 1 / 39916800 * r)
    return power_of_two(exponent) * (low + r4 * (middle + r4 * high))
