"""The cdf, quantiles and mean of an observation whose model gives only its `log_density`.

The density is evaluated on a grid and summed. Nothing says where it lies or how wide it is, so the grid is
found by search. Nothing says whether the observation is a count either: it is taken for a count or as
continuous, whichever makes the total probability 1.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.errors import ModelError
from gmmf.model import Model

MAX_UNDEFINED_MASS = 1e-3
"""The share of a state's distribution on which a measurement may be undefined."""
_GRID_POINTS, _COARSE_GRID_POINTS, _MARGINAL_QUANTILES = 1001, 301, 500
_MAX_ZOOMS, _BISECTIONS, _ROWS_AT_ONCE = 24, 44, 500
_SINH_RANGE = 9
"""A grid is centre + width sinh(s) for evenly spaced s up to this size, so it reaches about 4,000 widths."""
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE = 1e-3, 0.02
"""A total this near 1 decides between a count and a continuous value; and one this far from 1 is an error."""
_MAX_LOG_DENSITY = 500.0
"""A larger value can only be the rounding error of terms that cancel, far out in a tail."""
_NUDGE = 1e-10
"""A landmark may be the very end of the support, so values at this relative distance are tried too."""


class Tabulation(NamedTuple):
    """One distribution for each row, tabulated on a grid."""

    y: Floats
    """Increasing values of the observation, of shape (rows, values)."""
    cumulative: Floats
    """The probability up to each of those values. It ends at the total, which need not be 1."""
    mean: Floats
    is_count: NDArray[np.bool_]


