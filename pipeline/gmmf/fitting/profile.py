"""The profile likelihood, by which AIC and BIC compare models with vague priors in any units.

A vague prior lowers the likelihood by the logarithm of its own width, which depends on the units. So each
vague state's starting value counts as a fitted parameter instead. With the prior N(m0, P0), and N(m, P) the
smoothed distribution of those states at the first row, the log-likelihood at their best values is

    profile = filter's + (log |P0| - log |P| + (m - m0)' inv(P0) (m - m0)) / 2.

A state that the data leaves vague has P = P0, and counts in neither the likelihood nor the parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.engine.arrays.kernel_rows import first_valid_row
from gmmf.engine.parallel.block import BlockRun
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.model.components import Component
from gmmf.tracks import Rows

SETTINGS: dict[str, Any] = {"output.store": "mixtures", "output.stages": ["smoothed"]} | {
    f"output.{key}": None for key in ("every", "forecast", "smooth_lag")
}
"""The settings that the model of `profile_tracks` must have."""


class Profile(NamedTuple):
    """Each track's log-likelihood, its profile log-likelihood, and the starting values that this fits."""

    log_likelihood: Floats
    profile: Floats
    parameters: Floats


def profile_tracks(model: Model, rows: Rows) -> Profile:
    """Smooth some tracks, and return their profile. It is NaN for one that is empty or fails."""
    run = BlockRun(rows, model, smooth=True)
    run.filter()
    out, vague = run.outputs.results, list(model.vague_states)
    found = np.flatnonzero((rows.lengths > 0) & (run.track_summary["status"] == 0))
    first = rows.offsets[found]
    prior_mean, prior_cov = _moments(model, model.prior.components[0], run.tracks, found, first)
    # The process noise is that of the first step of some length. A track of one instant has none.
    step = first_valid_row(np.where(run.tracks.gap > 0, 0.0, np.nan), rows.offsets)[found]
    step = np.where(step < rows.offsets[found + 1], step, first)
    noise = np.nan_to_num(_moments(model, model.process.components[0], run.tracks, found, step)[1])
    # Covariances of vague states lose their small directions to rounding, so all this works on factors.
    mixture, mean = out.smoothed.components, out.smoothed.mean[first]
    is_used = (np.arange(len(mixture.weight))[:, None] < out.smoothed.size[first])[..., None, None]
    weight, centre, sqrt_cov = (
        np.where(is_used, values, 0)
        for values in (
            mixture.weight[:, first, None, None],
            mixture.mean[:, first, None],
            mixture.sqrt_cov[:, first],
        )
    )
    factors = np.sqrt(weight) * np.concatenate([sqrt_cov, centre - mean[:, None]], axis=2)
    whiten = np.linalg.inv(_factor(prior_cov))
    posterior = np.concatenate(factors[..., vague], axis=1) @ whiten
    distance = np.square((mean[:, None, vague] - prior_mean[:, None]) @ whiten).sum(axis=(1, 2))

    values = np.full((3, len(rows.ids)), np.nan)
    values[0, found] = np.add.reduceat(out.log_likelihood, rows.offsets[:-1][rows.lengths > 0])[
        run.track_summary["status"][rows.lengths > 0] == 0
    ]
    values[1, found] = values[0, found] + distance / 2 - _log_volume(posterior, _factor(noise) @ whiten)
    values[2, found] = (np.linalg.svd(posterior, compute_uv=False) ** 2 < 0.5).sum(axis=1)
    return Profile(*values)


def _moments(
    model: Model, component: Component, tracks: Tracks, which: Integers, rows: Integers
) -> tuple[Floats, Floats]:
    """Return a component's offset and covariance over the vague states, for tracks at one row of each."""
    row = tracks.t[rows], tracks.gap[rows], tracks.inputs[rows].T, tracks.first_values[which].T
    arguments = model.arguments_at(tracks.parameters[which].T, *row, tracks.observed[rows].T)
    vague = model.vague_states
    entries = [component.offset[i] if component.offset else None for i in vague]
    entries += [component.noise.get((i, k)) for i in vague for k in vague]
    evaluated = iter(model.program.evaluate_at([entry.node for entry in entries if entry], arguments, None))
    values = np.stack([np.broadcast_to(next(evaluated) if entry else 0.0, len(rows)) for entry in entries], 1)
    return values[:, : len(vague)], values[:, len(vague) :].reshape(-1, len(vague), len(vague))


def _factor(cov: Floats) -> Floats:
    """Return U with U'U = `cov`, for a stack of covariances that may be singular or badly scaled."""
    sd = np.sqrt(np.linalg.diagonal(cov))[:, None]
    scale = np.where(sd > 0, sd, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(cov / scale / scale.mT)
    return np.sqrt(np.maximum(eigenvalues, 0))[..., None] * eigenvectors.mT * sd


def _log_volume(posterior: Floats, noise: Floats) -> Floats:
    """Return log |P| / 2 from a factor of P, with P no narrower in any direction than the process `noise`.

    A starting value would otherwise fit the first row perfectly as the measurement noise goes to 0, and a
    model without that noise would win by any margin.
    """
    orthogonal, triangular = np.linalg.qr(np.concatenate([posterior, noise], axis=1))
    shares = np.linalg.svd(orthogonal[:, : posterior.shape[1]], compute_uv=False) ** 2
    total = np.log(np.abs(np.linalg.diagonal(triangular))).sum(axis=1)
    return total + np.log(np.maximum(shares, 1 - shares)).sum(axis=1) / 2
