"""The filter's loop over tracks and rows: Algorithm 2 of the paper."""

import math

from gmmf.kernels.compiler.sizes import NONLINEAR
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import ROWS_SEEN
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault
from gmmf.kernels.fields import HEADER, LOG_LIKELIHOOD
from gmmf.kernels.filter.monitoring import monitor_row
from gmmf.kernels.filter.noise import begin_track
from gmmf.kernels.filter.probing import is_due, monitor_linearisation, probe
from gmmf.kernels.filter.recording import (
    record,
    record_cdf,
    record_likelihood,
    record_measurement_probability,
    record_process_probability,
)
from gmmf.kernels.filter.recursion import predict_row, update_row
from gmmf.kernels.filter.state import begin_checkpoint, is_first_row, load_state, save_reductions, save_state
from gmmf.kernels.mixture import fault_code
from gmmf.kernels.structures import Results, State, System, Tracks, Workspace


@routine
def filter_tracks(
    system: System, tracks: Tracks, first: int, last: int, before: State, work: Workspace, out: Results
) -> None:
    """Filter the tracks `first:last` through their rows, and write the results to `out`.

    Each starts from its entry of `before` if it has one, and otherwise from the prior. A track that fails
    stops at that row, and its fault is written to `out.faults`.
    """
    for track in range(first, last):
        start, stop = tracks.start[track], tracks.stop[track]
        begin_track(system, tracks, track)
        if not is_first_row(tracks, before, track, start):
            load_state(before, track, work.filtered)
        for row in range(start, stop):
            failure = _filter_row(system, tracks, before, track, row, work, out)
            if failure:
                out.faults[track, 0], out.faults[track, 1] = failure, row
                break
            t, inputs, history = tracks.t[row], tracks.inputs[row], out.history
            if len(history.states.size):
                save_state(work.filtered, t, inputs, history.states, row - history.first_row)
            if len(history.reductions.owners):
                save_reductions(work, t, inputs, history.reductions, row - history.first_row)
            entry = begin_checkpoint(out, track, row)
            if entry >= 0:
                save_state(work.filtered, t, inputs, out.checkpoints.states, entry)


@inlined
def _filter_row(
    system: System, tracks: Tracks, before: State, track: int, row: int, work: Workspace, out: Results
) -> int:
    """Predict and update one row, record its results, and update the monitor. Return a fault code, or 0."""
    period, splitting = work.reducer.period, system.splitting
    process, measurement = system.process, system.measurement
    failure = predict_row(system, tracks, before, track, row, work)
    if failure or not record(work.predicted, period, out.predicted, row):
        return failure or fault_code(Fault.OVERFLOW, PROCESS, 0, 0)
    added = math.isnan(tracks.sensor_gap[row])
    monitored = len(out.monitor) > 0 and not added
    probed = NONLINEAR and monitored and is_due(out.monitor[track])
    error, seed = 0.0, int(out.monitor[track, ROWS_SEEN]) if probed else 0
    if probed:  # The update overwrites `work.filtered`, so the step is probed first.
        error = probe(process, splitting, work.filtered, work.process_split, work.propagated, seed)
    failure = update_row(system, tracks, row, work)
    if failure or not record(work.filtered, period, out.filtered, row):
        return failure or fault_code(Fault.OVERFLOW, MEASUREMENT, 0, 0)
    record_likelihood(work.conditioned[HEADER, LOG_LIKELIHOOD], out, track, row)
    if len(out.filtered.process_probability):
        probability = out.filtered.measurement_probability[row]
        record_measurement_probability(measurement, work.conditioned, added, probability)
        probability = out.filtered.process_probability[row]
        record_process_probability(process, work.propagated, work.predicted, work.conditioned, probability)
    if len(out.cdf):
        record_cdf(measurement, work.conditioned, tracks.observed[row], out.cdf[row])
    if probed:
        error += probe(measurement, splitting, work.predicted, work.measurement_split, work.conditioned, seed)
    if NONLINEAR and monitored:
        monitor_linearisation(out.monitor[track], error)
    if monitored:
        monitor_row(system, tracks.observed[row], work, out.monitor[track])
    return 0
