"""Running the optimiser and the convergence check in turn, until each problem has a clear outcome."""

import numpy as np

from gmmf.fitting.bhhh import ROUGH_TOLERANCE, SMOOTH_TOLERANCE, run_bhhh
from gmmf.fitting.convergence import ConvergenceCheck
from gmmf.fitting.objective import Objective
from gmmf.fitting.optimum import MAX_ROUGHNESS, Optimum, Termination

_MAX_CHECKS, _MAX_RECHECKS = 20, 2
"""The limits on a problem's checks in all, and on those that repeat an inconclusive one."""
_POLL_RADII = (48.0, 24.0, 12.0, 6.0)
"""The radii, in standard errors, of the last pattern searches about a point that is no clear maximum. All
are beyond the check's own search for cliffs."""


def maximise(objective: Objective) -> Optimum:
    """Maximise every problem of `objective`, and return the best points with their covariances.

    The optimiser starts again from any clearly higher point that the check finds. An inconclusive check is
    repeated over a wider stencil. Before a problem is given up, pattern searches look further afield.
    """
    optimiser = run_bhhh(objective)
    # The optimum shares the objective's arrays, so it follows every later improvement.
    optimum = Optimum.unchecked(objective.best_point, objective.best_value, Termination.INCONCLUSIVE)
    problems = np.flatnonzero(np.isfinite(optimiser.value))
    rechecks, min_roughness = np.zeros((2, len(optimiser.value)))
    for _ in range(_MAX_CHECKS):
        if not len(problems):
            break
        check = ConvergenceCheck(optimiser, problems, min_roughness[problems])
        termination = check.termination
        # The check may have underestimated the roughness. Assuming four times as much widens its stencil.
        recheck = (termination == Termination.INCONCLUSIVE) & (rechecks[problems] < _MAX_RECHECKS)
        recheck &= 4 * check.roughness < MAX_ROUGHNESS
        rechecks[problems] += recheck
        min_roughness[problems] = np.where(recheck, np.maximum(4 * check.roughness, 0.01), 0)
        for radius in _POLL_RADII:
            stuck = ~recheck & np.isin(termination, (Termination.INCONCLUSIVE, Termination.CLIFF))
            optimiser.poll(problems[stuck], np.full(stuck.sum(), radius))
            termination[stuck & check.found_higher()] = Termination.STILL_RISING
        for name in ("covariance", "identifiability", "termination", "roughness"):
            getattr(optimum, name)[problems] = getattr(check, name)
        rising = termination == Termination.STILL_RISING
        tolerance = np.clip(optimum.roughness, ROUGH_TOLERANCE, MAX_ROUGHNESS)
        optimiser.move_to(problems[rising], objective.best_point[problems[rising]])
        optimiser.ascend(problems[rising], np.where(optimum.roughness > 0, tolerance, SMOOTH_TOLERANCE))
        problems = problems[recheck | rising]
    return optimum
