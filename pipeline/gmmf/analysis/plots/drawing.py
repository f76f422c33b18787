"""Drawing on matplotlib's axes."""

from functools import cached_property
from typing import Any, Unpack

import numpy as np

from gmmf.analysis.plots import canvas
from gmmf.analysis.plots.canvas import ESTIMATE, OUTLIER, Places, Range, Style
from gmmf.array_types import Floats

Axes = Any


def ensure_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def shades() -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("density", canvas.SHADES)


def escape_text(text: Any) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def add_legend(ax: Axes, *, in_a_row: bool = False, clear_of: Floats | None = None) -> None:
    """As `Canvas.legend`."""
    if not (count := len(ax.get_legend_handles_labels()[1])):
        return
    style = {"fontsize": "small", "handlelength": 1.4, "columnspacing": 1.2, "edgecolor": "none"}
    if in_a_row:
        width, height = ax.get_position().size * ax.figure.get_size_inches()
        columns = max(1, min(count, int(width / 0.85)))
        ax.set_ylim(canvas.raised(ax.get_ylim(), -(-count // columns), height))
        style |= {"loc": "upper left", "ncols": columns}
    elif clear_of is not None:
        ax.apply_aspect()
        style["loc"] = canvas.emptiest_corner(*ax.transLimits.transform(clear_of).T)
    ax.legend(**{"loc": "best"} | style).set_in_layout(False)


class AxesCanvas:
    """A Canvas. Given no axes, it opens a figure only once something is drawn, so an error leaves none."""

    def __init__(self, ax: Axes | None, size: tuple[float, float] = (8, 3.6)) -> None:
        self._given, self._size = ax, size

    @cached_property
    def ax(self) -> Axes:
        return ensure_axes(self._given, self._size)

    def plot(self, x: Places, y: Floats, form: str = "-", **style: Unpack[Style]) -> None:
        # With no form, a user's own settings choose the line.
        self.ax.plot(x, y, *[form] * (form != "-"), **_literally(style))

    def band(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None:
        self.ax.fill_between(x, low, high, lw=0, **_literally(style))

    def bars(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None:
        self.ax.vlines(x, low, high, **_literally(style))

    def steps(self, edges: Floats, heights: Floats, **style: Unpack[Style]) -> None:
        self.ax.stairs(heights, edges, baseline=None, **_literally(style))

    def level(self, value: float, half: float, label: str) -> None:
        self.ax.axhspan(value - half, value + half, color="0.85", lw=0, zorder=0, label=escape_text(label))
        self.ax.axhline(value, color="0.5", lw=0.6, zorder=0)

    def shapes(self, outlines: Floats, opacity: Floats, label: str) -> None:
        from matplotlib.collections import PolyCollection

        style: dict[str, Any] = {"alpha": opacity, "facecolor": ESTIMATE, "edgecolor": ESTIMATE, "lw": 0.5}
        self.ax.add_collection(PolyCollection(list(outlines), **style), autolim=False)
        self.ax.fill([], [], color=ESTIMATE, alpha=0.25, lw=0, label=escape_text(label))

    def density(self, x_edges: Places, y_edges: Floats, shares: Floats, label: str) -> None:
        from matplotlib.colors import PowerNorm

        norm = PowerNorm(canvas.SHADE_POWER, 0, 1)
        mesh = self.ax.pcolormesh(x_edges, y_edges, shares, cmap=shades(), norm=norm, rasterized=True)
        self.ax.figure.colorbar(mesh, ax=self.ax, label=escape_text(label), pad=0.01)

    def beyond(self, x: Places, *, above: bool) -> None:
        style = {"color": OUTLIER, "ms": 4, "clip_on": False, "transform": self.ax.get_xaxis_transform()}
        self.ax.plot(x, np.full(len(x), int(above)), "^" if above else "v", **style)

    def name_x(self, text: str) -> None:
        self.ax.set_xlabel(escape_text(text))

    def name_y(self, text: str) -> None:
        self.ax.set_ylabel(escape_text(text))

    def y_limits(self) -> Range:
        return self.ax.get_ylim()

    def limit(self, *, x: Range | None = None, y: Range | None = None) -> None:
        self.ax.set(**{name: ends for name, ends in (("xlim", x), ("ylim", y)) if ends})

    def cover(self, x: Range, y: Range, aspect: float | None) -> None:
        # Limits given as data leave matplotlib free to widen one of them for the aspect.
        self.ax.ignore_existing_data_limits = True
        self.ax.update_datalim(np.transpose([x, y]))
        self.ax.margins(0)
        self.ax.autoscale_view()
        if aspect:
            self.ax.set_aspect(aspect, adjustable="datalim")

    def tick_dates(self) -> None:
        from matplotlib.dates import ConciseDateFormatter

        self.ax.xaxis.set_major_formatter(ConciseDateFormatter(self.ax.xaxis.get_major_locator()))

    def tick_integers(self) -> None:
        self.ax.locator_params(axis="x", integer=True)

    def tick_degrees(self) -> None:
        self.ax.xaxis.set_major_formatter(lambda value, _: canvas.longitude_text(value))
        self.ax.ticklabel_format(axis="y", useOffset=False)
        self.ax.locator_params(axis="x", nbins=6)

    def legend(self, *, in_a_row: bool = False, clear_of: Floats | None = None) -> None:
        add_legend(self.ax, in_a_row=in_a_row, clear_of=clear_of)


def _literally(style: Style) -> Style:
    return style | {"label": escape_text(style["label"])} if "label" in style else style
