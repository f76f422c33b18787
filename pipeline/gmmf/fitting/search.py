"""The search over shared parameters, per-track parameters or both, from one start or several."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.bhhh import run_bhhh
from gmmf.fitting.likelihood import Likelihood
from gmmf.fitting.maximise import maximise
from gmmf.fitting.objective import Derivatives, PerTrackObjective, PooledObjective, update_best
from gmmf.fitting.optimum import Identifiability, Optimum, Termination

_MAX_ALTERNATIONS = 30
"""The limit on the rounds in which the per-track and the shared coordinates are maximised in turn."""
_START_RADIUS = 2.5
"""How far further starts are from the first: a factor of 12 either way in a logarithmic coordinate, and in
one with no bound at least 2.5 times the starting value."""
_LOCAL_SAMPLES, _LOCAL_FRACTION = 64, 0.15
"""How many points are sampled about a best point that is on a cliff, and within what part of that radius."""


@dataclass
class Solution:
    """Where the search from one start ended."""

    points: Floats
    """Each track's full point, on (track, coordinate). The shared coordinates are the same in every row."""
    values: Floats
    """Each track's log-likelihood."""
    shared: Optimum
    """The one problem of the shared coordinates."""
    per_track: Optimum
    """A problem for each track. Its covariance allows for the uncertainty of the shared coordinates."""

    @property
    def total(self) -> float:
        """Return the log-likelihood of all the tracks."""
        return float(self.values.sum())


