"""The filter's forward pass and the smoother's backward pass over some tracks, on one thread.

`dispatch` chooses each kernel. This module gives the kernel its arguments, and keeps them between calls.
"""

import math
import threading
import weakref
from functools import cached_property, partial
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays import system
from gmmf.engine.filtering import shared_covariance
from gmmf.engine.filtering.dispatch import KernelChoice, batching_obstacle, choose_kernel, is_linear_gaussian
from gmmf.kernels.catalogue import BATCHED, KALMAN, RTS, SHARED_COVARIANCE
from gmmf.kernels.compiler.packing import Packed
from gmmf.kernels.compiler.sizes import WIDE, WIDTH
from gmmf.kernels.structures import NO_STATE, BatchedSystem, History, Reductions, Results, State, Tracks
from gmmf.kernels.workspace import new_batched_noise, new_gains, new_state
from gmmf.model import Model, cache_per_model
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

_SMOOTHING_ROWS_PER_LANE = 256
"""The rows that each lane filters before the smoother goes back through them, unless a track is longer."""
_HISTORY_BYTES = 2**25
"""The memory for the smoother's history. A track that needs more keeps only its states, not its merges."""
_MAX_CACHED_COMPONENTS = 512
"""The workspaces of a model with more components than this are too large to keep between calls."""


def filter_tracks(
    model: Model, tracks: Tracks, track_range: TrackRange, start_state: State, out: Results
) -> None:
    """Filter the tracks in `track_range`, and write the results into `out`.

    Each track starts from its entry of `start_state`, or from the prior if it has none.
    """
    runner = _get_runner(model)
    choice = runner.choose(tracks, track_range, start_state, out)
    if choice.kernel is SHARED_COVARIANCE:
        runner.share_covariances(choice, tracks, track_range, out, smooth=False)
    elif len(out.cdf):
        with_cdfs = system.build_system(model, residuals=True)
        choice.run(with_cdfs, tracks, *track_range, start_state, runner.workspace, out)
    else:
        runner.forward(choice, (tracks, *track_range, start_state), out)


def smooth_tracks(
    model: Model,
    tracks: Tracks,
    track_range: TrackRange,
    start_state: State,
    out: Results,
    later_mixture: Floats | None = None,
) -> Floats:
    """Filter the tracks as `filter_tracks` does, and then smooth the same rows.

    A long track is smoothed alone, a segment at a time from its end. Each call returns the smoother's
    mixture at the segment's start, which is the `later_mixture` for the segment before it.
    """
    runner = _get_runner(model)
    choice = runner.choose(tracks, track_range, start_state, out)
    if choice.kernel is SHARED_COVARIANCE:
        runner.share_covariances(choice, tracks, track_range, out, smooth=True)
        return np.empty((0, 0))
    return runner.smooth(tracks, track_range, start_state, out, later_mixture)


