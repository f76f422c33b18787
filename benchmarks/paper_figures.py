"""The figures of docs/paper.md. Each shows the first simulated track."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image
from scipy.stats import multivariate_normal

from tests.oracles import plane

OURS, THEIRS, TRUTH = "#0072b2", "#d55e00", "black"


def save(figure, path):
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def panels(rows, height):
    """A wide panel above rows of four."""
    figure = Figure((10, height), layout="constrained")
    cells = figure.add_gridspec(1 + rows, 4, height_ratios=[1.6] + [1] * rows)
    below = [[figure.add_subplot(cells[1 + i, j]) for j in range(4)] for i in range(rows)]
    return figure, figure.add_subplot(cells[0, :]), below


def means(axes, tracks, result, theirs, name):
    t = tracks.time[0]
    axes.plot(t, tracks.truth[0, :, 0], color=TRUTH, lw=1, label="truth")
    axes.plot(t, theirs, color=THEIRS, lw=2.2, label=f"{name}, predicted mean")
    axes.plot(t, result.predicted_mean[0, :, 0], "--", color=OURS, label="mixture, predicted mean")
    axes.set(xlabel="t", ylabel=str(tracks.state.values[0]))


def legend(axes):
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


def linear(axes, tracks, result, kalman):
    means(axes, tracks, result, kalman.mean[0, :, 0], "Kalman")
    axes.plot(tracks.time[0], tracks.y[0], "x", color="grey", ms=3, label="observed", zorder=0)
    legend(axes)


def density(result, stage, t, **points):
    return result.isel(trajectory=[0], step=[t - 1]).gmmf.density(points, stage=stage).values[0, 0]


def first(tracks, result, kalman):
    figure, top, (below,) = panels(1, 6)
    linear(top, tracks, result, kalman)
    for axes, t in zip(below, (1, 5, 20, 100), strict=True):
        mean, cov = kalman.mean[0, t - 1], kalman.cov[t - 1]
        x, v = mean[:, None] + np.outer(
            [13 if t == 1 else 0.6, 13 if t < 100 else 4], np.linspace(-1, 1, 200)
        )
        theirs = multivariate_normal(mean, cov).pdf(np.dstack(np.meshgrid(x, v)))
        for values, colour in (
            (theirs, THEIRS),
            (density(result, "predicted", t, position=x, velocity=v).T, OURS),
        ):
            axes.contour(x, v, values / values.max(), [0.1, 0.6], colors=colour, linewidths=1)
        axes.set(
            title=f"predicted, t = {t}: {int(result.predicted_count[0, t - 1])} comp.", xlabel="position"
        )
        axes.title.set_size(10)
    below[0].set_ylabel("velocity")
    return figure


def second(tracks, result, kalman):
    figure = Figure((10, 4), layout="constrained")
    linear(figure.add_subplot(), tracks, result, kalman)
    return figure


def densities(below, result, clouds, rows):
    for stage, line in zip(("predicted", "filtered"), below, strict=True):
        for axes, t in zip(line, rows, strict=True):
            x, weights = clouds[t - 1]
            weights = weights if stage == "filtered" else np.ones(len(x))
            low, high = np.quantile(x, [0.001, 0.999], weights=weights, method="inverted_cdf")
            span = (low - 0.15 * (high - low), high + 0.15 * (high - low))
            axes.hist(x, 90, span, density=True, weights=weights, color=THEIRS, alpha=0.45, label="particles")
            points = np.linspace(*span, 500)
            axes.plot(points, density(result, stage, t, x=points), color=OURS, lw=1.2, label="mixture")
            axes.set_title(f"{stage}, row {t}", size=10)
            axes.locator_params(nbins=4)
    below[0][0].set_ylim(top=1.5 * below[0][0].get_ylim()[1])
    below[0][0].legend(fontsize=8, frameon=False, ncols=2, loc="upper center", columnspacing=1)


def third(tracks, result, clouds):
    figure, top, below = panels(2, 7.5)
    t, truth = tracks.time.values[0], tracks.truth.values[0, :, 0]
    # The densities are thinner than a line at this scale, so each component is a dot as large as its weight.
    weights, centres = result.filtered_weight.values[0], result.filtered_component_mean.values[0, ..., 0]
    top.scatter(np.broadcast_to(t[:, None], weights.shape), centres, 25 * weights, OURS, linewidths=0)
    top.plot(t, truth, color=TRUTH, lw=0.6, label="truth")
    top.plot(t, -truth, "--", color=TRUTH, lw=0.6, label="truth, mirrored")
    top.plot([], [], "o", color=OURS, ms=4, label="filtered components, by weight")
    top.set(xlabel="row", ylabel="x")
    legend(top)
    densities(below, result, clouds, (1, 30, 50, 60))
    return figure


def fourth(tracks, result, clouds):
    figure, top, below = panels(2, 7.5)
    means(top, tracks, result, [x.mean() for x, _ in clouds], "particles")
    legend(top)
    densities(below, result, clouds, (1, 5, 50, 80))
    return figure


def range_only(tracks, split, unsplit):
    figure = Figure((10, 8), layout="constrained")
    grids = list(plane.range_only(tracks["range"].values[0]))
    reach = float(tracks["range"][0].max()) + 3
    for column, t in zip(figure.subplots(3, 4, sharex=True, sharey=True).T, (1, 3, 8, 20), strict=True):
        x, y, exact = grids[t - 1]
        ours = (density(result, "filtered", t, x=x, y=y) for result in (split, unsplit))
        for axes, name, values in zip(column, ("grid", "split", "unsplit"), (exact, *ours), strict=True):
            axes.pcolormesh(x, y, values.T, cmap="Blues", vmin=0)
            axes.plot(*tracks.truth.values[0, t - 1], "+", color=THEIRS)
            axes.plot(0, 0, "^", color=TRUTH, ms=4)
            axes.set(title=f"{name}, row {t}", xlim=(-reach, reach), ylim=(-reach, reach), aspect=1)
    marks = [
        Line2D([], [], ls="", marker=marker, color=colour) for marker, colour in (("+", THEIRS), ("^", TRUTH))
    ]
    figure.legend(marks, ["truth", "beacon"], loc="outside upper center", ncols=2, frameon=False)
    return figure
