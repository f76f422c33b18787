"""Sharing one Kalman filter's covariances among many tracks.

A Kalman filter's covariances and gains do not depend on the observed values. So tracks with the same gaps,
missing values and noise have the same ones, and only their means need to be computed separately.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.kernels.structures import FIRST_INPUT, GAP, PHASE, TIME, Results, State, System, Tracks
from gmmf.tracks.track_ranges import TrackRange


def can_share(system: System, tracks: Tracks, track_range: TrackRange, state: State, out: Results) -> bool:
    """Return whether the shared-covariance kernel can filter these tracks of a linear Gaussian model.

    They must lie end to end, start from the prior rather than from `state`, and agree in their length, their
    missing values, and every time and input that the model uses. That kernel also fills no checkpoints,
    history or shifted likelihoods, so `out` must ask for none. No observation may be an angle, since the
    covariance after a wide one depends on its value.
    """
    if len(out.checkpoints.entry) or len(out.history.states.size) or len(out.likelihood_shift):
        return False
    start, stop = tracks.start[slice(*track_range)], tracks.stop[slice(*track_range)]
    length = stop[0] - start[0]
    if (
        not length
        or len(system.process.track_parameters)
        or state.size.any()
        or system.measurement.period.any()
    ):
        return False
    if (stop - start != length).any() or (start[1:] != stop[:-1]).any():
        return False

    def is_common(values: NDArray[Any]) -> bool:
        """Return whether every track has the first one's values. The second usually shows that it has not."""
        by_track = values.reshape(len(start), -1)
        return bool((by_track[1] == by_track[0]).all() and (by_track[2:] == by_track[0]).all())

    rows = slice(start[0], stop[-1])
    used = {*system.process.row_arguments, *system.measurement.row_arguments}
    uses_gap = GAP in used or len(system.process.rates)
    return (
        is_common(tracks.gap[rows] if uses_gap else tracks.gap[rows] > 0)
        and is_common(np.isnan(tracks.observed[rows]))
        and (tracks.sensor_gap is tracks.gap or is_common(np.nan_to_num(tracks.sensor_gap[rows], nan=-1)))
        and (TIME not in used or is_common(tracks.t[rows]))
        and (PHASE not in used or is_common(np.where(tracks.gap[rows] % 1, tracks.t[rows] % 1, 0)))
        and all(is_common(tracks.inputs[rows, index - FIRST_INPUT]) for index in used if index >= FIRST_INPUT)
    )


def copy_from_first_track(tracks: Tracks, track_range: TrackRange, out: Results) -> None:
    """Complete `out` after the shared-covariance kernel, which wrote only means and likelihoods.

    Every other result is copied from the first track, and each row's one component gets the row's mean.
    """
    first, last = track_range
    rows = slice(tracks.start[first], tracks.stop[last - 1])
    for stage in (out.predicted, out.filtered, out.smoothed):
        components = stage.components
        shared: list[NDArray[Any]] = [stage.cov, stage.size, stage.merge_cost]
        shared += [stage.measurement_probability, stage.process_probability]
        shared += [
            slots[0] for slots in (components.weight, components.sqrt_cov, components.mode) if len(slots)
        ]
        for values in shared:
            if len(values):
                by_track = values[rows].reshape(last - first, -1)
                by_track[1:] = by_track[0]
        if len(components.mean):
            components.mean[0, rows] = stage.mean[rows]
