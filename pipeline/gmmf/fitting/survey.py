"""The lie of the land where a climb has stopped: whether it is a top, and its curvature.

Merging makes the likelihood jump wherever one merge replaces another. So its roughness is measured first, and
the curvature is taken over a distance at which the hill stands well clear of that.
"""

from enum import IntEnum
from itertools import combinations
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.climb import NULL, Climber, principal
from gmmf.kernels.compiler.sizes import WIDTH

_NEAR, _WIDE, _FAR = 0.02, 2.0, 5.0
"""Distances, in standard errors: for the curvature where it is smooth, and rough; and for cliffs."""
_SMOOTH = 1e-5
"""How closely differences over _NEAR must bear out the gradient."""
_WEAK = 0.04
"""With less information, a logarithmic coordinate loses under 0.02 on the way to its bound."""
_SCAN = 2.0 * np.arange(1, 31)
_LEAST_ROUGHNESS, _IMPOSSIBLE = 1e-3, 1e100
TOO_ROUGH = 15.0
"""For any top to be trusted."""
_CLIFF = 50
"""Times the loss that the curvature foretells."""


class Standing(IntEnum):
    """Of a coordinate."""

    DETERMINED = 0
    AT_BOUND = 1
    PLATEAU = 2
    """The likelihood is level along it, and no bound explains that."""
    TOGETHER = 3
    """It is determined only in some combination with others."""


class Verdict(IntEnum):
    """On a problem."""

    TOP = 0
    RISING = 1
    UNCLEAR = 2
    CLIFF = 3
    STOPPED = 4