class TabulatedDistribution:
    """The distribution of a model's one observation on each of some rows, given the state on that row.

    `node` is the log density. `arguments` are those of the model's program, each a number or an array over
    the rows, and `states` has the shape (states, rows).
    """

    def __init__(self, model: Model, node: int, arguments: list[Any], states: Floats) -> None:
        """Keep the log density and its arguments. Raise ModelError if there are several observations."""
        if len(model.observations) > 1:
            raise ModelError(
                "a log_density of several observations cannot be drawn from, and has no residuals "
                "or predictions. Write it with distribution, if that can say it."
            )
        self.model, self.node, self.states, self.size = model, node, states, states.shape[1]
        self.arguments = arguments

    def select(self, rows: Any) -> "TabulatedDistribution":
        """Return the distribution on the rows that an index array or a slice selects."""
        arguments = [value[rows] if np.ndim(value) else value for value in self.arguments]
        return TabulatedDistribution(self.model, self.node, arguments, self.states[:, rows])

    def moved(self, offsets: Floats) -> "TabulatedDistribution":
        """Return a row for each of the `offsets` (rows, points, states) from each row's state."""
        repeated = self.select(np.arange(self.size).repeat(offsets.shape[1]))
        repeated.states = repeated.states + offsets.reshape(repeated.size, -1).T
        return repeated

    def quantile(self, uniform: Floats) -> Floats:
        """Return each row's quantile at the probability that `uniform` gives for that row."""
        quantiles = np.empty(self.size)
        for row, (y, cumulative, is_count) in enumerate(self._row_tables(_GRID_POINTS)):
            self.check_totals(cumulative[-1:])
            value = np.interp(uniform[row], cumulative / cumulative[-1], y)
            quantiles[row] = max(0, np.ceil(value)) if is_count else value
        return quantiles

    def cdf(self, observed: Floats, uniform: Floats) -> Floats:
        """Return each row's cdf at `observed`, or NaN if its total is not 1.

        For a count, `uniform` chooses a point within its jump.
        """
        probabilities = np.full(self.size, np.nan)
        for row, (y, cumulative, is_count) in enumerate(self._row_tables(_COARSE_GRID_POINTS)):
            if abs(cumulative[-1] - 1) < 0.5:
                below = np.interp(observed[row] - is_count * (1 - uniform[row]), y, cumulative)
                probabilities[row] = min(below / cumulative[-1], 1)
        return probabilities

    def _row_tables(self, size: int) -> Iterator[tuple[Floats, Floats, bool]]:
        """Yield each row's grid of `size` values, its cumulative probabilities, and `is_count`."""
        for start in range(0, self.size, _ROWS_AT_ONCE):
            tables = self.select(slice(start, start + _ROWS_AT_ONCE)).tabulate(size)
            yield from zip(tables.y, tables.cumulative, tables.is_count, strict=True)

    def tabulate(self, size: int = _GRID_POINTS) -> Tabulation:
        """Tabulate each row as a count or as continuous, whichever gives a total of 1.

        A wide distribution both sums and integrates to 1. So a count is tried first if the formula has a
        factorial (`lgamma`) of the observation, and second otherwise.
        """
        program, observed = self.model.program, self.model.arguments.observed_start
        has_factorial = any(
            program.nodes[i].operation == "lgamma" and observed in program.arguments[i]
            for i in program.needed_for([self.node])
        )
        tables = _tabulate_as(self, size, is_count=has_factorial)
        error = np.abs(tables.cumulative[:, -1] - 1)
        retried = np.flatnonzero(~(error < _TIGHT_TOLERANCE))
        if len(retried):
            second = _tabulate_as(self.select(retried), size, is_count=not has_factorial)
            is_better = np.abs(second.cumulative[:, -1] - 1) < np.fmin(error[retried] / 5, _LOOSE_TOLERANCE)
            for array, replacement in zip(tables, second, strict=True):
                array[retried[is_better]] = replacement[is_better]
        return tables

    def check_totals(self, totals: Floats) -> None:
        """Raise an error if any row's total probability is not close to 1."""
        wrong = totals[~(np.abs(totals - 1) < _LOOSE_TOLERANCE)]
        if len(wrong):
            raise ModelError(
                f"log_density integrates to {wrong[0]:.3g} over the observation at some state, so it "
                "cannot be drawn from, and has no residuals or predictions. Include its constant, and rule "
                f"out any values that cannot occur, as in where({self.model.observations[0]} < 0, log(0), …)."
            )

    def log_density(self, y: Floats, is_count: bool) -> Floats:
        """Evaluate the log density at `y`, of shape (rows, values). It is -inf wherever it is undefined.

        If the observation `is_count`, `y` is rounded, since the formula may give anything between the counts
        and below 0.
        """
        (values,) = self._evaluate([self.node], np.round(y) if is_count else y)
        is_possible = y >= -0.5 if is_count else np.ones(y.shape, bool)
        return np.where(is_possible & (values < _MAX_LOG_DENSITY), values, -np.inf)

    def landmarks(self) -> Floats:
        """Return values, of shape (rows, values), at which to look for a support that a grid has missed.

        They are each subexpression's value at y = 0, and its root if it were linear in y. The ends of the
        support in `where(y < a, log(0), ...)` are among them.
        """
        nodes, zero = self.model.program.needed_for([self.node]), np.zeros((self.size, 1))
        at_0 = np.hstack([values + zero for values in self._evaluate(nodes, zero)])
        # A step as large as any term is not lost in their rounding.
        step = np.abs(at_0).max(axis=1, keepdims=True, where=np.isfinite(at_0), initial=1)
        at_step = np.hstack([values + zero for values in self._evaluate(nodes, step)])
        with np.errstate(all="ignore"):
            points = np.nan_to_num(np.c_[at_0, step * (at_0 / (at_0 - at_step))], posinf=0, neginf=0)
            return np.c_[points, points * (1 - _NUDGE), points * (1 + _NUDGE)]

    def _evaluate(self, nodes: list[int], y: Floats) -> list[Any]:
        """Evaluate `nodes` with the observation at `y`, which has the shape (rows, values)."""
        arguments = [value[:, None] if np.ndim(value) else value for value in self.arguments]
        arguments[self.model.arguments.observed_start] = y
        return self.model.program.evaluate_at(nodes, arguments, self.states[..., None])


