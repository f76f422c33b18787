"""The log-likelihood of each track at any values of the fitted parameters, on threads or a cluster."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.block import filter_block
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import DataError
from gmmf.fitting.block import Block
from gmmf.fitting.scale import Scale, values_at
from gmmf.model import Model
from gmmf.tracks import Source
from gmmf.tracks.track_ranges import TrackRange

_IN_ONE_BLOCK = 2**20
"""Up to so many rows, threads share out the tracks and points of one block."""
_WORTH_SHARING = 4000
"""Rows, times components and states."""


class OutOfTime(Exception):
    """The time limit has passed."""


class Likelihood:
    """A point holds the coordinates of `names`. Tracks are counted among those that are `usable`."""

    def __init__(self, source: Source, model: Model, names: list[str], executor: Executor) -> None:
        self.names, self.scales = names, [Scale(model.spec.parameters[name]) for name in names]
        self.deadline, self._rows_filtered, self._executor = math.inf, 0, executor
        self.is_smooth = model.is_gaussian
        """Whether it is known to be, since nothing is merged."""
        self._model = model.with_track_parameters(names)
        self._cost = model.component_slots(smooth=False) * len(model.states) / (8 if self.is_smooth else 1)
        self._given = self._model.track_parameter_values(source.ids)
        self._hold(source)
        self.usable, self.lengths = np.flatnonzero(source.lengths), source.lengths[source.lengths > 0]
        start = np.stack([s.coordinate(self._given[self.usable, k]) for k, s in enumerate(self.scales)], 1)
        values = self.values(np.arange(len(start)), start, keep=True)
        self.failed, works = self.usable[~np.isfinite(values)], np.isfinite(values)
        self.usable, self.lengths = self.usable[works], self.lengths[works]
        self.start, self.start_values = start[works], values[works]
        self.notes = self._check(source, model)

    def _hold(self, source: Source) -> None:
        executor, lengths = self._executor, source.lengths
        self._is_whole = executor.scheduler is None and lengths.sum() <= _IN_ONE_BLOCK
        parts = plan.split_into_blocks(lengths, 4 * executor.workers, min_rows=plan.MIN_PARALLEL_ROWS)
        parts = [(0, len(lengths))] if self._is_whole else parts
        self._firsts = np.array([*(first for first, _ in parts), len(lengths)])
        tracks = (build_tracks(source.read(*span), self._model) for span in parts)
        self._blocks = executor.persist(partial(Block, self._model), tracks)

    def _check(self, source: Source, model: Model) -> list[str]:
        if not len(self.failed):
            if not self.start_values.any():
                raise DataError(
                    "The tracks hold no observations to fit. Check the model's observation columns."
                )
            return []
        first = int(self.failed[0])
        model = model.updated({"output.every": None, "output.forecast": None})
        why = filter_block(source.read(first, first + 1), model).per_trajectory["message"][0]
        fault = f"{len(self.failed)} of {len(source.ids)} trajectories fail at the starting values"
        example = f"The first is {str(source.ids[first])!r}, at {why}"
        if not self.start_values.any():
            raise DataError(f"{fault}. {example}")
        return [f"{fault}, and were left out. {example}"]

    @property
    def passes(self) -> float:
        """The work so far, in passes over all the rows."""
        return self._rows_filtered / max(int(self.lengths.sum()), 1)

    def values(self, tracks: Integers, points: Floats, keep: bool = False) -> Floats:
        """At a point for each of `tracks`. With `keep`, `differences` there are cheaper."""
        found, given = np.empty(len(tracks)), self._parameters(tracks, points)
        for places, totals in self._on_blocks(Block.totals, tracks, lambda some: (given[some], keep)):
            found[places] = totals
        self._rows_filtered += int(self.lengths[tracks].sum())
        return found

    def differences(self, tracks: Integers, points: Floats, moved: Floats) -> list[Floats]:
        """See `Block.differences`."""
        given, others, count = self._parameters(tracks, points), self._parameters(tracks, moved), len(moved)
        found = [np.empty((len(tracks), *[count] * rank)) for rank in range(3)]
        for places, parts in self._on_blocks(Block.differences, tracks, lambda i: (given[i], others[:, i])):
            for whole, part in zip(found, parts, strict=True):
                whole[places] = part
        self._rows_filtered += count * int(self.lengths[tracks].sum())
        return found

    def _parameters(self, tracks: Integers, points: Floats) -> Floats:
        """The fitted ones, and then any others that the tracks have of their own."""
        if self._given.shape[1] == len(self.names):
            return values_at(self.scales, points)
        others = self._given[self.usable[tracks], len(self.names) :]
        others = np.broadcast_to(others, (*points.shape[:-1], others.shape[1]))
        return np.concatenate([values_at(self.scales, points), others], axis=-1)

    def _on_blocks(
        self, method: Callable[..., Any], tracks: Integers, arguments: Callable[[Any], tuple[Any, ...]]
    ) -> list[tuple[Any, Any]]:
        """For each block with any of `tracks`: their places among those, and what `method` gives."""
        self._check_time()
        tracks = self.usable[tracks]
        if self._is_whole:
            return [(slice(None), method(self._blocks[0], tracks, *arguments(slice(None)), self._spread))]
        order = np.argsort(tracks, kind="stable")
        parts = np.split(order, np.searchsorted(tracks[order], self._firsts[1:-1]))
        busy = [i for i, places in enumerate(parts) if len(places)]
        calls = [(self._blocks[i], (tracks[parts[i]] - self._firsts[i], *arguments(parts[i]))) for i in busy]
        results = self._executor.map_persisted(method, calls, self._check_time)
        return [(parts[i], result) for i, result in zip(busy, results, strict=True)]

    def _spread(self, function: Callable[[TrackRange], None], lengths: Integers) -> None:
        least = int(_WORTH_SHARING / self._cost) + 1
        parts = plan.split_into_blocks(
            lengths,
            8 * self._executor.workers,
            min_rows=least,
            max_rows=50 * least,
            multiple=4 if self.is_smooth else 1,
        )
        if self._executor.workers > 1 and len(parts) > 1:
            self._executor.stream(function, parts, self._check_time)
            return
        for span in parts:
            function(span)
            self._check_time()

    def _check_time(self, *_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime
