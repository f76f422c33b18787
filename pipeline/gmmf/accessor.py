"""The `.gmmf` accessor of a Dataset. Each method is a function whose first argument is the Dataset."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

from gmmf.analysis import diagnostics, lookup, metrics, paths, plots, posterior, predictive, summaries
from gmmf.model import Model
from gmmf.study import summary
from gmmf.study.plots import plot_study


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a function of a Dataset into an accessor method with the same name and docstring."""

    @wraps(function)
    def method(self: "Accessor", /, *args: Any, **options: Any) -> Any:
        """Call the wrapped function with the accessor's Dataset as its first argument."""
        return function(self._dataset, *args, **options)

    return method


@xr.register_dataset_accessor("gmmf")
class Accessor:
    """The accessor `.gmmf`: the posterior, diagnostics and plots of a result, and the summary of a study.

    Importing gmmf adds it to every xarray Dataset. Its methods work on a result in memory or opened from a
    file, and on one sliced by trajectory and step.

    Parameters
    ----------
    dataset : xarray.Dataset
        The result. xarray passes it, so the class is never called by hand.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> result = gmmf.smooth("manoeuvre.csv", model)
    >>> result.gmmf.interval(0.9).dims
    ('trajectory', 'step', 'state', 'bound')
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def model(self) -> Model:
        """Return the model that made the result.

        Returns
        -------
        Model
            The model, from the text that the result stores.

        Examples
        --------
        >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
        >>> result = gmmf.smooth("manoeuvre.csv", model)
        >>> result.gmmf.model == model
        True
        """
        return lookup.get_model(self._dataset)

    track = _method(lookup.track)
    to_dataframe = _method(summaries.to_dataframe)

    density = _method(posterior.density)
    cdf = _method(posterior.cdf)
    probability = _method(posterior.probability)
    quantile = _method(posterior.quantile)
    interval = _method(posterior.interval)
    modes = _method(posterior.modes)
    sample = _method(posterior.sample)
    sample_paths = _method(paths.sample_paths)
    predict_observations = _method(predictive.predict_observations)
    component_cov = _method(summaries.component_cov)

    residuals = _method(diagnostics.residuals)
    residual_autocorrelation = _method(diagnostics.residual_autocorrelation)
    outliers = _method(diagnostics.outliers)
    costly_merges = _method(diagnostics.costly_merges)
    metrics = _method(metrics.metrics)

    plot_state = _method(plots.plot_state)
    plot_observation = _method(plots.plot_observation)
    plot_density = _method(plots.plot_density)
    plot_mixture = _method(plots.plot_mixture)
    plot_track = _method(plots.plot_track)
    plot_residuals = _method(plots.plot_residuals)
    plot_autocorrelation = _method(plots.plot_autocorrelation)

    summary = _method(summary.summary)
    plot_study = _method(plot_study)