def tabulate_marginals(
    model: Model, node: int, arguments: list[Any], states: Floats, weights: Floats
) -> Tabulation:
    """Tabulate the observation's distribution on each row, averaged over weighted points for the state.

    `node` is the log density, `states` has the shape (states, rows, points), and `weights` (rows, points).
    The totals are 1. A row is NaN if it has no weight, or if its log density is undefined.
    """
    y, cumulative = np.full((2, len(weights), 2 * _MARGINAL_QUANTILES), np.nan)
    mean, is_count = np.full(len(weights), np.nan), np.ones(len(weights), bool)
    for row in np.flatnonzero(weights.sum(axis=1) > 0):
        row_arguments = [value[row] if np.ndim(value) else value for value in arguments]
        points = TabulatedDistribution(model, node, row_arguments, states[:, row])
        if marginal := _average_over_points(points, weights[row] / weights[row].sum()):
            y[row], cumulative[row], mean[row], is_count[row] = marginal
    return Tabulation(y, cumulative, mean, is_count)


def _average_over_points(
    points: TabulatedDistribution, weight: Floats
) -> tuple[Floats, Floats, float, bool] | None:
    """Return one row of a `Tabulation` for the mixture of the rows of `points`, or None if it is undefined.

    Each point gets a grid of its own, since its distribution may be far narrower than the points' spread.
    """
    heaviest = points.select([weight.argmax()]).tabulate()
    if heaviest.cumulative[0, -1] == 0:
        return None
    points.check_totals(heaviest.cumulative[:, -1])
    is_count = heaviest.is_count[0]
    tables = _tabulate_as(points, _COARSE_GRID_POINTS, is_count=is_count)
    is_defined = np.abs(tables.cumulative[:, -1] - 1) < 0.5
    if weight[is_defined].sum() < 1 - MAX_UNDEFINED_MASS:
        return None
    grids, cumulative = tables.y[is_defined], tables.cumulative[is_defined]
    weight = weight[is_defined] / weight[is_defined].sum()
    cumulative *= weight[:, None] / cumulative[:, -1:]
    # The mixture's grid has values at about its quantiles, each paired with the value before it.
    order = np.argsort(grids, axis=None)
    pooled = np.diff(cumulative, prepend=0).ravel()[order].cumsum()
    ranks = np.searchsorted(pooled, scipy.special.ndtr(np.linspace(-7, 7, _MARGINAL_QUANTILES)) * pooled[-1])
    y = grids.ravel()[order[ranks]]
    y = np.sort(np.r_[y, y - 1 if is_count else grids.ravel()[order[(ranks - 1).clip(0)]]])
    total = np.sum([np.interp(y, *table) for table in zip(grids, cumulative, strict=True)], axis=0)
    return y, total / total[-1], weight @ tables.mean[is_defined], is_count


def _tabulate_as(distribution: TabulatedDistribution, size: int, *, is_count: bool) -> Tabulation:
    """Tabulate every row on a grid of `size` values: as a count if `is_count`, and otherwise as continuous.

    The grid is dense around the row's median, and reaches far out for heavy tails.
    """
    indices = np.arange(size) - size // 2
    centre, width = _find_centre_and_width(distribution, size, is_count)
    offsets = width * np.sinh(_SINH_RANGE * indices / indices[-1])
    if is_count:
        y = np.round(centre) + np.copysign(np.maximum(np.abs(offsets).round(), np.abs(indices)), indices)
    else:
        y = centre + offsets
    density = np.exp(distribution.log_density(y, is_count))
    moved = _move_into_support(distribution, y, density, is_count)
    if not np.array_equal(moved, y):
        y = np.sort(moved.round() if is_count else moved, axis=1)
        density = np.exp(distribution.log_density(y, is_count))
    gaps = np.diff(y, prepend=y[:, :1])

    def integrate_gaps(values: Floats) -> Floats:
        """Apply the trapezoid rule to each gap of the grid. For a count, sum over the counts in the gap."""
        previous = np.roll(values, 1, axis=1)
        return (gaps * (values + previous) + ((gaps > 0) * (values - previous) if is_count else 0)) / 2

    with np.errstate(over="ignore", invalid="ignore"):
        cumulative = integrate_gaps(density).cumsum(axis=1)
        mean = centre[:, 0] + integrate_gaps(density * (y - centre)).sum(axis=1) / cumulative[:, -1]
    return Tabulation(y, cumulative, mean, np.full(len(y), is_count))


