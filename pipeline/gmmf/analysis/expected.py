"""What the posterior says of an observation, on the observation's own scale."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.conditional_distributions import mean_and_varying_sd
from gmmf.analysis.mixture import load_mixtures
from gmmf.array_types import Floats
from gmmf.engine.replay.stored_rows import measurement_arguments, stored_tracks, with_sensor_gaps
from gmmf.errors import ModelError
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.tracks import Rows

_DRAWS = 512


class Expected(NamedTuple):
    """Both are (rows, draws of the state), and NaN under a `log_density` or without a needed value."""

    centre: Floats
    """The observation without its noise; for a count, its mean."""
    noise: Floats
    """The noise's standard deviation, where that depends on the state."""


def expected(track: xr.Dataset, drawn: xr.Dataset, observation: str, stage: str) -> Expected:
    """On the rows `drawn` of the whole `track`, each under its likeliest measurement component."""
    model = lookup.get_model(track)
    column, states = model.observations.index(observation), _states(drawn, stage)
    steps = np.searchsorted(track["step"].values, drawn["step"].values)
    chosen = np.full(len(steps), model.nominal_measurement)
    if (name := f"{stage}_measurement_probability") in drawn:
        shares = drawn[name].values
        chosen = np.where(np.isnan(shares).any(axis=1), chosen, shares.argmax(axis=1))
    tracks = _rows_of(track, model, stage)
    # With the other columns missing, a factor is this observation's marginal law.
    tracks.observed[:] = np.where(np.arange(len(model.observations)) == column, 0.0, np.nan)
    found = np.full((2, len(steps), _DRAWS), np.nan)
    for j, component in {member.parent: member.component for member in model.measurement.members}.items():
        if (rows := chosen == j).any() and not component.log_density:
            arguments = [
                value[:, None] if np.ndim(value) else value
                for value in measurement_arguments(model, tracks, steps[rows])
            ]
            # A result may have travelled without the file of a table, and its data can still be drawn.
            with np.errstate(all="ignore"), suppress(ModelError):
                found[0, rows], found[1, rows] = mean_and_varying_sd(
                    model, component, column, arguments, states[:, rows]
                )
    return Expected(*found)


def _rows_of(track: xr.Dataset, model: Model, stage: str) -> Tracks:
    """Without their observations. `t` and `dt` are NaN where they count from a row that was sliced off."""
    time, real = track["time"].values, lookup.is_data_row(track).values
    columns = dict.fromkeys(model.observations, np.full(len(time), np.nan))
    columns |= {name: track["inputs"].sel(input=name).values for name in model.inputs}
    ids = np.atleast_1d(track["trajectory"].values if "trajectory" in track.variables else "")
    rows = Rows(ids, np.array([0, len(time)]), time, columns)
    tracks = with_sensor_gaps(stored_tracks(rows, ~real, model))
    if not lookup.has_first_row(track, stage):
        tracks.sensor_gap[real.cumsum() - real == 0] = np.nan
        if time.dtype.kind == "M":
            tracks.t[:] = np.nan
    if (np.diff(track["step"].values) != 1).any():
        tracks.sensor_gap[:] = np.nan
    return tracks


def _states(drawn: xr.Dataset, stage: str) -> Floats:
    """(state, row, draw). Every row uses the same even pattern, so that a band through them is smooth."""
    mixtures = load_mixtures(drawn, stage)
    weights, means, factors = mixtures.weight, mixtures.mean, mixtures.factor
    uniform = scipy.stats.qmc.Sobol(1 + means.shape[-1], seed=0).random(_DRAWS)
    normal, found = scipy.special.ndtri(uniform[:, 1:]), []
    for weight, mean, factor in zip(np.nan_to_num(weights).cumsum(axis=1), means, factors, strict=True):
        k = np.searchsorted(weight, uniform[:, 0] * weight[-1])
        found.append(mean[k] + np.einsum("di,dik->dk", normal, factor[k]))
    return np.moveaxis(np.array(found), -1, 0)
