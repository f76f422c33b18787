"""Auditing at once all the tracks whose only alarm is the cost of their merges.

At a low cap that is most tracks, and `judging` would take far longer over each than the filter did.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.engine.health import diagnosis
from gmmf.engine.health.audit import Audit, Filtered, audit_tracks
from gmmf.kernels import cusum
from gmmf.kernels.structures import Results, Tracks
from gmmf.model import Model
from gmmf.tracks import offsets_of, ragged

_AT_ONCE = 256


def screen(
    model: Model, tracks: Tracks, time: NDArray[Any], out: Results, among: Integers
) -> dict[int, Audit | None]:
    """The audits that `diagnosis.diagnose` would make of them, `among` tracks that are whole and sound."""
    cells = diagnosis.cells_of(out.monitor)
    alarms = cells[among, :, cusum.PEAK] >= cusum.ALARMS
    chosen = among[alarms[:, cusum.MERGES] & (alarms.sum(axis=1) == 1)]
    if model.is_gaussian or not len(chosen):
        return {}
    data, found = np.flatnonzero(~np.isnan(tracks.sensor_gap)), dict[int, Audit | None]()
    for some in np.split(chosen, range(_AT_ONCE, len(chosen), _AT_ONCE)):
        own = Tracks._make([*(values[some] for values in tracks[:4]), *tracks[4:]])
        first, last = cells[some, cusum.MERGES, cusum.PEAK_START :].astype(np.int64).T
        rows = data[ragged.ranges(np.searchsorted(data, own.start) + first, last - first)]
        given = Filtered(own, time, np.zeros(len(some), np.int64), out.filtered.mean, out.filtered.cov)
        audits = audit_tracks(model, given, _costliest(out, rows, last - first))
        found.update(zip(some.tolist(), audits, strict=True))
    return found


def _costliest(out: Results, rows: Integers, lengths: Integers) -> Integers:
    """In each run of `rows`, the first with the dearest merges."""
    cost, starts = out.filtered.merge_cost[rows] + out.predicted.merge_cost[rows], offsets_of(lengths)[:-1]
    dearest = np.flatnonzero(cost == np.repeat(np.maximum.reduceat(cost, starts), lengths))
    return rows[dearest[np.searchsorted(dearest, starts)]]
