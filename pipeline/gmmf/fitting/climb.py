"""Quasi-Newton steps on the rows' scores, for many problems at once.

The curvature is the scores' information (BHHH). That is right only for many rows of a true model, so BFGS
learns a correction to it, in the coordinates in which the information is the identity.
"""

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.surface import Slope, Surface

NULL = 1e-8
"""An eigenvalue of the information, scaled to a unit diagonal, below which the rows say nothing."""
_STEPS, _TRIES = 200, 12
_WORTH_A_POLL = 50.0
_LONGEST = 3.0
"""In a logarithmic coordinate. A longer step could leap over the hill, on to the plateau beside a bound."""


class Climber:
    """Where each problem has got to, and its slope there."""

    def __init__(self, surface: Surface) -> None:
        count, size = surface.best_point.shape
        self.surface, self.point = surface, surface.best_point.copy()
        self.value, self.gradient = np.full(count, -np.inf), np.zeros((count, size))
        self.information, self.correction = (
            np.zeros((count, size, size)),
            np.tile(np.eye(size), (count, 1, 1)),
        )

    def move(self, problems: Integers, points: Floats) -> None:
        if len(problems):
            self.point[problems] = points
            self.value[problems], self.gradient[problems], self.information[problems] = self.surface.slope(
                problems, points
            )

    def curvature(self, problems: Integers) -> Floats:
        root, _ = _roots(self.information[problems])
        return root @ self.correction[problems] @ root.mT

    def inverse_curvature(self, problems: Integers) -> Floats:
        """Damped by the gradient, which is the curvature of a logarithmic coordinate near its bound."""
        damping = np.abs(self.gradient[problems]) * self.surface.logarithmic / 2
        _, inverse = _roots(self.curvature(problems) + damping[:, None] * np.eye(damping.shape[1]))
        return inverse.mT @ inverse

    def climb(self, problems: Integers, tolerance: Floats, most: int = _STEPS) -> None:
        """Until a step promises less than each problem's `tolerance`, or does not bring it."""
        for _ in range(most):
            step = np.einsum("bik,bk->bi", self.inverse_curvature(problems), self.gradient[problems])
            going = (step * self.gradient[problems]).sum(axis=1) / 2 > tolerance[problems]
            problems, step = problems[going], step[going]
            promised = (step * self.gradient[problems]).sum(axis=1) / 2
            length, gain = self._search_line(problems, step)
            points = self.point[problems] + length[:, None] * step
            # A gradient that promises much and brings little may be leading along the brink of a cliff.
            astray = (length < 0.3) & (promised > _WORTH_A_POLL) & (gain < promised / 10)
            self.poll(problems[astray], np.sqrt(promised[astray]))
            leapt = astray & (self.surface.best_value[problems] > self.value[problems] + gain)
            points[leapt] = self.surface.best_point[problems[leapt]]
            moved = leapt | (length > 0)
            # So near the top, a step that fails has met the roughness, which is for a survey to judge.
            going = self.surface.is_smooth | (promised > _WORTH_A_POLL) | (gain > promised / 4)
            problems, points, going = problems[moved], points[moved], going[moved]
            if not len(problems):
                return
            step = points - self.point[problems]
            before = Slope(self.value[problems], self.gradient[problems], self.information[problems])
            self.move(problems, points)
            self._learn(problems, step, before)
            problems = problems[going & (self.value[problems] - before.value > tolerance[problems])]

    def poll(self, problems: Integers, reach: Floats) -> None:
        """Try points `reach` standard errors each way, and then the way that those slope."""
        if not len(problems):
            return
        centre, logarithmic = self.point[problems], self.surface.logarithmic
        scale, sizes, turn = principal(self.information[problems])
        axes = (turn * ((sizes > NULL) / np.sqrt(np.maximum(sizes, NULL)))[:, None]).mT / scale[:, None]
        axes *= np.minimum(reach[:, None], 1 / (np.abs(axes) * logarithmic).max(axis=2, initial=1e-100))[
            ..., None
        ]

        def gains(offsets: Floats) -> Floats:
            found = self.surface.values(
                np.repeat(problems, offsets.shape[1]), np.concatenate(centre[:, None] + offsets)
            )
            return found.reshape(len(problems), -1) - self.value[problems, None]

        worst = -4 * reach[:, None] ** 2
        forwards, backwards = np.split(
            np.maximum(gains(np.concatenate([axes, -axes], axis=1)), worst), 2, axis=1
        )
        step = (forwards - backwards) / 2 / np.maximum(-forwards - backwards, reach[:, None] ** 2 / 4)
        gains(np.einsum("bi,bik->bk", np.clip(step, -2, 2), axes)[:, None] * np.array([[0.5], [1], [2]]))

    def _search_line(self, problems: Integers, step: Floats) -> tuple[Floats, Floats]:
        """How much of each step to take, and what that gains."""
        rise = (step * self.gradient[problems]).sum(axis=1)
        longest = _LONGEST / (np.abs(step) * self.surface.logarithmic).max(axis=1, initial=1e-30)
        trying, todo = np.minimum(1.0, longest), np.arange(len(problems))
        length, gain = np.zeros(len(problems)), np.zeros(len(problems))
        for tries in range(1, _TRIES + 1):
            some, t = problems[todo], trying[todo]
            found = self.surface.values(some, self.point[some] + t[:, None] * step[todo], keep=True)
            found -= self.value[some]
            better, share = found > gain[todo], found / (t * rise[todo])
            length[todo[better]], gain[todo[better]] = t[better], found[better]
            # The top of the parabola through the start, its slope and this try.
            top = t / (2 * np.maximum(1 - share, 0.05))
            longer = better & (share > 0.7) & (t < longest[todo]) & ((tries == 1) | (t > 1))
            shorter = (length[todo] == 0) & ((tries < 3) | (t * rise[todo] > 1) | self.surface.is_smooth)
            trying[todo] = np.where(longer, np.minimum(top, longest[todo]), np.clip(top, 0.1 * t, 0.5 * t))
            todo = todo[longer | shorter]
            if not len(todo):
                break
        return length, gain

    def _learn(self, problems: Integers, step: Floats, before: Slope) -> None:
        information, logarithmic = (
            (before.information + self.information[problems]) / 2,
            self.surface.logarithmic,
        )
        counts = ~logarithmic | (np.einsum("bkk->bk", information) > 0.25)
        root, inverse = _roots(information * counts[:, None] * counts[..., None])
        s = np.einsum("bki,bk->bi", root, step)
        y = np.einsum("bik,bk->bi", inverse, before.gradient - self.gradient[problems])
        old = self.correction[problems]
        expected = np.einsum("bik,bk->bi", old, s)
        found, foreseen = (s * y).sum(axis=1), (s * expected).sum(axis=1)
        usable = (found > 0.01 * np.linalg.norm(s, axis=1) * np.linalg.norm(y, axis=1)) & (foreseen > 0)
        found, foreseen = np.where(usable, found, np.inf), np.where(usable, foreseen, np.inf)
        new = old + _outer(y) / found[:, None, None] - _outer(expected) / foreseen[:, None, None]
        sizes, turn = np.linalg.eigh(new)
        new = turn * np.clip(sizes, 1e-3, 100)[:, None] @ turn.mT
        # After a long step, the information is no longer the one that was corrected.
        far = (np.abs(step) * (logarithmic & counts)).max(axis=1) > 1
        self.correction[problems] = np.where(far[:, None, None], np.eye(step.shape[1]), new)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, None] * vectors[..., None]


def principal(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """The square roots of their diagonals; and once scaled by those, their eigenvalues and eigenvectors."""
    diagonal = np.einsum("bkk->bk", matrices)
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1))
    sizes, turn = np.linalg.eigh(matrices / _outer(scale))
    return scale, sizes, turn


def _roots(matrices: Floats) -> tuple[Floats, Floats]:
    """S with S S' = each matrix, changing smoothly with it; and its pseudo-inverse."""
    scale, sizes, turn = principal(matrices)
    root = np.sqrt(np.maximum(sizes, NULL))[:, None]
    kept = turn * (sizes > NULL)[:, None]
    return scale[..., None] * (kept * root @ turn.mT), (kept / root @ turn.mT) / scale[:, None]
