"""Elementary functions on lanes. They avoid the C library, which would take one lane at a time."""

import math

from gmmf.kernels.compiler.lanes import Lanes, absolute, floor, power_of_two, select, split_exponent
from gmmf.kernels.compiler.translation import inlined

_LOG_2 = math.log(2)


@inlined
def unfused(x: Lanes) -> Lanes:
    """Return `x`. A product passed through this is not fused into a sum, so it rounds as a scalar's."""
    return x


@inlined
def square(x: float) -> float:
    """Return x * x, without the call to the C library that `x ** 2` would make."""
    return x * x


@inlined
def wrap(x: Lanes, period: float) -> Lanes:
    """Return the angle `x` wrapped into [-period / 2, period / 2), or `x` itself if the period is 0."""
    if period > 0:
        return x - period * floor(x / period + 0.5)
    return x


@inlined
def finite_or_zero(x: Lanes) -> Lanes:
    """Return `x`, with 0 for NaN and for values too large to square safely.

    So a point outside a function's domain counts as no evidence about its nonlinearity.
    """
    return select(absolute(x) < 1e100, x, 0.0)


@inlined
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive, normal float, to within rounding.

    With x = m 2^e, it is e log 2 + 2 atanh(s), for s = (m - 1) / (m + 1). The atanh is summed as a series.
    """
    mantissa, exponent = split_exponent(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    # Estrin's scheme: the terms are summed as a tree, since Horner's one long chain has a higher latency.
    low = (2 + 2 / 3 * s2) + s4 * (2 / 5 + 2 / 7 * s2)
    high = (2 / 9 + 2 / 11 * s2) + s4 * (2 / 13 + 2 / 15 * s2)
    return exponent * _LOG_2 + s * (low + s8 * (high + s8 * (2 / 17 + 2 / 19 * s2)))


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e^x for |x| <= 700, with a relative error of about 1e-13.

    With x = k log 2 + r for the nearest integer k, it is 2^k e^r. The e^r is summed as a series.
    """
    exponent = floor(x * (1 / _LOG_2) + 0.5)
    r = x - exponent * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + 1 / 6 * r)
    middle = (1 / 24 + 1 / 120 * r) + r2 * (1 / 720 + 1 / 5040 * r)
    high = (1 / 40320 + 1 / 362880 * r) + r2 * (1 / 3628800 + 1 / 39916800 * r)
    return power_of_two(exponent) * (low + r4 * (middle + r4 * high))
