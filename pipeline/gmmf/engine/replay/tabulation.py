"""The distribution of one observation given the state, from nothing but its log density."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.errors import ModelError
from gmmf.model import Model

MAX_UNDEFINED_MASS = 1e-3
"""The share of a state's distribution on which a measurement may be undefined."""
_POINTS, _COARSE_POINTS, _ZOOMS, _HALVINGS, _ROWS = 1001, 301, 24, 44, 500
_STRETCH = 9
_SURE, _WHOLE = 1e-3, 0.02
"""How far from 1 a total may be: for no other reading of the formula to be tried, and at all."""
_LARGEST = 500.0
_LEVELS = 500
_INSIDE = 1e-10
"""A landmark may be the very end of the support, so values this near it are tried too."""

_LogDensity = Callable[[Floats], Floats]
"""Of values on (row, any)."""


class _Tables(NamedTuple):
    """Both are (row, value)."""

    y: Floats
    """Rising."""
    below: Floats
    """The mass up to each. It ends at the total, which need not be 1."""
    mean: Floats


class TabulatedDistribution:
    """On many rows, each by itself. A row's law is of counts or continuous, whichever has a total of 1."""

    def __init__(self, model: Model, node: int, arguments: list[Any], states: Floats) -> None:
        if len(model.observations) > 1:
            raise ModelError(
                "a log_density of several observations cannot be drawn from, and has no residuals "
                "or predictions. Write it with distribution, if that can say it."
            )
        self.model, self.node, self.arguments, self.states = model, node, arguments, states

    def quantile(self, uniform: Floats) -> Floats:
        found = np.empty(len(uniform))
        for row, y, below, counted in self._tables():
            value = np.interp(uniform[row], below, y)
            found[row] = max(0, np.ceil(value)) if counted else value
        return found

    def cdf(self, observed: Floats, uniform: Floats) -> Floats:
        """`uniform` chooses a place within a jump."""
        found = np.empty(len(observed))
        for row, y, below, counted in self._tables():
            found[row] = np.interp(observed[row] - counted * (1 - uniform[row]), y, below)
        return found

    def _tables(self) -> Iterator[tuple[int, Floats, Floats, bool]]:
        """For each row: some values, the probability up to each, and whether they are whole numbers."""
        for start in range(0, self.states.shape[1], _ROWS):
            rows = np.arange(start, min(start + _ROWS, self.states.shape[1]))
            y, below, counted = self._read(rows)
            self._check(below[:, -1])
            for i, row in enumerate(rows.tolist()):
                yield row, y[i], below[i] / below[i, -1], counted[i]

    def _read(self, rows: NDArray[np.intp]) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """A wide law both sums and integrates to 1, so a factorial of the observation decides."""
        program, observed = self.model.program, self.model.arguments.observed_start
        factorial = any(
            program.nodes[i].operation == "lgamma" and observed in program.arguments[i]
            for i in program.needed_for([self.node])
        )
        y, below, _ = _tabulated(self, rows, _POINTS, counted=factorial)
        counted, error = np.full(len(rows), factorial), np.abs(below[:, -1] - 1)
        if len(at := np.flatnonzero(~(error < _SURE))):
            other = _tabulated(self, rows[at], _POINTS, counted=not factorial)
            better = np.abs(other.below[:, -1] - 1) < np.fmin(error[at] / 5, _WHOLE)
            at = at[better]
            y[at], below[at], counted[at] = other.y[better], other.below[better], not factorial
        return y, below, counted

    def _check(self, totals: Floats) -> None:
        if len(wrong := totals[~(np.abs(totals - 1) < _WHOLE)]):
            raise ModelError(
                f"log_density integrates to {wrong[0]:.3g} over the observation at some state, so it "
                "cannot be drawn from, and has no residuals or predictions. Include its constant, and rule "
                f"out any values that cannot occur, as in where({self.model.observations[0]} < 0, log(0), …)."
            )

    def _on(self, rows: NDArray[np.intp]) -> _LogDensity:
        def log_density(y: Floats) -> Floats:
            (found,) = self._evaluate([self.node], rows, y)
            # What is larger is the rounding of terms that cancel, far out in a tail.
            return np.where(found + np.zeros(y.shape) < _LARGEST, found, -np.inf)

        return log_density

    def _landmarks(self, rows: NDArray[np.intp]) -> Floats:
        """(row, any): each term's value, and where it would be 0 if it were linear in the observation."""
        y = np.tile([0.0, 1.0], (len(rows), 1))
        nodes = list(self.model.program.needed_for([self.node]))
        at_0, at_1 = np.array([term + 0 * y for term in self._evaluate(nodes, rows, y)]).T
        with np.errstate(all="ignore"):
            found = np.nan_to_num(np.c_[at_0, at_0 / (at_0 - at_1)], posinf=0, neginf=0)
            return np.c_[found, found * (1 - _INSIDE), found * (1 + _INSIDE)]

    def _evaluate(self, nodes: list[int], rows: NDArray[np.intp], y: Floats) -> list[Any]:
        arguments = [value[rows, None] if np.ndim(value) else value for value in self.arguments]
        arguments[self.model.arguments.observed_start] = y
        return self.model.program.evaluate_at(nodes, arguments, self.states[:, rows, None])


