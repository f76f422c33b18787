"""Finding many roots at once: of any rising functions, and quickly of the cdfs of normal mixtures."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.analysis import normal
from gmmf.array_types import Floats

Index = NDArray[np.intp]

_STEPS, _ROUGH_STEPS = 30, 2
_SETTLED = 2e-4
"""A step of this share of the narrowest component's width leaves an error of about its fourth power."""


def roots(function: Callable[[Floats, Index], Floats], low: Floats, high: Floats) -> Floats:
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


def normal_quantiles(weight: Floats, mean: Floats, sd: Floats, q: Floats) -> Floats:
    """(rows, levels), given (rows, components). NaN where it takes `roots`, as beside a point mass.

    Each step reverts the cdf's Taylor series to third order. The first ones start from the normal of the same
    moments and are in single precision, after which one in double precision usually settles it.
    """
    if weight.shape[1] == 1:
        return mean + sd * scipy.special.ndtri(q)
    weight, mean, sd = (np.ascontiguousarray(array.T)[:, None] for array in (weight, mean, sd))
    centre, q = _total(weight * mean), np.ascontiguousarray(q.T)
    mean = mean - centre
    spread = np.sqrt(_total(weight * (sd * sd + mean * mean)))
    # The upper tail is mirrored, so that its small probabilities keep their digits.
    side, tail = np.where(q > 0.5, -1.0, 1.0), np.minimum(q, 1 - q)
    with np.errstate(all="ignore"):
        mixtures = _Mixtures(weight, mean * side, 1 / sd)
        x = spread * _rough_quantile(mixtures, spread, tail)
        moved, newton = _step(mixtures, x, tail)
        levels, rows = np.nonzero(~(np.abs(newton) < _SETTLED * sd.min(axis=0)))
        if len(rows):
            left = weight[:, 0, rows], mixtures.mean[:, levels, rows], mixtures.precision[:, 0, rows]
            some = _Mixtures(*map(np.ascontiguousarray, left))  # So that `_total` adds in order.
            moved[levels, rows] = _bracketed_quantile(some, moved[levels, rows], tail[levels, rows])
    return (centre + side * moved).T


class _Mixtures(NamedTuple):
    """Each is (components, ...), and they broadcast together."""

    weight: NDArray[Any]
    mean: NDArray[Any]
    precision: NDArray[Any]
    """1 / sd"""


def _rough_quantile(mixtures: _Mixtures, spread: Floats, q: Floats) -> Floats:
    """In single precision, and so in units of `spread`."""
    weight, mean, precision = (array.astype(np.float32) for array in mixtures)
    unit, q = spread.astype(np.float32), q.astype(np.float32)
    scaled = _Mixtures(weight, mean / unit, precision * unit)
    x = normal.rough_quantile(q)
    for _ in range(_ROUGH_STEPS):
        x = np.clip(_step(scaled, x, q)[0], x - 1, x + 1)
    return x


def _bracketed_quantile(mixtures: _Mixtures, x: Floats, q: Floats) -> Floats:
    """From x, by steps that halve the bracket where they would leave it."""
    each = mixtures.mean + scipy.special.ndtri(q) / mixtures.precision
    low, high, narrowest = each.min(axis=0), each.max(axis=0), 1 / mixtures.precision.max(axis=0)
    x, found = np.fmin(np.fmax(x, low), high), np.full(len(q), np.nan)
    at: Index = np.arange(len(q))
    for _ in range(_STEPS):
        moved, newton = _step(mixtures, x, q)
        low, high = np.where(newton > 0, x, low), np.where(newton > 0, high, x)
        settled = np.abs(newton) < _SETTLED * narrowest
        found[at[settled]] = moved[settled]
        x = np.where((low < moved) & (moved < high), moved, (low + high) / 2)
        left = np.flatnonzero(~settled & (narrowest > 0))
        if not len(left):
            break
        if len(left) < len(at):
            at = at[left]
            x, q, low, high, narrowest = (array[left] for array in (x, q, low, high, narrowest))
            mixtures = _Mixtures(*(array.take(left, axis=1) for array in mixtures))
    return found


def _step(mixtures: _Mixtures, x: Floats, q: Floats) -> tuple[Floats, Floats]:
    """Where x moves to, and Newton's step. Fresh arrays would cost more than the arithmetic."""
    weight, mean, precision = mixtures
    z = x - mean
    z *= precision
    square = z * z
    terms = square * -0.5
    np.exp(terms, out=terms)
    below = normal.cdf(z, terms)
    below *= weight
    terms *= weight * precision
    density = _total(terms)
    terms *= precision
    z *= terms
    square -= 1
    square *= terms
    square *= precision
    newton = (q - _total(below)) * math.sqrt(2 * math.pi) / density
    a, b = _total(z) / (-2 * density), _total(square) / (6 * density)
    correction = newton * (newton * (2 * a * a - b) - a)
    return x + newton * (1 + correction.clip(-0.5, 0.5)), newton


def _total(terms: Floats) -> Floats:
    """Over the components, in order. numpy would sum a lone column pairwise, and so to other bits."""
    return terms.sum(axis=0) if terms[0].size > 1 else terms.cumsum(axis=0)[-1]