class _KernelRunner:
    """Calls the kernels for one model on one thread. It allocates and packs each workspace at first use."""

    def __init__(self, model: Model) -> None:
        """Keep the model, and choose the wider vectors if the batched mixture kernel suits it."""
        self._model = model
        self._lanes = WIDTH if batching_obstacle(model) else WIDE

    def choose(self, tracks: Tracks, track_range: TrackRange, state: State, out: Results) -> KernelChoice:
        """Choose the kernel for the forward pass over these tracks, which start from `state`."""
        can_share = partial(shared_covariance.can_share, self._system.value, tracks, track_range, state, out)
        lengths = _lengths(tracks, track_range)
        return choose_kernel(self._model, lengths, residuals=len(out.cdf) > 0, can_share=can_share)

    def forward(self, choice: KernelChoice, inputs: tuple[Any, ...], out: Results | Packed) -> None:
        """Run any filter but the shared-covariance one. `inputs` are the tracks, first, last and state."""
        if choice.kernel is KALMAN:
            choice.run(self._system, *inputs, self._batched_system, out)
        elif choice.kernel is BATCHED:
            choice.run(self._system, *inputs, self._batched_system, out, *self._batched_workspaces)
        else:
            choice.run(self._system, *inputs, self.workspace, out)

    def filter(self, tracks: Tracks, track_range: TrackRange, state: State, out: Results) -> None:
        """Filter the tracks, each with covariances of its own."""
        choice = choose_kernel(self._model, _lengths(tracks, track_range))
        self.forward(choice, (tracks, *track_range, state), out)

    def smooth(
        self, tracks: Tracks, track_range: TrackRange, state: State, out: Results, later: Floats | None = None
    ) -> Floats:
        """Filter and smooth a few tracks at a time, so that the history between the passes stays small.

        `later` is the `later_mixture` of `smooth_tracks`, whose result this returns.
        """
        groups, history = self._plan_smoothing(tracks, track_range)
        workspace, smoother = self._smoother_workspaces
        if later is not None:
            smoother.value.smoothed[:] = later
            smoother = Packed(smoother.value._replace(resumes=True))
        packed_tracks, packed_state = Packed(tracks), Packed(state)
        for first, last in groups:
            lengths, inputs = _lengths(tracks, (first, last)), (packed_tracks, first, last, packed_state)
            rows = slice(int(tracks.start[first]), int(tracks.stop[last - 1]))
            results = Packed(out._replace(history=history._replace(first_row=rows.start)))
            self.forward(choose_kernel(self._model, lengths), inputs, results)
            out.smoothed.measurement_probability[rows] = out.filtered.measurement_probability[rows]
            choice = choose_kernel(self._model, lengths, backward=True)
            scratch = self._batched_system if choice.kernel is RTS else workspace
            choice.run(self._system, *inputs, scratch, results, smoother)
        return smoother.value.smoothed.copy()

    def share_covariances(
        self, choice: KernelChoice, tracks: Tracks, track_range: TrackRange, out: Results, smooth: bool
    ) -> None:
        """Filter or smooth the first track in full, and use its gains to compute the means of all.

        If the first track fails, or the kernel finds a prior covariance that differs or a result that is not
        finite, start again and give each track covariances of its own.
        """
        first, last = track_range
        run_unshared = self.smooth if smooth else self.filter
        monitors = out.monitor[first:last].copy()
        run_unshared(tracks, (first, first + 1), NO_STATE, out)
        gains = new_gains(choice.shape, tracks.stop[first] - tracks.start[first], smooth)
        if not out.faults[first, 0] and choice.run(self._system, tracks, first, last, gains, out):
            shared_covariance.copy_from_first_track(tracks, track_range, out)
        else:
            out.monitor[first:last], out.faults[first] = monitors, 0
            run_unshared(tracks, track_range, NO_STATE, out)

    def _plan_smoothing(self, tracks: Tracks, track_range: TrackRange) -> tuple[list[TrackRange], History]:
        """Split the tracks into groups to smooth in turn, and allocate a history that holds any group."""
        model, lengths, offset = self._model, _lengths(tracks, track_range), track_range[0]
        n, slots = len(model.states), model.component_slots(smooth=False)
        candidates, longest = system.max_candidates(model), int(lengths.max(initial=1))
        # A row holds two mixtures of doubles, and two lists of 16-bit indices that record its merges.
        max_rows = _HISTORY_BYTES // (16 * slots * (n * n + n + 2) + 4 * candidates)
        group_rows = min(self._lanes * longest * math.ceil(_SMOOTHING_ROWS_PER_LANE / longest), max_rows)
        groups = [(offset + first, offset + last) for first, last in split_by_rows(lengths, group_rows)]
        rows = max((tracks.stop[last - 1] - tracks.start[first] for first, last in groups), default=0)
        new_states = partial(new_state, rows, slots, n, len(model.inputs))
        if is_linear_gaussian(model) or rows > max_rows:
            return groups, History(0, new_states())
        reductions = Reductions(new_states(), np.empty((rows, 2, candidates), np.int16))
        return groups, History(0, new_states(), reductions)

    @cached_property
    def workspace(self) -> Packed:
        """The workspace of the kernel that filters one track at a time."""
        return Packed(system.allocate_workspace(self._model))

    @cached_property
    def _system(self) -> Packed:
        """The model, as every kernel takes it."""
        return Packed(system.build_system(self._model))

    @cached_property
    def _batched_system(self) -> Packed:
        """Each lane's copy of the process and the measurement, for the batched kernels."""
        new_noise = partial(new_batched_noise, system.kernel_shape(self._model), lanes=self._lanes)
        shared = self._system.value
        return Packed(BatchedSystem(new_noise(shared.process), new_noise(shared.measurement)))

    @cached_property
    def _batched_workspaces(self) -> tuple[Packed, Packed]:
        """The batched mixture kernel's workspace, and a second for a lane that it has to reduce alone."""
        batched = system.allocate_batched_workspace(self._model)
        return Packed(batched), Packed(system.allocate_workspace(self._model, lanes=WIDE))

    @cached_property
    def _smoother_workspaces(self) -> tuple[Packed, Packed]:
        """The workspaces in which the smoother repeats a step of the filter, and holds its mixtures."""
        workspace, smoother = system.allocate_smoother_workspaces(self._model)
        return Packed(workspace), Packed(smoother)


def _get_runner(model: Model) -> _KernelRunner:
    """Return this thread's runner for the model: the same one each time, unless the model is large."""
    local = _thread_storage(model)
    if local is None:
        return _KernelRunner(model)
    if not hasattr(local, "runner"):
        # The model holds the runner. A strong reference back would keep both until a garbage collection.
        local.runner = _KernelRunner(weakref.proxy(model))
    return local.runner


@cache_per_model
def _thread_storage(model: Model) -> threading.local | None:
    """Return where each thread keeps its runner for the model, or None if that would hold too much memory."""
    components = system.max_candidates(model) + model.component_slots(smooth=True)
    return threading.local() if components <= _MAX_CACHED_COMPONENTS else None


def _lengths(tracks: Tracks, track_range: TrackRange) -> Integers:
    """Return the number of rows to filter in each track of the range."""
    return tracks.stop[slice(*track_range)] - tracks.start[slice(*track_range)]
