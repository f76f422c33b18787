"""Tracks that are so alike that one Kalman filter's covariances serve them all."""

from typing import Any

import numpy as np

from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.structures import FIRST_INPUT, GAP, TIME, Results, System, Tracks
from gmmf.tracks.track_ranges import TrackRange

_LEAST_TRACKS = 4 * WIDTH
"""The leader and its gains cost about as much as filtering 2 * WIDTH tracks."""


def are_alike(system: System, tracks: Tracks, span: TrackRange) -> bool:
    """Whether they lie end to end, with the same length, gaps and missing values, and the same noise."""
    start, stop = tracks.start[slice(*span)], tracks.stop[slice(*span)]
    if (
        len(start) < _LEAST_TRACKS
        or len(system.process.track_parameters)
        or not (steps := stop[0] - start[0])
    ):
        return False
    if ((stop - start) != steps).any() or (start[1:] != stop[:-1]).any():
        return False

    def same(values: np.ndarray) -> bool:
        by_track = values.reshape(len(start), -1)
        return bool((by_track[1] == by_track[0]).all() and (by_track[2:] == by_track[0]).all())

    rows = slice(start[0], stop[-1])
    gap, sensor_gap, used = (
        tracks.gap[rows],
        tracks.sensor_gap[rows],
        {*system.process.row_arguments, *system.measurement.row_arguments},
    )
    timed = GAP in used or len(system.process.rates)
    return (
        same(gap if timed else gap > 0)
        and same(np.isnan(tracks.observed[rows]))
        and (tracks.sensor_gap is tracks.gap or same(np.nan_to_num(sensor_gap, nan=-1)))
        and (TIME not in used or same(tracks.t[rows]))
        and all(same(tracks.inputs[rows, index - FIRST_INPUT]) for index in used if index >= FIRST_INPUT)
    )


def copy_from_leader(tracks: Tracks, span: TrackRange, out: Results) -> None:
    """Give the tracks all that the first has but its means, and each component its track's mean."""
    count, rows = span[1] - span[0], slice(tracks.start[span[0]], tracks.stop[span[1] - 1])
    for stage in (out.predicted, out.filtered, out.smoothed):
        held = stage.components
        shared: list[Any] = [
            *stage[1:-1],
            *(values[0] for values in (held.weight, held.sqrt_cov, held.mode) if len(values)),
        ]
        for values in shared:
            if len(values):
                by_track = values[rows].reshape(count, -1)
                by_track[1:] = by_track[0]
        if len(held.mean):
            held.mean[0, rows] = stage.mean[rows]
