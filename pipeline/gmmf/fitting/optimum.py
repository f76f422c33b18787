"""The top of a slightly rough log-likelihood, and its curvature there.

Merging makes the likelihood jump a little wherever one merge replaces another, so differences over tiny
steps mean nothing. A trust-region search that takes no derivatives comes close. Then a quadratic is fitted to
points a standard error or more away, a distance over which the roughness averages out.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

Vector = NDArray[np.float64]
Function = Callable[[Vector], float]
Progress = Callable[[int, float], None] | None
"""Hears how many points have been tried, and the best value so far."""

_CLOSE_ENOUGH = 0.05
"""The log-likelihood that may be left to gain: about a third of a standard error."""
_SEARCHES = 6
_FARTHEST = 50
_GOOD_FIT = 0.03
"""The misfit that a quadratic may have, at one standard error."""
_LONGEST_REACH = 10
_WIDEST = 4.0
_FLAT = 0.02
"""A logarithmic coordinate is flat if a step of _WIDEST, one way or the other, loses less than this."""


class Optimum(NamedTuple):
    point: Vector
    value: float
    covariance: Vector
    """NaN in flat coordinates; NaN throughout where the surface is no hilltop."""
    flat: NDArray[np.bool_]
    roughness: float
    """The scatter of the function's values about a smooth hill."""
    converged: bool
    """The quadratic's top is close, and neither it nor any point tried is much higher."""
    tries: int = 0


class _Best:
    """A function that remembers the best point that it was tried at."""

    def __init__(self, function: Function, start: Vector, progress: Progress) -> None:
        self.function, self.progress = function, progress
        self.point, self.value, self.tries = start, -math.inf, 0
        self(start)

    def __call__(self, point: Vector) -> float:
        value = self.function(point)
        if value > self.value:
            self.point, self.value = point.copy(), value
        self.tries += 1
        if self.progress:
            self.progress(self.tries, self.value)
        return value


def maximise(
    function: Function, start: Vector, logarithmic: Sequence[bool], progress: Progress = None
) -> Optimum:
    """`function` is finite at `start`, and may be minus infinity elsewhere.

    It may level out far along a `logarithmic` coordinate. The others may be of any scale.
    """
    best, scale = _Best(function, start, progress), np.ones(len(start))
    for search in range(_SEARCHES):
        before = best.value
        _search(best, scale, simplex=search % 3 == 2)
        centre, value = best.point, best.value
        axes = zip(np.eye(len(start)), logarithmic, strict=True)
        steps = np.array([_standard_step(best, centre, value, *axis) for axis in axes])
        found = _survey(best, centre, value, steps)
        if found.converged or (search > 1 and best.value - before < _CLOSE_ENOUGH + 2 * found.roughness):
            break
        scale = np.where(logarithmic | np.isnan(steps), 1, 10 * steps)
    return found._replace(tries=best.tries)


def _search(best: _Best, scale: Vector, simplex: bool) -> None:
    centre, reference, size = best.point, best.value, len(best.point)

    def loss(point: Vector) -> float:
        # The same minimum, but a very poor or impossible point no longer spoils the search's own model.
        return math.asinh(min(reference - best(centre + scale * point), 1e12) / 1000) * 1000

    if simplex:
        corners = 0.3 * np.eye(size + 1, size, -1)
        options = {"initial_simplex": corners, "xatol": 1e-3, "fatol": 1e-3, "maxfev": 150 * size}
        optimize.minimize(loss, corners[0], method="Nelder-Mead", options=options | {"adaptive": size > 2})
    else:
        options = {"initial_tr_radius": 0.5, "final_tr_radius": 1e-3, "maxfev": 100 * size}
        optimize.minimize(loss, np.zeros(size), method="COBYQA", options=options)


