"""Writing each lane's mixture, likelihood and state to its own track's row of the results.

The mixtures are batched, as `layout` describes.
"""

import math

from gmmf.kernels.batched.cursor import LaneCursor, begin_saving, fail_lanes, track_and_row
from gmmf.kernels.batched.layout import is_set, lane_count, slots_in_use
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, absolute, extract_lane, select
from gmmf.kernels.compiler.memory import batched, get_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.faults import Fault
from gmmf.kernels.fields import COUNT, FACTOR, HEADER, MEAN, MERGE_COST, OWNER, WEIGHT
from gmmf.kernels.filter.recording import mixture_moments, record_likelihood, record_moments
from gmmf.kernels.filter.state import save_state_header
from gmmf.kernels.mixture import fault_code
from gmmf.kernels.structures import BatchedNoise, Components, Floats, Results, Stage, Tracks, Workspace


@routine
def record_mixtures(
    mixture: Floats, period: Floats, cursor: LaneCursor, stage: Stage, out: Results, role: int
) -> None:
    """Write each lane's mean and covariance, and its components if they are wanted, to its row of `stage`.

    A track whose mixture is empty or not finite fails with an overflow in `role`: PROCESS or MEASUREMENT.
    """
    mean, cov, fields = tile(1, N), tile(N, N), batched(mixture)
    trace = mixture_moments(fields, slots_in_use(mixture), period, tile(1, N), mean, cov)
    valid = (fields[HEADER, COUNT] > 0.0) & (absolute(trace) < math.inf)
    fail_lanes(select(valid, 0.0, fault_code(Fault.OVERFLOW, role, 0, 0)), out, cursor)
    for lane_id in range(WIDTH):
        track, row = track_and_row(cursor, lane_id)
        if track >= 0:
            merge_cost = extract_lane(fields[HEADER, MERGE_COST], lane_id)
            record_moments(lane_count(mixture, lane_id), merge_cost, mean, cov, lane_id, stage, row)
            if len(stage.components.weight):
                _record_components(mixture, lane_id, stage.components, row)


@inlined
def record_row(
    log_likelihood: Lanes, measurement: Tile, process: Tile, cursor: LaneCursor, out: Results
) -> None:
    """Write each lane's log-likelihood to its row, with the noise components' probabilities if wanted.

    `measurement` and `process` hold those probabilities, with a cell for each component.
    """
    for lane_id in range(WIDTH):
        (track, row), stage = track_and_row(cursor, lane_id), out.filtered
        if track >= 0:
            record_likelihood(extract_lane(log_likelihood, lane_id), out, track, row)
        if track >= 0 and len(stage.process_probability):
            for j in range(stage.measurement_probability.shape[1]):
                stage.measurement_probability[row, j] = get_lane(measurement, j, lane_id)
            for j in range(stage.process_probability.shape[1]):
                stage.process_probability[row, j] = get_lane(process, j, lane_id)


@routine
def save_mixtures(work: Workspace, cursor: LaneCursor, tracks: Tracks, out: Results) -> None:
    """Save each lane's filtered mixture in the smoother's history and in the checkpoints, where it is wanted.

    A history that keeps the reductions gets the predicted mixture too.
    """
    for lane_id in range(WIDTH):
        entry, checkpoint_entry = begin_saving(
            lane_count(work.filtered, lane_id), tracks, out, cursor, lane_id
        )
        if checkpoint_entry >= 0:
            _record_components(work.filtered, lane_id, out.checkpoints.states.components, checkpoint_entry)
        if entry >= 0:
            _record_components(work.filtered, lane_id, out.history.states.components, entry)
        if entry >= 0 and len(out.history.reductions.owners):
            predicted, row = out.history.reductions.predicted, out.history.first_row + entry
            _record_components(work.predicted, lane_id, predicted.components, entry)
            save_state_header(
                lane_count(work.predicted, lane_id), tracks.t[row], tracks.inputs[row], predicted, entry
            )


@routine
def save_owners(
    source: Floats,
    parents: Floats,
    noise: BatchedNoise,
    active: Mask,
    cursor: LaneCursor,
    out: Results,
    stage: int,
) -> None:
    """Save in the smoother's history which reduced component each component of `source` was merged into.

    `source` was made from `parents` under `noise`, in the `active` lanes, and is a copy in the others.
    `stage` is 0 for the time update and 1 for the measurement update. Noise components of zero weight are
    skipped, which gives the order that the smoother will find when it replays one track.
    """
    size, owners = slots_in_use(parents), out.history.reductions.owners
    for lane_id in range(WIDTH):
        (track, row), c = track_and_row(cursor, lane_id), 0
        for j in range(len(noise.weight) if track >= 0 else 0):
            was_applied = noise.weight[j, lane_id] > 0 if is_set(active, lane_id) else j == 0
            for i in range(lane_count(parents, lane_id) if was_applied else 0):
                owner = source[OWNER, (j * size + i) * WIDTH + lane_id]
                owners[row - out.history.first_row, stage, c], c = int(owner), c + 1


@routine
def _record_components(mixture: Floats, lane_id: int, components: Components, entry: int) -> None:
    """Copy the weights, means and factors of one lane of a batched mixture to an entry of `components`."""
    for slot in range(lane_count(mixture, lane_id)):
        c = slot * WIDTH + lane_id
        components.weight[slot, entry] = mixture[WEIGHT, c]
        if len(components.mode):
            components.mode[slot, entry] = 0.0
        for k in range(N):
            components.mean[slot, entry, k] = mixture[MEAN + k, c]
            for m in range(N):
                components.sqrt_cov[slot, entry, k, m] = mixture[FACTOR + k * N + m, c] if m >= k else 0.0
