"""Maximum likelihood for the parameters marked `fit`: the public function, and its driver."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import GmmfError, GmmfWarning, ModelError
from gmmf.fitting.fitted import Fitted, build_fitted
from gmmf.fitting.likelihood import Likelihood, OutOfTime
from gmmf.fitting.messages import list_shared_values
from gmmf.fitting.search import Search
from gmmf.model import Model
from gmmf.read.sources import open_source
from gmmf.tracks import Source

_TYPICAL_PASSES = 50
"""The passes over the data that a fit is taken to need, in deciding whether tuned code is worth compiling."""
_MAX_STARTS = 1_000_000
"""No search could finish more starts than this. Under a time limit, asking for more is the same."""
_PROGRESS_SECONDS = 0.2
"""The least time between two reports of progress."""


def fit(
    tracks: Any,
    model: Model,
    *,
    starts: int = 1,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fitted:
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

    def warn_of_best(fitted: Fitted) -> None:
        """Give the best values so far in a warning, since an interrupted call returns nothing."""
        listed = "".join(f", {name} = {value!r}" for name, value in fitted.parameters.items())
        warnings.warn(
            f"The fit was stopped at log-likelihood {fitted.log_likelihood:.3f}{listed}.",
            GmmfWarning,
            stacklevel=4,
        )

    options = FitOptions(starts, time_limit, workers, scheduler)
    fitted = fit_source(open_source(tracks, model), model, options, warn_of_best)
    if not fitted.converged:
        warnings.warn(fitted.message, GmmfWarning, stacklevel=2)
    return fitted


@dataclass(frozen=True)
class FitOptions:
    """The checked options of `fit`. The time limit counts from when they are made."""

    starts: int = 1
    time_limit: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    start_time: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        """Raise `GmmfError` if the number of starts or the time limit is invalid."""
        if isinstance(self.starts, bool) or not isinstance(self.starts, Integral) or self.starts < 1:
            raise GmmfError(f"starts is {self.starts!r}. Give a whole number of at least 1.")
        if self.starts > _MAX_STARTS and self.time_limit is None:
            raise GmmfError(
                f"starts is {self.starts:,}, and each start is a whole search. Give fewer starts, "
                "such as 10, or a time limit."
            )
        limit: Any = self.time_limit
        is_number = isinstance(limit, Real) and not isinstance(limit, bool)
        if limit is not None and not (is_number and limit > 0):
            raise GmmfError(f"The time limit is {limit!r}. Give a number of seconds above 0.")


def fit_source(
    source: Source,
    model: Model,
    options: FitOptions,
    on_interrupt: Callable[[Fitted], None],
    *,
    compiling: Callable[[], None] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fitted:
    """Fit `model` to the tracks of `source`. The function `fit`, the command and the flow all call this.

    If a signal, a lost cluster or a lack of memory ends the search, `on_interrupt` is given the best values
    so far, and the error is then raised again. `compiling` is called before a kernel is compiled, and
    `progress` with a line of text on the best values so far.
    """
    free = {name: parameter for name, parameter in model.spec.parameters.items() if parameter.fit}
    if not free:
        raise ModelError(
            f"{model.origin or 'The model'}: parameters: none is marked to be fitted. "
            "Write, say, q = { value = 0.5, fit = true, min = 0 }."
        )
    shared = [name for name, parameter in free.items() if not parameter.per]
    names = list(dict.fromkeys([*shared, *free]))
    if options.scheduler is None:
        ensure_compiled(model, _TYPICAL_PASSES * source.lengths.sum(), announce=compiling)
    next_report = 0.0

    def report(search: Search) -> None:
        """Pass the best log-likelihood and shared values to `progress`, unless it was called just now."""
        nonlocal next_report
        if progress and time.monotonic() > next_report:
            next_report = time.monotonic() + _PROGRESS_SECONDS
            values = list_shared_values(search, search.points[0])
            progress(", ".join([f"log-likelihood {search.values.sum():.3f}", *values]))

    # Infeasible points are part of any search, and their infinities are dealt with where they matter.
    with Executor(options.workers, options.scheduler) as executor, np.errstate(all="ignore"):
        likelihood = Likelihood(source, model, names, executor)
        likelihood.deadline = options.start_time + (options.time_limit or math.inf)
        search = Search(likelihood, len(shared), report)
        try:
            search.run(min(int(options.starts), _MAX_STARTS))
        except OutOfTime:
            return build_fitted(search, model, source.ids, "the time limit")
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            cause = "an error" if isinstance(error, Exception) else "a signal"
            on_interrupt(build_fitted(search, model, source.ids, cause, can_smooth=False))
            raise
        return build_fitted(search, model, source.ids, "")
