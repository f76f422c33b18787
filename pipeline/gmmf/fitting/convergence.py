"""Checking that the optimiser stopped at a maximum, and estimating the covariance there.

Merging makes the log-likelihood f jump wherever one merge replaces another. So this roughness is measured
first, and the curvature is then taken by finite differences over a distance at which f falls by much more.

The differences use a stencil: an offset d each way from the centre x, along each principal axis of the
curvature. With g the gradient and H the curvature, each such pair of points gives::

    drop = f(x) - (f(x + d) + f(x - d)) / 2,   which for a quadratic is d' H d / 2
    rise = (f(x + d) - f(x - d)) / 2,          which for a quadratic is g' d

Lengths along an axis are in standard errors, so a length l should give a drop of l² / 2.
"""

from typing import Any

import numpy as np

from gmmf.array_types import Booleans, Floats, Integers
from gmmf.fitting.bhhh import BatchedBHHH, principal_axes, scaled_eigh
from gmmf.fitting.objective import outer
from gmmf.fitting.optimum import MAX_ROUGHNESS, Identifiability, Termination
from gmmf.fitting.plateaus import scan_weak_coordinates

_SMOOTH_RADIUS, _ROUGH_RADIUS = 0.02, 2.0
"""The stencil's radius, in standard errors. The first is short enough to give the Hessian at the centre. The
second, the least for a rough log-likelihood, spans about the 95% interval."""
_CLIFF_RADIUS, _CLIFF_RATIO = 5.0, 50
"""There is a cliff if, so many standard errors away, the drop is so many times that predicted."""
_GRADIENT_TOLERANCE = 1e-5
"""The log-likelihood counts as smooth if a rise over `_SMOOTH_RADIUS` is this close to the gradient's."""
_MIN_ROUGHNESS = 1e-3
"""The least roughness of a log-likelihood that is not smooth, since 0 stands for smooth."""
_WEAK_INFORMATION = 0.04
"""With less information, a logarithmic coordinate loses under 0.02 on the whole way to its bound."""
_INFEASIBLE = 1e100
"""The drop at a point where the filter fails. It is finite, so that differences of drops are not NaN."""


