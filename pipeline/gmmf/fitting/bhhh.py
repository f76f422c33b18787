"""The optimiser: quasi-Newton ascent from the rows' scores, for many problems at once.

The BHHH method (Berndt, Hall, Hall and Hausman, 1974) takes the information I, the sum of the outer products
of the rows' scores, for minus the Hessian. That is right only for many rows of a true model, so BFGS updates
learn a correction C to it, in the coordinates in which I is the identity. With g the gradient::

    curvature   H = S C S'   where S S' = I
    step        (H + D)^-1 g   where D is a diagonal damping
"""

import numpy as np

from gmmf.array_types import Booleans, Floats, Integers
from gmmf.fitting.objective import Derivatives, Objective, outer

SMOOTH_TOLERANCE, ROUGH_TOLERANCE = 1e-6, 0.02
"""The log-likelihood that the optimiser may leave ungained. Where there may be jumps, it cannot resolve as
much."""
_RANK_TOLERANCE = 1e-8
"""A smaller eigenvalue, of a matrix scaled to a unit diagonal, counts as 0: the data leave its direction
undetermined."""
_MAX_STEPS, _MAX_LINE_TRIALS = 200, 12
"""The limits on the steps of one ascent, and on the evaluations in one line search."""
_LARGE_GAIN = 50.0
"""A step that predicts a larger gain is over 10 standard errors long. If it fails, that is put down to a
cliff, and not to the roughness near a maximum."""
_MAX_LOG_STEP = 3.0
"""The longest step in a logarithmic coordinate. A longer one could overshoot the maximum, on to the plateau
beside a bound."""


