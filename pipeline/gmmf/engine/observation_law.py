"""The distribution of one observation given the state, from nothing but its log density."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gmmf.errors import ModelError
from gmmf.kernels.structures import Floats
from gmmf.model import Model

_POINTS, _ZOOMS, _ROWS = 1001, 8, 500
_STRETCH = 9
_WHOLE = 0.02
"""How far from 1 the total may be."""
_LARGEST = 500.0
_PILOTS = 16


class ObservationLaw:
    """On many rows. It is one of counts if it sums to 1 over the whole numbers, and otherwise continuous."""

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
            at = min(np.searchsorted(below, uniform[row]), len(y) - 1)
            found[row] = y[at] if counted else np.interp(uniform[row], below, y)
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
            rows = slice(start, start + _ROWS)
            log_density = self._on(rows)
            y = _around_the_mass(log_density, len(self.states[0, rows]))
            mass = np.exp(log_density(y))
            below = np.cumsum(np.diff(y, prepend=y[:, :1]) * (mass + np.roll(mass, 1, axis=1)) / 2, axis=1)
            # A formula for counts often integrates to nearly 1 as well, so whole numbers are tried first.
            whole = np.maximum(np.floor(y[:, _POINTS // 2, None]) - _POINTS // 2, -1) + np.arange(_POINTS)
            sums = np.cumsum(np.where(whole < 0, 0, np.exp(log_density(whole))), axis=1)
            counted = bool(
                (np.abs(sums[:, -1] - 1) < 1e-6).all() and not (np.abs(below[:, -1] - 1) < 1e-3).all()
            )
            y, below = (whole, sums) if counted else (y, below)
            if not (np.abs(below[:, -1] - 1) < _WHOLE).all():
                total = below[np.argmax(~(np.abs(below[:, -1] - 1) < _WHOLE)), -1]
                raise ModelError(
                    f"log_density integrates to {total:.3g} over the observation at some state, so it "
                    "cannot be drawn from, and has no residuals or predictions. Include its constant."
                )
            for i in range(len(y)):
                yield start + i, y[i], below[i] / below[i, -1], counted

    def _on(self, rows: slice) -> Callable[[Floats], Floats]:
        arguments = [value[rows, None] if np.ndim(value) else value for value in self.arguments]

        def log_density(y: Floats) -> Floats:
            arguments[self.model.arguments.observed_values] = y
            (found,) = self.model.program.evaluate_at([self.node], arguments, self.states[:, rows, None])
            # What is larger is the rounding of terms that cancel, far out in a tail.
            return np.where(found + np.zeros(y.shape) < _LARGEST, found, -np.inf)

        return log_density


def averaged_tables(
    model: Model, node: int, arguments: list[Any], states: Floats, weights: Floats
) -> tuple[Floats, Floats, bool]:
    """The law when each row's state is one of many, on (state, row, point), with `weights` on (row, point).

    Gives values on (row, value), the probability up to each, and whether all are counts. Where the log
    density is undefined, both are NaN.
    """
    y, below = np.full((2, len(weights), _POINTS), np.nan)
    all_counted = True
    for row in np.flatnonzero(weights.sum(axis=1) > 0):
        own = [value[row] if np.ndim(value) else value for value in arguments]
        law = partial(ObservationLaw, model, node, own)
        if found := _averaged_table(law, states[:, row], weights[row] / weights[row].sum()):
            y[row], below[row], counted = found
            all_counted &= counted
    return y, below, all_counted


def _averaged_table(
    law: Callable[[Floats], ObservationLaw], points: Floats, weight: Floats
) -> tuple[Floats, Floats, bool] | None:
    """A few of the points find where the mass lies, and then all are tabulated there."""
    pilots = points[:, np.searchsorted(weight.cumsum(), (np.arange(_PILOTS) + 0.5) / _PILOTS)]
    log_density = law(pilots)._on(slice(None))
    grids = _around_the_mass(log_density, _PILOTS)
    if np.isinf(log_density(grids)).all() and np.isinf(log_density(np.round(grids))).all():
        return None
    *_, counted = next(law(points[:, [weight.argmax()]])._tables())
    if counted:  # Its formula may give anything between the counts, and below them.
        grids = _around_the_mass(lambda y: np.where(y < -0.5, -np.inf, log_density(np.round(y))), _PILOTS)
    middles = grids[:, _POINTS // 2]
    within = np.median(grids[:, -1] - middles) / np.sinh(_STRETCH)
    between = np.ptp(np.quantile(middles, [0.25, 0.75])) / 2
    y = np.median(middles) + np.hypot(within, between) * np.sinh(_STRETCH * np.linspace(-1, 1, _POINTS))
    y = np.maximum(np.round(y), -1) if counted else y
    density = np.exp(law(points)._on(slice(None))(y) + np.zeros((len(weight), 1)))
    if counted:
        density[:, y < 0] = 0
    # The trapezoid rule; or for counts, the sum over those that each gap holds.
    gaps, before = np.diff(y, prepend=y[0]), np.roll(density, 1, axis=1)
    mass = (gaps * (density + before) + counted * (gaps > 0) * (density - before)) / 2
    # Each point keeps its own weight, even if its law is narrower than the spacing of the values.
    below = np.cumsum((weight / np.maximum(mass.sum(axis=1), 1e-300)) @ mass)
    return y, below / below[-1], counted


def _around_the_mass(log_density: Callable[[Floats], Floats], rows: int) -> Floats:
    """Points for each row that are close together about its median, and reach far out for heavy tails."""
    steps = np.linspace(-1, 1, _POINTS)
    y = np.tile(1e-6 * np.sinh(42 * steps), (rows, 1))
    for _ in range(_ZOOMS):
        values = log_density(y) + np.log(np.gradient(y, axis=1))
        mass = np.exp(values - np.maximum(values.max(axis=1, keepdims=True), -1e300)) + 1e-300
        below = np.cumsum(mass, axis=1) / mass.sum(axis=1, keepdims=True)
        low, middle, high = (
            np.take_along_axis(
                y, ((below < share).sum(axis=1, keepdims=True) + shift).clip(0, _POINTS - 1), 1
            )
            for share, shift in ((0.25, -1), (0.5, 0), (0.75, 1))
        )
        y = middle + np.maximum(high - low, 1e-10 * np.abs(middle)) / 2 * np.sinh(_STRETCH * steps)
    return y
