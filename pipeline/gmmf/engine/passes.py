"""The forward and the backward pass over some tracks, on one thread."""

from gmmf.engine.outputs import NO_STATE
from gmmf.engine.system import shape_of, smoothing_room, system_of, workspace_of
from gmmf.kernels import loader
from gmmf.kernels.catalogue import FILTER, KALMAN, SMOOTHER, Kernel
from gmmf.kernels.compiler.packing import Packed
from gmmf.kernels.room import new_state
from gmmf.kernels.structures import Floats, History, Results, State, Tracks
from gmmf.model import Model
from gmmf.tracks.spans import Span, spans

_SMOOTHED_AT_ONCE = 4096
"""Rows between the forward and the backward pass, unless one trajectory is longer."""
_USUAL_COMPONENTS = 16
"""A higher cap is seldom reached on most rows."""


def ensure_compiled(
    model: Model, rows: float, *, smooth: bool = False, announce: loader.Announce = None
) -> None:
    """Compile or load what suits so many rows. `announce` is called before any real compile."""
    kernels = [_forward_kernel(model), *[SMOOTHER] * smooth]
    loader.prepare(kernels, shape_of(model), _work(model, rows), announce)


def filter_tracks(model: Model, tracks: Tracks, span: Span, before: State, out: Results) -> None:
    """Take each track from its entry of `before`, or from the prior, through its rows."""
    kernel = FILTER if len(out.cdf) else _forward_kernel(model)
    work = _work(model, (tracks.stop - tracks.start)[slice(*span)].sum())
    loader.run(
        kernel,
        shape_of(model),
        work,
        system_of(model, bool(len(out.cdf))),
        tracks,
        *span,
        before,
        workspace_of(model),
        out,
    )


class ForwardPass:
    """`filter_tracks` from the prior, set up once for many calls on one thread. The model must be kept."""

    def __init__(self, model: Model) -> None:
        self._kernel, self._shape, self._work = _forward_kernel(model), shape_of(model), _work(model, 1)
        self._system, self._room, self._start = map(Packed, (system_of(model), workspace_of(model), NO_STATE))

    def __call__(self, tracks: Tracks, span: Span, out: Results) -> None:
        work = self._work * (tracks.stop[slice(*span)] - tracks.start[slice(*span)]).sum()
        loader.run(self._kernel, self._shape, work, self._system, tracks, *span, self._start, self._room, out)


def smooth_tracks(
    model: Model, tracks: Tracks, span: Span, before: State, out: Results, later: Floats | None = None
) -> Floats:
    """Filter likewise, and go back through the same rows.

    Return the smoother's mixture as it leaves the last track. It is `later` for the rows before these.
    """
    shape, forward = shape_of(model), _forward_kernel(model)
    parts = spans((tracks.stop - tracks.start)[slice(*span)], _SMOOTHED_AT_ONCE)
    parts = [(span[0] + first, span[0] + last) for first, last in parts]
    longest = max((tracks.stop[last - 1] - tracks.start[first] for first, last in parts), default=0)
    states = new_state(longest, model.component_slots(smooth=False), shape.states, len(model.inputs))
    room, back = smoothing_room(model)
    if later is not None:
        back.smoothed[:], back = later, back._replace(carries_on=True)
    system, rows, state, workspace, backward = map(Packed, (system_of(model), tracks, before, room, back))
    for first, last in parts:
        start, stop = int(tracks.start[first]), int(tracks.stop[last - 1])
        arguments = (
            system,
            rows,
            first,
            last,
            state,
            workspace,
            Packed(out._replace(history=History(start, states))),
        )
        loader.run(forward, shape, _work(model, stop - start), *arguments)
        out.smoothed.measurement_probability[start:stop] = out.filtered.measurement_probability[start:stop]
        loader.run(SMOOTHER, shape, _work(model, stop - start), *arguments, backward)
    return back.smoothed


def _forward_kernel(model: Model) -> Kernel:
    return KALMAN if model.is_gaussian and not model.nonlinear else FILTER


def _work(model: Model, rows: float) -> float:
    return float(rows) * min(model.component_slots(smooth=False), _USUAL_COMPONENTS)