def averaged_tables(
    model: Model, node: int, arguments: list[Any], states: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]:
    """The law when each row's state is one of many, on (state, row, point), with `weights` on (row, point).

    Gives values on (row, value), the probability up to each, and each row's mean and whether it is of
    counts. Where the log density is undefined, the numbers are NaN.
    """
    y, below = np.full((2, len(weights), 2 * _LEVELS), np.nan)
    mean, counted = np.full(len(weights), np.nan), np.ones(len(weights), bool)
    for row in np.flatnonzero(weights.sum(axis=1) > 0):
        own = [value[row] if np.ndim(value) else value for value in arguments]
        law = TabulatedDistribution(model, node, own, states[:, row])
        if found := _averaged_table(law, weights[row] / weights[row].sum()):
            y[row], below[row], mean[row], counted[row] = found
    return y, below, mean, counted


def _averaged_table(law: TabulatedDistribution, weight: Floats) -> tuple[Floats, Floats, float, bool] | None:
    """Each point has a table of its own, since its law may be far narrower than the points' spread."""
    _, heaviest, (counted,) = law._read(np.array([weight.argmax()]))
    if heaviest[0, -1] == 0:
        return None
    law._check(heaviest[:, -1])
    tables = _tabulated(law, np.arange(len(weight)), _COARSE_POINTS, counted=counted)
    sound = np.abs(tables.below[:, -1] - 1) < 0.5
    if weight[sound].sum() < 1 - MAX_UNDEFINED_MASS:
        return None
    values, below, means = (array[sound] for array in tables)
    weight = weight[sound] / weight[sound].sum()
    below *= weight[:, None] / below[:, -1:]
    # The table of the whole has values at about its own quantiles, each with the value before it.
    order = np.argsort(values, axis=None)
    reached = np.diff(below, prepend=0).ravel()[order].cumsum()
    at = np.searchsorted(reached, scipy.special.ndtr(np.linspace(-7, 7, _LEVELS)) * reached[-1])
    y = values.ravel()[order[at]]
    y = np.sort(np.r_[y, y - 1 if counted else values.ravel()[order[(at - 1).clip(0)]]])
    total = np.sum([np.interp(y, *each) for each in zip(values, below, strict=True)], axis=0)
    return y, total / total[-1], weight @ means, counted


