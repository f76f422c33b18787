"""The rows of a result as the kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.tracks import Rows


def stored_tracks(rows: Rows, added: NDArray[np.bool_], model: Model) -> Tracks:
    """The rows that were added are among them already, and are not worked out again."""
    tracks = build_tracks(rows, model, added if added.any() else None)
    tracks.observed[added] = np.nan  # A column that is an input too is held there.
    return tracks


def with_sensor_gaps(tracks: Tracks) -> Tracks:
    """As if each added row were the next to be observed: its `dt` runs from the last row of data."""
    added = np.isnan(tracks.sensor_gap)
    last = np.maximum.accumulate(np.where(added, 0, np.arange(len(added))))
    return tracks._replace(sensor_gap=np.where(added, tracks.t - tracks.t[last], tracks.sensor_gap))


def measurement_arguments(model: Model, tracks: Tracks, rows: Any) -> list[Any]:
    """Return the program's arguments as the measurement sees them, as arrays over the selected `rows`."""
    firsts = [np.nan] * len(model.columns)
    parameters = np.repeat(tracks.parameters, tracks.stop - tracks.start, axis=0)[rows].T
    inputs, observed = tracks.inputs[rows].T, tracks.observed[rows].T
    return model.arguments_at(parameters, tracks.t[rows], tracks.sensor_gap[rows], inputs, firsts, observed)
