"""Finding many roots at once: of any rising functions, and quickly of the cdfs of normal mixtures."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]

_STEPS = 30
_SETTLED = 2e-4
"""A step of this share of the narrowest component's width leaves an error of about its fourth power."""


def roots(function: Callable[[Array, Index], Array], low: Array, high: Array) -> Array:
    """Where each of many functions rises through zero; an end of its bracket if it is already there."""
    from scipy.optimize.elementwise import find_root

    found, width = low.copy(), high - low
    at = np.flatnonzero(width > 0)
    at = at[function(low[at], at) < 0]
    found[at] = high[at]
    at = at[function(low[at] + width[at], at) > 0]
    if len(at):
        share = find_root(
            lambda u, i: function(low[i] + u * width[i], i),
            (0.0, 1.0),
            args=(at,),
            tolerances={"xatol": 1e-15},
        )
        found[at] = low[at] + share.x * width[at]
    return found


def normal_quantiles(weight: Array, mean: Array, sd: Array, q: Array) -> Array:
    """(rows, levels), given (rows, components). NaN where it takes `roots`, as beside a point mass.

    It starts from the normal of the same moments. Each step reverts the cdf's Taylor series to third order,
    or halves the bracket where that would leave it.
    """
    if weight.shape[1] == 1:
        return mean + sd * scipy.special.ndtri(q)
    weight, mean, sd = (np.ascontiguousarray(array.T) for array in (weight, mean, sd))
    centre, found = _total(weight * mean), np.empty(q.shape)
    mean = mean - centre
    spread = np.sqrt(_total(weight * (sd * sd + mean * mean)))
    for level, wanted in enumerate(q.T):
        # The upper tail is mirrored, so that its small probabilities keep their digits.
        side = np.where(wanted > 0.5, -1.0, 1.0)
        with np.errstate(all="ignore"):
            offset = _lower_quantile(weight, mean * side, sd, np.minimum(wanted, 1 - wanted), spread)
        found[:, level] = centre + side * offset
    return found


def _lower_quantile(weight: Array, mean: Array, sd: Array, q: Array, spread: Array) -> Array:
    score = scipy.special.ndtri(q)
    each = mean + sd * score
    low, high, narrowest = each.min(axis=0), each.max(axis=0), sd.min(axis=0)
    x, found, precision = np.clip(spread * score, low, high), np.full(len(q), np.nan), 1 / sd
    at: Index = np.arange(len(q))
    for _ in range(_STEPS):
        below, density, slope, curvature = _series(weight, mean, precision, x)
        excess, a, b = below - q, slope / (2 * density), curvature / (6 * density)
        newton = -excess / density
        correction = newton * (newton * (2 * a * a - b) - a)
        moved = x + newton * (1 + np.clip(correction, -0.5, 0.5))
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        settled = np.abs(newton) < _SETTLED * narrowest
        found[at[settled]] = moved[settled]
        x = np.where((low < moved) & (moved < high), moved, (low + high) / 2)
        left = np.flatnonzero(~settled & (narrowest > 0))
        if not len(left):
            break
        if len(left) < len(at):
            at = at[left]
            x, q, low, high, narrowest = (array[left] for array in (x, q, low, high, narrowest))
            weight, mean, precision = (array.take(left, axis=1) for array in (weight, mean, precision))
    return found


def _series(weight: Array, mean: Array, precision: Array, x: Array) -> tuple[Array, ...]:
    """The cdf at x and its first three derivatives. Fresh arrays would cost more than the arithmetic."""
    z = x - mean
    z *= precision
    terms = scipy.special.ndtr(z)
    terms *= weight
    below, square = _total(terms), z * z
    np.multiply(square, -0.5, out=terms)
    np.exp(terms, out=terms)
    terms *= weight
    terms *= precision
    density = _total(terms)
    terms *= precision
    z *= terms
    square -= 1
    square *= terms
    square *= precision
    return below, *(total / np.sqrt(2 * np.pi) for total in (density, -_total(z), _total(square)))


def _total(terms: Array) -> Array:
    """Over the components, in order. numpy would sum a lone column pairwise, and so to other bits."""
    return terms.sum(axis=0) if terms.shape[1] > 1 else terms.cumsum(axis=0)[-1]
