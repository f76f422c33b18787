"""The forward and the backward pass over some tracks, on one thread."""

import threading
import weakref
from functools import cached_property, partial
from typing import Any

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.system import (
    allocate_workspace,
    batched_workspace_of,
    build_system,
    kernel_shape,
    laned_system_of,
    mixes_batched,
    most_candidates,
    smoothing_room,
)
from gmmf.engine.filtering import shared_covariance
from gmmf.kernels import loader
from gmmf.kernels.catalogue import BATCHED, FILTER, KALMAN, RTS, SHARED_COVARIANCE, SMOOTHER
from gmmf.kernels.compiler.packing import Packed
from gmmf.kernels.compiler.sizes import WIDE, WIDTH
from gmmf.kernels.structures import NO_STATE, History, Reductions, Results, State, Tracks
from gmmf.kernels.workspace import new_gains, new_state
from gmmf.model import Model, cache_per_model
from gmmf.tracks.track_ranges import TrackRange, split_by_rows

_SMOOTHED_AT_ONCE = 256
"""Rows of each lane between the forward and the backward pass, unless a trajectory is longer."""
_HISTORY_BYTES = 2**25
"""Only a long trajectory takes more, and then keeps the least that it can."""
_USUAL_COMPONENTS = 16
"""A higher cap is seldom reached on most rows."""
_KEPT_COMPONENTS = 512
"""With more before a reduction, a model's room is too large to keep between calls."""
_BUSY_LANES = 6
"""With fewer, tracks are filtered faster one by one."""
_NO_STATE = Packed(NO_STATE)


def ensure_compiled(
    model: Model, rows: float | Integers, *, smooth: bool = False, announce: loader.Announce = None
) -> None:
    """Compile or load what suits so many rows, or tracks of so many each.

    `announce` is called before any real compile.
    """
    _passes(model).prepare(rows, smooth, announce)


def filter_tracks(model: Model, tracks: Tracks, span: TrackRange, before: State, out: Results) -> None:
    """Take each track from its entry of `before`, or from the prior, through its rows."""
    if len(out.cdf):
        work = _passes(model).work * _lengths(tracks, span).sum()
        system, room = build_system(model, residuals=True), allocate_workspace(model)
        loader.run(FILTER, kernel_shape(model), work, system, tracks, *span, before, room, out)
    elif not (passes := _passes(model)).follow(tracks, span, before, out, smooth=False):
        passes.forward(_lengths(tracks, span), tracks, span, _packed(before), out)


def smooth_tracks(
    model: Model, tracks: Tracks, span: TrackRange, before: State, out: Results, later: Floats | None = None
) -> Floats:
    """Filter likewise, and go back through the same rows.

    Return the smoother's mixture as it leaves a lone track. It is `later` for the rows before these.
    """
    if (passes := _passes(model)).follow(tracks, span, before, out, smooth=True):
        return np.empty((0, 0))
    return passes.smooth(tracks, span, before, out, later)