class Survey:
    """Of some problems. A step passes over those that an earlier one found RISING, or on a CLIFF."""

    def __init__(self, climber: Climber, problems: Integers, least_roughness: Floats) -> None:
        self._surface, self._problems = climber.surface, problems
        self._centre, self._value = climber.point[problems], climber.value[problems]
        self._gradient, self._curvature = climber.gradient[problems], climber.curvature(problems)
        self._size, self._is_measured = self._centre.shape[1], False
        self.verdict = np.full(len(problems), Verdict.TOP)
        self.standing = np.zeros(self._centre.shape, np.int64)
        self.roughness = least_roughness.copy()
        """The scatter of the values about a smooth hill; 0 where there is none."""
        information = np.einsum("bkk->bk", climber.information[problems])
        weak = information <= _WEAK * self._surface.logarithmic
        self._says_nothing = information == 0
        stencil = self._look_closely(weak)
        if weak.any() and (hill := self._scan(weak)).any():
            self._curvature += hill[:, None] * np.eye(self._size)
            self._measure_curvature(hill)
            stencil = self._look_closely(weak & ~hill)
        self.covariance = self._fit_quadratic(*self._resized(*stencil))
        """0 in the coordinates that are at a bound or on a plateau."""
        self._look_for_cliffs()
        self.verdict[self._has_risen()] = Verdict.RISING

    @property
    def allowed(self) -> Floats:
        """The log-likelihood that may be left to gain."""
        return np.where(self.roughness > 0, 0.05 + 2 * np.minimum(self.roughness, TOO_ROUGH), 1e-4)

    def _has_risen(self, least: float = 0) -> Any:
        gain = self._surface.best_value[self._problems] - self._value
        return self._is_measured & (gain > np.maximum(self.allowed, least))

    def _losses(self, offsets: Floats, wanted: Any) -> Floats:
        """`offsets` is (problem, point, coordinate). The loss is 0 where it is not wanted."""
        found = np.zeros(offsets.shape[:2])
        is_open = (self.verdict != Verdict.CLIFF) & ~self._has_risen(0.05)
        which, _ = at = np.nonzero(wanted & offsets.any(axis=2) & is_open[:, None])
        found[at] = self._value[which] - self._surface.values(
            self._problems[which], self._centre[which] + offsets[at]
        )
        return found

    def _both_ways(self, offsets: Floats, wanted: Any = True) -> tuple[Floats, Floats]:
        """The mean loss, and half of how much higher it is forwards than backwards."""
        wanted = np.broadcast_to(wanted, offsets.shape[:2])
        losses = self._losses(np.concatenate([offsets, -offsets], axis=1), np.tile(wanted, 2))
        forwards, backwards = np.split(np.minimum(losses, _IMPOSSIBLE), 2, axis=1)
        return (forwards + backwards) / 2, (backwards - forwards) / 2

    def _log_lengths(self, axes: Floats) -> Floats:
        return (np.abs(axes) * self._surface.logarithmic).max(axis=2, initial=1e-100)

    def _find_axes(self, left_out: Any) -> None:
        """Rows that should each lose 1/2. One is zero for each direction that the rows say nothing of."""
        scale, sizes, turn = principal(self._curvature * ~left_out[:, None] * ~left_out[..., None])
        self._alive = sizes > NULL
        self._axes = (turn * (self._alive / np.sqrt(np.maximum(sizes, NULL)))[:, None]).mT / scale[:, None]
        self._axes *= ~left_out[:, None]
        together = (turn**2 * ~self._alive[:, None]).sum(axis=2) > 1e-6
        self.standing[~left_out] = np.where(together, Standing.TOGETHER, Standing.DETERMINED)[~left_out]

    def _probe(self) -> tuple[Any, Any]:
        """Along a short line: where the gradient is not borne out, and where the curvature is far too low."""
        shares = (1 + 2.0 * np.arange(self._size)) ** -0.5  # Unequal, so that no coordinate cancels out.
        lengths = self._lengths(1.0, 1.0) * shares * _NEAR / np.linalg.norm(shares)
        line = self._stencil_of(lengths).sum(axis=1, keepdims=True)
        loss, odd = self._both_ways(line, (self.roughness == 0)[:, None])
        astray = np.abs(odd[:, 0] - (line[:, 0] * self._gradient).sum(axis=1)) * (self.roughness == 0)
        return astray > _SMOOTH, loss[:, 0] > 5 * np.maximum(_NEAR**2, np.abs(odd[:, 0]))

    def _measure_curvature(self, wanted: Any) -> None:
        """Of some coordinates. Every score is 0 at a point of symmetry, such as a standard deviation of 0."""
        known = np.einsum("bkk->bk", self._curvature)
        found, ratio, todo = np.where(wanted, known, 1), np.ones(known.shape), wanted
        gradient = self._gradient
        for _ in range(5):
            loss, odd = self._both_ways(_NEAR / np.sqrt(found)[..., None] * np.eye(self._size), todo)
            gradient = np.where(todo, odd * np.sqrt(found) / _NEAR, gradient)
            ratio = np.where(todo, 2 * loss / _NEAR**2, ratio)
            todo = todo & (ratio > 4)
            found = np.where(todo, found * np.minimum(ratio, 1e6), found)
        # The loss at a jump does not shrink with the square of the distance.
        measured = wanted & (found > known) & (ratio > 0.2) & ~todo
        self._curvature += ((found - known) * measured)[:, None] * np.eye(self._size)
        self._gradient = np.where(measured, gradient, self._gradient)

    def _look_closely(self, left_out: Any) -> tuple[Floats, Floats, Floats]:
        """Find the axes and the roughness, and give `_first_stencil`."""
        self._is_measured = False
        self._find_axes(left_out)
        rough, too_low = self._probe()
        if too_low.any():
            self._measure_curvature(too_low[:, None] & ~left_out)
            self._find_axes(left_out)
            rough, _ = self._probe()
        self.roughness = np.maximum(self.roughness, _LEAST_ROUGHNESS * rough)
        stencil = self._first_stencil()
        self._is_measured = True
        self.verdict[self.roughness > TOO_ROUGH] = Verdict.CLIFF
        return stencil

    def _stencil_of(self, lengths: Floats) -> Floats:
        return lengths[..., None] * self._axes

    def _lengths(self, reach: Any, longest: Any) -> Floats:
        """Along each axis: `reach`, unless that is over `longest` in a logarithmic coordinate."""
        return np.minimum(reach, longest / self._log_lengths(self._axes)) * self._alive

    def _wanted_lengths(self) -> tuple[Floats, Floats]:
        """The reach at which the hill stands clear of the roughness, and the longest that may be."""
        rough = self.roughness[:, None]
        reach = np.where(rough > 0, np.maximum(_WIDE, 5 * np.sqrt(rough)), _NEAR)
        return reach, np.where(rough > 0, np.clip(10 * np.sqrt(rough), 0.5, 2), _NEAR)

    def _first_stencil(self) -> tuple[Floats, Floats, Floats]:
        """Lengths, losses and odd parts. The roughness is how far the last stray from the gradient's."""
        lengths = self._lengths(*self._wanted_lengths())
        axes = self._stencil_of(lengths)
        loss, odd = self._both_ways(axes)
        # A hill is lopsided in a logarithmic coordinate, and the edge of the possible values is no roughness.
        astray = np.abs(odd - np.einsum("bik,bk->bi", axes, self._gradient))
        astray = np.maximum(astray - np.abs(loss) * self._log_lengths(axes), 0)
        count, possible = np.maximum(self._alive.sum(axis=1), 1), loss < _IMPOSSIBLE / 4
        scatter = np.sqrt((astray**2 * possible).sum(axis=1) / count) * (self.roughness > 0)
        # A climb ends on a crest of the roughness, so all around is lower than the hill alone would make it.
        excess = ((loss - lengths**2 / 2) * possible).sum(axis=1) / count
        self._crest = np.clip(excess - 0.5, 0, 2 * scatter)
        self.roughness = np.maximum.reduce([self.roughness, scatter, self._crest])
        return lengths, loss, odd

    def _scan(self, weak: Any) -> Any:
        """Close to a bound everything looks level. So walk along such coordinates until it falls.

        Return those that fall both ways, and so are hills after all.
        """
        scales, level = self._surface.scales, 0.02 + 2 * self.roughness[:, None]
        towards = np.stack(
            [scale.towards_bound(self._centre[:, k]) for k, scale in enumerate(scales)], axis=1
        )

        at_once = (
            WIDTH if self._surface.is_smooth else 1
        )  # The Kalman filter takes so many in the time of one.

        def most_lost(way: Floats, wanted: Any, distances: Any) -> Floats:
            most = np.zeros(wanted.shape)
            for first in range(0, len(distances), at_once):
                if (going := wanted & (most < 2 + level)).any():
                    some = np.array(distances[first : first + at_once])[:, None]
                    lengths = way[:, None] * np.where(towards[:, None] == 0, np.exp(some - 6), some)
                    offsets = (lengths[..., None] * np.eye(self._size)).reshape(len(way), -1, self._size)
                    losses = self._losses(offsets, np.tile(going, len(some)))
                    most = np.maximum(most, losses.reshape(lengths.shape).max(axis=1))
            return most

        near = np.where(towards == 0, 1, towards)
        falls_away = most_lost(-near, weak, _SCAN) > level
        falls_near = most_lost(near, weak, (2, 6)) > level
        most_lost(near, weak & ~falls_away & ~falls_near, _SCAN[3:])
        hill = falls_away & falls_near
        # What has no effect at all, though its effect begins close by, is not held by the bound.
        falls_away &= most_lost(-near, weak & self._says_nothing, (6,)) < 1 + level
        bound = (falls_away & (towards != 0)) | [scale.is_fixed for scale in scales]
        self.standing[weak] = np.where(bound, Standing.AT_BOUND, Standing.PLATEAU)[weak]
        return hill

    def _resized(self, lengths: Floats, loss: Floats, odd: Floats) -> tuple[Floats, Floats, Floats]:
        """Axes that lose about as much as is wanted, with their losses and odd parts."""
        (reach, longest), rough, todo = self._wanted_lengths(), self.roughness[:, None], self._alive
        # Until it stands clear of the roughness, a loss says less than the information does.
        foretold = np.where(loss < 4 * rough, lengths**2 / 2, loss)
        for _ in range(3):
            change = np.clip(reach / np.sqrt(2 * np.maximum(foretold, 1e-100)), 0.25, np.maximum(reach, 4))
            change = np.minimum(change, longest / self._log_lengths(self._stencil_of(lengths)))
            todo = todo & ((change < 0.55) | (change > 1.8))
            lengths = np.where(todo, lengths * change, lengths)
            found = self._both_ways(self._stencil_of(lengths), todo)
            foretold, odd = np.where(todo, found[0], loss), np.where(todo, found[1], odd)
            loss = foretold
        steep = self._alive & (rough > 0) & (2 * loss > _CLIFF * np.maximum(lengths**2, rough))
        self.verdict[steep.any(axis=1)] = Verdict.CLIFF
        return self._stencil_of(lengths), loss, odd

    def _fit_quadratic(self, axes: Floats, loss: Floats, odd: Floats) -> Floats:
        alive, smooth = self._alive, self.roughness == 0
        exact = np.einsum("bik,bk->bi", axes, self._gradient)
        unclear = smooth & (np.abs(odd - exact) > 3 * _SMOOTH).any(axis=1)
        slope = np.where(smooth[:, None], exact, odd)
        loss = loss - self._crest[:, None]
        curvature = np.where(alive, 2 * loss, 1)[:, None] * np.eye(self._size)
        self._try_top(axes, slope, curvature, ~smooth, self.allowed)
        if self._size > 1:
            i, k = np.array(list(combinations(range(self._size), 2))).T
            wanted = alive[:, i] & alive[:, k]
            across, odd_across = self._both_ways((axes[:, i] + axes[:, k]) / np.sqrt(2), wanted)
            curvature[:, i, k] = curvature[:, k, i] = wanted * (
                2 * (across - self._crest[:, None]) - loss[:, i] - loss[:, k]
            )
            misfit = np.abs(odd_across - (odd[:, i] + odd[:, k]) / np.sqrt(2))
            unclear |= (wanted & (misfit > np.maximum(loss[:, i], loss[:, k]))).any(axis=1)
        inverse, promised = self._try_top(axes, slope, curvature, True, self.allowed / 100)
        # A rough quadratic may promise what is not there, but its top must lie well inside the stencil.
        inside = (loss * alive).sum(axis=1) / np.maximum(alive.sum(axis=1), 1) / 2
        unclear |= ~(promised < self.allowed + inside * ~smooth)
        self.verdict[unclear & (self.verdict == Verdict.TOP)] = Verdict.UNCLEAR
        # Roughness also puts the best point some way from the top of the hill.
        offset = 2 * np.minimum(promised, _IMPOSSIBLE) / np.maximum(alive.sum(axis=1), 1)
        return axes.mT @ inverse @ axes * (1 + offset * ~smooth)[:, None, None]

    def _try_top(
        self, axes: Floats, slope: Floats, curvature: Floats, wanted: Any, worth: Floats
    ) -> tuple[Floats, Floats]:
        """Try the quadratic's top, if it is `worth` it. Give the inverse curvature, and the gain foretold."""
        scale, sizes, turn = principal(curvature)
        vectors = turn / scale[..., None]
        inverse = vectors / np.maximum(np.abs(sizes), 1e-3)[:, None] @ vectors.mT
        step = np.einsum("bik,bk->bi", inverse, slope)
        promised = (step * slope).sum(axis=1) / 2
        offset = np.einsum("bi,bik->bk", step, axes)[:, None]
        offset *= np.minimum(1, 2 / self._log_lengths(offset))[..., None]
        self._losses(offset, (wanted & (promised > worth))[:, None])
        return inverse, np.where(sizes[:, 0] > 1e-3, promised, np.inf)

    def _look_for_cliffs(self) -> None:
        """A spike is a fine hill from close by. A wide stencil has looked far enough already."""
        wanted = (self.verdict == Verdict.TOP) & (5 * np.sqrt(self.roughness) < _FAR)
        scale, sizes, turn = principal(self.covariance)
        axes = (turn * np.sqrt(np.maximum(sizes, 0) * (sizes > 1e-12))[:, None]).mT * scale[:, None]
        axes *= np.minimum(_FAR, 1 / self._log_lengths(axes))[..., None]
        losses = self._losses(np.concatenate([axes, -axes], axis=1), wanted[:, None])
        self.verdict[((losses > _CLIFF * _FAR**2 / 2) & np.isfinite(losses)).any(axis=1)] = Verdict.CLIFF
