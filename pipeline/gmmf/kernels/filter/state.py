"""The filter's state as a value: taking a track up from it, and leaving it after a row."""

from gmmf.array_types import Floats
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MODE, ORIGIN, OWNER, WEIGHT
from gmmf.kernels.filter.recording import record_components
from gmmf.kernels.mixture import count
from gmmf.kernels.structures import Reductions, Results, State, Tracks, Workspace


@inlined
def is_first_row(tracks: Tracks, before: State, track: int, row: int) -> bool:
    """Whether nothing comes before the row, here or in the state from which its track carries on."""
    return row == tracks.start[track] and (len(before.size) == 0 or before.size[track] == 0)


@inlined
def previous_row(tracks: Tracks, before: State, track: int, row: int) -> tuple[float, Floats]:
    """The time and the inputs of the row from which a step leads to this one."""
    if row == tracks.start[track]:
        return before.t[track], before.inputs[track]
    return tracks.t[row - 1], tracks.inputs[row - 1]


@routine
def load_state(state: State, entry: int, mixture: Floats) -> None:
    held = state.components
    mixture[HEADER, COUNT] = state.size[entry]
    for c in range(count(mixture)):
        mixture[WEIGHT, c], mixture[MODE, c], mixture[ORIGIN, c] = (
            held.weight[c, entry],
            held.mode[c, entry],
            c,
        )
        for k in range(N):
            mixture[MEAN + k, c] = held.mean[c, entry, k]
            for m in range(N):
                mixture[FACTOR + k * N + m, c] = held.sqrt_cov[c, entry, k, m]


@routine
def save_state(mixture: Floats, t: float, inputs: Floats, state: State, entry: int) -> None:
    record_components(mixture, state.components, entry)
    save_state_header(count(mixture), t, inputs, state, entry)


@routine
def save_reductions(work: Workspace, t: float, inputs: Floats, reductions: Reductions, entry: int) -> None:
    save_state(work.predicted, t, inputs, reductions.predicted, entry)
    for c in range(count(work.propagated)):
        reductions.owners[entry, 0, c] = int(work.propagated[OWNER, c])
    for c in range(count(work.conditioned)):
        reductions.owners[entry, 1, c] = int(work.conditioned[OWNER, c])


@inlined
def begin_checkpoint(out: Results, track: int, row: int) -> int:
    """The entry in which to leave the state after this row, or -1. The monitor is kept there."""
    entry = out.checkpoints.entry[row] if len(out.checkpoints.entry) else -1
    if entry >= 0:
        for cell in range(out.checkpoints.monitor.shape[1]):
            out.checkpoints.monitor[entry, cell] = out.monitor[track, cell]
    return entry


@inlined
def save_state_header(size: int, t: float, inputs: Floats, state: State, entry: int) -> None:
    """Complete an entry whose components are in place."""
    state.size[entry], state.t[entry] = size, t
    for i in range(len(inputs)):
        state.inputs[entry, i] = inputs[i]