def _survey(best: _Best, centre: Vector, value: float, steps: Vector) -> Optimum:
    size = len(centre)
    flat = np.isnan(steps)
    found = Optimum(centre, value, np.full((size, size), np.nan), flat, 0.0, False)
    if flat.all():
        return found._replace(converged=best.value - value < _CLOSE_ENOUGH)
    axes = np.eye(size)[:, ~flat] * steps[~flat]
    # So near the top, a smooth function is level.
    roughness = float(
        np.std([best(centre + near * axis) for axis in axes.T for near in (-0.1, -0.05, 0.05, 0.1)])
    )
    if not math.isfinite(roughness):
        return found
    reach = float(np.clip(math.sqrt(roughness / 0.02), 1, 4))
    slope, curvature, misfit = _quadratic(best, centre, value, axes, reach)
    while misfit > _GOOD_FIT * reach**2 and reach < _LONGEST_REACH:
        # Jumps matter less on a wider view, and a lopsided hill matters more.
        wider = _quadratic(best, centre, value, axes, 3 * reach)
        if not wider[2] < 3 * misfit:
            break
        roughness, reach, (slope, curvature, misfit) = max(roughness, misfit), 3 * reach, wider
    for again in (True, False):
        if not np.isfinite(curvature).all():
            return found._replace(roughness=roughness)
        strengths, turn = np.linalg.eigh(curvature)
        scale = np.maximum(strengths, 0.01) ** -0.5
        axes, slope = axes @ turn * scale, slope @ turn * scale
        if again:
            # The second look is along the principal axes that the first one found.
            slope, curvature, _ = _quadratic(best, centre, value, axes, reach)
    if strengths[0] <= 0.01:
        return found._replace(roughness=roughness)
    found.covariance[np.ix_(~flat, ~flat)] = (axes @ axes.T)[np.ix_(~flat, ~flat)]
    best(centre + axes @ slope)
    allowed = _CLOSE_ENOUGH + 2 * roughness
    converged = slope @ slope / 2 < 0.5 + allowed and best.value - value < allowed
    return found._replace(roughness=roughness, converged=bool(converged))


def _standard_step(
    function: Function, centre: Vector, value: float, axis: Vector, logarithmic: bool
) -> float:
    """The step along `axis` that loses about 1/2, or NaN if the function is flat that way."""

    def lost(step: float) -> float:
        return value - function(centre + step * axis)

    step, widest = 0.1, _WIDEST if logarithmic else 1e15
    for _ in range(30):
        losses = lost(step), lost(-step)
        loss = sum(losses) / 2
        if logarithmic and step >= 1 and min(losses) < _FLAT and min(lost(_WIDEST), lost(-_WIDEST)) < _FLAT:
            # Close to a bound everything looks level. Walk both ways, in case higher ground lies beyond.
            for sign in (1, -1):
                for distance in range(1, _FARTHEST):
                    if lost(sign * distance) > 2:
                        break
            return math.nan
        if 0.25 < loss < 1:
            break
        if step == widest and loss < 1:
            return step if logarithmic else math.nan
        step = min(step * float(np.clip(math.sqrt(0.5 / max(loss, 1e-9)), 0.05, 5)), widest)
    return step


def _quadratic(
    function: Function, centre: Vector, value: float, axes: Vector, reach: float
) -> tuple[Vector, Vector, float]:
    """Along `axes`: the slope, minus the Hessian, and the misfit, by least squares on points `reach` away."""
    size = axes.shape[1]
    unit = np.eye(size)
    diagonals = [(a + sign * b) / math.sqrt(2) for a, b in combinations(unit, 2) for sign in (1, -1)]
    points = reach * np.array([*unit, *(unit / 2), *diagonals])
    points = np.vstack([np.zeros(size), points, -points])
    values = np.array([0, *(function(centre + axes @ point) - value for point in points[1:])])
    if not np.isfinite(values).all():
        return np.full(size, np.nan), np.full((size, size), np.nan), math.nan
    i, j = np.triu_indices(size)
    design = np.c_[np.ones(len(points)), points, points[:, i] * points[:, j]]
    coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
    upper = np.zeros((size, size))
    upper[i, j] = coefficients[1 + size :]
    return coefficients[1 : 1 + size], -(upper + upper.T), float(np.std(values - design @ coefficients))