class ConvergenceCheck:
    """A check of the optimiser's current point for some problems, which runs when it is constructed.

    The results have a first axis of those problems. Once a problem is found to be on a cliff, or to have a
    clearly higher point, it is evaluated no further.

    Attributes
    ----------
    termination : (problem,)
        A `Termination`.
    identifiability : (problem, coordinate)
        An `Identifiability`.
    roughness : (problem,)
        The scatter of the log-likelihood about a smooth function, or 0 if it is smooth.
    covariance : (problem, coordinate, coordinate)
        That of the estimates. It is 0 for coordinates that are at a bound or flat.
    """

    def __init__(self, optimiser: BatchedBHHH, problems: Integers, min_roughness: Floats) -> None:
        """Run the check, taking each of `problems` to be at least as rough as its `min_roughness`."""
        self._objective, self._problems = optimiser.objective, problems
        self._centre, self._value = optimiser.point[problems], optimiser.value[problems]
        self._gradient, self._curvature = optimiser.gradient[problems], optimiser.curvature(problems)
        self._identity = np.eye(self._centre.shape[1])
        self.termination = np.full(len(problems), Termination.CONVERGED)
        self.identifiability = np.zeros(self._centre.shape, np.int64)
        self.roughness = min_roughness.copy()
        information = np.linalg.diagonal(optimiser.information[problems])
        weak = information <= _WEAK_INFORMATION * self._objective.logarithmic
        self._build_stencil(weak)
        if weak.any():
            self._classify_weak(weak, information == 0)
        self._resize_stencil()
        self.covariance = self._fit_quadratic()
        self._look_for_cliffs()
        self.termination[self.found_higher()] = Termination.STILL_RISING

    @property
    def _tolerance(self) -> Floats:
        """Return the log-likelihood that each problem may leave ungained, which grows with its roughness."""
        return np.where(self.roughness > 0, 0.05 + 2 * np.minimum(self.roughness, MAX_ROUGHNESS), 1e-4)

    def found_higher(self, min_gain: float = 0) -> Booleans:
        """Return whether each problem's best point beats the centre by over the tolerance and `min_gain`."""
        gain = self._objective.best_value[self._problems] - self._value
        return self._is_roughness_known & (gain > np.maximum(self._tolerance, min_gain))

    def _drops_at(self, offsets: Floats, where: Any) -> Floats:
        """Return how far the log-likelihood falls from the centre to each of `offsets`.

        `offsets` is on (problem, offset, coordinate). Only those that `where` marks are evaluated, and only
        for problems that are still undecided. The others give 0.
        """
        drops = np.zeros(offsets.shape[:2])
        undecided = (self.termination != Termination.CLIFF) & ~self.found_higher(0.05)
        i, j = np.nonzero(where & offsets.any(axis=2) & undecided[:, None])
        values = self._objective.evaluate(self._problems[i], self._centre[i] + offsets[i, j])
        drops[i, j] = self._value[i] - values
        return drops

    def _central_differences(self, offsets: Floats, where: Any = True) -> tuple[Floats, Floats]:
        """Evaluate plus and minus each offset, and return the mean drop and half the rise between the two."""
        where = np.tile(np.broadcast_to(where, offsets.shape[:2]), 2)
        drops = self._drops_at(np.concatenate([offsets, -offsets], axis=1), where)
        forwards, backwards = np.split(np.minimum(drops, _INFEASIBLE), 2, axis=1)
        return (forwards + backwards) / 2, (backwards - forwards) / 2

    def _offsets(self, lengths: Floats) -> Floats:
        """Return the offsets that go `lengths` standard errors along each axis."""
        return lengths[..., None] * self._axes

    def _limited_lengths(self, radius: Any, max_extent: Any) -> Floats:
        """Return `radius` for each axis, or less if that moves a logarithmic coordinate over `max_extent`."""
        return np.minimum(radius, max_extent / self._objective.log_extent(self._axes)) * self._is_curved

    def _stencil_limits(self) -> tuple[Floats, Floats]:
        """Return the stencil's radius in standard errors, and its limit in a logarithmic coordinate.

        A radius of 5 √roughness makes the drop 12.5 times the roughness, so that jumps barely disturb it.
        """
        is_rough, root = self.roughness[:, None] > 0, np.sqrt(self.roughness[:, None])
        radius = np.where(is_rough, np.maximum(_ROUGH_RADIUS, 5 * root), _SMOOTH_RADIUS)
        return radius, np.where(is_rough, np.clip(10 * root, 0.5, 2), _SMOOTH_RADIUS)

    def _build_stencil(self, excluded: Booleans) -> None:
        """Evaluate the log-likelihood a short way each side of the centre, along each axis of its curvature.

        Those points are the stencil. The axes leave out the `excluded` coordinates. This also sets the
        roughness, and marks a problem that is too rough as on a cliff.
        """
        # Until the roughness is known, a higher point may be only a jump, and must not end the check.
        self._is_roughness_known = False
        self._find_axes(excluded)
        is_rough, too_flat = self._probe_smoothness()
        if too_flat.any():
            self._measure_diagonal(too_flat[:, None] & ~excluded)
            self._find_axes(excluded)
            is_rough, _ = self._probe_smoothness()
        self.roughness = np.maximum(self.roughness, _MIN_ROUGHNESS * is_rough)
        self._lengths = self._limited_lengths(*self._stencil_limits())
        self._drop, self._rise = self._central_differences(self._offsets(self._lengths))
        self._estimate_roughness()
        self._is_roughness_known = True
        self.termination[self.roughness > MAX_ROUGHNESS] = Termination.CLIFF

    def _find_axes(self, excluded: Booleans) -> None:
        """Set the curvature's axes, without the `excluded` coordinates, and mark any confounded ones."""
        self._axes, self._is_curved, confounded = principal_axes(self._curvature * outer(~excluded))
        self._axes *= ~excluded[:, None]
        kinds = np.where(confounded, Identifiability.CONFOUNDED, Identifiability.IDENTIFIED)
        self.identifiability[~excluded] = kinds[~excluded]

    def _probe_smoothness(self) -> tuple[Booleans, Booleans]:
        """Take one short central difference across all the axes, for problems not yet known to be rough.

        Return where its rise disagrees with the gradient, which shows a jump; and where its drop shows that
        the estimated curvature is far too low.
        """
        shares = (1 + 2.0 * np.arange(len(self._identity))) ** -0.5  # Unequal, so no coordinate cancels out.
        lengths = self._limited_lengths(1.0, 1.0) * shares * _SMOOTH_RADIUS / np.linalg.norm(shares)
        offset, smooth = self._offsets(lengths).sum(axis=1), self.roughness == 0
        drop, rise = np.squeeze(self._central_differences(offset[:, None], smooth[:, None]), axis=2)
        error = np.abs(rise - (offset * self._gradient).sum(axis=1)) * smooth
        return error > _GRADIENT_TOLERANCE, drop > 5 * np.maximum(_SMOOTH_RADIUS**2, np.abs(rise))

    def _measure_diagonal(self, where: Booleans) -> None:
        """Raise the curvature of the coordinates that `where` marks to what second differences show.

        The information misses the curvature at a point of symmetry, such as a standard deviation of 0,
        because every score is 0 there. Each difference is shortened, up to four times, until its drop is
        about that predicted. The gradient of those coordinates is replaced by the central difference's.
        """
        old, gradient = np.linalg.diagonal(self._curvature), self._gradient
        new, ratio, pending = np.where(where, old, 1), np.ones(old.shape), where
        for _ in range(5):
            offsets = _SMOOTH_RADIUS / np.sqrt(new)[..., None] * self._identity
            drop, rise = self._central_differences(offsets, pending)
            gradient = np.where(pending, rise * np.sqrt(new) / _SMOOTH_RADIUS, gradient)
            ratio = np.where(pending, 2 * drop / _SMOOTH_RADIUS**2, ratio)
            pending = pending & (ratio > 4)
            new = np.where(pending, new * np.minimum(ratio, 1e6), new)
        # The drop at a jump does not shrink with the square of the distance, so its ratio never nears 1.
        measured = where & (new > old) & (ratio > 0.2) & ~pending
        self._curvature += ((new - old) * measured)[:, None] * self._identity
        self._gradient = np.where(measured, gradient, self._gradient)

    def _estimate_roughness(self) -> None:
        """Raise the roughness to the root mean square by which the stencil's rises miss the gradient's.

        Also estimate the centre's bias. The optimiser tends to stop on top of a jump, so every drop is larger
        than the smooth part of the log-likelihood would make it.
        """
        offsets = self._offsets(self._lengths)
        error = np.abs(self._rise - np.einsum("bik,bk->bi", offsets, self._gradient))
        # Neither the skew in a logarithmic coordinate nor the edge of the feasible values is roughness.
        error = np.maximum(error - np.abs(self._drop) * self._objective.log_extent(offsets), 0)
        feasible = self._drop < _INFEASIBLE / 4
        scatter = np.sqrt(self._mean_over_axes(error**2 * feasible)) * (self.roughness > 0)
        excess = self._mean_over_axes((self._drop - self._lengths**2 / 2) * feasible)
        self._centre_bias = np.clip(excess - 0.5, 0, 2 * scatter)
        self.roughness = np.maximum.reduce([self.roughness, scatter, self._centre_bias])

    def _mean_over_axes(self, values: Floats) -> Floats:
        """Return each problem's sum of `values`, divided by its number of axes that have curvature."""
        return values.sum(axis=1) / np.maximum(self._is_curved.sum(axis=1), 1)

    def _classify_weak(self, weak: Booleans, uninformed: Booleans) -> None:
        """Mark each coordinate with `weak` information as at a bound or flat, or add it to the stencil.

        It is added if the log-likelihood falls both ways. `uninformed` marks information of exactly 0.
        """
        at_bound, peaked = scan_weak_coordinates(
            self._objective, self._centre, weak, uninformed, self.roughness, self._drops_at
        )
        self.identifiability[weak] = np.where(at_bound, Identifiability.AT_BOUND, Identifiability.FLAT)[weak]
        if peaked.any():
            self._curvature += peaked[:, None] * self._identity  # A first guess, for the differences' length.
            self._measure_diagonal(peaked)
            self._build_stencil(weak & ~peaked)

    def _resize_stencil(self) -> None:
        """Rescale each axis of the stencil, up to three times, until its drop is about the one intended.

        A rough problem is on a cliff if a drop is still far larger than its length predicts.
        """
        radius, max_extent = self._stencil_limits()
        roughness, pending, lengths = self.roughness[:, None], self._is_curved, self._lengths
        # Until it is well above the roughness, a measured drop is less reliable than the predicted one.
        drop = np.where(self._drop < 4 * roughness, lengths**2 / 2, self._drop)
        for _ in range(3):
            factor = np.clip(radius / np.sqrt(2 * np.maximum(drop, 1e-100)), 0.25, np.maximum(radius, 4))
            factor = np.minimum(factor, max_extent / self._objective.log_extent(self._offsets(lengths)))
            pending = pending & ((factor < 0.55) | (factor > 1.8))
            self._lengths = lengths = np.where(pending, lengths * factor, lengths)
            measured = self._central_differences(self._offsets(lengths), pending)
            self._drop, self._rise = np.where(pending, measured, (self._drop, self._rise))
            drop = self._drop
        steep = (
            self._is_curved & (roughness > 0) & (2 * drop > _CLIFF_RATIO * np.maximum(lengths**2, roughness))
        )
        self.termination[steep.any(axis=1)] = Termination.CLIFF

    def _fit_quadratic(self) -> Floats:
        """Fit a quadratic through the stencil, and return the covariance that it implies.

        With the stencil's offsets as the rows of A, and as the quadratic's basis, its curvature is::

            Q[i, i] = 2 drop(A[i])
            Q[i, k] = 2 drop((A[i] + A[k]) / √2) - drop(A[i]) - drop(A[k])

        and the covariance is A' Q^-1 A. A problem is inconclusive if the rises do not agree with a quadratic,
        or if its maximum is not close to the centre.
        """
        offsets, is_curved, smooth = self._offsets(self._lengths), self._is_curved, self.roughness == 0
        drop, rise = self._drop - self._centre_bias[:, None], self._rise
        gradient = np.einsum("bik,bk->bi", offsets, self._gradient)
        inconclusive = smooth & (np.abs(rise - gradient) > 3 * _GRADIENT_TOLERANCE).any(axis=1)
        # The gradient between jumps need not be that of the trend across them.
        gradient = np.where(smooth[:, None], gradient, rise)
        curvature = np.where(is_curved, 2 * drop, 1)[:, None] * self._identity
        # If the diagonal alone leads to a higher point, the costly cross terms are not evaluated.
        self._try_newton_step(gradient, curvature, ~smooth, self._tolerance)
        i, k = np.triu_indices(len(self._identity), 1)
        both = is_curved[:, i] & is_curved[:, k]
        cross_drop, cross_rise = self._central_differences((offsets[:, i] + offsets[:, k]) / np.sqrt(2), both)
        cross_terms = 2 * (cross_drop - self._centre_bias[:, None]) - drop[:, i] - drop[:, k]
        curvature[:, i, k] = curvature[:, k, i] = both * cross_terms
        misfit = np.abs(cross_rise - (rise[:, i] + rise[:, k]) / np.sqrt(2))
        inconclusive |= (both & (misfit > np.maximum(drop[:, i], drop[:, k]))).any(axis=1)
        inverse, predicted = self._try_newton_step(gradient, curvature, True, self._tolerance / 100)
        # A rough quadratic may predict a gain that is not there, but its maximum must be inside the stencil.
        inconclusive |= ~(predicted < self._tolerance + self._mean_over_axes(drop * is_curved) / 2 * ~smooth)
        self.termination[inconclusive & (self.termination == Termination.CONVERGED)] = (
            Termination.INCONCLUSIVE
        )
        # Roughness also puts the best point off the quadratic's maximum. Add its mean squared distance.
        displacement = self._mean_over_axes(2 * np.minimum(predicted, _INFEASIBLE)[:, None])
        return offsets.mT @ inverse @ offsets * (1 + displacement * ~smooth)[:, None, None]

    def _try_newton_step(
        self, gradient: Floats, curvature: Floats, where: Any, min_gain: Floats
    ) -> tuple[Floats, Floats]:
        """Evaluate the maximum of a quadratic in the stencil's basis, if it predicts over `min_gain`.

        Only problems that `where` marks are evaluated, and the objective records a higher point. Return the
        inverse curvature and the predicted gain, which is infinite unless the curvature is positive definite.
        """
        scale, eigenvalues, eigenvectors = scaled_eigh(curvature)
        vectors = eigenvectors / scale[..., None]
        # Absolute eigenvalues keep the step uphill at a saddle point.
        inverse = vectors / np.maximum(np.abs(eigenvalues), 1e-3)[:, None] @ vectors.mT
        step = np.einsum("bik,bk->bi", inverse, gradient)
        predicted = (step * gradient).sum(axis=1) / 2
        offset = np.einsum("bi,bik->bk", step, self._offsets(self._lengths))[:, None]
        offset *= np.minimum(1, 2 / self._objective.log_extent(offset))[..., None]
        self._drops_at(offset, (where & (predicted > min_gain))[:, None])
        return inverse, np.where(eigenvalues[:, 0] > 1e-3, predicted, np.inf)

    def _look_for_cliffs(self) -> None:
        """Evaluate `_CLIFF_RADIUS` standard errors along each axis of the covariance, and mark any cliff.

        From close by, a narrow spike looks like a good maximum. A stencil that was as wide has shown that
        already. A point where the filter fails is the edge of the feasible values, and no cliff.
        """
        where = (self.termination == Termination.CONVERGED) & (5 * np.sqrt(self.roughness) < _CLIFF_RADIUS)
        scale, variances, eigenvectors = scaled_eigh(self.covariance)
        deviations = np.sqrt(np.maximum(variances, 0) * (variances > 1e-12))
        offsets = (eigenvectors * deviations[:, None]).mT * scale[:, None]
        offsets *= np.minimum(_CLIFF_RADIUS, 1 / self._objective.log_extent(offsets))[..., None]
        drops = self._drops_at(np.concatenate([offsets, -offsets], axis=1), where[:, None])
        steep = (drops > _CLIFF_RATIO * _CLIFF_RADIUS**2 / 2) & np.isfinite(drops)
        self.termination[steep.any(axis=1)] = Termination.CLIFF
