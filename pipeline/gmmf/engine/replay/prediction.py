"""Each row's predicted mixture with its switching modes, which no result stores, by filtering again."""

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.outputs import NO_STAGE, minimal_results
from gmmf.engine.filtering import passes
from gmmf.kernels.fields import MODE_BASE
from gmmf.kernels.structures import NO_STATE, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model


def predicted_mixtures(model: Model, tracks: Tracks) -> tuple[Floats, Floats, Floats, Integers]:
    """Filter `tracks`, and return the predicted components' weights, means, covariance factors and modes.

    A mode is the row of `NoiseMixture.member_weights` that the measurement follows for that component. All
    four arrays start with the axes (row, component). The weight is 0 in unused slots, and from the row on
    which a track fails.
    """
    rows, n, slots = len(tracks.t), len(model.states), model.component_slots(smooth=False)
    components, size = new_state(rows, slots, n, 0).components, np.zeros(rows, np.int16)
    components.mode[:] = 0
    stage = NO_STAGE._replace(
        mean=np.empty((rows, n)),
        cov=np.empty((rows, n, n)),
        size=size,
        merge_cost=np.empty(rows),
        components=components,
    )
    out = minimal_results(rows, len(tracks.start))._replace(predicted=stage)
    passes.filter_tracks(model, tracks, (0, len(tracks.start)), NO_STATE, out)
    for track in np.flatnonzero(out.faults[:, 0]):
        size[out.faults[track, 1] : tracks.stop[track]] = 0
    weight, mean, factor, mode = (np.swapaxes(array, 0, 1) for array in components)
    weight = np.where(np.arange(slots) < size[:, None], weight, 0.0)
    return weight, mean, factor, mode.astype(np.int64) // MODE_BASE
