"""The result of a fit, converted from the search's coordinates to the parameters' units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmmf.array_types import Floats
from gmmf.fitting import messages
from gmmf.fitting.optimum import Optimum
from gmmf.fitting.profile import Profile
from gmmf.fitting.search import Search, Solution
from gmmf.fitting.transform import ParameterTransform, to_values
from gmmf.model import Model

_Z_95 = 1.959964
"""The half-width of a 95% normal interval, in standard errors."""


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """The result of `gmmf.fit`.

    Attributes
    ----------
    model : Model
        The model with the fitted values.
    parameters : dict of str to float
        The fitted values that all trajectories share.
    standard_errors : dict of str to float
        Their standard errors. One is NaN if its parameter ended at a bound, or the data do not determine it.
    intervals : dict of str to (float, float)
        Their 95% confidence intervals, which stay within the bounds.
    correlations : pandas.DataFrame
        The correlations between those estimates.
    table : pandas.DataFrame
        A line for each trajectory, with its own fitted values and their standard errors, its log-likelihood,
        and whether it converged.
    log_likelihood : float
        The log-likelihood at the fitted values.
    aic : float
        Akaike's information criterion, which is lower for a better model of the same data. The starting
        value of each state with the blocks' vague prior counts as a fitted parameter.
    bic : float
        The Bayesian information criterion, likewise. Its sample size is the number of observed rows.
    converged : bool
        Whether the search ended at a maximum.
    message : str
        How the search ended, and anything that bears on trusting it.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> fitted = gmmf.fit("manoeuvre.csv", model)
    >>> low, high = fitted.intervals["sigma"]
    >>> round(low, 1), round(high, 1)
    (1.4, 1.6)
    """

    model: Model = field(repr=False)
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(repr=False)
    correlations: pd.DataFrame = field(repr=False, compare=False)
    table: pd.DataFrame = field(repr=False, compare=False)
    log_likelihood: float
    aic: float
    bic: float
    converged: bool
    message: str


def build_fitted(
    search: Search, model: Model, ids: np.ndarray, stopped_by: str, *, can_smooth: bool = True
) -> Fitted:
    """Return the best solution of `search` as a `Fitted`.

    `ids` are those of all the source's tracks. `stopped_by` names what interrupted the search, or is empty.
    Under a vague prior, `aic` and `bic` take one pass of the smoother, and are NaN unless `can_smooth`.
    The intervals are Wald intervals in the coordinates, so once transformed they stay within the bounds.
    """
    best, likelihood, count = search.best(), search.likelihood, search.n_shared
    shared, per_track = likelihood.names[:count], likelihood.names[count:]
    transforms, values = likelihood.transforms[:count], to_values(likelihood.transforms, best.points)
    parameters = dict(zip(shared, values[0].tolist(), strict=False))
    model = model.updated(parameters) if parameters else model
    if per_track:
        keys = list(map(str, ids[likelihood.usable].tolist()))
        by_id = [dict(zip(keys, column, strict=True)) for column in values[:, count:].T.tolist()]
        model = model.with_track_values(dict(zip(per_track, by_id, strict=True)))
    errors = _coordinate_errors(best.shared)[0]
    lows, highs = to_values(transforms, best.points[0, :count] + _Z_95 * np.array([-errors, errors])).tolist()
    converged = bool(not stopped_by and best.shared.converged.all() and best.per_track.converged.all())
    outcome = "converged in" if converged else "did not converge in"
    outcome = f"was stopped by {stopped_by} after" if stopped_by else outcome
    profile = Profile(best.values, best.values * (np.nan if model.vague_states else 1), np.zeros(len(values)))
    if model.vague_states and can_smooth:
        profile = likelihood.profile(model) or profile
    # The search kept the vague prior of its starting values, which can differ from the fitted model's.
    by_track = np.where(np.isnan(profile.log_likelihood), best.values, profile.log_likelihood)
    size = count + len(per_track) * len(values) + profile.parameters.sum()
    deviance = -2 * profile.profile.sum()
    return Fitted(
        model=model,
        parameters=parameters,
        standard_errors=dict(zip(shared, _standard_errors(best.shared, transforms)[0].tolist(), strict=True)),
        intervals={name: (lows[k], highs[k]) for k, name in enumerate(shared)},
        correlations=pd.DataFrame(best.shared.covariance[0] / np.outer(errors, errors), shared, shared),
        table=_track_table(search, best, ids, values[:, count:], by_track),
        log_likelihood=float(by_track.sum()),
        aic=float(deviance + 2 * size),
        bic=float(deviance + np.log(likelihood.observed_rows[likelihood.usable].sum()) * size),
        converged=converged,
        message=" ".join(messages.describe_search(search, best, ids, outcome) + likelihood.notes),
    )


def _coordinate_errors(optimum: Optimum) -> Floats:
    """Return the coordinates' standard errors on (problem, coordinate), with NaN where there is none."""
    return np.sqrt(np.where(optimum.has_error, np.linalg.diagonal(optimum.covariance), np.nan))


def _standard_errors(optimum: Optimum, transforms: list[ParameterTransform]) -> Floats:
    """Return the standard errors in the parameters' units, by the delta method."""
    errors = _coordinate_errors(optimum)
    for k, transform in enumerate(transforms):
        errors[:, k] *= transform.derivative(optimum.point[:, k])
    return errors


def _track_table(
    search: Search, best: Solution, ids: np.ndarray, values: Floats, log_likelihoods: Floats
) -> pd.DataFrame:
    """Return `Fitted.table`. `values` holds the per-track parameters of the tracks that were fitted."""
    likelihood, count = search.likelihood, search.n_shared
    names, errors = likelihood.names[count:], _standard_errors(best.per_track, likelihood.transforms[count:])
    columns: dict[str, Any] = {}

    def add_column(name: str, data: Any, fill: Any, is_parameter: bool = False) -> None:
        """Add a column of `data` for the fitted tracks, with `fill` for those left out.

        Unless it `is_parameter`, its name gains underscores until it differs from every parameter's.
        """
        while name in names and not is_parameter:
            name += "_"
        columns[name] = np.full(len(ids), fill, object if isinstance(fill, str) else None)
        columns[name][likelihood.usable] = data

    for k, name in enumerate(names):
        add_column(name, values[:, k], np.nan, is_parameter=True)
        add_column(f"{name}_standard_error", errors[:, k], np.nan)
    add_column("log_likelihood", log_likelihoods, np.nan)
    add_column("converged", best.per_track.converged & best.shared.at_maximum, False)
    add_column("message", messages.describe_tracks(best.per_track, names), messages.LEFT_OUT)
    return pd.DataFrame(columns, pd.Index(ids, name="trajectory"))
