"""The search over shared parameters, each track's own, or both, from one start or several."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.likelihood import Likelihood
from gmmf.fitting.optimum import Optimum, climbed, maximise
from gmmf.fitting.surface import EachTrack, Pooled
from gmmf.fitting.survey import Standing, Verdict

_TURNS = 30
_SPREAD = 2.5
"""Of other starts: a factor of 12 either way, or with no bounds, 2.5 times the value."""
_CLOUD, _NEARBY = 64, 0.15
"""The points of a cloud, and its share of that spread."""


@dataclass
class Found:
    """Where one start led. Shared coordinates come first, and each track has all of them in its point."""

    points: Floats
    values: Floats
    shared: Optimum
    """One problem."""
    own: Optimum
    """A problem for each track. Its covariance allows for that of the shared coordinates."""


class Search:
    """If it is cut short, `best` is still the best that it has seen."""

    def __init__(self, likelihood: Likelihood, shared: int, progress: Callable[["Search"], None]) -> None:
        self.likelihood, self._progress = likelihood, progress
        self._shared, self._own = np.split(np.arange(len(likelihood.names)), [shared])
        self._tracks = np.arange(len(likelihood.start))
        self.points, self.values = likelihood.start.copy(), likelihood.start_values.copy()
        """The best so far."""
        self.finished: list[Found] = []
        self._is_complete = False

    def run(self, starts: int) -> None:
        self.finished.append(self._from(self.likelihood.start))
        for start in self._other_starts(starts - 1):
            self.finished.append(self._from(start))
        self._is_complete = True

    def best(self) -> Found:
        found = self._unsurveyed(self.points.copy(), self.values.copy())
        merit = self.values - (np.inf if self._is_complete else 1e-9)
        if len(self._shared):
            top = max(
                self.finished, key=lambda each: each.values.sum() + _margin(each.shared)[0], default=None
            )
            return top if top and top.values.sum() + _margin(top.shared)[0] >= merit.sum() else found
        for each in self.finished:
            better = each.values + _margin(each.own) >= merit
            merit = np.where(better, each.values + _margin(each.own), merit)
            found.points[better], found.values[better] = each.points[better], each.values[better]
            found.own.take(each.own, better)
        return found

    def _unsurveyed(self, points: Floats, values: Floats) -> Found:
        shared = Optimum.unsurveyed(points[:1, self._shared], values.sum(keepdims=True))
        own = Optimum.unsurveyed(points[:, self._own], values.copy())
        for optimum in (shared, own):
            optimum.verdict[:] = Verdict.STOPPED if optimum.point.shape[1] else Verdict.TOP
        return Found(points, values, shared, own)

    def _seen(self, tracks: Integers, points: Floats, values: Floats) -> None:
        if (points[0, self._shared] == self.points[0, self._shared]).all():
            better = np.flatnonzero(values > self.values[tracks])
            better = better[np.argsort(values[better], kind="stable")]
            self.points[tracks[better]], self.values[tracks[better]] = points[better], values[better]
        elif np.array_equal(tracks, self._tracks) and values.sum() > self.values.sum():
            self.points, self.values = points.copy(), values.copy()
        self._progress(self)

    def _each_track(self, points: Floats) -> EachTrack:
        return EachTrack(self.likelihood, points, self._own, self._seen)

    def _from(self, start: Floats) -> Found:
        found = self._unsurveyed(start, np.full(len(start), -np.inf))
        if not len(self._shared):
            found.own = maximise(self._each_track(start))
            found.points, found.values = found.own.point, found.own.value
        elif not len(self._own):
            self._maximise_shared(found, None)
        elif np.isfinite(self.likelihood.values(self._tracks, start)).all():
            found.points = self._take_turns(start)
            self._maximise_both(found)
        return found

    def _maximise_shared(self, found: Found, response: Floats | None) -> None:
        surface = Pooled(self.likelihood, found.points, self._shared, self._seen, response)
        found.shared = maximise(surface)
        found.points = surface.whole(found.shared.point)[0]
        found.values = self.likelihood.values(self._tracks, found.points)

    def _take_turns(self, points: Floats) -> Floats:
        """Climb in the tracks' own coordinates; then in the shared ones, with the own responding to them."""
        if (points == points[0]).all():  # What suits all tracks is a good start for each.
            pooled = Pooled(self.likelihood, points, np.arange(points.shape[1]), self._seen)
            points = pooled.whole(climbed(pooled, 1.0).point)[0]
        for _ in range(_TURNS):
            each = self._each_track(points)
            inner = climbed(each)
            points = each.whole(self._tracks, inner.point)
            joint = EachTrack(self.likelihood, points, np.arange(points.shape[1]), self._seen)
            across = joint.slope(self._tracks, points).information[:, self._own][..., self._shared]
            inner.correction[:] = np.eye(len(self._own))
            response = self._response(-inner.inverse_curvature(self._tracks) @ across)
            pooled = Pooled(self.likelihood, points, self._shared, self._seen, response)
            outer = climbed(pooled, most=3)
            points = pooled.whole(outer.point)[0]
            if outer.value[0] - inner.value.sum() < (0.01 if self.likelihood.is_smooth else 0.5):
                break
        return points

    def _maximise_both(self, found: Found) -> None:
        """With the response that the curvature gives, the shared coordinates see the profile likelihood."""
        for _ in range(_TURNS):
            each = self._each_track(found.points)
            found.own = maximise(each)
            found.points = each.whole(self._tracks, found.own.point)
            usable = (found.own.verdict == Verdict.TOP)[:, None, None]
            response = np.where(usable, found.own.covariance @ self._cross_curvature(found), 0)
            self._maximise_shared(found, self._response(response))
            rough = found.shared.roughness[0]
            if found.values.sum() - found.own.value.sum() < (0.1 + 2 * rough if rough else 1e-3):
                break
        else:
            found.shared.verdict[:] = Verdict.RISING
        found.own.point, found.own.value = found.points[:, self._own], found.values
        found.own.covariance += response @ found.shared.covariance @ response.mT
        unknown = ~found.shared.determined[0] & (found.shared.standing[0] != Standing.AT_BOUND)
        follows = (np.abs(response[..., unknown]) > 1e-3).any(axis=2)
        found.own.standing[follows & (found.own.standing == Standing.DETERMINED)] = Standing.TOGETHER

    def _cross_curvature(self, found: Found) -> Floats:
        """How each track's gradient in its own coordinates changes with the shared: (track, own, shared)."""
        points, own = found.points, found.points[:, self._own]
        joint = EachTrack(self.likelihood, points, np.arange(points.shape[1]), self._seen)
        slope = joint.slope(self._tracks, points)
        # Jumps would swamp a difference of gradients, so a rough track makes do with its information.
        across, smooth = -slope.information[:, self._own][..., self._shared], found.own.roughness == 0
        tracks = self._tracks[smooth]
        for k in self._shared if len(tracks) else ():
            moved, logarithmic = points.copy(), self.likelihood.scales[k].logarithmic
            step = 0.01 / np.sqrt(slope.information[:, k, k].mean() + (1.0 if logarithmic else 1e-30))
            moved[:, k] += step
            beside = self._each_track(moved).slope(tracks, own[smooth])
            change = (beside.gradient - slope.gradient[smooth][:, self._own]) / step
            across[smooth, :, k] = np.where(np.isfinite(beside.value)[:, None], change, 0)
        return across

    def _response(self, own: Floats) -> Floats:
        return np.concatenate([np.zeros((len(own), len(self._shared), len(self._shared))), own], axis=1)

    def _other_starts(self, count: int) -> Iterator[Floats]:
        """Halton points about the first. An unbounded coordinate goes at least as far as one row allows.

        Among cliffs a climb stops at any ledge. So the later half then start from the best of a cloud of
        points about the highest so far.
        """
        if not count:
            return
        from scipy.stats import qmc

        likelihood, start = self.likelihood, self.likelihood.start
        joint = EachTrack(likelihood, start, np.arange(start.shape[1]), self._seen)
        information = np.einsum("bkk->bk", joint.slope(self._tracks, start).information)
        per_row = information.sum(axis=0) / likelihood.lengths.sum()
        allowed = np.where(per_row > 0, per_row, 1) ** -0.5
        spread = np.where(joint.logarithmic, _SPREAD, np.maximum(allowed, _SPREAD))
        halton = qmc.Halton(start.shape[1], seed=0)
        for number, place in enumerate(halton.random(count), 1):
            top = max(self.finished, key=lambda each: each.values.sum())
            if 2 * number <= count or top.shared.verdict[0] != Verdict.CLIFF:
                yield start + spread * (2 * place - 1)
                continue
            cloud = (_NEARBY * spread * (2 * halton.random(_CLOUD) - 1))[:, self._shared]
            surface = Pooled(likelihood, top.points, self._shared, self._seen)
            cloud += surface.best_point
            yield surface.whole(cloud[[surface.values(np.zeros(_CLOUD, np.int64), cloud).argmax()]])[0]


def _margin(optimum: Optimum) -> Floats:
    """Between points of about one height, that which has converged is the better."""
    return np.where(optimum.converged, 0.05 + 2 * optimum.roughness, 0)
