"""The log-likelihood as the optimiser sees it: many problems side by side, in the same few coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.block import Differences, empty_differences
from gmmf.fitting.likelihood import Likelihood

Observer = Callable[[Integers, Floats, Floats], None]
"""It is called after an evaluation with some tracks, their full points and their log-likelihoods."""
_DIFFERENCE_STEP = 1e-5
"""A finite difference's step, in standard errors: well above rounding, and too short to change a merge."""
_MAX_TRACKS_PER_CALL = 2**18
"""This bounds the memory when every track is evaluated at many points."""
_MAX_RESPONSE = 2.0
"""The furthest that a per-track logarithmic coordinate follows the shared ones, as its response is linear
only nearby."""


class Derivatives(NamedTuple):
    """The log-likelihood of some problems, its gradient on (problem, coordinate), and the information."""

    value: Floats
    gradient: Floats
    information: Floats
    """The sum over rows of their scores' outer products, with outliers weighted down."""


class Objective(ABC):
    """The log-likelihood of many independent problems, as a function of some of the coordinates.

    Every evaluation updates `best_point` and `best_value`, which hold the best so far of each problem. The
    pattern search and the convergence check pass on any higher point that they find in this way alone.
    """

    def __init__(self, likelihood: Likelihood, points: Floats, free: Integers, observe: Observer) -> None:
        """Vary the coordinates whose indices are in `free`, starting from each track's row of `points`."""
        self._likelihood, self._points, self._free, self._observe = likelihood, points, free, observe
        self.transforms, self.is_smooth = [likelihood.transforms[k] for k in free], likelihood.is_smooth
        self.logarithmic = np.array([transform.logarithmic for transform in self.transforms])
        self.best_point = self._start().copy()
        self.best_value = np.full(len(self.best_point), -np.inf)
        self._steps = np.full(self.best_point.shape, 1e-7)

    @abstractmethod
    def _start(self) -> Floats:
        """Return each problem's starting point, on (problem, coordinate)."""

    @abstractmethod
    def _evaluate(self, problems: Integers, points: Floats, cache: bool) -> Floats:
        """Return the log-likelihood of each of `problems` at its row of `points`.

        With `cache`, the rows' log-likelihoods are kept for a call of `_differences` at the same points.
        """

    @abstractmethod
    def _differences(self, problems: Integers, points: Floats, perturbed: Floats) -> Differences:
        """Return the sums for finite differences, as `Likelihood.differences` does but for each problem."""

    def evaluate(self, problems: Integers, points: Floats, cache: bool = False) -> Floats:
        """Return the log-likelihood of each of `problems` at its row of `points`, and record the best.

        Problems may be repeated, unless `cache` is set. That saves a pass if `differentiate` follows there.
        """
        values = self._evaluate(problems, points, cache) if len(problems) else np.empty(0)
        update_best(self.best_point, self.best_value, problems, points, values)
        return values

    def differentiate(self, problems: Integers, points: Floats) -> Derivatives:
        """Return the value, gradient and information of each of `problems`, by forward differences.

        Each step is adapted to be `_DIFFERENCE_STEP` standard errors, and is remembered for the next call.
        The differences are taken again, up to five times in all, if a step proves far too long or too short,
        or if the filter fails after it. In that case its direction is reversed.
        """
        count, size = points.shape
        result, pending = Derivatives(*empty_differences(count, size)), np.arange(count)
        min_step = np.where(self.logarithmic, 1e-9, 1e-12 * (1 + np.abs(points)))
        max_step = np.where(self.logarithmic, 1e-4, 1e12)
        for _ in range(5):
            steps = self._steps[problems[pending]]
            perturbed = points[pending] + np.eye(size)[:, None] * steps
            result.value[pending], sums, products = self._differences(
                problems[pending], points[pending], perturbed
            )
            lengths = np.sqrt(np.linalg.diagonal(products))  # Those of the steps, in standard errors.
            failed = ~np.isfinite(lengths)
            # The curvature lowers a forward difference by about lengths² / 2, so that is added back.
            result.gradient[pending] = np.where(
                failed, 0, (sums + np.minimum(lengths, 1e-3) ** 2 / 2) / steps
            )
            result.information[pending] = np.where(np.isfinite(products), products, 0) / outer(steps)
            factor = np.where(failed, 1, np.clip(_DIFFERENCE_STEP / (lengths + 1e-300), 1e-3, 1e5))
            adapted = np.clip(np.abs(steps) * factor, min_step[pending], max_step)
            self._steps[problems[pending]] = adapted * np.sign(steps) * np.where(failed, -1, 1)
            factor = adapted / np.abs(steps)
            retry = (failed | (factor < 1 / 30) | (factor > 2000)).any(axis=1)
            pending = pending[retry & np.isfinite(result.value[pending])]
            if not len(pending):
                break
        result.value[np.isnan(result.value)] = -np.inf
        update_best(self.best_point, self.best_value, problems, points, result.value)
        return result

    def log_extent(self, offsets: Floats) -> Floats:
        """Return the furthest that each offset moves any logarithmic coordinate, which is never quite 0.

        The coordinates are on the last axis. Callers divide by this to limit a move, because a quadratic
        describes the log-likelihood only over a short way in such a coordinate.
        """
        return (np.abs(offsets) * self.logarithmic).max(axis=-1, initial=1e-100)


