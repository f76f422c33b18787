"""Maximum likelihood for the parameters marked `fit`, pooled over trajectories."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmmf.engine.executor import Executor
from gmmf.errors import GmmfWarning, ModelError
from gmmf.fitting.likelihood import Likelihood
from gmmf.fitting.scale import Scale
from gmmf.model import Model
from gmmf.read.sources import open_source
from gmmf.tracks import Source

USUAL_TRIES = 100


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What `fit` found."""

    model: Model = field(repr=False)
    """The model with the fitted values."""
    parameters: dict[str, float]
    """The fitted values."""
    standard_errors: dict[str, float]
    """NaN for a parameter that ended at a bound, or that the data do not determine."""
    log_likelihood: float
    aic: float
    converged: bool
    message: str
    """How the search ended, and anything that bears on trusting it."""


def fit(tracks: Any, model: Model, *, workers: int | None = None, scheduler: str | None = None) -> Fitted:
    """Fit the parameters of `model` that are marked `fit` to all of `tracks`, within their bounds.

    The search is local, and starts from the model's values. It warns unless it converges.
    """
    fitted = fit_source(open_source(tracks, model), model, workers=workers, scheduler=scheduler)
    if not fitted.converged:
        warnings.warn(fitted.message, GmmfWarning, stacklevel=2)
    return fitted


def fit_source(
    source: Source,
    model: Model,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Fitted:
    """`progress` hears how many points have been tried, and the best log-likelihood so far."""
    from gmmf.fitting.optimum import maximise

    scales = {name: Scale(given) for name, given in model.spec.parameters.items() if given.fit}
    if not scales:
        raise ModelError(
            f"{model.origin or 'The model'}: parameters: none is marked to be fitted. "
            "Write, say, q = { value = 0.5, fit = true, min = 0 }."
        )

    def values_at(point: np.ndarray) -> dict[str, float]:
        return {name: scale.value(z) for (name, scale), z in zip(scales.items(), point, strict=True)}

    with Executor(workers, scheduler) as executor:
        start = np.zeros(len(scales))
        likelihood = Likelihood(source, model.updated(values_at(start)), executor)
        top = maximise(
            lambda point: likelihood(values_at(point)), start, [s.bounded for s in scales.values()], progress
        )
    values, converged = values_at(top.point), top.converged
    spreads = zip(scales.items(), top.point, np.sqrt(np.diag(top.covariance)), strict=True)
    notes = [f"The search {'converged' if converged else 'did not converge'} in {top.tries} tries."]
    if np.isnan(top.covariance).all() and not top.flat.all():
        notes.append("The likelihood has no clear top there. Fit fewer parameters, or bound them.")
    elif not converged:
        notes.append("The likelihood was still rising. Fit again from these values.")
    if top.roughness > 0.1:
        notes.append(
            f"Merging makes the log-likelihood rough by {top.roughness:.2g}; more components would help."
        )
    if flat := [name for name, is_flat in zip(scales, top.flat, strict=True) if is_flat]:
        notes.append(f"At a bound, or not determined by the data: {', '.join(flat)}.")
    return Fitted(
        model=model.updated(values),
        parameters=values,
        standard_errors={name: float(scale.slope(z) * spread) for (name, scale), z, spread in spreads},
        log_likelihood=top.value,
        aic=2 * len(scales) - 2 * top.value,
        converged=converged,
        message=" ".join(notes + likelihood.notes),
    )
