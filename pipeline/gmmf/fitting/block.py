"""Each row's log-likelihood in a block of tracks, at many values of the parameters in one kernel call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.kernels.structures import NO_STATE, Tracks
from gmmf.model import Model
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

Spread = Callable[[Callable[[TrackRange], None], Integers], None]
"""Calls a function on spans that cover tracks of some lengths."""
_ROWS_AT_ONCE = 2**22
_UNUSUAL = 7.0
"""Below a track's mean, for a row's log-likelihood."""


def in_this_thread(function: Callable[[TrackRange], None], lengths: Integers) -> None:
    function((0, len(lengths)))


class Block:
    """What a worker holds from one pass to the next. `model` takes every fitted parameter by track.

    In the methods, `tracks` are places in the block, and `values` has a row of parameters for each.
    """

    def __init__(self, model: Model, tracks: Tracks) -> None:
        self.model, self.tracks, self.lengths = model, tracks, tracks.stop - tracks.start
        # The rows of each track's last two tries, as one of them is where the scores are asked for next.
        self._tried = np.full((2, *tracks.parameters.shape), np.nan)
        self._rows, self._turn = np.empty((2, len(tracks.t))), np.zeros(len(self.lengths), np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.model, self.tracks)

    def totals(self, tracks: Integers, values: Floats, keep: bool, spread: Spread = in_this_thread) -> Floats:
        """Minus infinity where a track fails. To `keep` the rows, give each track once."""
        found = []
        for first, last in split_by_rows(self.lengths[tracks], _ROWS_AT_ONCE):
            some = tracks[first:last]
            rows = self._filter(some, values[first:last], spread)
            found.append(self._sums(rows, some))
            if keep:
                self._turn[some] = turn = 1 - self._turn[some]
                self._tried[turn, some] = values[first:last]
                self._rows[turn.repeat(self.lengths[some]), self._places(some)] = rows
        totals = np.concatenate(found)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def differences(
        self, tracks: Integers, values: Floats, moved: Floats, spread: Spread = in_this_thread
    ) -> tuple[Floats, Floats, Floats]:
        """The totals; and of the rows' changes at each of `moved` (move, track, ...), sums and products."""
        unknown = ~(self._tried[:, tracks] == values).all(axis=2).any(axis=0)
        if unknown.any():
            self.totals(tracks[unknown], values[unknown], True, spread)
        turn, count = (self._tried[1, tracks] == values).all(axis=1).astype(np.int64), len(moved)
        totals, sums = np.empty(len(tracks)), np.empty((len(tracks), count))
        products = np.empty((len(tracks), count, count))
        for first, last in split_by_rows(self.lengths[tracks], max(_ROWS_AT_ONCE // count, 1)):
            part = slice(first, last)
            some = tracks[part]
            rows = self._rows[turn[part].repeat(self.lengths[some]), self._places(some)]
            changes = self._filter(np.tile(some, count), np.concatenate(moved[:, part]), spread)
            changes = changes.reshape(count, -1) - rows
            totals[part], sums[part] = self._sums(rows, some), self._sums(changes, some).T
            changes *= np.sqrt(self._weights(rows, totals[part], some))
            for j in range(count):
                products[part, j, j:] = products[part, j:, j] = self._sums(changes[j] * changes[j:], some).T
        return totals, sums, products

    def _weights(self, rows: Floats, totals: Floats, tracks: Integers) -> Floats:
        """A row that loses m in a normal tail has a squared score of m times its curvature."""
        usual = totals / np.maximum(self._sums(1.0 * (rows != 0), tracks), 1)
        return 1 / np.maximum(np.repeat(usual - _UNUSUAL, self.lengths[tracks]) - rows, 1)

    def _places(self, tracks: Integers) -> Integers:
        lengths = self.lengths[tracks]
        return (self.tracks.start[tracks] - _starts(lengths)).repeat(lengths) + np.arange(lengths.sum())

    def _sums(self, rows: Floats, tracks: Integers) -> Floats:
        return np.add.reduceat(rows, _starts(self.lengths[tracks]), axis=-1)

    def _filter(self, tracks: Integers, values: Floats, spread: Spread) -> Floats:
        """The rows of `tracks`, end to end. One that fails starts with NaN."""
        held, lengths = self.tracks, self.lengths[tracks]
        starts = _starts(lengths)
        copies = held._replace(
            start=held.start[tracks],
            stop=held.stop[tracks],
            first_values=held.first_values[tracks],
            parameters=np.ascontiguousarray(values),
        )
        out = minimal_results(0, len(tracks))._replace(
            log_likelihood=np.zeros(lengths.sum()), likelihood_shift=starts - copies.start
        )
        spread(lambda span: passes.filter_tracks(self.model, copies, span, NO_STATE, out), lengths)
        out.log_likelihood[starts[out.faults[:, 0] != 0]] = np.nan
        return out.log_likelihood


def _starts(lengths: Integers) -> Integers:
    return lengths.cumsum() - lengths