class PerTrackObjective(Objective):
    """An objective with a problem for each track, whose free coordinates move apart from other tracks'."""

    def _start(self) -> Floats:
        """Return the free coordinates of every track's starting point."""
        return self._points[:, self._free]

    def expand(self, tracks: Integers, points: Floats) -> Floats:
        """Return the full points of `tracks`, given their free coordinates on (..., track, coordinate)."""
        full = np.empty((*points.shape[:-1], self._points.shape[1]))
        full[...], full[..., self._free] = self._points[tracks], points
        return full

    def _evaluate(self, problems: Integers, points: Floats, cache: bool) -> Floats:
        """Return the log-likelihood of each track in `problems` at its row of `points`.

        With `cache`, the rows' log-likelihoods are kept for a call of `_differences` at the same points.
        """
        full = self.expand(problems, points)
        values = self._likelihood.evaluate(problems, full, cache)
        self._observe(problems, full, values)
        return values

    def _differences(self, problems: Integers, points: Floats, perturbed: Floats) -> Differences:
        """Return the sums for the finite differences of each track in `problems`."""
        return self._likelihood.differences(
            problems, self.expand(problems, points), self.expand(problems, perturbed)
        )


class PooledObjective(Objective):
    """An objective with one problem: the total over the tracks, which all take the same free coordinates.

    The free coordinates must be the first ones. The others stay fixed, unless `response` is set.
    """

    response: Floats | None = None
    """The derivative of each track's best per-track coordinates with respect to the shared ones, on (track,
    per-track, shared). With it they follow the shared ones, so the objective approximates the profile
    likelihood."""

    def _start(self) -> Floats:
        """Return the free coordinates of the first track's starting point, which all tracks share."""
        return self._points[:1, self._free]

    def expand(self, points: Floats) -> Floats:
        """Return every track's full point for each of `points`, on (point, track, coordinate)."""
        full, size = self._points[None].repeat(len(points), axis=0), len(self._free)
        if self.response is not None:
            limit = np.where(
                [t.logarithmic for t in self._likelihood.transforms[size:]], _MAX_RESPONSE, np.inf
            )
            moves = np.einsum("tkc,pc->ptk", self.response, points - self._start())
            full[..., size:] += np.clip(moves, -limit, limit)
        full[..., :size] = points[:, None]
        return full

    def _evaluate(self, problems: Integers, points: Floats, cache: bool) -> Floats:
        """Return the log-likelihood of all the tracks at each of `points`, and report the best to `observe`.

        With `cache`, the rows' log-likelihoods are kept for a call of `_differences` at the same point.
        """
        totals, tracks = [], np.arange(len(self._points))
        calls = min(len(points), 1 + len(points) * len(tracks) // _MAX_TRACKS_PER_CALL)
        for full in map(self.expand, np.array_split(points, calls)):
            values = self._likelihood.evaluate(np.tile(tracks, len(full)), np.concatenate(full), cache)
            values = values.reshape(len(full), -1)
            totals.append(values.sum(axis=1))
            best = totals[-1].argmax()
            self._observe(tracks, full[best], values[best])
        return np.concatenate(totals)

    def _differences(self, problems: Integers, points: Floats, perturbed: Floats) -> Differences:
        """Return the sums for the finite differences of the one problem, totalled over the tracks."""
        tracks = np.arange(len(self._points))
        by_track = self._likelihood.differences(tracks, self.expand(points)[0], self.expand(perturbed[:, 0]))
        totals, sums, products = (array.sum(axis=0, keepdims=True) for array in by_track)
        return totals, sums, products


def update_best(
    best_points: Floats, best_values: Floats, index: Integers, points: Floats, values: Floats
) -> None:
    """Overwrite the best points and values at `index` wherever `values` are higher. An index may repeat."""
    higher = np.flatnonzero(values > best_values[index])
    # In rising order, so that the highest of a repeated index is assigned last.
    higher = higher[np.argsort(values[higher], kind="stable")]
    best_points[index[higher]], best_values[index[higher]] = points[higher], values[higher]


def outer(vectors: np.ndarray) -> Floats:
    """Return the outer product of each row of `vectors` with itself."""
    return vectors[:, None] * vectors[..., None]
