"""Algorithm 2: the time loop."""

import math

from gmmf.kernels.compiler.options import entry
from gmmf.kernels.structures import (
    HEADER,
    LOG_LIKELIHOOD,
    MEASUREMENT,
    PROCESS,
    Fault,
    Results,
    System,
    Tracks,
    Workspace,
)

from ..filter.recording import (
    recall,
    record,
    record_cdf,
    record_measurement_probability,
    record_process_probability,
)
from ..filter.recursion import predict_row, update_row
from ..mixture import fault


@entry
def filter_tracks(
    system: System, tracks: Tracks, first: int, last: int, work: Workspace, out: Results
) -> None:
    """Filter the tracks `first:last`. One that fails stops at that row, and leaves its fault in `out`."""
    period, filtered = work.reducer.period, out.filtered
    for track in range(first, last):
        if tracks.start[track] > tracks.offsets[track]:
            recall(filtered, tracks.start[track] - 1, work.filtered)
        for row in range(tracks.start[track], tracks.offsets[track + 1]):
            failure = predict_row(system, tracks, track, row, work)
            if not failure and not record(work.predicted, period, out.predicted, row):
                failure = fault(Fault.OVERFLOW, PROCESS, 0, 0)
            if not failure:
                failure = update_row(system, tracks, row, work)
            if not failure and not record(work.filtered, period, filtered, row):
                failure = fault(Fault.OVERFLOW, MEASUREMENT, 0, 0)
            if failure:
                out.faults[track, 0], out.faults[track, 1] = failure, row
                break
            out.log_likelihood[row] = work.conditioned[HEADER, LOG_LIKELIHOOD]
            if len(filtered.process_probability):
                added = math.isnan(tracks.sensor_gap[row])
                record_measurement_probability(
                    system.measurement, work.conditioned, added, filtered.measurement_probability[row]
                )
                record_process_probability(
                    work.propagated, work.predicted, work.conditioned, filtered.process_probability[row]
                )
            if len(out.cdf):
                record_cdf(work.conditioned, tracks.observed[row], out.cdf[row])