class Search:
    """A multistart search for the maximum of a likelihood.

    `points` and `values` always hold the best seen so far for each track, so an interrupted search still has
    a result. `solutions` holds those of the starts that have finished.
    """

    def __init__(self, likelihood: Likelihood, n_shared: int, progress: Callable[["Search"], None]) -> None:
        """Prepare a search whose first `n_shared` coordinates are shared. It calls `progress` as it goes."""
        self.likelihood, self.n_shared, self._progress = likelihood, n_shared, progress
        self._tracks, self._all = np.arange(len(likelihood.start)), np.arange(len(likelihood.names))
        self._shared, self._per_track = np.split(self._all, [n_shared])
        self.points, self.values = likelihood.start.copy(), likelihood.start_values.copy()
        self.solutions: list[Solution] = []
        self._is_complete = False

    def run(self, starts: int) -> None:
        """Search from the model's values, and then from `starts - 1` further points."""
        self.solutions.append(self._solve_from(self.likelihood.start))
        for start in self._further_starts(starts - 1):
            self.solutions.append(self._solve_from(start))
        self._is_complete = True

    def best(self) -> Solution:
        """Return the best solution or, if the search was interrupted at a higher point, that point.

        With no shared parameters the tracks are independent, so each takes its best among the starts.
        """
        best = self._unchecked_solution(self.points.copy(), self.values.copy())
        merit = self.values - (np.inf if self._is_complete else 1e-9)
        if self.n_shared:
            merits = [each.total + _convergence_bonus(each.shared)[0] for each in self.solutions]
            return self.solutions[np.argmax(merits)] if merits and max(merits) >= merit.sum() else best
        for each in self.solutions:
            candidate = each.values + _convergence_bonus(each.per_track)
            better = candidate >= merit
            merit = np.where(better, candidate, merit)
            best.points[better], best.values[better] = each.points[better], each.values[better]
            best.per_track.copy_from(each.per_track, better)
        return best

    def _unchecked_solution(self, points: Floats, values: Floats) -> Solution:
        """Return a solution at `points` that is marked as interrupted, in whichever coordinates it has."""
        shared = Optimum.unchecked(
            points[:1, self._shared], values.sum(keepdims=True), Termination.INTERRUPTED
        )
        per_track = Optimum.unchecked(points[:, self._per_track], values.copy(), Termination.INTERRUPTED)
        for optimum in (shared, per_track):
            if not optimum.point.size:
                optimum.termination[:] = Termination.CONVERGED
        return Solution(points, values, shared, per_track)

    def _observe(self, tracks: Integers, points: Floats, values: Floats) -> None:
        """Update the best so far with an evaluation of some tracks, and report progress.

        At the best's shared coordinates, each track can improve by itself. At others, all must move at once.
        """
        if (points[0, self._shared] == self.points[0, self._shared]).all():
            update_best(self.points, self.values, tracks, points, values)
        elif np.array_equal(tracks, self._tracks) and values.sum() > self.values.sum():
            self.points, self.values = points.copy(), values.copy()
        self._progress(self)

    def _per_track_objective(self, points: Floats) -> PerTrackObjective:
        """Return the objective in the per-track coordinates, with the shared ones fixed as in `points`."""
        return PerTrackObjective(self.likelihood, points, self._per_track, self._observe)

    def _shared_objective(self, points: Floats, response: Floats | None = None) -> PooledObjective:
        """Return the objective in the coordinates that all tracks share, starting from `points`.

        `response` (track, per-track, shared) is how far each track's own coordinates move with a shared one.
        Without it they stay fixed.
        """
        objective = PooledObjective(self.likelihood, points, self._shared, self._observe)
        objective.response = response
        return objective

    def _joint_derivatives(self, points: Floats) -> Derivatives:
        """Return each track's gradient and information in all the coordinates, shared ones included."""
        objective = PerTrackObjective(self.likelihood, points, self._all, self._observe)
        return objective.differentiate(self._tracks, points)

    def _solve_from(self, start: Floats) -> Solution:
        """Maximise the likelihood from `start`, which holds a full point for each track."""
        solution = self._unchecked_solution(start, np.full(len(start), -np.inf))
        if not self.n_shared:
            solution.per_track = maximise(self._per_track_objective(start))
            solution.points, solution.values = solution.per_track.point, solution.per_track.value
        elif not len(self._per_track):
            self._maximise_shared(solution, None)
        elif np.isfinite(self.likelihood.evaluate(self._tracks, start)).all():
            solution.points = self._approach_maximum(start)
            self._maximise_profile(solution)
        return solution

    def _maximise_shared(self, solution: Solution, response: Floats | None) -> None:
        """Move `solution` to the maximum in the coordinates that all tracks share.

        `response` is how far each track's own coordinates move with a shared one, as in `_shared_objective`.
        """
        objective = self._shared_objective(solution.points, response)
        solution.shared = maximise(objective)
        solution.points = objective.expand(solution.shared.point)[0]
        solution.values = self.likelihood.evaluate(self._tracks, solution.points)

    def _approach_maximum(self, points: Floats) -> Floats:
        """Return points near the maximum in both kinds of coordinate, found without convergence checks.

        This is block coordinate ascent, except that the per-track coordinates p follow the shared ones s, by
        the response -I[p, p]^-1 I[p, s] of each track's information I. Without it, the ascent would zigzag
        wherever the two are correlated. Only a few shared steps are taken before it is estimated again.
        """
        if (points == points[0]).all():  # What suits all tracks is a good start for each.
            pooled = PooledObjective(self.likelihood, points, self._all, self._observe)
            points = pooled.expand(run_bhhh(pooled, tolerance=1.0).point)[0]
        for _ in range(_MAX_ALTERNATIONS):
            per_track = self._per_track_objective(points)
            inner = run_bhhh(per_track)
            points = per_track.expand(self._tracks, inner.point)
            cross = self._joint_derivatives(points).information[:, self._per_track][..., self._shared]
            inner.correction[:] = np.eye(len(self._per_track))  # The cross terms have no correction either.
            pooled = self._shared_objective(points, -inner.inverse_curvature(self._tracks) @ cross)
            outer = run_bhhh(pooled, max_steps=3)
            points = pooled.expand(outer.point)[0]
            if outer.value[0] - inner.value.sum() < (0.01 if self.likelihood.is_smooth else 0.5):
                break
        return points

    def _maximise_profile(self, solution: Solution) -> None:
        """Maximise and check the per-track and the shared coordinates in turn, until neither gains.

        Each track's response R comes from the measured curvature, so the shared coordinates see the profile
        likelihood, and their covariance V allows for the per-track ones. Each track's covariance then gains
        R V R', by the law of total variance.
        """
        for _ in range(_MAX_ALTERNATIONS):
            objective = self._per_track_objective(solution.points)
            solution.per_track = per_track = maximise(objective)
            solution.points = objective.expand(self._tracks, per_track.point)
            response = per_track.covariance @ self._cross_hessian(solution)
            response[~per_track.at_maximum] = 0
            self._maximise_shared(solution, response)
            roughness = solution.shared.roughness[0]
            if solution.total - per_track.value.sum() < (0.1 + 2 * roughness if roughness else 1e-3):
                break
        else:
            solution.shared.termination[:] = Termination.STILL_RISING
        shared, kinds = solution.shared, per_track.identifiability
        per_track.point, per_track.value = solution.points[:, self._per_track], solution.values
        per_track.covariance += response @ shared.covariance @ response.mT
        # A per-track coordinate is undetermined too if it follows a shared one that is.
        undetermined = ~shared.has_error[0] & (shared.identifiability[0] != Identifiability.AT_BOUND)
        follows = (np.abs(response[..., undetermined]) > 1e-3).any(axis=2)
        kinds[follows & (kinds == Identifiability.IDENTIFIED)] = Identifiability.CONFOUNDED

    def _cross_hessian(self, solution: Solution) -> Floats:
        """Return each track's mixed second derivatives of the log-likelihood, on (track, per-track, shared).

        They are forward differences of the per-track gradient. Jumps would swamp those, so a rough track
        takes minus its information instead.
        """
        points, smooth = solution.points, solution.per_track.roughness == 0
        joint, tracks = self._joint_derivatives(points), self._tracks[smooth]
        hessian = -joint.information[:, self._per_track][..., self._shared]
        for k in self._shared if len(tracks) else ():
            moved, logarithmic = points.copy(), self.likelihood.transforms[k].logarithmic
            # This is 0.01 of a typical track's standard error, and at most 0.01 in a logarithmic coordinate.
            step = 0.01 / np.sqrt(joint.information[:, k, k].mean() + (1.0 if logarithmic else 1e-30))
            moved[:, k] += step
            after = self._per_track_objective(moved).differentiate(tracks, points[:, self._per_track][smooth])
            change = (after.gradient - joint.gradient[smooth][:, self._per_track]) / step
            hessian[smooth, :, k] = np.where(np.isfinite(after.value)[:, None], change, 0)
        return hessian

    def _further_starts(self, count: int) -> Iterator[Floats]:
        """Yield `count` starting points from a seeded Halton sequence, in a box about the first start.

        A coordinate with no bound has no natural scale, so its box is at least as wide as the standard error
        from one row. Among cliffs the optimiser stops at any ledge. So while the best solution is on a cliff,
        each start in the later half is instead the best of a sample of points close to that solution.
        """
        if not count:
            return
        from scipy.stats import qmc

        likelihood, start = self.likelihood, self.likelihood.start
        information = np.linalg.diagonal(self._joint_derivatives(start).information)
        per_row = information.sum(axis=0) / likelihood.lengths.sum()
        radius = np.maximum(np.where(per_row > 0, per_row, 1) ** -0.5, _START_RADIUS)
        radius[[transform.logarithmic for transform in likelihood.transforms]] = _START_RADIUS
        halton = qmc.Halton(start.shape[1], seed=0)
        for number, uniform in enumerate(halton.random(count), 1):
            best = max(self.solutions, key=lambda each: each.total)
            if 2 * number <= count or best.shared.termination[0] != Termination.CLIFF:
                yield start + radius * (2 * uniform - 1)
                continue
            objective = self._shared_objective(best.points)
            offsets = _LOCAL_FRACTION * radius * (2 * halton.random(_LOCAL_SAMPLES) - 1)
            samples = objective.best_point + offsets[:, self._shared]
            values = objective.evaluate(np.zeros(_LOCAL_SAMPLES, np.int64), samples)
            yield objective.expand(samples[[values.argmax()]])[0]


def _convergence_bonus(optimum: Optimum) -> Floats:
    """Return what is added to each problem's log-likelihood when starts are ranked.

    Between two points whose difference is within the roughness, this prefers the one that has converged.
    """
    return np.where(optimum.converged, 0.05 + 2 * optimum.roughness, 0)
