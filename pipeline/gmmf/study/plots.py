"""Plotting a study's metrics."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.analysis import lookup
from gmmf.analysis.plots import drawing
from gmmf.analysis.plots.drawing import Axes
from gmmf.study import summary


def plot_study(
    study: xr.Dataset,
    metric: str = "rmse",
    *,
    against: str | None = None,
    state: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a study's metric for each filter, with 95% confidence intervals.

    Parameters
    ----------
    metric : str, default "rmse"
        The metric on the vertical axis.
    against : str, optional
        A swept dimension, by default the first, or another metric. "seconds_per_row" sets accuracy against
        cost.
    state : str, optional
        One of the scored states, for "rmse" and "coverage".
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    With the scores from `gmmf trials threshold-study.toml -o study.nc`:

    >>> import xarray as xr
    >>> study = xr.load_dataset("study.nc")
    >>> ax = study.gmmf.plot_study("rmse", state="x")
    >>> ax.figure.savefig("study.png")
    """
    return draw_metric(ax, summary.load_study(study), summary.summary(study), metric, against, state)


def draw_metric(
    ax: Axes | None,
    study: xr.Dataset,
    means: pd.DataFrame,
    metric: str,
    against: str | None,
    state: str | None,
) -> Axes:
    """Draw the plot of `plot_study`, given the study's summary as `means`, which several plots can share.

    Each curve runs along one swept dimension. There is one for each filter and value of the other dimensions.
    The horizontal axis is `against`, a swept dimension, another metric or "filter". By default it is the
    first swept dimension, and `state` the first state.
    """
    swept, metrics = summary.swept_dims(study), list(means["metric"].unique())
    states = np.atleast_1d(study["state"].values).tolist() if "state" in study.coords else [""]
    state = states[0] if state is None else state
    against = against or next(iter(swept), "filter")
    lookup.check_names("metric", [metric], metrics)
    lookup.check_names("state", [state], states)
    lookup.check_names("swept value or metric", [against], ["filter", *swept, *metrics])
    ax = drawing.ensure_axes(ax, (6, 4))
    lines = _select_lines(means, metric, state)
    if against in metrics:
        along = next(iter(swept), None)
        lines["_x"] = _select_lines(means, against, state)["mean"]
        ax.set_xlabel(_axis_label(study, against, state))
    else:
        along, values = against, study[against].values
        ordered = values.dtype.kind in "fiu"
        positions = dict(zip(values.tolist(), values if ordered else range(len(values)), strict=True))
        lines["_x"] = lines[against].map(positions).astype(float)
        ax.set_xlabel(drawing.escape_text(study[against].attrs.get("long_name", against)))
        if not ordered:
            ax.set_xticks(range(len(values)), [drawing.escape_text(value) for value in values])
            ax.set_xlim(-0.5, len(values) - 0.5)

    keys = [key for key in ("filter", *swept) if key != along]
    groups = lines.groupby(keys, sort=False, dropna=False) if keys else [((), lines)]
    for i, (key, group) in enumerate(groups):
        labels = {dim: summary.format_label(v) for dim, v in zip(keys, key, strict=True) if pd.notna(v)}
        name = ", ".join(label if dim == "filter" else f"{dim} {label}" for dim, label in labels.items())
        _draw_curve(ax, group, drawing.escape_text(name), f"C{i % 10}", joined=against != "filter")
        if along and against in metrics:
            _annotate_points(ax, group, along)
    x = lines["_x"].dropna()
    if len(x) and x.min() > 0 and x.max() > 20 * x.min():
        _use_log_axis(ax, x.max() / x.min())
    ideal = {"coverage": study.attrs.get("level"), "nees": study.attrs.get("scored_states")}.get(metric)
    if ideal is not None:
        ax.axhline(ideal, color="0.4", ls=":", lw=1, label="calibrated")
    ax.set_ylabel(_axis_label(study, metric, state))
    drawing.add_legend(ax)
    return ax


def _use_log_axis(ax: Axes, ratio: float) -> None:
    """Make the horizontal axis logarithmic, with ticks that suit the `ratio` of its ends."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _select_lines(frame: pd.DataFrame, metric: str, state: str) -> pd.DataFrame:
    """Return the summary's lines for one metric and state, with times in µs and infinite means as NaN."""
    lines = frame[(frame["metric"] == metric) & (frame["state"].isna() | (frame["state"] == state))]
    lines = lines.reset_index(drop=True)
    lines[["mean", "lower", "upper"]] *= 1e6 if metric == "seconds_per_row" else 1
    return lines.replace({"mean": {np.inf: np.nan, -np.inf: np.nan}})


def _draw_curve(ax: Axes, group: pd.DataFrame, name: str, colour: str, *, joined: bool) -> None:
    """Draw the means in `group` with error bars or, if the sweep does not affect them, as a level band.

    With `joined`, a line connects the means.
    """
    line = group.iloc[0]
    if group["_x"].notna().any():
        error = (group["upper"] - group["mean"]).to_numpy()
        style = {"fmt": "o-" if joined else "o", "ms": 4, "lw": 1.2, "capsize": 2, "color": colour}
        ax.errorbar(group["_x"].to_numpy(), group["mean"].to_numpy(), error, label=name or None, **style)
    elif np.isfinite(line["mean"]):
        ax.axhline(line["mean"], color=colour, lw=1.2, label=name)
        if np.isfinite(line["upper"]):
            ax.axhspan(line["lower"], line["upper"], color=colour, alpha=0.15, lw=0)


def _annotate_points(ax: Axes, group: pd.DataFrame, along: str) -> None:
    """Label each point of a curve with its value of the swept dimension `along`."""
    for i, (x, y, value) in enumerate(zip(group["_x"], group["mean"], group[along], strict=True)):
        if pd.notna(value) and np.isfinite([x, y]).all():
            style: Any = {"textcoords": "offset points", "fontsize": "x-small", "color": "0.25"}
            label = drawing.escape_text(summary.format_label(value))
            ax.annotate(label, (x, y), (4, -10 if i % 2 else 5), **style)
    ax.margins(0.15, 0.1)


def _axis_label(study: xr.Dataset, metric: str, state: str) -> str:
    """Return the label of an axis that shows `metric`, with the state and its units where they apply."""
    text = summary.TITLES[metric]
    if metric in ("rmse", "coverage"):
        text += f" of {state}"
    if metric == "rmse" and "state_units" in study.coords:
        units = np.atleast_1d(study["state_units"].values)[np.atleast_1d(study["state"].values) == state][0]
        text += f" ({units})" if units else ""
    return drawing.escape_text(text)
