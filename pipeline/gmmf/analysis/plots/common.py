"""What the plots share: colours, labels, limits, and one trajectory made ready to draw."""

from typing import Any

import numpy as np
import xarray as xr

from gmmf.analysis import diagnostics, lookup
from gmmf.analysis.mixture import Array
from gmmf.errors import GmmfError
from gmmf.model import Model

Axes = Any

ESTIMATE, OBSERVED, OUTLIER, TRUTH = "#0072b2", "#555555", "#d55e00", "#009e73"
FORECAST = ("#e6dcf0", "#c9b5de", "#a585c6")
"""The bands of a fan chart, widest first."""
CROWDED = 400
MOST_ROWS = 20_000
"""Drawn of one trajectory. A longer one is thinned evenly."""


def shades() -> Any:
    """From white, so that no density looks like no data."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("density", ["white", "#9ccbe6", ESTIMATE, "#00304d"])


def axes(ax: Axes | None, size: tuple[float, float] = (8, 3.6)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(text: Any) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(model: Model, name: str) -> str:
    units = lookup.units_of(model, name)
    return literal(f"{name} ({units})" if units else name)


def legend(ax: Axes, *, in_a_row: bool = False, clear_of: Array | None = None) -> None:
    """Where it hides least; or in a row along the top, where the limits are raised to make room.

    Given the (points, 2) that it should keep `clear_of`, it takes a corner, which is far quicker to find.
    """
    if not (count := len(ax.get_legend_handles_labels()[1])):
        return
    style = {"fontsize": "small", "handlelength": 1.4, "columnspacing": 1.2, "edgecolor": "none"}
    if in_a_row:
        width, height = ax.get_position().size * ax.figure.get_size_inches()
        columns = max(1, min(count, int(width / 0.85)))
        room = min(0.12 + 0.2 * -(-count // columns), height / 2)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + (high - low) * room / (height - room))
        style |= {"loc": "upper left", "ncols": columns}
    elif clear_of is not None:
        ax.apply_aspect()
        x, y = ax.transLimits.transform(clear_of).T
        tall, wide = {"upper": y > 0.68, "lower": y < 0.32}, {"left": x < 0.36, "right": x > 0.64}
        hidden = {f"{a} {b}": (tall[a] & wide[b]).sum() for a in tall for b in wide}
        style["loc"] = min(hidden, key=hidden.__getitem__)
    ax.legend(**{"loc": "best"} | style).set_in_layout(False)


def time_axis(ax: Axes, track: xr.Dataset) -> None:
    if track["time"].dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_xlabel("time (UTC)")
    else:
        data = lookup.model_of(track).spec.data
        ax.set_xlabel(f"time ({data.time_unit})" if "time_unit" in data.model_fields_set else "time")


def loaded(part: xr.Dataset) -> xr.Dataset:
    """In memory and in double precision, with its axes in the order of the file."""
    return lookup.in_double(part.compute()).transpose(
        "time", "component", "state", "state2", ..., missing_dims="ignore"
    )


def drawable(result: xr.Dataset, trajectory: Any, stage: str, most: int = MOST_ROWS) -> xr.Dataset:
    """One trajectory's stage in memory, with `outlier` on its rows when that needs no rerun of the filter."""
    track = lookup.track(result, trajectory)
    others = tuple(f"{other}_" for other in lookup.STAGES if other != stage)
    track = track.drop_vars([name for name in track.data_vars if str(name).startswith(others)])
    track = loaded(track.isel(time=slice(None, None, -(-track.sizes["time"] // most) or 1)))
    if not track[f"{stage}_mean"].notnull().any():
        why = track["message"].item() if "message" in track else ""
        raise GmmfError(f"this trajectory has no estimate to draw. {why or 'Choose one with rows.'}")
    if stage != "predicted" and "outlier" not in track and lookup.model_of(track).allows_outliers:
        track["outlier"] = diagnostics.outliers(track, stage=stage)
    return track


def observation_of(model: Model, state: str) -> str | None:
    """The observation that measures `state` directly, if one does."""
    if model.counts:  # They are on another scale.
        return None
    if state in model.observations:
        return state
    values, term = model.program.evaluate(model.arguments.unknown()), model.measurement.components[0]
    for i, name in enumerate(model.observations):
        slopes = {model.states[k]: values[entry.node] for (j, k), entry in term.matrix.items() if j == i}
        shifted = term.offset and values[term.offset[i].node] != 0
        if not shifted and {key: slope for key, slope in slopes.items() if slope != 0} == {state: 1}:
            return name
    return None


def limits(core: list[Array], *loose: Array) -> tuple[float, float]:
    """A range that holds all of `core` and most of each of `loose`.

    A vague prior or a wild observation would otherwise flatten everything else.
    """
    kept = np.concatenate([np.ravel(values) for values in core])
    ends = [np.nanmin(kept), np.nanmax(kept)]
    finite = [values[np.isfinite(values)] for values in loose if np.isfinite(values).any()]
    for values in finite:
        ends += [np.quantile(values, 0.1, method="higher"), np.quantile(values, 0.9, method="lower")]
    low, high = min(ends), max(ends)
    for values in finite:
        ends += list(values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)])
    low, high = min(ends), max(ends)
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def unwrapped(angles: Array, period: float) -> Array:
    """Angles without their jumps, so that a line through them does not cross the picture."""
    found, known = angles.copy(), ~np.isnan(angles)
    if period:
        found[known] = np.unwrap(angles[known], period=period)
    return found


def draw_observations(ax: Axes, track: xr.Dataset, x: Any, y: Array) -> None:
    outlier = track["outlier"].values if "outlier" in track else np.zeros(len(y), bool)
    if not np.isnan(y[~outlier]).all():
        size = 4 if len(y) <= CROWDED else 1.8
        ax.plot(x[~outlier], y[~outlier], ".", color=OBSERVED, ms=size, alpha=0.7, mew=0.5, label="observed")
    if outlier.any():
        marks = {"ms": 5, "mew": 1.2} if outlier.sum() < 100 else {"ms": 3, "mew": 0.6, "alpha": 0.7}
        ax.plot(x[outlier], y[outlier], "x", color=OUTLIER, label="likely outlier", **marks)


def ellipse(mean: Array, factor: Array, level: float) -> Array:
    """(..., points, 2): what encloses `level` of a Gaussian in the plane, given its two columns of U."""
    angle = np.linspace(0, 2 * np.pi, 49)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.c_[np.cos(angle), np.sin(angle)]
    return mean[..., None, :] + circle @ np.linalg.qr(factor, mode="r")
