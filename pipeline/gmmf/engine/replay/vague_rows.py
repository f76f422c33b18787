"""Finding the rows that only settle a vague prior, and so say nothing of how well a model fits."""

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.kernels.structures import NO_STATE, Tracks
from gmmf.model import Model

_WIDENING = 16.0
_ROWS_PER_STATE = 16
"""So many rows for each vague state are tried first. They settle nearly every track."""


def find_settling_rows(model: Model, tracks: Tracks) -> NDArray[np.bool_]:
    """Return which rows have a prediction that is as wide as it is because of the blocks' vague prior.

    Widening the prior by a factor c divides a row's density by c for each direction of the state that the
    row settles, and leaves the others' as it was. That holds for any measurement, and for mixtures.
    """
    count, directions = len(model.vague_states), np.zeros(len(tracks.t))
    if count:
        wider = model.with_wider_prior(_WIDENING)

        def count_directions(stop: NDArray[np.int64]) -> Floats:
            """Return the number of directions that each row before its track's `stop` settles."""
            some = tracks._replace(stop=stop)
            return (_log_likelihoods(model, some) - _log_likelihoods(wider, some)) / np.log(_WIDENING)

        stop = np.minimum(tracks.stop, tracks.start + _ROWS_PER_STATE * count)
        directions = count_directions(stop)
        totals = np.append(0, np.cumsum(directions))
        # A regressor that is 0 at first leaves its effect vague until a later row.
        is_open = (totals[stop] - totals[tracks.start] < count - 0.5) & (stop < tracks.stop)
        directions = np.maximum(directions, count_directions(np.where(is_open, tracks.stop, tracks.start)))
    return directions > 0.5


def _log_likelihoods(model: Model, tracks: Tracks) -> Floats:
    """Filter the tracks, and return each row's log-likelihood. It is 0 on rows that were not reached."""
    out = minimal_results(len(tracks.t), len(tracks.start))._replace(log_likelihood=np.zeros(len(tracks.t)))
    passes.filter_tracks(model, tracks, (0, len(tracks.start)), NO_STATE, out)
    return np.nan_to_num(out.log_likelihood, posinf=0, neginf=0)
