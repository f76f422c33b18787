"""Auditing together all the tracks whose only alarm is on the cost of their merges.

At a low cap that is most tracks, and diagnosing them one by one would take far longer than filtering did.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.health.alarm_cache import Audits
from gmmf.engine.health.alarms import chart_cells, raised_alarms
from gmmf.engine.health.audit import FilteredTracks, SuspectRow, audit_tracks
from gmmf.engine.health.windows import TRACKS_PER_CALL, select_tracks
from gmmf.kernels import cusum
from gmmf.kernels.structures import Results, Tracks
from gmmf.model import Model
from gmmf.tracks import offsets_of, ragged


def screen(
    model: Model, tracks: Tracks, time: NDArray[Any], out: Results, candidates: Integers
) -> dict[int, Audits]:
    """Return the one audit that `diagnose` would make of each track whose only alarm is on its merges.

    Only the `candidates` are considered. They must not have failed, and must have all their rows in `out`.
    """
    alarms = raised_alarms(model, out.monitor[candidates])
    selected = candidates[alarms[:, cusum.MERGES] & (alarms.sum(axis=1) == 1)]
    if model.is_gaussian or not len(selected):
        return {}
    data_rows, screened = np.flatnonzero(~np.isnan(tracks.sensor_gap)), {}
    for group in np.split(selected, range(TRACKS_PER_CALL, len(selected), TRACKS_PER_CALL)):
        subset = select_tracks(tracks, group)
        cells = chart_cells(out.monitor[group])[:, cusum.MERGES]
        first, last = cells[:, [cusum.PEAK_START, cusum.PEAK_STOP]].astype(np.int64).T
        lengths, starts = last - first, offsets_of(last - first)[:-1]
        rows = data_rows[ragged.ranges(np.searchsorted(data_rows, subset.start) + first, lengths)]
        cost = out.filtered.merge_cost[rows] + out.predicted.merge_cost[rows]
        # Find each track's first row of the highest cost, as `AlarmStats.costliest` is.
        maxima = np.flatnonzero(cost == np.repeat(np.maximum.reduceat(cost, starts), lengths))
        at = maxima[np.searchsorted(maxima, starts)]
        filtered = FilteredTracks(subset, time, np.zeros_like(group), out.filtered.mean, out.filtered.cov)
        audits = audit_tracks(model, filtered, rows[at])
        scores, steps, seen = -cost[at], rows[at] - subset.start, first + at - starts
        suspects = map(SuspectRow, scores.tolist(), steps.tolist(), seen.tolist())
        for track, suspect, audit in zip(group.tolist(), suspects, audits, strict=True):
            screened[track] = {suspect: audit}
    return screened
