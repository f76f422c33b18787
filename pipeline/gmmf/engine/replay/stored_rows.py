"""Preparing the rows of a result for another pass of the kernels, or of the model's program."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.arrays.kernel_rows import build_tracks
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.tracks import Rows


def stored_tracks(rows: Rows, added: NDArray[np.bool_], model: Model) -> Tracks:
    """Convert a result's rows to the kernels' arrays. `added` marks the grid and forecast rows among them."""
    tracks = build_tracks(rows, model, added if added.any() else None)
    tracks.observed[added] = np.nan  # A column that is also an input has held values on those rows.
    return tracks


def with_sensor_gaps(tracks: Tracks) -> Tracks:
    """Return `tracks` with a measurement `dt` on the added rows too: the time since the last row of data.

    The measurement can then be evaluated on an added row, as if that were the next one to be observed.
    """
    added = np.isnan(tracks.sensor_gap)
    last = np.maximum.accumulate(np.where(added, 0, np.arange(len(added))))
    return tracks._replace(sensor_gap=np.where(added, tracks.t - tracks.t[last], tracks.sensor_gap))


def measurement_arguments(model: Model, tracks: Tracks, rows: Any) -> list[Any]:
    """Return the program's arguments as the measurement sees them, as arrays over the selected `rows`."""
    firsts = [np.nan] * model.arguments.first_values_size
    parameters = np.repeat(tracks.parameters, tracks.stop - tracks.start, axis=0)[rows].T
    inputs, observed = tracks.inputs[rows].T, tracks.observed[rows].T
    return model.arguments_at(parameters, tracks.t[rows], tracks.sensor_gap[rows], inputs, firsts, observed)