class _Passes:
    """A model's kernels, and their arguments for one thread."""

    def __init__(self, model: Model) -> None:
        self.model, self._shape, self._slots = model, kernel_shape(model), model.component_slots(smooth=False)
        self.work = min(self._slots, _USUAL_COMPONENTS)
        """Of a row."""
        self._is_kalman, self._mixes_batched = model.is_gaussian and not model.nonlinear, mixes_batched(model)
        self._lanes = WIDE if self._mixes_batched else WIDTH

    def prepare(self, rows: float | Integers, smooth: bool, announce: loader.Announce) -> None:
        work = self.work * float(rows.sum() if isinstance(rows, np.ndarray) else rows)
        if isinstance(rows, np.ndarray):
            kernels = [KALMAN if self._is_kalman else BATCHED if self._goes_batched(rows, work) else FILTER]
        elif self._is_kalman:
            kernels = [KALMAN, SHARED_COVARIANCE]
        else:
            kernels = [
                FILTER,
                *[BATCHED] * (self._mixes_batched and loader.is_worth_tuning(self._shape, work)),
            ]
        loader.prepare(kernels + [RTS if self._is_kalman else SMOOTHER] * smooth, self._shape, work, announce)

    def forward(self, lengths: Integers, tracks: Any, span: TrackRange, before: Packed, out: Any) -> None:
        """`tracks` and `out` may be packed already."""
        work = self.work * float(lengths.sum())
        given = self._shape, work, self._system, tracks, *span, before
        if self._is_kalman:
            loader.run(KALMAN, *given, self._laned, out)
        elif self._goes_batched(lengths, work):
            loader.run(BATCHED, *given, self._laned, out, *self._batched_room)
        else:
            loader.run(FILTER, *given, self._room, out)

    def smooth(
        self, tracks: Tracks, span: TrackRange, before: State, out: Results, later: Floats | None
    ) -> Floats:
        lengths = _lengths(tracks, span)
        longest = int(lengths.max(initial=1))
        at_once = self._lanes * longest * -(-_SMOOTHED_AT_ONCE // longest)
        most = _HISTORY_BYTES // self._history_bytes
        parts = [
            (span[0] + first, span[0] + last) for first, last in split_by_rows(lengths, min(at_once, most))
        ]
        entries = max((tracks.stop[last - 1] - tracks.start[first] for first, last in parts), default=0)
        history = self._history(entries, entries <= most)
        room, back = self._smoothing_room
        if later is not None:
            back.value.smoothed[:], back = later, Packed(back.value._replace(resumes=True))
        rows, state = Packed(tracks), _packed(before)
        kernel, room = (RTS, self._laned) if self._is_kalman else (SMOOTHER, room)
        for part in parts:
            start, stop = int(tracks.start[part[0]]), int(tracks.stop[part[1] - 1])
            results = Packed(out._replace(history=history._replace(first_row=start)))
            self.forward(_lengths(tracks, part), rows, part, state, results)
            own = slice(start, stop)
            out.smoothed.measurement_probability[own] = out.filtered.measurement_probability[own]
            work = float(self.work * (stop - start))
            loader.run(kernel, self._shape, work, self._system, rows, *part, state, room, results, back)
        return back.value.smoothed.copy()

    def follow(self, tracks: Tracks, span: TrackRange, before: State, out: Results, *, smooth: bool) -> bool:
        """Return whether the tracks could all take their covariances from the first, and have done so."""
        if not self._is_kalman or any(
            map(len, (out.checkpoints.entry, out.history.states.size, out.likelihood_shift))
        ):
            return False
        if not shared_covariance.are_alike(self._system.value, tracks, span) or before.size.any():
            return False
        first, lengths, monitors = span[0], _lengths(tracks, span), out.monitor[slice(*span)].copy()
        if smooth:
            self.smooth(tracks, (first, first + 1), before, out, None)
        else:
            self.forward(lengths[:1], tracks, (first, first + 1), _NO_STATE, out)
        given = self._system, tracks, *span, new_gains(self._shape, lengths[0], smooth), out
        if not out.faults[first, 0] and loader.run(
            SHARED_COVARIANCE, self._shape, lengths.sum() / WIDTH, *given
        ):
            shared_covariance.copy_from_leader(tracks, span, out)
            return True
        out.monitor[slice(*span)], out.faults[first] = monitors, 0
        return False

    def _goes_batched(self, lengths: Integers, work: float) -> bool:
        """Lanes must be busy for long enough, however the tracks fall among them."""
        filled = self._mixes_batched and lengths.sum() >= _BUSY_LANES * lengths.max(initial=1)
        return bool(filled) and loader.is_worth_using(BATCHED, self._shape, work)

    def _history(self, entries: int, with_reductions: bool) -> History:
        states = partial(new_state, entries, self._slots, self._shape.states, len(self.model.inputs))
        if self._is_kalman or not with_reductions:
            return History(0, states())
        owners = np.empty((entries, 2, most_candidates(self.model)), np.int16)
        return History(0, states(), Reductions(states(), owners))

    @cached_property
    def _history_bytes(self) -> int:
        """Of a row."""
        n = self._shape.states
        return 16 * self._slots * (n * n + n + 2) + 4 * most_candidates(self.model)

    @cached_property
    def _system(self) -> Packed:
        return Packed(build_system(self.model))

    @cached_property
    def _laned(self) -> Packed:
        return Packed(laned_system_of(self.model, self._system.value, self._lanes))

    @cached_property
    def _room(self) -> Packed:
        return Packed(allocate_workspace(self.model))

    @cached_property
    def _batched_room(self) -> tuple[Packed, Packed]:
        return Packed(batched_workspace_of(self.model)), Packed(allocate_workspace(self.model, lanes=WIDE))

    @cached_property
    def _smoothing_room(self) -> tuple[Packed, Packed]:
        room, back = smoothing_room(self.model)
        return Packed(room), Packed(back)


def _passes(model: Model) -> _Passes:
    """This thread's."""
    if (kept := _by_thread(model)) is None:
        return _Passes(model)
    if not hasattr(kept, "passes"):
        kept.passes = _Passes(weakref.proxy(model))  # The model holds it, and is to be freed without delay.
    return kept.passes


@cache_per_model
def _by_thread(model: Model) -> threading.local | None:
    small = most_candidates(model) + model.component_slots(smooth=True) <= _KEPT_COMPONENTS
    return threading.local() if small else None


def _lengths(tracks: Tracks, span: TrackRange) -> Integers:
    return tracks.stop[slice(*span)] - tracks.start[slice(*span)]


def _packed(state: State) -> Packed:
    return _NO_STATE if state is NO_STATE else Packed(state)
