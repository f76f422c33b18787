"""The probability integral transform of each observed value, from another pass of the filter."""

import zlib

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.engine.parallel.block import prepare_rows
from gmmf.engine.replay.stored_rows import measurement_arguments
from gmmf.engine.replay.tabulation import TabulatedDistribution
from gmmf.errors import ModelError
from gmmf.kernels.structures import NO_STATE, History, Tracks
from gmmf.kernels.workspace import new_state
from gmmf.model import Model
from gmmf.tracks import Rows


def predictive_cdf(rows: Rows, model: Model) -> Floats:
    """P(Y <= y) for each observed value, given earlier rows and the row's earlier columns; NaN elsewhere."""
    rows, added, tracks = prepare_rows(rows, model)
    if model.measurement.needs_quadrature:
        tracks = tracks._replace(uniform=_uniform(tracks, len(model.observations)))
    if given := [each.log_density.node for each in model.measurement.components if each.log_density]:
        cdf = _at_a_drawn_state(model, given[0], tracks)
    else:
        cdf = np.full(tracks.observed.shape, np.nan)
        out = minimal_results(len(rows.time), len(rows.ids))._replace(cdf=cdf)
        passes.filter_tracks(model, tracks, (0, len(rows.ids)), NO_STATE, out)
    return cdf if added is None else cdf[~added]


def _uniform(tracks: Tracks, columns: int) -> Floats:
    """Draws that are seeded by each track's own data, so that they do not depend on the other tracks."""
    found = np.empty((len(tracks.t), columns))
    for start, stop in zip(tracks.start, tracks.stop, strict=True):
        seed = zlib.crc32(np.nan_to_num(tracks.observed[start:stop]).tobytes())
        found[start:stop] = np.random.default_rng([seed, columns]).random((stop - start, columns))
    return found


def _at_a_drawn_state(model: Model, node: int, tracks: Tracks) -> Floats:
    """For a `log_density`, which has no cdf to average over the prediction.

    A state drawn from the filtered mixture is, with y, a draw from their joint law. So P(Y <= y) given that
    state is uniform too, and independent of the earlier rows.
    """
    from scipy.special import ndtri

    if len(model.measurement.members) > 1:
        raise ModelError("a log_density has residuals only as the one measurement component. Write it so.")
    size, n = len(tracks.t), len(model.states)
    history = History(0, new_state(size, model.component_slots(smooth=False), n, len(model.inputs)))
    out = minimal_results(size, len(tracks.start))._replace(history=history)
    passes.filter_tracks(model, tracks, (0, len(tracks.start)), NO_STATE, out)
    rows = np.flatnonzero((history.states.size > 0) & ~np.isnan(tracks.observed).all(axis=1))
    held, uniform = history.states.components, _uniform(tracks, 2 + n)[rows]
    slots = np.arange(len(held.weight))[:, None]
    weights = np.where(slots < history.states.size[rows], held.weight[:, rows], 0).cumsum(axis=0)
    chosen = (weights < uniform[:, 0] * weights[-1]).sum(axis=0)
    states = held.mean[chosen, rows] + np.einsum(
        "ri,rik->rk", ndtri(uniform[:, 2:]), held.sqrt_cov[chosen, rows]
    )
    found = np.full(tracks.observed.shape, np.nan)
    law = TabulatedDistribution(model, node, measurement_arguments(model, tracks, rows), states.T)
    found[rows, 0] = law.cdf(tracks.observed[rows, 0], uniform[:, 1])
    return found
