"""The log-likelihood of each track at any values of the fitted parameters, on threads or a cluster."""

import math
import time
from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays import memory
from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.block import filter_block
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import DataError
from gmmf.fitting.block import Differences, LikelihoodBlock, empty_differences
from gmmf.fitting.profile import SETTINGS, Profile, profile_tracks
from gmmf.fitting.transform import ParameterTransform, to_values
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.plurals import format_trajectories
from gmmf.tracks import Source, ragged
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

_MAX_SINGLE_BLOCK_ROWS = 2**20
"""Up to so many rows stay in one block. Threads then divide its trial points as well as its tracks, so that
even a single track keeps them busy."""
_MIN_TASK_COST = 4000
"""The least work, in rows times components times states, that is worth handing to a thread."""


class OutOfTime(Exception):
    """The fit's time limit has passed."""


class Likelihood:
    """The log-likelihood of each track of a source, as a function of the fitted parameters' coordinates.

    Tracks that are empty, or that fail at the starting values, are left out. `usable` holds the indices in
    the source of the others, and the methods' `tracks` are indices into `usable`. `start` is each usable
    track's starting point, on (track, coordinate), and `start_values` its log-likelihood there.
    An evaluation raises `OutOfTime` once `time.monotonic()` has passed `deadline`.
    """

    def __init__(self, source: Source, model: Model, names: list[str], executor: Executor) -> None:
        """Load the tracks on to the workers, and evaluate them at the start. `names` are to be fitted."""
        self.names = names
        self.transforms = [ParameterTransform(model.spec.parameters[name]) for name in names]
        self.deadline, self._rows_filtered, self._executor = math.inf, 0, executor
        self.is_smooth = model.is_gaussian
        """Whether the log-likelihood is known to have no jumps, because no components are merged."""
        self._model = model.with_track_parameters(names)
        initial = self._model.track_parameter_values(source.ids)
        self._fixed_parameters = initial[:, len(names) :]
        self._load_blocks(source)
        self.usable, self.lengths = np.flatnonzero(source.lengths), source.lengths[source.lengths > 0]
        start = np.stack([t.to_coordinate(initial[self.usable, k]) for k, t in enumerate(self.transforms)], 1)
        values = self.evaluate(np.arange(len(start)), start, cache=True)
        finite = np.isfinite(values)
        failed, self.usable, self.lengths = self.usable[~finite], self.usable[finite], self.lengths[finite]
        self.start, self.start_values = start[finite], values[finite]
        self.notes = self._check_start(source, model, failed)

    def _load_blocks(self, source: Source) -> None:
        """Cut the source into blocks of tracks, and build each on the worker that will hold it."""
        executor, lengths = self._executor, source.lengths
        self._is_single_block = executor.scheduler is None and lengths.sum() <= _MAX_SINGLE_BLOCK_ROWS
        ranges = plan.split_into_blocks(lengths, 4 * executor.workers, min_rows=plan.MIN_PARALLEL_ROWS)
        ranges = [(0, len(lengths))] if self._is_single_block else ranges
        self._block_starts = np.array([first for first, _ in ranges])
        self._source, self.observed_rows = source, np.zeros(len(lengths), np.int64)
        """The number of rows with an observation in each of the source's tracks."""

        def read(first: int, last: int) -> Tracks:
            """Read some tracks as the kernel takes them, and count their observed rows."""
            rows = source.read(first, last)
            tracks = build_tracks(rows, self._model)
            is_observed = np.isfinite(tracks.observed).sum(axis=1) > 0
            self.observed_rows[first:last] = ragged.count_true(is_observed, rows.offsets)
            return tracks

        self._blocks = executor.persist(partial(LikelihoodBlock, self._model), starmap(read, ranges))

    def profile(self, model: Model) -> Profile | None:
        """Return the usable tracks' profile under `model`, or None if one is too long to smooth."""
        model, source = model.updated(SETTINGS), self._source
        row_bytes = memory.bytes_per_row(model, smooth=True)
        if not memory.fits(int(source.lengths.max()) * row_bytes):
            return None
        ranges = split_by_rows(
            source.lengths, max(1, min(plan.MAX_BLOCK_ROWS, plan.MAX_BLOCK_BYTES // row_bytes))
        )
        blocks = self._executor.map(partial(profile_tracks, model), starmap(source.read, ranges))
        return Profile(*np.concatenate(blocks, axis=1)[:, self.usable])

    def _check_start(self, source: Source, model: Model, failed: Integers) -> list[str]:
        """Return a note on the tracks that `failed` at the start, if any. Raise if nothing is left to fit."""
        has_data = self.start_values.any()
        if not len(failed):
            if has_data:
                return []
            raise DataError("The tracks hold no observations to fit. Check the model's observation columns.")
        first = int(failed[0])
        model = model.updated({"output.every": None, "output.forecast": None})
        reason = filter_block(source.read(first, first + 1), model).per_trajectory["message"][0]
        fail, were = ("fails", "was") if len(failed) == 1 else ("fail", "were")
        summary = f"{len(failed):,} of {format_trajectories(len(source.ids))} {fail} at the starting values"
        example = f"The first is {str(source.ids[first])!r}, at {reason}"
        if not has_data:
            raise DataError(f"{summary}. {example}")
        return [f"{summary}, and {were} left out. {example}"]

    @property
    def passes(self) -> float:
        """Return the work done so far, as a number of passes over all the rows."""
        return self._rows_filtered / max(int(self.lengths.sum()), 1)

    def evaluate(self, tracks: Integers, points: Floats, cache: bool = False) -> Floats:
        """Return the log-likelihood of each of `tracks` at its row of `points`; minus infinity if it fails.

        Tracks may be repeated, unless `cache` is set. That saves a pass if `differences` follows there.
        """
        values, parameters = np.empty(len(tracks)), self._to_parameters(tracks, points)
        for at, totals in self._map_blocks(
            LikelihoodBlock.evaluate, tracks, lambda i: (parameters[i], cache)
        ):
            values[at] = totals
        self._rows_filtered += int(self.lengths[tracks].sum())
        return values

    def differences(self, tracks: Integers, points: Floats, perturbed: Floats) -> Differences:
        """Return each track's log-likelihood at its point, and the sums and products of its rows' changes.

        `perturbed` is on (perturbation, track, coordinate). `LikelihoodBlock.differences` has the equations.
        """
        base, moved = self._to_parameters(tracks, points), self._to_parameters(tracks, perturbed)
        totals, sums, products = differences = empty_differences(len(tracks), len(perturbed))
        for at, result in self._map_blocks(
            LikelihoodBlock.differences, tracks, lambda i: (base[i], moved[:, i])
        ):
            totals[at], sums[at], products[at] = result
        self._rows_filtered += len(perturbed) * int(self.lengths[tracks].sum())
        return differences

    def _to_parameters(self, tracks: Integers, points: Floats) -> Floats:
        """Return the kernel's parameters: the fitted ones at `points`, then any fixed per-track ones."""
        parameters = np.empty((*points.shape[:-1], len(self._model.track_parameters)))
        parameters[..., : len(self.names)] = to_values(self.transforms, points)
        parameters[..., len(self.names) :] = self._fixed_parameters[self.usable[tracks]]
        return parameters

    def _map_blocks(
        self, method: Callable[..., Any], tracks: Integers, arguments: Callable[[Any], tuple[Any, ...]]
    ) -> list[tuple[Any, Any]]:
        """Call a `method` of `LikelihoodBlock` on each block that holds any of `tracks`.

        For each such block, return the index that picks its tracks from `tracks`, and the method's result.
        `arguments` makes the method's further arguments from that index.
        """
        self._check_deadline()
        tracks, starts, everything = self.usable[tracks], self._block_starts, slice(None)
        if self._is_single_block:
            return [
                (everything, method(self._blocks[0], tracks, *arguments(everything), self._run_on_threads))
            ]
        order = np.argsort(tracks, kind="stable")
        groups = np.split(order, np.searchsorted(tracks[order], starts[1:]))
        indices = {i: at for i, at in enumerate(groups) if len(at)}
        calls = [(self._blocks[i], (tracks[at] - starts[i], *arguments(at))) for i, at in indices.items()]
        results = self._executor.map_persisted(method, calls, self._check_deadline)
        return list(zip(indices.values(), results, strict=True))

    def _run_on_threads(self, function: Callable[[TrackRange], None], lengths: Integers) -> None:
        """Call `function` on ranges that cover tracks of these `lengths`, on threads if there is enough work.

        The ranges are short even on one thread, because the deadline is checked only between them.
        """
        model, workers = self._model, self._executor.workers
        # The Kalman filter runs a track in each lane, so its rows are cheaper, and ranges should fill lanes.
        speedup, lanes = (8, 4) if self.is_smooth else (1, 1)
        rows = int(_MIN_TASK_COST * speedup / (model.component_slots(smooth=False) * len(model.states))) + 1
        ranges = plan.split_into_blocks(
            lengths, 8 * workers, min_rows=rows, max_rows=50 * rows, multiple=lanes
        )
        if workers > 1 and len(ranges) > 1:
            self._executor.stream(function, ranges, self._check_deadline)
            return
        for track_range in ranges:
            function(track_range)
            self._check_deadline()

    def _check_deadline(self, *_: Any) -> None:
        """Raise `OutOfTime` if the deadline has passed. As a callback, it ignores its arguments."""
        if time.monotonic() > self.deadline:
            raise OutOfTime