class BatchedBHHH:
    """The state of the optimiser: each problem's current point, its derivatives and its BFGS correction."""

    def __init__(self, objective: Objective) -> None:
        """Start every problem at the objective's best point, and evaluate the derivatives there."""
        count, size = objective.best_point.shape
        self.objective, self.point = objective, objective.best_point.copy()
        self.value, self.gradient, self.information = objective.differentiate(np.arange(count), self.point)
        self.correction = np.tile(np.eye(size), (count, 1, 1))

    def move_to(self, problems: Integers, points: Floats) -> None:
        """Make `points` the current points of `problems`, and evaluate the derivatives there."""
        if len(problems):
            derivatives = self.objective.differentiate(problems, points)
            self.point[problems] = points
            self.value[problems], self.gradient[problems], self.information[problems] = derivatives

    def curvature(self, problems: Integers) -> Floats:
        """Return the estimate of minus the Hessian for each of `problems`: the corrected information."""
        root, _ = _square_roots(self.information[problems])
        return root @ self.correction[problems] @ root.mT

    def inverse_curvature(self, problems: Integers) -> Floats:
        """Return the pseudo-inverse of the damped curvature, which turns a gradient into a step.

        Near its bound, a logarithmic coordinate's true curvature is as large as its gradient, while its
        information vanishes faster. So half the gradient's magnitude is added to the diagonal. This is
        damping of the Levenberg-Marquardt kind, though its amount is not adapted from step to step.
        """
        damping = np.abs(self.gradient[problems]) * self.objective.logarithmic / 2
        _, inverse = _square_roots(self.curvature(problems) + damping[:, None] * np.eye(damping.shape[1]))
        return inverse.mT @ inverse

    def ascend(self, problems: Integers, tolerance: Floats, max_steps: int = _MAX_STEPS) -> None:
        """Step each of `problems` uphill until the predicted or the actual gain is under its tolerance.

        `tolerance` has an entry for every problem of the objective.
        """
        objective = self.objective
        for _ in range(max_steps):
            step = np.einsum("bik,bk->bi", self.inverse_curvature(problems), self.gradient[problems])
            predicted = (step * self.gradient[problems]).sum(axis=1) / 2
            active = predicted > tolerance[problems]
            problems, step, predicted = problems[active], step[active], predicted[active]
            length, gain = self._line_search(problems, step)
            points = self.point[problems] + length[:, None] * step
            # A gradient that predicts much and gains little may be leading along the edge of a cliff.
            poor_step = (length < 0.3) & (predicted > _LARGE_GAIN) & (gain < predicted / 10)
            self.poll(problems[poor_step], np.sqrt(predicted[poor_step]))
            used_poll_point = poor_step & (objective.best_value[problems] > self.value[problems] + gain)
            points[used_poll_point] = objective.best_point[problems[used_poll_point]]
            moved = used_poll_point | (length > 0)
            # Near a maximum, a step that falls short has met the roughness. The convergence check takes over.
            active = objective.is_smooth | (predicted > _LARGE_GAIN) | (gain > predicted / 4)
            problems, points, active = problems[moved], points[moved], active[moved]
            if not len(problems):
                return
            step = points - self.point[problems]
            before = Derivatives(self.value[problems], self.gradient[problems], self.information[problems])
            self.move_to(problems, points)
            self._update_correction(problems, step, before)
            problems = problems[active & (self.value[problems] - before.value > tolerance[problems])]

    def poll(self, problems: Integers, radius: Floats) -> None:
        """Look for higher points by one round of pattern search, which can cross a cliff as no gradient can.

        The log-likelihood is evaluated at ±`radius` standard errors along each principal axis of the
        information, and then at 0.5, 1 and 2 times the Newton step that those values imply. The current
        points do not move: anything higher is left in the objective's `best_point`.
        """
        if not len(problems):
            return
        axes, _, _ = principal_axes(self.information[problems])
        axes *= np.minimum(radius[:, None], 1 / self.objective.log_extent(axes))[..., None]

        def gains_at(offsets: Floats) -> Floats:
            """Return the gain over the current point at `offsets`, on (problem, offset, coordinate)."""
            points = np.concatenate(self.point[problems, None] + offsets)
            values = self.objective.evaluate(np.repeat(problems, offsets.shape[1]), points)
            return values.reshape(len(problems), -1) - self.value[problems, None]

        # Falls are capped, so that an axis that goes over a cliff still gives a finite step.
        gains = np.maximum(gains_at(np.concatenate([axes, -axes], axis=1)), -4 * radius[:, None] ** 2)
        forwards, backwards = np.split(gains, 2, axis=1)
        step = (forwards - backwards) / 2 / np.maximum(-forwards - backwards, radius[:, None] ** 2 / 4)
        gains_at(np.einsum("bi,bik->bk", np.clip(step, -2, 2), axes)[:, None] * np.array([[0.5], [1], [2]]))

    def _line_search(self, problems: Integers, step: Floats) -> tuple[Floats, Floats]:
        """Return the best multiple found of each step, and its gain. Both are 0 if no trial gained.

        Each trial after the first comes from safeguarded quadratic interpolation. A step is lengthened while
        it gains over 70% of what its slope alone predicts, and shortened while it gains nothing.
        """
        objective, slope = self.objective, (step * self.gradient[problems]).sum(axis=1)
        limit = _MAX_LOG_STEP / objective.log_extent(step)
        trial, pending = np.minimum(1.0, limit), np.arange(len(problems))
        length, best_gain = np.zeros(len(problems)), np.zeros(len(problems))
        for number in range(1, _MAX_LINE_TRIALS + 1):
            active, t = problems[pending], trial[pending]
            gain = objective.evaluate(active, self.point[active] + t[:, None] * step[pending], cache=True)
            gain -= self.value[active]
            better, ratio = gain > best_gain[pending], gain / (t * slope[pending])
            length[pending[better]], best_gain[pending[better]] = t[better], gain[better]
            # The vertex of the parabola through the start, with its slope, and this trial; at most 10 t.
            vertex = t / (2 * np.maximum(1 - ratio, 0.05))
            longer = better & (ratio > 0.7) & (t < limit[pending]) & ((number == 1) | (t > 1))
            # Among jumps, it is not worth backtracking far for a gain of less than 1.
            shorter = (length[pending] == 0) & ((number < 3) | (t * slope[pending] > 1) | objective.is_smooth)
            trial[pending] = np.where(
                longer, np.minimum(vertex, limit[pending]), np.clip(vertex, t * 0.1, t / 2)
            )
            pending = pending[longer | shorter]
            if not len(pending):
                break
        return length, best_gain

    def _update_correction(self, problems: Integers, step: Floats, before: Derivatives) -> None:
        """Apply the BFGS update to the correction C, after a `step` from a point with derivatives `before`.

        With s the step and y the fall in the gradient, both whitened by the mean of the information at the
        step's two ends::

            C <- C + y y' / (s' y) - C s s' C / (s' C s)

        The update is skipped unless s' y is clearly positive, and the eigenvalues of C are then clipped, so
        that it stays positive definite and no jump in the log-likelihood can distort it without limit.
        """
        information, logarithmic = (
            (before.information + self.information[problems]) / 2,
            self.objective.logarithmic,
        )
        # Leave out a logarithmic coordinate whose standard error is over 2, as it is beside a bound.
        included = ~logarithmic | (np.linalg.diagonal(information) > 0.25)
        root, inverse = _square_roots(information * outer(included))
        s = np.einsum("bki,bk->bi", root, step)
        y = np.einsum("bik,bk->bi", inverse, before.gradient - self.gradient[problems])
        cs = np.einsum("bik,bk->bi", self.correction[problems], s)
        sy, scs = (s * y).sum(axis=1), (s * cs).sum(axis=1)
        usable = (sy > 0.01 * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)) & (scs > 0)
        sy, scs = np.where(usable, [sy, scs], np.inf)[..., None, None]
        eigenvalues, eigenvectors = np.linalg.eigh(
            self.correction[problems] + outer(y) / sy - outer(cs) / scs
        )
        updated = eigenvectors * np.clip(eigenvalues, 1e-3, 100)[:, None] @ eigenvectors.mT
        # After a long step, the information is no longer the one that was corrected.
        restart = self.objective.log_extent(step * included) > 1
        self.correction[problems] = np.where(restart[:, None, None], np.eye(step.shape[1]), updated)