def _tabulated(law: TabulatedDistribution, rows: NDArray[np.intp], points: int, *, counted: bool) -> _Tables:
    """On values that are close together about each row's median, and reach far out for heavy tails."""
    given = law._on(rows)

    def of_counts(y: Floats) -> Floats:
        """The formula may give anything between the counts, and below them."""
        return np.where(y < -0.5, -np.inf, given(np.round(y)))

    log_density, places = of_counts if counted else given, np.arange(points) - points // 2
    middle, width = _middle_and_width(log_density, partial(law._landmarks, rows), len(rows), points)
    offsets = width * np.sinh(_STRETCH * places / places[-1])
    if counted:
        y = np.round(middle) + np.copysign(np.maximum(np.abs(offsets).round(), np.abs(places)), places)
    else:
        y = middle + offsets
    density = np.exp(log_density(y))
    if (moved := _within_support(log_density, y, density, counted)) is not None:
        y = np.sort(moved.round() if counted else moved, axis=1)
        density = np.exp(log_density(y))
    gaps = np.diff(y, prepend=y[:, :1])

    def over_gaps(values: Floats) -> Floats:
        """The trapezoid rule; or for counts, the sum over those that each gap holds."""
        before = np.roll(values, 1, axis=1)
        return (gaps * (values + before) + (counted * (gaps > 0) * (values - before) if counted else 0)) / 2

    with np.errstate(over="ignore", invalid="ignore"):
        below = over_gaps(density).cumsum(axis=1)
        return _Tables(y, below, middle[:, 0] + over_gaps(density * (y - middle)).sum(axis=1) / below[:, -1])


def _middle_and_width(
    log_density: _LogDensity, landmarks: Callable[[], Floats], rows: int, points: int
) -> tuple[Floats, Floats]:
    """(row, 1): about the median, and half the interquartile range. A row stops once it has them."""
    steps, settled = np.linspace(-1, 1, points), np.zeros((rows, 1), bool)
    middle, width, pattern = np.zeros((rows, 1)), np.full((rows, 1), 1e-6), np.sinh(42 * steps)
    for zoom in range(_ZOOMS):
        y = middle + width * pattern
        values = log_density(y)
        if zoom == 0 and (lost := np.isneginf(values).all(axis=1, keepdims=True)).any():
            # A narrow support far from 0 lies between two of the values.
            best = np.take_along_axis(tried := landmarks(), log_density(tried).argmax(1, keepdims=True), 1)
            values = log_density(y := np.where(lost, best, 0) + y)
        values = values + np.log(np.gradient(pattern))
        mass = np.exp(np.maximum(values - np.maximum(values.max(axis=1, keepdims=True), -1e300), -600))
        below = np.cumsum(mass, axis=1)
        low, median, high = (
            np.take_along_axis(
                y, ((below < share * below[:, -1:]).sum(axis=1, keepdims=True) + shift).clip(0, points - 1), 1
            )
            for share, shift in ((0.25, -1), (0.5, 0), (0.75, 1))
        )
        half = np.maximum(high - low, 1e-10 * np.abs(median)) / 2
        steady = (zoom > 0) & (half > width / 2) & (np.maximum(half, np.abs(median - middle)) < 2 * width)
        middle, width = np.where(settled, middle, median), np.where(settled, width, half)
        if (settled := settled | steady).all():
            break
        pattern = np.sinh(_STRETCH * steps)
    return middle, width


def _within_support(log_density: _LogDensity, y: Floats, density: Floats, counted: bool) -> Floats | None:
    """Values beyond an abrupt end of a density crowd up to it from within. None if there is no such end.

    The trapezoid rule would spread mass past the end, and miss a density that is infinite there.
    """
    places, moved = np.arange(y.shape[1]), y.copy()
    for values, found, heights in ((y, moved, density), (y[:, ::-1], moved[:, ::-1], density[:, ::-1])):
        first = (heights > 0).argmax(axis=1, keepdims=True)
        outer, inner = (np.take_along_axis(values, at, 1) for at in ((first - 1).clip(0), first))
        abrupt = np.take_along_axis(heights, first, 1) * (np.abs(inner - outer) - counted) > 1e-7
        if not abrupt.any():
            continue
        for _ in range(_HALVINGS):
            between = (outer + inner) / 2
            inside = np.exp(log_density(between)) > 0
            outer, inner = np.where(inside, outer, between), np.where(inside, between, inner)
        shares = 1e-12 ** (1 - places / np.maximum(first, places + 1))
        crowded = inner + (values[:, [y.shape[1] // 2]] - inner) * shares
        crowded[:, :1] = outer
        np.copyto(found, crowded, where=abrupt & (places < first))
    return None if np.array_equal(moved, y) else moved
