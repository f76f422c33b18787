"""What a fit found, in the parameters' own units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmmf.array_types import Floats
from gmmf.fitting import remarks
from gmmf.fitting.optimum import Optimum
from gmmf.fitting.scale import Scale, values_at
from gmmf.fitting.search import Found, Search
from gmmf.fitting.survey import Verdict
from gmmf.model import Model

_HALF_WIDTH = 1.959964
"""Of a 95% interval, in standard errors."""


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
        Akaike's information criterion, which is lower for a better model.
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
    converged: bool
    message: str


def gather(search: Search, model: Model, ids: np.ndarray, stopped: str) -> Fitted:
    """`stopped` says why the search was cut short, if it was."""
    found, likelihood = search.best(), search.likelihood
    count = found.shared.point.shape[1]
    shared, own, scales = likelihood.names[:count], likelihood.names[count:], likelihood.scales[:count]
    values = values_at(likelihood.scales, found.points)
    parameters = dict(zip(shared, values[0].tolist(), strict=False))
    model = model.updated(parameters) if parameters else model
    if own:
        keys = list(map(str, ids[likelihood.usable].tolist()))
        model = model.with_track_values(
            {name: dict(zip(keys, values[:, k].tolist(), strict=True)) for k, name in enumerate(own, count)}
        )
    spread, point = _spreads(found.shared)[0], found.points[0, :count]
    ends = [
        scale.value(z + _HALF_WIDTH * np.array([-s, s]))
        for scale, z, s in zip(scales, point, spread, strict=True)
    ]
    converged = bool(not stopped and found.shared.converged.all() and found.own.converged.all())
    total = float(found.values.sum())
    return Fitted(
        model=model,
        parameters=parameters,
        standard_errors=dict(zip(shared, _errors(found.shared, scales)[0].tolist(), strict=True)),
        intervals={name: (float(low), float(high)) for name, (low, high) in zip(shared, ends, strict=True)},
        correlations=pd.DataFrame(found.shared.covariance[0] / np.outer(spread, spread), shared, shared),
        table=_table(search, found, ids, values[:, count:]),
        log_likelihood=total,
        aic=2 * (count + len(own) * len(values)) - 2 * total,
        converged=converged,
        message=" ".join(remarks.on_the_fit(search, found, ids, converged, stopped) + likelihood.notes),
    )


def _spreads(optimum: Optimum) -> Floats:
    """Standard errors in the search's coordinates."""
    return np.sqrt(np.where(optimum.determined, np.einsum("bkk->bk", optimum.covariance), np.nan))


def _errors(optimum: Optimum, scales: list[Scale]) -> Floats:
    found = _spreads(optimum)
    for k, scale in enumerate(scales):
        found[:, k] *= scale.slope(optimum.point[:, k])
    return found


def _table(search: Search, found: Found, ids: np.ndarray, values: Floats) -> pd.DataFrame:
    likelihood, count = search.likelihood, found.shared.point.shape[1]
    own, errors = likelihood.names[count:], _errors(found.own, likelihood.scales[count:])
    columns: dict[str, Any] = {}

    def add(name: str, known: Any, otherwise: Any, is_parameter: bool = False) -> None:
        while name in own and not is_parameter:
            name += "_"
        columns[name] = np.full(len(ids), otherwise, object if isinstance(otherwise, str) else None)
        columns[name][likelihood.usable] = known

    for k, name in enumerate(own):
        add(name, values[:, k], np.nan, True)
        add(f"{name}_standard_error", errors[:, k], np.nan)
    add("log_likelihood", found.values, np.nan)
    add("converged", found.own.converged & (found.shared.verdict == Verdict.TOP), False)
    add("message", remarks.on_each(found.own, own), remarks.LEFT_OUT)
    return pd.DataFrame(columns, pd.Index(ids, name="trajectory"))
