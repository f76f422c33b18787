"""Finding whether a track's first rows contradict a prior that the user wrote.

The rows are filtered again from wider priors. The written one is to blame if a wider one makes them far more
likely, and leaves little else wrong with them. If the model is right, the chance that one rival has a Bayes
factor of B or more is at most 1 / B.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.engine.health import windows
from gmmf.engine.health.alarms import highest_peak, is_suspicious, raised_alarms
from gmmf.kernels import cusum
from gmmf.kernels.structures import NO_STATE, Results, Tracks
from gmmf.model import Model, cache_per_model
from gmmf.model.blocks import block_states

FIRST_ROWS = 20
"""This many rows of data are tested on every track whose monitor has a suspicious peak."""
_MIN_LOG_BAYES_FACTOR = 16.0
_WIDENINGS = (10.0, 1e3, 1e5, 1e8, 1e12)
"""The rivals' standard deviations, as multiples of the prior's. A nonlinear process gets the first two."""
_CURED_FRACTION = 0.6
"""A rival must bring the monitor's highest peak below this fraction of what it was, and below an alarm. A
wild row, or too little noise, also favours a wider prior, but is not cured by one."""


@cache_per_model
def written_priors(model: Model) -> Mapping[int, str]:
    """Return the keys of the model file that give each state's prior, by its index. Defaults are left out."""
    if model.fields.get("prior"):
        return dict.fromkeys(range(len(model.states)), "[[prior]]")
    written: dict[int, str] = {}
    for index, block in enumerate(model.spec.block):
        if keys := [key for key in ("prior_mean", "prior_sd") if getattr(block, key) is not None]:
            states = map(model.states.index, block_states(model.spec, index))
            written |= dict.fromkeys(states, f"block[{index}].{' and '.join(keys)}")
    return written


def suspect_tracks(model: Model, monitors: Floats) -> NDArray[np.bool_]:
    """Return which monitors have been high enough for their tracks' first rows to contradict the prior."""
    return is_suspicious(monitors) & bool(written_priors(model))


def screen_first_rows(model: Model, tracks: Tracks, candidates: Integers) -> dict[int, list[int]]:
    """Return the states in conflict on each of the `candidates` whose `FIRST_ROWS` contradict the prior.

    These tracks must begin at their first row, and must not have failed.
    """
    conflicts: dict[int, list[int]] = {}
    for index in range(0, len(candidates), windows.TRACKS_PER_CALL):
        group = candidates[index : index + windows.TRACKS_PER_CALL]
        subset = windows.select_tracks(tracks, group)
        stop = np.minimum(subset.start + FIRST_ROWS, subset.stop)
        if model.spec.output.adds_rows:
            for i, (first, last) in enumerate(zip(subset.start, subset.stop, strict=True)):
                stop[i] = (
                    first + np.flatnonzero(~np.isnan(tracks.sensor_gap[first:last]))[:FIRST_ROWS][-1] + 1
                )
        found = find_conflicts(model, windows.cut_windows(subset, subset.start, stop))
        conflicts |= {int(group[track]): states for track, states in found.items()}
    return conflicts


def find_conflicts(model: Model, tracks: Tracks) -> dict[int, list[int]]:
    """Return the indices of the states in conflict, for each of the tracks that contradict the prior."""
    written = windows.filter_windows(model, tracks, NO_STATE)
    suspects = np.flatnonzero(is_suspicious(written.monitor) & (written.faults[:, 0] == 0))
    if not len(suspects):
        return {}
    rivals = _WiderPriors(model, tracks, written, suspects)
    factors, count = np.array(_WIDENINGS[: 2 if model.process.nonlinear else None]), len(suspects)
    log_bayes_factor, is_cured = rivals.compare(np.arange(count), factors[:, None, None] * rivals.unit)
    is_conflict = (is_cured & (log_bayes_factor > _MIN_LOG_BAYES_FACTOR)).any(axis=0)
    found, states = np.flatnonzero(is_conflict), np.array(list(written_priors(model)))
    if not len(found):
        return {}
    # A state is named if widening all the others is no cure. If none is indispensable, all are named.
    widest_cure = (factors[:, None] * is_cured).max(axis=0)[found, None] * rivals.unit[found]
    all_but = np.arange(len(model.states)) != states[:, None, None, None]
    is_named = ~np.concatenate([rivals.compare(found, widest_cure * mask)[1] for mask in all_but]).T
    is_named[~is_named.any(axis=1)] = True
    return {int(track): states[row].tolist() for track, row in zip(suspects[found], is_named, strict=True)}


