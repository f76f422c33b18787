"""Climbing and surveying in turn, until each problem is at a top or is found to have none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.fitting.climb import Climber
from gmmf.fitting.surface import Surface
from gmmf.fitting.survey import TOO_ROUGH, Standing, Survey, Verdict

_SURVEYS, _SECOND_LOOKS = 20, 2
_LAST_LOOKS = (48.0, 24.0, 12.0, 6.0)
"""In standard errors, from a point that is no clear top."""
_EXACT, _CLOSE = 1e-6, 0.02
"""What a climb may leave to gain: on a smooth surface, and on one that may be rough."""


@dataclass
class Optimum:
    """Of each problem."""

    point: Floats
    value: Floats
    covariance: Floats
    """It holds where the verdict is TOP, between coordinates that are DETERMINED."""
    standing: Integers
    verdict: Integers
    roughness: Floats

    @classmethod
    def unsurveyed(cls, point: Floats, value: Floats) -> "Optimum":
        count, size = point.shape
        standing, verdict = np.zeros((count, size), np.int64), np.full(count, Verdict.STOPPED)
        return cls(point, value, np.zeros((count, size, size)), standing, verdict, np.zeros(count))

    @property
    def converged(self) -> Any:
        return (self.verdict == Verdict.TOP) & (self.standing <= Standing.AT_BOUND).all(axis=1)

    @property
    def determined(self) -> Any:
        """Which coordinates have a standard error."""
        return (self.verdict == Verdict.TOP)[:, None] & (self.standing == Standing.DETERMINED)

    def take(self, other: "Optimum", wanted: Any) -> None:
        for name, array in vars(self).items():
            array[wanted] = vars(other)[name][wanted]


def climbed(surface: Surface, tolerance: float | None = None, most: int = 200) -> Climber:
    """From the surface's start, for those problems that are possible there."""
    climber, problems = Climber(surface), np.arange(len(surface.best_point))
    climber.move(problems, climber.point[problems])
    problems = problems[np.isfinite(climber.value)]
    tolerance = tolerance or (_EXACT if surface.is_smooth else _CLOSE)
    climber.climb(problems, np.full(len(climber.point), tolerance), most)
    return climber


def maximise(surface: Surface) -> Optimum:
    climber = climbed(surface)
    found = Optimum.unsurveyed(surface.best_point, surface.best_value)
    found.verdict[:] = Verdict.UNCLEAR
    problems, looks = np.flatnonzero(np.isfinite(climber.value)), np.zeros(len(climber.value), np.int64)
    least_roughness = np.zeros(len(looks))
    for _ in range(_SURVEYS):
        if not len(problems):
            break
        survey = Survey(climber, problems, least_roughness[problems])
        for name in ("covariance", "standing", "verdict", "roughness"):
            getattr(found, name)[problems] = getattr(survey, name)
        # What is unclear may be rougher than the probe found, and so is looked at from further off.
        unclear = (survey.verdict == Verdict.UNCLEAR) & (looks[problems] < _SECOND_LOOKS)
        unclear &= 4 * survey.roughness < TOO_ROUGH
        looks[problems] += unclear
        least_roughness[problems] = np.where(unclear, np.maximum(4 * survey.roughness, 0.01), 0)
        doubted = ~unclear & np.isin(survey.verdict, (Verdict.UNCLEAR, Verdict.CLIFF))
        for reach in _LAST_LOOKS:
            climber.poll(problems[doubted], np.full(doubted.sum(), reach))
            risen = doubted & (surface.best_value[problems] - climber.value[problems] > survey.allowed)
            survey.verdict[risen] = found.verdict[problems[risen]] = Verdict.RISING
            doubted &= ~risen
        rising = problems[survey.verdict == Verdict.RISING]
        climber.move(rising, surface.best_point[rising])
        climber.climb(
            rising, np.where(found.roughness > 0, np.clip(found.roughness, _CLOSE, TOO_ROUGH), _EXACT)
        )
        problems = problems[unclear | (survey.verdict == Verdict.RISING)]
    return found
