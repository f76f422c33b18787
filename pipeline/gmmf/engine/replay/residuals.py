"""The probability integral transform of each observed value, from another pass of the filter."""

import zlib

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.arrays.outputs import minimal_results
from gmmf.engine.filtering import passes
from gmmf.engine.parallel.block import prepare_rows
from gmmf.engine.replay.density_cdf import log_density_cdf
from gmmf.engine.replay.paths import track_generator
from gmmf.engine.replay.vague_rows import find_settling_rows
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
        uniform = _draw_uniform(tracks, rows.ids, 2 + len(model.states))
        cdf = log_density_cdf(model, log_densities[0].node, tracks, uniform)
    else:
        if model.measurement.needs_quadrature:
            tracks = tracks._replace(uniform=_draw_uniform(tracks, rows.ids, len(model.observations)))
        cdf = np.full(tracks.observed.shape, np.nan)
        out = minimal_results(len(rows.time), len(rows.ids))._replace(cdf=cdf)
        passes.filter_tracks(model, tracks, (0, len(rows.ids)), NO_STATE, out)
    cdf[find_settling_rows(model, tracks)] = np.nan
    return cdf if added is None else cdf[~added]


def _draw_uniform(tracks: Tracks, ids: np.ndarray, columns: int) -> Floats:
    """Draw uniforms of shape (row, `columns`), seeded by each track's id and by where its values rise.

    So equal tracks get draws of their own, and neither the units nor the other tracks change them.
    """
    uniform = np.empty((len(tracks.t), columns))
    for name, start, stop in zip(ids.tolist(), tracks.start, tracks.stop, strict=True):
        rises = tracks.observed[start + 1 : stop] > tracks.observed[start:stop][:-1]
        track_generator(zlib.crc32(rises.tobytes()), f"residuals {name}").random(out=uniform[start:stop])
    return uniform
