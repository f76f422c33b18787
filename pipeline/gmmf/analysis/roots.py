"""Vectorised root finding: for any increasing functions, and a faster way for normal mixtures' quantiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.array_types import Floats

Index = NDArray[np.intp]

_MAX_ITERATIONS = 30
_TOLERANCE = 2e-4
"""A step of this share of the narrowest component's width leaves an error of about its fourth power."""


def find_roots(function: Callable[[Floats, Index], Floats], low: Floats, high: Floats) -> Floats:
    """Find where each of many functions rises through zero, between `low` and `high`.

    `function(x, index)` evaluates the functions numbered `index`. One that is not negative at `low` gets that
    as its root, and one that is not positive at `high` gets that.
    """
    from scipy.optimize.elementwise import find_root

    roots, width = low.copy(), high - low
    active = np.flatnonzero(width > 0)
    active = active[function(low[active], active) < 0]
    roots[active] = high[active]
    active = active[function(low[active] + width[active], active) > 0]
    if len(active):
        # Searching on [0, 1] makes the tolerance relative to each bracket's width.
        solution = find_root(
            lambda u, i: function(low[i] + u * width[i], i),
            (0.0, 1.0),
            args=(active,),
            tolerances={"xatol": 1e-15},
        )
        roots[active] = low[active] + solution.x * width[active]
    return roots


class _ScalarMixtures(NamedTuple):
    """Mixtures of scalar normals. The fields have the components first, and broadcast together."""

    weight: Floats
    mean: Floats
    inverse_sd: Floats


def mixture_quantiles(weight: Floats, mean: Floats, sd: Floats, q: Floats) -> Floats:
    """Solve Σ weight Φ((x - mean) / sd) = q for x, given (rows, components) and `q` on (rows, levels).

    The search starts from the normal with the same moments. Two steps of `_step` are enough for most rows,
    and the others continue within a bracket. The result is (rows, levels), and NaN where that does not
    converge, as beside a point mass; the caller then uses `find_roots`.
    """
    if weight.shape[1] == 1:
        return mean + sd * scipy.special.ndtri(q)
    weight, mean, sd = (np.ascontiguousarray(array.T)[:, None] for array in (weight, mean, sd))
    centre, q = _sum_components(weight * mean), np.ascontiguousarray(q.T)
    mean = mean - centre
    total_sd = np.sqrt(_sum_components(weight * (sd * sd + mean * mean)))
    # The upper tail is mirrored, so that its small probabilities keep their digits.
    sign, tail = np.where(q > 0.5, -1.0, 1.0), np.minimum(q, 1 - q)
    with np.errstate(all="ignore"):
        mixtures = _ScalarMixtures(weight, mean * sign, 1 / sd)
        x = total_sd * scipy.special.ndtri(tail)
        x = np.clip(_step(mixtures, x, tail)[0], x - total_sd, x + total_sd)
        x, newton = _step(mixtures, x, tail)
        levels, rows = np.nonzero(~(np.abs(newton) < _TOLERANCE * sd.min(axis=0)))
        if len(rows):
            arrays = weight[:, 0, rows], mixtures.mean[:, levels, rows], mixtures.inverse_sd[:, 0, rows]
            # Only in C order does numpy add the components one after another.
            unconverged = _ScalarMixtures(*map(np.ascontiguousarray, arrays))
            x[levels, rows] = _bracketed_quantile(unconverged, x[levels, rows], tail[levels, rows])
    return (centre + sign * x).T


def _bracketed_quantile(mixtures: _ScalarMixtures, x: Floats, q: Floats) -> Floats:
    """Solve for each mixture's quantile `q` from the guess `x`, by Newton's method safeguarded by bisection.

    `mixtures` is (components, problems). Returns each problem's quantile, or NaN if it did not converge.
    """
    # A mixture's quantile lies between the least and the greatest of its components'.
    bounds = mixtures.mean + scipy.special.ndtri(q) / mixtures.inverse_sd
    low, high, min_sd = bounds.min(axis=0), bounds.max(axis=0), 1 / mixtures.inverse_sd.max(axis=0)
    x, quantiles = np.fmin(np.fmax(x, low), high), np.full(len(q), np.nan)
    active: Index = np.arange(len(q))
    for _ in range(_MAX_ITERATIONS):
        proposal, newton = _step(mixtures, x, q)
        low, high = np.where(newton > 0, x, low), np.where(newton > 0, high, x)
        converged = np.abs(newton) < _TOLERANCE * min_sd
        quantiles[active[converged]] = proposal[converged]
        x = np.where((low < proposal) & (proposal < high), proposal, (low + high) / 2)
        keep = np.flatnonzero(~converged & (min_sd > 0))
        if not len(keep):
            break
        active = active[keep]
        x, q, low, high, min_sd = (array[keep] for array in (x, q, low, high, min_sd))
        mixtures = _ScalarMixtures(*(array.take(keep, axis=1) for array in mixtures))
    return quantiles


def _step(mixtures: _ScalarMixtures, x: Floats, q: Floats) -> tuple[Floats, Floats]:
    """Take one step towards F(x) = q, where F is the mixture's cdf. Return the new x, and Newton's step.

    With Newton's step h = (q - F) / F′, a = F″ / 2F′ and b = F‴ / 6F′, reverting F's Taylor series to third
    order gives x + h - a h² + (2a² - b) h³. Far from the root, the correction is clipped to half of h.
    The arithmetic is in place, because allocating arrays would cost more than it does.
    """
    weight, mean, inverse_sd = mixtures
    z = x - mean
    z *= inverse_sd
    square = z * z
    terms = square * -0.5
    np.exp(terms, out=terms)
    cdf = scipy.special.ndtr(z)
    cdf *= weight
    terms *= weight * inverse_sd
    density = _sum_components(terms)  # √(2π) F′
    terms *= inverse_sd
    z *= terms  # The terms of -√(2π) F″
    square -= 1
    square *= terms
    square *= inverse_sd  # The terms of √(2π) F‴
    newton = (q - _sum_components(cdf)) * math.sqrt(2 * math.pi) / density
    a, b = _sum_components(z) / (-2 * density), _sum_components(square) / (6 * density)
    correction = newton * (newton * (2 * a * a - b) - a)
    return x + newton * (1 + correction.clip(-0.5, 0.5)), newton


def _sum_components(terms: Floats) -> Floats:
    """Sum along the first axis in order, so that a row's rounding does not depend on the other rows.

    numpy's `sum` would add a single column pairwise.
    """
    return terms.sum(axis=0) if terms[0].size > 1 else terms.cumsum(axis=0)[-1]