def _find_centre_and_width(
    distribution: TabulatedDistribution, size: int, is_count: bool
) -> tuple[Floats, Floats]:
    """Return roughly the median and half the interquartile range of each row, both of shape (rows, 1).

    The first grid of `size` values spans 1e-6 to 1e12 on both sides of 0. Each later one is centred and
    scaled by the quartiles found on the one before. A row has converged once neither changes much. `is_count`
    says that the observation takes whole values.
    """
    shape, steps = (distribution.size, 1), np.linspace(-1, 1, size)
    centre, width, converged = np.zeros(shape), np.full(shape, 1e-6), np.zeros(shape, bool)
    for zoom in range(_MAX_ZOOMS):
        pattern = np.sinh((_SINH_RANGE if zoom else 42) * steps)
        y = centre + width * pattern
        values = distribution.log_density(y, is_count)
        if zoom == 0 and (missed := np.isneginf(values).all(axis=1, keepdims=True)).any():
            # A narrow support far from 0 lies between two values of the first grid.
            landmarks = distribution.landmarks()
            best = distribution.log_density(landmarks, is_count).argmax(axis=1, keepdims=True)
            y = y + np.where(missed, np.take_along_axis(landmarks, best, 1), 0)
            values = distribution.log_density(y, is_count)
        values = values + np.log(np.gradient(pattern))
        mass = np.exp(np.maximum(values - np.maximum(values.max(axis=1, keepdims=True), -1e300), -600))
        cumulative = np.cumsum(mass, axis=1)
        ranks = np.transpose([(cumulative < q * cumulative[:, -1:]).sum(axis=1) for q in (0.25, 0.5, 0.75)])
        low, median, high = np.hsplit(np.take_along_axis(y, (ranks + [-1, 0, 1]).clip(0, size - 1), 1), 3)
        half = np.maximum(high - low, 1e-10 * np.abs(median)) / 2
        is_stable = (zoom > 0) & (half > width / 2) & (np.maximum(half, np.abs(median - centre)) < 2 * width)
        centre, width = np.where(converged, centre, median), np.where(converged, width, half)
        converged |= is_stable
        if converged.all():
            break
    return centre, width


def _move_into_support(
    distribution: TabulatedDistribution, y: Floats, density: Floats, is_count: bool
) -> Floats:
    """Return the grid `y` with its values beyond an abrupt end of the density moved to just inside that end.

    The trapezoid rule would otherwise spread mass past the end, and miss a density that is infinite there.
    The end is found by bisection, and the moved values approach it geometrically. They are not sorted.
    `is_count` says that the observation takes whole values.
    """
    indices, moved = np.arange(y.shape[1]), y.copy()
    for grid, target, heights in ((y, moved, density), (y[:, ::-1], moved[:, ::-1], density[:, ::-1])):
        first = (heights > 0).argmax(axis=1, keepdims=True)
        outer, inner = np.take_along_axis(grid, (first - 1).clip(0), 1), np.take_along_axis(grid, first, 1)
        is_abrupt = np.take_along_axis(heights, first, 1) * (np.abs(inner - outer) - is_count) > 1e-7
        if not is_abrupt.any():
            continue
        for _ in range(_BISECTIONS):
            middle = (outer + inner) / 2
            is_inside = np.exp(distribution.log_density(middle, is_count)) > 0
            outer, inner = np.where(is_inside, outer, middle), np.where(is_inside, middle, inner)
        fractions = 1e-12 ** (1 - indices / np.maximum(first, indices + 1))
        crowded = inner + (grid[:, [y.shape[1] // 2]] - inner) * fractions
        crowded[:, :1] = outer
        np.copyto(target, crowded, where=is_abrupt & (indices < first))
    return moved
