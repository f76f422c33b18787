"""Loading a track's `State` into a working mixture, and saving it after a row."""

from gmmf.array_types import Floats
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MODE, ORIGIN, OWNER, WEIGHT
from gmmf.kernels.filter.recording import record_components
from gmmf.kernels.mixture import count
from gmmf.kernels.structures import Reductions, Results, State, Tracks, Workspace


@inlined
def is_first_row(tracks: Tracks, before: State, track: int, row: int) -> bool:
    """Return whether the row starts from the prior: it is its track's first, and `before` has no state."""
    return row == tracks.start[track] and (len(before.size) == 0 or before.size[track] == 0)


@inlined
def previous_row(tracks: Tracks, before: State, track: int, row: int) -> tuple[float, Floats]:
    """Return the time and the inputs of the row before this one, from `before` if it is not in `tracks`."""
    if row == tracks.start[track]:
        return before.t[track], before.inputs[track]
    return tracks.t[row - 1], tracks.inputs[row - 1]


@routine
def load_state(state: State, entry: int, mixture: Floats) -> None:
    """Load the mixture of one entry of `state` into a working mixture."""
    stored = state.components
    mixture[HEADER, COUNT] = state.size[entry]
    for c in range(count(mixture)):
        mixture[WEIGHT, c], mixture[MODE, c] = stored.weight[c, entry], stored.mode[c, entry]
        mixture[ORIGIN, c] = c
        for k in range(N):
            mixture[MEAN + k, c] = stored.mean[c, entry, k]
            for m in range(N):
                mixture[FACTOR + k * N + m, c] = stored.sqrt_cov[c, entry, k, m]


@routine
def save_state(mixture: Floats, t: float, inputs: Floats, state: State, entry: int) -> None:
    """Save a working mixture, with its row's time and inputs, as one entry of `state`."""
    record_components(mixture, state.components, entry)
    save_state_header(count(mixture), t, inputs, state, entry)


@routine
def save_reductions(work: Workspace, t: float, inputs: Floats, reductions: Reductions, entry: int) -> None:
    """Save the outcome of a row's two reductions for the smoother: the predicted mixture, and the owners."""
    save_state(work.predicted, t, inputs, reductions.predicted, entry)
    for c in range(count(work.propagated)):
        reductions.owners[entry, 0, c] = int(work.propagated[OWNER, c])
    for c in range(count(work.conditioned)):
        reductions.owners[entry, 1, c] = int(work.conditioned[OWNER, c])


@inlined
def begin_checkpoint(out: Results, track: int, row: int) -> int:
    """Return the checkpoint entry for this row, or -1 if it has none, and copy the track's monitor there.

    The caller then saves the state in that entry.
    """
    entry = out.checkpoints.entry[row] if len(out.checkpoints.entry) else -1
    if entry >= 0:
        for cell in range(out.checkpoints.monitor.shape[1]):
            out.checkpoints.monitor[entry, cell] = out.monitor[track, cell]
    return entry


@inlined
def save_state_header(size: int, t: float, inputs: Floats, state: State, entry: int) -> None:
    """Save all of a state but its components: their number, the time and the inputs."""
    state.size[entry], state.t[entry] = size, t
    for i in range(len(inputs)):
        state.inputs[entry, i] = inputs[i]