def describe_conflict(model: Model, states: list[int]) -> str:
    """Return the line of a warning for first rows that contradict the prior of these states."""
    keys = ", ".join(dict.fromkeys(written_priors(model)[k] for k in states))
    names = ", ".join(model.states[k] for k in states)
    cure = "widen its cov or sqrt_cov" if keys == "[[prior]]" else "raise or remove its prior_sd"
    return (
        f"from row 1: the first rows contradict the prior of {names} ({keys}), which pulls the estimates "
        f"away from them. If they are good, correct the prior's mean, or {cure}."
    )


class _WiderPriors:
    """Filters the `suspects` among some tracks from Gaussians with the prior's mean and more variance.

    `written` has the results of `tracks` under the model's own prior. `unit` is (suspect, state), and has the
    standard deviations to take multiples of, with 0 for a state whose prior is a default.
    """

    def __init__(self, model: Model, tracks: Tracks, written: Results, suspects: Integers) -> None:
        """Find the moments of each suspect's prior, by filtering its first row with nothing observed."""
        self._model, self._tracks = model, windows.select_tracks(tracks, suspects)
        self._log_likelihood = _log_likelihoods(written, tracks)[suspects]
        peak = highest_peak(written.monitor[suspects])
        self._cured_peak = np.minimum(_CURED_FRACTION * peak, cusum.LIKELIHOOD_ALARM)
        first_rows = windows.cut_windows(self._tracks, self._tracks.start, self._tracks.start + 1)
        first_rows.observed[:] = np.nan
        prior = windows.filter_windows(model, first_rows, NO_STATE).filtered
        self._mean, self._cov = prior.mean, prior.cov
        # A prior with no variance has no scale of its own, so the process or the mean has to give one.
        variance = np.einsum("rkk->rk", np.maximum(prior.cov, written.filtered.cov[self._tracks.stop - 1]))
        is_written = np.isin(np.arange(len(model.states)), list(written_priors(model)))
        self.unit = np.where(variance > 0, np.sqrt(variance), np.abs(prior.mean)) * is_written

    def compare(self, which: Integers, extra_sd: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Filter the suspects `which` from priors that are wider by `extra_sd`, of (rival, suspect, state).

        Return each log Bayes factor, and whether the rival cures the track, as (rival, suspect).
        """
        shape, extra_sd = extra_sd.shape[:2], np.concatenate(extra_sd)
        which = np.tile(which, shape[0])
        subset = windows.select_tracks(self._tracks, which)
        tracks = windows.cut_windows(subset, subset.start, subset.stop)
        cov = self._cov[which] + np.minimum(extra_sd, 1e150)[:, None] ** 2 * np.eye(extra_sd.shape[1])
        state = windows.gaussian_state(tracks, np.arange(len(which)), tracks.start, self._mean[which], cov)
        out = windows.filter_windows(self._model, tracks, state)
        is_cured = (highest_peak(out.monitor) < self._cured_peak[which]) & (out.faults[:, 0] == 0)
        is_cured &= ~raised_alarms(self._model, out.monitor)[:, cusum.LINEARISATION]
        log_bayes_factor = _log_likelihoods(out, tracks) - self._log_likelihood[which]
        return log_bayes_factor.reshape(shape), is_cured.reshape(shape)


def _log_likelihoods(out: Results, tracks: Tracks) -> Floats:
    """Return the log-likelihood of each of some tracks that lie end to end, or -inf for one that failed."""
    with np.errstate(all="ignore"):  # Rows after a fault are unset.
        return np.where(out.faults[:, 0], -np.inf, np.add.reduceat(out.log_likelihood, tracks.start))