def run_bhhh(
    objective: Objective, tolerance: float | None = None, max_steps: int = _MAX_STEPS
) -> BatchedBHHH:
    """Run the optimiser on each problem whose log-likelihood is finite at the start, and return its state.

    It stops at a gain in log-likelihood under `tolerance`, whose default depends on whether the objective is
    smooth, or after `max_steps`.
    """
    optimiser = BatchedBHHH(objective)
    tolerance = tolerance or (SMOOTH_TOLERANCE if objective.is_smooth else ROUGH_TOLERANCE)
    feasible = np.isfinite(optimiser.value)
    optimiser.ascend(np.flatnonzero(feasible), np.full(len(feasible), tolerance), max_steps)
    return optimiser


def scaled_eigh(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """Scale symmetric matrices to a unit diagonal, and return the scales, eigenvalues and eigenvectors.

    Each matrix is diag(scale) V diag(eigenvalues) V' diag(scale). The scaling makes the eigenvalues
    independent of the coordinates' units. A diagonal entry that is not positive has a scale of 1.
    """
    diagonal = np.linalg.diagonal(matrices)
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1))
    return scale, *np.linalg.eigh(matrices / outer(scale))


def principal_axes(curvature: Floats) -> tuple[Floats, Booleans, Booleans]:
    """Return the principal axes of each curvature matrix, each one standard error long.

    Returns
    -------
    axes : (problem, axis, coordinate)
        The quadratic falls by 1/2 along each. An axis that has no curvature is all zeros.
    is_curved : (problem, axis)
        Whether each axis has curvature.
    in_null_space : (problem, coordinate)
        Whether each coordinate has a part in the directions that have none.
    """
    scale, eigenvalues, eigenvectors = scaled_eigh(curvature)
    is_curved = eigenvalues > _RANK_TOLERANCE
    lengths = is_curved / np.sqrt(np.maximum(eigenvalues, _RANK_TOLERANCE))
    in_null_space = (eigenvectors**2 * ~is_curved[:, None]).sum(axis=2) > 1e-6
    return (eigenvectors * lengths[:, None]).mT / scale[:, None], is_curved, in_null_space


def _square_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """Return S such that S S' is each matrix, and the pseudo-inverse of S.

    S comes from the symmetric root of the scaled matrix. It varies smoothly with the matrix, so the BFGS
    correction keeps its meaning from one step to the next.
    """
    scale, eigenvalues, eigenvectors = scaled_eigh(matrices)
    root = np.sqrt(np.maximum(eigenvalues, _RANK_TOLERANCE))[:, None]
    kept = eigenvectors * (eigenvalues > _RANK_TOLERANCE)[:, None]
    return scale[..., None] * (kept * root @ eigenvectors.mT), (kept / root @ eigenvectors.mT) / scale[
        :, None
    ]
