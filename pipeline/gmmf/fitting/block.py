"""The log-likelihood of a block of tracks, at many values of the parameters in one kernel call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.kernels.structures import NO_STATE, Tracks
from gmmf.model import Model
from gmmf.tracks import offsets_of
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

Differences = tuple[Floats, Floats, Floats]
"""The totals, sums and products that `LikelihoodBlock.differences` returns."""
Runner = Callable[[Callable[[TrackRange], None], Integers], None]
"""Given a function and some tracks' lengths, it calls the function on ranges that cover those tracks."""
_MAX_ROWS_PER_CALL = 2**22
"""This bounds the memory: so many rows' log-likelihoods take 32 MiB."""
_OUTLIER_MARGIN = 7.0
"""A row counts as an outlier if its log-likelihood is well over this far below its track's mean."""


def _run_serially(function: Callable[[TrackRange], None], lengths: Integers) -> None:
    """Call `function` once, in this thread, with the range that covers all the tracks of these `lengths`."""
    function((0, len(lengths)))


class LikelihoodBlock:
    """Some tracks, ready for the kernel, which a worker holds for the whole of a fit.

    In the methods, `tracks` are indices within the block, and `parameters` holds the values to try for each
    of them, on (track, parameter). `run` may divide the kernel's work among threads.
    """

    def __init__(self, model: Model, tracks: Tracks) -> None:
        """Hold `tracks`. `model` must take every fitted parameter from the track, even a shared one."""
        self.model, self.tracks, self.lengths = model, tracks, tracks.stop - tracks.start
        # The optimiser asks for the scores at one of the last two points of its line search. So each track
        # has two cache slots for its rows' log-likelihoods, which are written in turn.
        self._cache_keys = np.full((2, *tracks.parameters.shape), np.nan)
        self._cache, self._last_slot = np.empty((2, len(tracks.t))), np.zeros(len(self.lengths), np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the block without its cache."""
        return LikelihoodBlock, (self.model, self.tracks)

    def evaluate(
        self, tracks: Integers, parameters: Floats, cache: bool, run: Runner = _run_serially
    ) -> Floats:
        """Return the log-likelihood of each of `tracks`, or minus infinity where one fails.

        With `cache`, the rows' log-likelihoods are stored for `differences`, and no track may be repeated.
        """
        totals = np.empty(len(tracks))
        for first, last in split_by_rows(self.lengths[tracks], _MAX_ROWS_PER_CALL):
            group = tracks[first:last]
            rows = self._filter(group, parameters[first:last], run)
            totals[first:last] = self._sum_by_track(rows, group)
            if cache:
                self._last_slot[group] = slot = 1 - self._last_slot[group]
                self._cache_keys[slot, group] = parameters[first:last]
                self._cache[self._cache_index(slot, group)] = rows
        return np.where(np.isfinite(totals), totals, -np.inf)

    def differences(
        self, tracks: Integers, parameters: Floats, perturbed: Floats, run: Runner = _run_serially
    ) -> Differences:
        """Return how the rows' log-likelihoods change when the parameters are perturbed.

        `perturbed` is on (perturbation, track, parameter). With d[j, r] the change in row r under
        perturbation j, and w[r] the row's outlier weight, the three results are for each track::

            totals           the log-likelihood at `parameters`
            sums[j]          sum over r of d[j, r]
            products[j, k]   sum over r of w[r] d[j, r] d[k, r]

        Divided by the perturbations' sizes, the last two give the gradient and the information.
        """
        missing = ~(self._cache_keys[:, tracks] == parameters).all(axis=2).any(axis=0)
        if missing.any():
            self.evaluate(tracks[missing], parameters[missing], True, run)
        slot = (self._cache_keys[1, tracks] == parameters).all(axis=1).astype(np.int64)
        totals, sums, products = differences = empty_differences(len(tracks), len(perturbed))
        for first, last in split_by_rows(self.lengths[tracks], max(_MAX_ROWS_PER_CALL // len(perturbed), 1)):
            at, group = slice(first, last), tracks[first:last]
            rows = self._cache[self._cache_index(slot[at], group)]
            changes = self._filter(np.tile(group, len(perturbed)), np.concatenate(perturbed[:, at]), run)
            changes = changes.reshape(len(perturbed), -1) - rows
            totals[at], sums[at] = self._sum_by_track(rows, group), self._sum_by_track(changes, group).T
            changes *= np.sqrt(self._outlier_weights(rows, totals[at], group))
            for j, change in enumerate(changes):
                products[at, j, j:] = products[at, j:, j] = self._sum_by_track(change * changes[j:], group).T
        return differences

    def _outlier_weights(self, rows: Floats, totals: Floats, tracks: Integers) -> Floats:
        """Return each row's weight in the information: 1, or less for an outlier.

        Far out in a normal tail, a row whose log-likelihood is m below the usual has a squared score of the
        order of m times its curvature, so it would make the optimiser's steps too short. Its weight is 1 / m,
        with m counted from `_OUTLIER_MARGIN` below the mean of the track's observed rows.
        """
        mean = totals / np.maximum(self._sum_by_track(1.0 * (rows != 0), tracks), 1)
        return 1 / np.maximum(np.repeat(mean - _OUTLIER_MARGIN, self.lengths[tracks]) - rows, 1)

    def _cache_index(self, slot: Integers, tracks: Integers) -> tuple[Integers, Integers]:
        """Return the index that picks from the cache the rows of `tracks`, each from its `slot`."""
        lengths = self.lengths[tracks]
        shift = self.tracks.start[tracks] - offsets_of(lengths)[:-1]
        return slot.repeat(lengths), shift.repeat(lengths) + np.arange(lengths.sum())

    def _sum_by_track(self, rows: Floats, tracks: Integers) -> Floats:
        """Sum `rows` within each of `tracks`, whose rows lie end to end along the last axis."""
        return np.add.reduceat(rows, offsets_of(self.lengths[tracks])[:-1], axis=-1)

    def _filter(self, tracks: Integers, parameters: Floats, run: Runner) -> Floats:
        """Filter `tracks`, and return their rows' log-likelihoods end to end.

        A track may be repeated with other parameters. The first row of one that fails is NaN.
        """
        lengths = self.lengths[tracks]
        starts = offsets_of(lengths)[:-1]
        selected = self.tracks._replace(
            start=self.tracks.start[tracks],
            stop=self.tracks.stop[tracks],
            first_values=self.tracks.first_values[tracks],
            parameters=np.ascontiguousarray(parameters),
        )
        # Repeats of a track read the same rows of data. The shift gives each its separate rows of output.
        out = minimal_results(0, len(tracks))._replace(
            log_likelihood=np.zeros(lengths.sum()), likelihood_shift=starts - selected.start
        )
        run(lambda bounds: passes.filter_tracks(self.model, selected, bounds, NO_STATE, out), lengths)
        out.log_likelihood[starts[out.faults[:, 0] != 0]] = np.nan
        return out.log_likelihood


def empty_differences(count: int, size: int) -> Differences:
    """Allocate the totals, sums and products for `count` tracks or problems, and `size` perturbations."""
    return np.empty(count), np.empty((count, size)), np.empty((count, size, size))
