"""Maximum likelihood for the parameters marked `fit`, pooled over trajectories."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gmmf.engine import plan
from gmmf.engine.executor import Executor
from gmmf.errors import DataError, GmmfWarning, ModelError
from gmmf.model import Model
from gmmf.model.schema import Parameter
from gmmf.tracks import Rows, Source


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
    from gmmf.read.sources import open_source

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

    scales = {name: _Scale(given) for name, given in model.spec.parameters.items() if given.fit}
    if not scales:
        raise ModelError(
            f"{model.origin or 'The model'}: parameters: none is marked to be fitted. "
            "Write, say, q = { value = 0.5, fit = true, min = 0 }."
        )

    def values_at(point: np.ndarray) -> dict[str, float]:
        return {name: scale.value(z) for (name, scale), z in zip(scales.items(), point, strict=True)}

    with Executor(workers, scheduler) as executor:
        start = np.zeros(len(scales))
        likelihood = _Likelihood(source, model.updated(values_at(start)), executor, progress)
        top = maximise(
            lambda point: likelihood(values_at(point)), start, [s.bounded for s in scales.values()]
        )
    values, converged = values_at(top.point), top.converged
    spreads = zip(scales.items(), top.point, np.sqrt(np.diag(top.covariance)), strict=True)
    notes = [f"The search {'converged' if converged else 'did not converge'} in {likelihood.tries} tries."]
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


class _Scale:
    """Takes the whole real line to a parameter's range, and 0 to its starting value.

    Near a bound, equal steps multiply the distance from it, which suits variances and rates.
    """

    def __init__(self, given: Parameter) -> None:
        self.low, self.high = given.min, given.max
        self.bounded = math.isfinite(self.low) or math.isfinite(self.high)
        self.unit = abs(given.value) or 1.0
        inside = 0.01 * min(self.high - self.low, self.unit)
        self.start = given.value + inside * ((given.value == self.low) - (given.value == self.high))

    def value(self, z: float) -> float:
        below, above, factor = self.start - self.low, self.high - self.start, math.exp(np.clip(z, -60, 60))
        if self.low == self.high:
            return self.low
        if math.isfinite(below + above):
            return min(self.low + (below + above) * below * factor / (below * factor + above), self.high)
        if math.isfinite(below):
            return self.low + below * factor
        if math.isfinite(above):
            return self.high - above / factor
        return self.start + self.unit * float(z)

    def slope(self, z: float) -> float:
        return (self.value(z + 1e-5) - self.value(z - 1e-5)) / 2e-5 if self.bounded else self.unit


class _Likelihood:
    """Of the trajectories that can be filtered at the start. Where one of those fails, minus infinity."""

    def __init__(
        self, source: Source, model: Model, executor: Executor, progress: Callable[[int, float], None] | None
    ) -> None:
        # Rows added for output would change the likelihood of a mixture, and cost time.
        self.model = model.updated({"output.every": None, "output.forecast": None})
        self.executor, self.progress, self.tries, self.best = executor, progress, 0, -math.inf
        spans = plan.blocks(source.lengths, 4 * executor.workers, least_rows=plan.WORTH_SHARING)
        self.blocks = executor.hold(source.read(*span) for span in spans)
        each = self.of_each(self.model)
        self.usable, self.notes = np.isfinite(each), []
        if not self.usable.all():
            from gmmf.engine.block import filter_block

            first = int(np.argmin(self.usable))
            why = filter_block(source.read(first, first + 1), self.model).per_trajectory["message"][0]
            fault = f"{(~self.usable).sum()} of {len(each)} trajectories fail at the starting values"
            example = f"The first is {str(source.ids[first])!r}, at {why}"
            if not each[self.usable].any():
                raise DataError(f"{fault}. {example}")
            self.notes.append(f"{fault}, and were left out. {example}")
        elif not each.any():
            raise DataError("The tracks hold no observations to fit. Check the model's observation columns.")

    def of_each(self, model: Model) -> np.ndarray:
        return np.concatenate(self.executor.map(partial(_log_likelihoods, model), self.blocks))

    def __call__(self, values: dict[str, float]) -> float:
        try:
            total = math.fsum(self.of_each(self.model.updated(values))[self.usable])
        except ModelError:
            total = -math.inf
        self.tries, self.best = self.tries + 1, max(self.best, total)
        if self.progress:
            self.progress(self.tries, self.best)
        return total


def _log_likelihoods(model: Model, rows: Rows) -> np.ndarray:
    from gmmf.engine.block import log_likelihoods

    return log_likelihoods(rows, model)
