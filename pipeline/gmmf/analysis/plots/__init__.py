"""Plots that take and return matplotlib axes. Matplotlib is imported only when one is drawn."""

from gmmf.analysis.plots.calibration import plot_autocorrelation, plot_residuals
from gmmf.analysis.plots.figures import save_overview
from gmmf.analysis.plots.observation import plot_observation
from gmmf.analysis.plots.plane import plot_track
from gmmf.analysis.plots.series import plot_density, plot_state
from gmmf.analysis.plots.snapshot import plot_mixture

__all__ = [
    "save_overview",
    "plot_autocorrelation",
    "plot_density",
    "plot_mixture",
    "plot_observation",
    "plot_residuals",
    "plot_state",
    "plot_track",
]
