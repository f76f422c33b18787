"""The probability integral transform of each observed value, from another pass of the filter."""

import zlib

import numpy as np
import scipy

from gmmf.array_types import Floats
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.engine.parallel.block import prepare_rows
from gmmf.engine.replay.paths import filter_with_history
from gmmf.engine.replay.stored_rows import measurement_arguments
from gmmf.engine.replay.tabulation import TabulatedDistribution
from gmmf.engine.replay.vague_rows import find_settling_rows
from gmmf.errors import ModelError
from gmmf.kernels.structures import NO_STATE, Tracks
from gmmf.model import Model
from gmmf.tracks import Rows


def predictive_cdf(rows: Rows, model: Model) -> Floats:
    """Return P(Y <= y) for each observed value y, given the earlier rows and the row's earlier columns.

    The shape is (row, observation), with NaN for a missing value and on rows that only settle a vague prior.
    Where the cdf jumps at y, as for a count, a random point within the jump is returned. Under the right
    model the values are independent and uniform.
    """
    rows, added, tracks = prepare_rows(rows, model)
    if log_densities := [each.log_density for each in model.measurement.components if each.log_density]:
        cdf = _cdf_at_drawn_states(model, log_densities[0].node, tracks)
    else:
        if model.measurement.needs_quadrature:
            tracks = tracks._replace(uniform=_draw_uniform(tracks, len(model.observations)))
        cdf = np.full(tracks.observed.shape, np.nan)
        out = minimal_results(len(rows.time), len(rows.ids))._replace(cdf=cdf)
        passes.filter_tracks(model, tracks, (0, len(rows.ids)), NO_STATE, out)
    cdf[find_settling_rows(model, tracks)] = np.nan
    return cdf if added is None else cdf[~added]


def _draw_uniform(tracks: Tracks, columns: int) -> Floats:
    """Draw uniforms of shape (row, `columns`), seeded by each track's data and by no other track's."""
    uniform = np.empty((len(tracks.t), columns))
    for start, stop in zip(tracks.start, tracks.stop, strict=True):
        seed = zlib.crc32(np.nan_to_num(tracks.observed[start:stop]).tobytes())
        uniform[start:stop] = np.random.default_rng([seed, columns]).random((stop - start, columns))
    return uniform


def _cdf_at_drawn_states(model: Model, log_density: int, tracks: Tracks) -> Floats:
    """Return P(Y <= y | x) on each row, for one state x drawn from the row's filtered mixture.

    A `log_density` has no cdf that the kernels could average over the prediction. But (x, y) is a draw from
    their joint distribution given the earlier rows, so this value too is uniform, and independent of those.
    """
    if len(model.measurement.members) > 1:
        raise ModelError("a log_density has residuals only as the one measurement component. Write it so.")
    history, _ = filter_with_history(model, tracks)
    sizes, components = history.states.size, history.states.components
    rows = np.flatnonzero((sizes > 0) & ~np.isnan(tracks.observed).all(axis=1))
    # The columns choose the component, the point within a count's jump, and the state.
    uniform = _draw_uniform(tracks, 2 + len(model.states))[rows]
    is_used = np.arange(len(components.weight))[:, None] < sizes[rows]
    cumulative = np.where(is_used, components.weight[:, rows], 0).cumsum(axis=0)
    chosen = (cumulative < uniform[:, 0] * cumulative[-1]).sum(axis=0)
    offsets = np.einsum("ri,rik->rk", scipy.special.ndtri(uniform[:, 2:]), components.sqrt_cov[chosen, rows])
    states, arguments = components.mean[chosen, rows] + offsets, measurement_arguments(model, tracks, rows)
    distribution = TabulatedDistribution(model, log_density, arguments, states.T)
    cdf = np.full(tracks.observed.shape, np.nan)
    cdf[rows, 0] = distribution.cdf(tracks.observed[rows, 0], uniform[:, 1])
    return cdf
