"""Maximum likelihood for the parameters marked `fit`: shared by all trajectories, or each one's own."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import GmmfError, GmmfWarning, ModelError
from gmmf.fitting.likelihood import Likelihood, OutOfTime
from gmmf.fitting.scale import values_at
from gmmf.fitting.search import Search
from gmmf.model import Model
from gmmf.read.sources import source_of
from gmmf.tracks import Source

if TYPE_CHECKING:
    from gmmf.fitting.fitted import Fitted

_USUAL_PASSES = 50
_PROGRESS_SECONDS = 0.2


def fit(
    tracks: Any,
    model: Model,
    *,
    starts: int = 1,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> "Fitted":
    """Estimate the parameters that are marked `fit` by maximum likelihood, within their bounds.

    Parameters
    ----------
    tracks : str, path-like, list of these, DataFrame or Dataset
        Anything that `open_tracks` takes or returns.
    model : Model
        The model, whose present values are the first starting point.
    starts : int, default 1
        The number of starting points. The further ones are the same on every call.
    time_limit : float, optional
        The seconds after which the search stops and returns the best values so far.
    workers : int, optional
        The number of threads. By default, one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler to work on.

    Returns
    -------
    Fitted
        The fitted model, with the estimates and their standard errors.

    Warns
    -----
    GmmfWarning
        If the search did not converge.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> fitted = gmmf.fit("manoeuvre.csv", model)
    >>> fitted.converged, round(fitted.parameters["sigma"], 1)
    (True, 1.5)
    """

    def salvage(fitted: "Fitted") -> None:
        listed = "".join(f", {name} = {value!r}" for name, value in fitted.parameters.items())
        warnings.warn(
            f"The fit was stopped at log-likelihood {fitted.log_likelihood:.3f}{listed}.",
            GmmfWarning,
            stacklevel=4,
        )

    options = FitOptions(starts, time_limit, workers, scheduler)
    fitted = fit_source(source_of(tracks, model), model, options, salvage)
    if not fitted.converged:
        warnings.warn(fitted.message, GmmfWarning, stacklevel=2)
    return fitted


@dataclass(frozen=True)
class FitOptions:
    """The time limit counts from when these are made."""

    starts: int = 1
    time_limit: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if isinstance(self.starts, bool) or not isinstance(self.starts, Integral) or self.starts < 1:
            raise GmmfError(f"starts is {self.starts!r}. Give a whole number of at least 1.")
        limit: Any = self.time_limit
        if limit is not None and (
            isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0
        ):
            raise GmmfError(f"The time limit is {limit!r}. Give a number of seconds above 0.")


def fit_source(
    source: Source,
    model: Model,
    options: FitOptions,
    salvage: Callable[["Fitted"], None],
    *,
    compiling: Callable[[], None] | None = None,
    progress: Callable[[str], None] | None = None,
) -> "Fitted":
    """`salvage` is given the best values so far if an interrupt or a lost cluster ends the search."""
    from gmmf.fitting.fitted import gather

    marked = {name: given for name, given in model.spec.parameters.items() if given.fit}
    if not marked:
        raise ModelError(
            f"{model.origin or 'The model'}: parameters: none is marked to be fitted. "
            "Write, say, q = { value = 0.5, fit = true, min = 0 }."
        )
    shared = [name for name, given in marked.items() if not given.per]
    names = list(dict.fromkeys([*shared, *marked]))
    if options.scheduler is None:
        ensure_compiled(model, _USUAL_PASSES * source.lengths.sum(), announce=compiling)
    stopped = ""
    # Impossible points are part of any search, and their infinities are dealt with where they matter.
    with Executor(options.workers, options.scheduler) as executor, np.errstate(all="ignore"):
        likelihood = Likelihood(source, model, names, executor)
        likelihood.deadline = options.began + (options.time_limit or math.inf)
        search = Search(likelihood, len(shared), _reporter(shared, progress))
        try:
            search.run(int(options.starts))
        except OutOfTime:
            stopped = "the time limit"
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            salvage(
                gather(search, model, source.ids, "an error" if isinstance(error, Exception) else "a signal")
            )
            raise
        return gather(search, model, source.ids, stopped)


def _reporter(shared: list[str], progress: Callable[[str], None] | None) -> Callable[[Search], None]:
    due = 0.0

    def report(search: Search) -> None:
        nonlocal due
        if progress and time.monotonic() > due:
            due, values = (
                time.monotonic() + _PROGRESS_SECONDS,
                values_at(search.likelihood.scales, search.points[0]),
            )
            listed = "".join(f", {name} = {value:.4g}" for name, value in zip(shared, values, strict=False))
            progress(f"log-likelihood {search.values.sum():.3f}{listed}")

    return report
