"""The posterior of an observation's expected value given the state, by quasi-Monte Carlo, for plots."""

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


class ExpectedDraws(NamedTuple):
    """An observation's mean and noise at draws of the state.

    Both are (rows, draws), and NaN under a `log_density` or where the measurement lacks a value that it
    needs.
    """

    mean: Floats
    """The observation without its noise; for a count, its mean."""
    noise_sd: Floats
    """The noise's standard deviation, where that depends on the state."""


def sample_expected(track: xr.Dataset, thinned: xr.Dataset, observation: str, stage: str) -> ExpectedDraws:
    """Evaluate an observation's mean and noise at draws from a stage's posterior.

    `thinned` holds the rows to evaluate, in memory, and `track` all the rows, from which `t` and `dt` come.
    Each row uses its most probable measurement component.
    """
    model = lookup.get_model(track)
    column, states = model.observations.index(observation), _sample_states(thinned, stage)
    steps = np.searchsorted(track["step"].values, thinned["step"].values)
    likeliest = np.full(len(steps), model.nominal_measurement)
    if f"{stage}_measurement_probability" in thinned:
        probabilities = thinned[f"{stage}_measurement_probability"].values
        likeliest = np.where(np.isnan(probabilities).any(axis=1), likeliest, probabilities.argmax(axis=1))
    tracks = _to_kernel_tracks(track, model, stage)
    # With the other columns missing, a factor is this observation's marginal distribution.
    tracks.observed[:] = np.where(np.arange(len(model.observations)) == column, 0.0, np.nan)
    out = np.full((2, len(steps), _DRAWS), np.nan)
    for j, component in {member.parent: member.component for member in model.measurement.members}.items():
        rows = likeliest == j
        if rows.any() and not component.log_density:
            arguments = [
                value[:, None] if np.ndim(value) else value
                for value in measurement_arguments(model, tracks, steps[rows])
            ]
            # A lookup table's file may be missing where a result is read, and the data can still be drawn.
            with np.errstate(all="ignore"), suppress(ModelError):
                out[0, rows], out[1, rows] = mean_and_varying_sd(
                    model, component, column, arguments, states[:, rows]
                )
    return ExpectedDraws(*out)


def _to_kernel_tracks(track: xr.Dataset, model: Model, stage: str) -> Tracks:
    """Convert a track to the kernels' `Tracks`, with its inputs but no observations.

    `t` and `dt` are NaN where they count from a row that was sliced off.
    """
    time, is_data = track["time"].values, lookup.is_data_row(track).values
    columns = dict.fromkeys(model.observations, np.full(len(time), np.nan))
    columns |= {name: track["inputs"].sel(input=name).values for name in model.inputs}
    ids = np.atleast_1d(track["trajectory"].values if "trajectory" in track.variables else "")
    rows = Rows(ids, np.array([0, len(time)]), time, columns)
    tracks = with_sensor_gaps(stored_tracks(rows, ~is_data, model))
    if not lookup.has_first_row(track, stage):
        tracks.sensor_gap[is_data.cumsum() - is_data == 0] = np.nan
        if time.dtype.kind == "M":
            tracks.t[:] = np.nan
    if (np.diff(track["step"].values) != 1).any():
        tracks.sensor_gap[:] = np.nan
    return tracks


def _sample_states(track: xr.Dataset, stage: str) -> Floats:
    """Draw from each row's mixture, as (states, rows, draws).

    Every row uses the same Sobol points, so that a band through the draws is smooth.
    """
    mixtures = load_mixtures(track, stage)
    weights, means, factors = mixtures.weight, mixtures.mean, mixtures.factor
    uniform = scipy.stats.qmc.Sobol(1 + means.shape[-1], seed=0).random(_DRAWS)
    normal, draws = scipy.special.ndtri(uniform[:, 1:]), []
    for weight, mean, factor in zip(np.nan_to_num(weights).cumsum(axis=1), means, factors, strict=True):
        k = np.searchsorted(weight, uniform[:, 0] * weight[-1])
        draws.append(mean[k] + np.einsum("di,dik->dk", normal, factor[k]))
    return np.moveaxis(np.array(draws), -1, 0)
