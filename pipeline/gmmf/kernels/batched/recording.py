"""Writing each lane's mixture into its own row of the results."""

import math

from gmmf.array_types import Floats
from gmmf.kernels.batched.reduction import slots_of
from gmmf.kernels.batched.rows import Rows, kept_entry, place_of, stop
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, extract_lane, select
from gmmf.kernels.compiler.memory import batched, get_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MERGE_COST, OWNER, WEIGHT
from gmmf.kernels.filter.recording import mixture_moments, record_likelihood, record_moments
from gmmf.kernels.filter.state import save_state_header
from gmmf.kernels.structures import (
    BatchedNoise,
    Components,
    History,
    Results,
    Stage,
    State,
    Tracks,
    Workspace,
)


@routine
def record(mixture: Floats, period: Floats, rows: Rows, stage: Stage, out: Results, overflow: int) -> None:
    """A track whose mixture is not finite ends with the fault `overflow`."""
    mean, cov, held = tile(1, N), tile(N, N), batched(mixture)
    trace = mixture_moments(held, slots_of(mixture), period, tile(1, N), mean, cov)
    stop(select((held[HEADER, COUNT] > 0.0) & (absolute(trace) < math.inf), 0.0, overflow), out, rows)
    for which in range(WIDTH):
        track, row = place_of(rows, which)
        if track >= 0:
            record_moments(
                _count(mixture, which),
                extract_lane(held[HEADER, MERGE_COST], which),
                mean,
                cov,
                which,
                stage,
                row,
            )
            if len(stage.components.weight):
                _record_components(mixture, which, stage.components, row)


@inlined
def record_row(likelihood: Lanes, measurement: Tile, process: Tile, rows: Rows, out: Results) -> None:
    """The tiles hold the probability of each component of the model, if they are wanted."""
    for which in range(WIDTH):
        (track, row), stage = place_of(rows, which), out.filtered
        if track >= 0:
            record_likelihood(extract_lane(likelihood, which), out, track, row)
        if track >= 0 and len(stage.process_probability):
            for j in range(stage.measurement_probability.shape[1]):
                stage.measurement_probability[row, j] = get_lane(measurement, j, which)
            for j in range(stage.process_probability.shape[1]):
                stage.process_probability[row, j] = get_lane(process, j, which)


@routine
def leave(work: Workspace, rows: Rows, tracks: Tracks, out: Results) -> None:
    for which in range(WIDTH):
        (track, row), history = place_of(rows, which), out.history
        if track < 0:
            continue
        if len(history.states.size):
            _leave_lane(work.filtered, which, tracks, row, history.states, row - history.first_row)
        if len(history.reductions.owners):
            predicted = history.reductions.predicted
            _leave_lane(work.predicted, which, tracks, row, predicted, row - history.first_row)
        entry = kept_entry(out, rows, which)
        if entry >= 0:
            _leave_lane(work.filtered, which, tracks, row, out.checkpoints.states, entry)


@routine
def leave_owners(
    source: Floats,
    parents: Floats,
    noise: BatchedNoise,
    acting: Mask,
    rows: Rows,
    history: History,
    stage: int,
) -> None:
    """Those of `source`, which was made from `parents`, in the order that one track's mixture would have."""
    size, owners = slots_of(parents), history.reductions.owners
    for which in range(WIDTH):
        (track, row), acted, c = place_of(rows, which), extract_lane(select(acting, 1.0, 0.0), which) > 0, 0
        for j in range(len(noise.weight) if track >= 0 else 0):
            if noise.weight[j, which] > 0 if acted else j == 0:
                for i in range(_count(parents, which)):
                    owners[row - history.first_row, stage, c] = int(
                        source[OWNER, (j * size + i) * WIDTH + which]
                    )
                    c += 1


@inlined
def _leave_lane(mixture: Floats, which: int, tracks: Tracks, row: int, state: State, entry: int) -> None:
    _record_components(mixture, which, state.components, entry)
    save_state_header(_count(mixture, which), tracks.t[row], tracks.inputs[row], state, entry)


@inlined
def _count(mixture: Floats, which: int) -> int:
    return int(mixture[HEADER, COUNT * WIDTH + which])


@routine
def _record_components(mixture: Floats, which: int, components: Components, entry: int) -> None:
    for slot in range(_count(mixture, which)):
        c = slot * WIDTH + which
        components.weight[slot, entry] = mixture[WEIGHT, c]
        if len(components.mode):
            components.mode[slot, entry] = 0.0
        for k in range(N):
            components.mean[slot, entry, k] = mixture[MEAN + k, c]
            for m in range(N):
                components.sqrt_cov[slot, entry, k, m] = mixture[FACTOR + k * N + m, c] if m >= k else 0.0
