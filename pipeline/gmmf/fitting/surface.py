"""The log-likelihood as a search sees it: many problems side by side, each with the same few coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.likelihood import Likelihood
from gmmf.fitting.scale import Scale

Seen = Callable[[Integers, Floats, Floats], None]
"""Hears of some tracks' best points, and their values."""
_CHANGE = 1e-5
"""The step of a difference, in standard errors: well above rounding, and too short to change a merge."""
_TRIES_AT_ONCE = 2**18
_MOST_RESPONSE = 2.0


class Slope(NamedTuple):
    value: Floats
    gradient: Floats
    information: Floats
    """The sum over rows of the outer products of their scores, with wild rows counting for less."""


class Surface(ABC):
    """It remembers the best point of each problem."""

    def __init__(self, scales: list[Scale], start: Floats, is_smooth: bool) -> None:
        self.scales, self.is_smooth = scales, is_smooth
        self.logarithmic = np.array([scale.logarithmic for scale in scales])
        self.best_point, self.best_value = start.copy(), np.full(len(start), -np.inf)
        self._steps = np.full(start.shape, 1e-7)

    @abstractmethod
    def _values(self, problems: Integers, points: Floats, keep: bool) -> Floats: ...

    @abstractmethod
    def _differences(self, problems: Integers, points: Floats, moved: Floats) -> list[Floats]: ...

    def values(self, problems: Integers, points: Floats, keep: bool = False) -> Floats:
        """At a point for each of `problems`. They may repeat, unless `keep` says that a slope may follow."""
        values = self._values(problems, points, keep) if len(problems) else np.empty(0)
        self._remember(problems, points, values)
        return values

    def _remember(self, problems: Integers, points: Floats, values: Floats) -> None:
        higher = np.flatnonzero(values > self.best_value[problems])
        higher = higher[np.argsort(values[higher], kind="stable")]
        self.best_point[problems[higher]], self.best_value[problems[higher]] = points[higher], values[higher]

    def slope(self, problems: Integers, points: Floats) -> Slope:
        """By forward differences, which are taken again where their steps prove too long or too short."""
        count, size = points.shape
        found, todo = (
            Slope(np.empty(count), np.empty((count, size)), np.empty((count, size, size))),
            np.arange(count),
        )
        least = np.where(self.logarithmic, 1e-9, 1e-12 * (1 + np.abs(points)))
        most = np.where(self.logarithmic, 1e-4, 1e12)
        for _ in range(5):
            steps = self._steps[problems[todo]]
            moved = points[todo] + np.eye(size)[:, None] * steps
            found.value[todo], sums, products = self._differences(problems[todo], points[todo], moved)
            sizes = np.sqrt(np.einsum("bkk->bk", products))
            failed = ~np.isfinite(sizes)
            found.gradient[todo] = np.where(failed, 0, (sums + np.minimum(sizes, 1e-3) ** 2 / 2) / steps)
            found.information[todo] = np.where(np.isfinite(products), products, 0) / (
                steps[:, None] * steps[..., None]
            )
            wanted = np.abs(steps) * np.clip(_CHANGE / np.where(failed, _CHANGE, sizes + 1e-300), 1e-3, 1e5)
            wanted = np.clip(wanted, least[todo], most)
            self._steps[problems[todo]] = wanted * np.sign(steps) * np.where(failed, -1, 1)
            change = wanted / np.abs(steps)
            again = (failed | (change < 1 / 30) | (change > 2000)).any(axis=1)
            todo = todo[again & np.isfinite(found.value[todo])]
            if not len(todo):
                break
        found.value[np.isnan(found.value)] = -np.inf
        self._remember(problems, points, found.value)
        return found


class EachTrack(Surface):
    """A problem for each track, in some `columns` of its row of `points`."""

    def __init__(self, likelihood: Likelihood, points: Floats, columns: Integers, seen: Seen) -> None:
        super().__init__([likelihood.scales[k] for k in columns], points[:, columns], likelihood.is_smooth)
        self._likelihood, self._points, self._columns, self._seen = likelihood, points, columns, seen

    def whole(self, tracks: Integers, points: Floats) -> Floats:
        """With the other coordinates too."""
        found = np.empty((*points.shape[:-1], self._points.shape[1]))
        found[...], found[..., self._columns] = self._points[tracks], points
        return found

    def _values(self, problems: Integers, points: Floats, keep: bool) -> Floats:
        whole = self.whole(problems, points)
        values = self._likelihood.values(problems, whole, keep)
        self._seen(problems, whole, values)
        return values

    def _differences(self, problems: Integers, points: Floats, moved: Floats) -> list[Floats]:
        return self._likelihood.differences(
            problems, self.whole(problems, points), self.whole(problems, moved)
        )


class Pooled(Surface):
    """One problem: all tracks move together in some `columns`, and by their `response` in the others."""

    def __init__(
        self,
        likelihood: Likelihood,
        points: Floats,
        columns: Integers,
        seen: Seen,
        response: Floats | None = None,
    ) -> None:
        """`response` is (track, coordinate, column)."""
        super().__init__([likelihood.scales[k] for k in columns], points[:1, columns], likelihood.is_smooth)
        self._likelihood, self._points, self._columns, self._seen = likelihood, points, columns, seen
        self._response, self._tracks = response, np.arange(len(points))
        self._most = np.where([scale.logarithmic for scale in likelihood.scales], _MOST_RESPONSE, np.inf)

    def whole(self, points: Floats) -> Floats:
        """(point, track, coordinate)."""
        found = self._points[None].repeat(len(points), axis=0)
        if self._response is not None:
            moves = np.einsum("tkc,pc->ptk", self._response, points - self._points[0, self._columns])
            found += np.clip(moves, -self._most, self._most)
        found[..., self._columns] = points[:, None]
        return found

    def _values(self, problems: Integers, points: Floats, keep: bool) -> Floats:
        found: list[float] = []
        parts = min(len(points), 1 + len(points) * len(self._tracks) // _TRIES_AT_ONCE)
        for some in np.array_split(points, parts) if parts > 1 else [points]:
            whole = self.whole(some)
            values = self._likelihood.values(np.tile(self._tracks, len(some)), np.concatenate(whole), keep)
            values = values.reshape(len(some), -1)
            best = np.argmax(values.sum(axis=1))
            self._seen(self._tracks, whole[best], values[best])
            found.extend(values.sum(axis=1))
        return np.array(found)

    def _differences(self, problems: Integers, points: Floats, moved: Floats) -> list[Floats]:
        parts = self._likelihood.differences(self._tracks, self.whole(points)[0], self.whole(moved[:, 0]))
        return [part.sum(axis=0, keepdims=True) for part in parts]
