"""Filtering a window of each of some tracks again, under other settings or from another state."""

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import OutputBuffers
from gmmf.engine.arrays.segment import ROW_FIELDS, FilteredSegment
from gmmf.engine.filtering import passes
from gmmf.kernels.structures import Results, State, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model
from gmmf.tracks import offsets_of, ragged

TRACKS_PER_CALL = 256
"""The most tracks whose windows are filtered together."""
_TRACK_FIELDS = ("start", "stop", "first_values", "parameters")
"""The fields of `Tracks` that have a value for each track."""


def select_tracks(tracks: Tracks, which: Integers) -> Tracks:
    """Return the tracks with these indices. Their rows stay where they are."""
    return tracks._replace(**{name: getattr(tracks, name)[which] for name in _TRACK_FIELDS})


def cut_windows(tracks: Tracks, start: Integers, stop: Integers) -> Tracks:
    """Return the rows `start[i]:stop[i]` as track i, with all the windows laid end to end."""
    rows, offsets = ragged.ranges(start, stop - start), offsets_of(stop - start)
    by_row = {name: getattr(tracks, name)[rows] for name in ROW_FIELDS}
    return tracks._replace(start=offsets[:-1], stop=offsets[1:], **by_row)


def segment_as_track(rows: FilteredSegment, first_values: Floats, parameters: Floats) -> Tracks:
    """Return a segment's rows as one track, whose other entries have a leading axis of length 1."""
    by_row = {name: getattr(rows, name) for name in ROW_FIELDS}
    start, stop = np.zeros(1, np.int64), np.full(1, len(rows.t))
    return Tracks(start, stop, first_values, parameters, uniform=np.empty((0, 0)), **by_row)


def gaussian_state(tracks: Tracks, which: Integers, rows: Integers, mean: Floats, cov: Floats) -> State:
    """Return a state in which the tracks `which` have one Gaussian each, at the time of their `rows`.

    `mean` and `cov` have an entry for each of those. The other tracks have no state, so start from the prior.
    """
    # Cholesky would fail on a singular covariance. With the correlation matrix V diag(w) V', the R of the QR
    # of (V sqrt(w))' is an upper triangular factor all the same. Its rows' signs make its diagonal positive.
    scale = np.sqrt(np.einsum("rkk->rk", cov))[:, None] + 1e-300
    eigenvalues, eigenvectors = np.linalg.eigh(cov / scale / scale.swapaxes(1, 2))
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues[:, None], 0))
    factor = np.linalg.qr(root.swapaxes(1, 2), "r") * scale
    factor *= np.where(np.einsum("rkk->rk", factor) < 0, -1, 1)[:, :, None]
    state = new_state(len(tracks.start), 1, mean.shape[1], tracks.inputs.shape[1])
    gaussian = state.components
    gaussian.weight[0], gaussian.mode[0], state.size[which] = 1, 0, 1
    gaussian.mean[0, which], gaussian.sqrt_cov[0, which] = mean, factor
    state.t[which], state.inputs[which] = tracks.t[rows], tracks.inputs[rows]
    return state


def filter_windows(model: Model, windows: Tracks, state: State) -> Results:
    """Filter the windows from `state` with new monitors, and return those, the moments and likelihoods."""
    count = len(windows.start)
    out = OutputBuffers(model, len(windows.t), count, smooth=False, store=False).results
    passes.filter_tracks(model, windows, (0, count), state, out)
    return out
