"""A Canvas that becomes SVG, and a picture of several."""

import base64
from collections.abc import Sequence
from itertools import cycle
from typing import Unpack

import numpy as np

from gmmf.analysis.plots import canvas
from gmmf.analysis.plots.canvas import ESTIMATE, OUTLIER, Places, Range, Style
from gmmf.analysis.report.svg import elements, guides, ticks
from gmmf.analysis.report.svg.elements import tag
from gmmf.analysis.report.svg.layers import AREA, Box, Layer, Level, Mesh, Shapes, Trace, View
from gmmf.array_types import Floats

_COLORS = (
    "#1f77b4",
    "#ff7f0e",
    "#2ca02c",
    "#d62728",
    "#9467bd",
    "#8c564b",
    "#e377c2",
    "#7f7f7f",
    "#bcbd22",
    "#17becf",
)
_NOTHING = np.zeros((0, 2))


class Axis:
    """Unless it is given `limits`, it has a margin round all that it has been shown."""

    def __init__(self) -> None:
        self.limits: Range | None = None
        self.margin = 0.05
        self.ticker: ticks.Ticker = ticks.numbers
        self._low, self._high = np.inf, -np.inf

    def include(self, values: Floats) -> None:
        values = values[np.isfinite(values)]
        self._low, self._high = float(values.min(initial=self._low)), float(values.max(initial=self._high))

    def ends(self) -> Range:
        low, high = self.limits or (self._low, self._high)
        if not 0 <= high - low < np.inf:
            return 0, 1
        if high - low <= 1e-14 * abs(high) + 1e-300:
            margin = 60 if self.ticker is ticks.dates else 0.05 * abs(high) if abs(high) > 1e-290 else 0.05
        else:
            margin = 0 if self.limits else self.margin * (high - low)
        return low - margin, high + margin


class Panel:
    """A Canvas. Given an `x` axis, it shares that with others."""

    def __init__(self, box: Box, x: Axis | None = None) -> None:
        self.box, self.x, self.y = box, x or Axis(), Axis()
        self.layers: list[Layer] = []
        self.labels_x = self.shows_legend = True
        self._names = {"x": "", "y": ""}
        self._entries: list[Trace] = []
        self._legend: tuple[list[list[Trace]], str] | None = None
        self._bar: guides.ColourBar | None = None
        self._beyond: list[tuple[Floats, bool]] = []
        self._colors = cycle(_COLORS)

    def plot(self, x: Places, y: Floats, form: str = "-", **style: Unpack[Style]) -> None:
        style = style if "color" in style else style | {"color": next(self._colors)}
        trace = Trace(np.c_[numbers_of(x), y], form, style)
        self.x.include(trace.points[:, 0])
        self.y.include(trace.points[:, 1])
        self.layers.append(trace)
        if "label" in style:
            self._entries.append(trace)

    def band(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None:
        x, known = numbers_of(x), np.isfinite(low) & np.isfinite(high)
        runs = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
        outlines = [
            np.r_[np.c_[x[a:b], low[a:b]], np.c_[x[a:b], high[a:b]][::-1], [[np.nan] * 2]] for a, b in runs
        ]
        points, style = np.concatenate([_NOTHING, *outlines]), Style(zorder=1) | style
        self.plot(points[:, 0], points[:, 1], AREA, **style)

    def bars(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None:
        self.plot(np.repeat(x, 3), np.c_[low, high, np.full(len(x), np.nan)].ravel(), **style)

    def steps(self, edges: Floats, heights: Floats, **style: Unpack[Style]) -> None:
        self.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), **style)

    def histogram(self, edges: Floats, counts: Floats) -> None:
        self.plot(np.repeat(edges, 2), np.r_[0, np.repeat(counts, 2), 0], AREA, color=ESTIMATE)
        self.limit(y=(0, 1.05 * counts.max()))

    def level(self, value: float, half: float, label: str) -> None:
        band = Level(value - half, value + half, AREA, Style(color="#d9d9d9", zorder=0, label=label))
        self.layers += [band, Level(value, value, "-", Style(color="#808080", lw=0.6, zorder=0))]
        self._entries.append(Trace(_NOTHING, AREA, band.style))
        self.y.include(np.array([band.low, band.high]))

    def shapes(self, outlines: Floats, opacity: Floats, label: str) -> None:
        self.layers.append(Shapes(outlines, opacity, Style(color=ESTIMATE, zorder=1)))
        self._entries.append(Trace(_NOTHING, AREA, Style(color=ESTIMATE, alpha=0.25, label=label)))

    def density(self, x_edges: Places, y_edges: Floats, shares: Floats, label: str) -> None:
        marked = ticks.numbers((0, 1), 5)
        marked = marked._replace(places=marked.places**canvas.SHADE_POWER)
        self.mesh(x_edges, y_edges, shares**canvas.SHADE_POWER, guides.ColourBar(label, marked))

    def mesh(self, x_edges: Places, y_edges: Floats, shades: Floats, bar: guides.ColourBar) -> None:
        """`shades` is (y, x), from 0 to 1. The bar needs room to the right of the box."""
        self.layers.append(Mesh(x := numbers_of(x_edges), y_edges, shades, Style(zorder=0)))
        self.x.include(x)
        self.x.margin, self._bar = 0, bar

    def beyond(self, x: Places, *, above: bool) -> None:
        self._beyond.append((numbers_of(x), above))

    def name_x(self, text: str) -> None:
        self._names["x"] = text

    def name_y(self, text: str) -> None:
        self._names["y"] = text

    def y_limits(self) -> Range:
        return self.y.ends()

    def limit(self, *, x: Range | None = None, y: Range | None = None) -> None:
        self.x.limits, self.y.limits = x or self.x.limits, y or self.y.limits

    def cover(self, x: Range, y: Range, aspect: float | None) -> None:
        self.limit(x=x, y=y)
        if aspect:
            excess = self._aspect() / aspect
            axis, factor = (self.y, excess) if excess > 1 else (self.x, 1 / excess)
            low, high = axis.ends()
            more = (factor - 1) * (high - low) / 2
            axis.limits = low - more, high + more

    def shrink(self, aspect: float) -> None:
        """As `cover`, but the box gives way and not the limits."""
        (x, y, width, height), excess = self.box, self._aspect() / aspect
        across, down = width * min(excess, 1), height / max(excess, 1)
        self.box = Box(x + (width - across) / 2, y + (height - down) / 2, across, down)

    def tick_dates(self) -> None:
        self.x.ticker = ticks.dates

    def tick_integers(self) -> None:
        self.x.ticker = ticks.integers

    def tick_degrees(self) -> None:
        self.x.ticker, self.y.ticker = ticks.longitudes, ticks.latitudes

    def legend(self, *, in_a_row: bool = False, clear_of: Floats | None = None) -> None:
        if in_a_row and self._entries:
            self._legend = (rows := guides.in_rows(self._entries, self.box)), "upper left"
            self.limit(y=canvas.raised(self.y_limits(), len(rows), self.box.height / 100))
        elif self._entries:
            points = np.concatenate([each.points for each in self._entries]) if clear_of is None else clear_of
            self._legend = (
                [[each] for each in self._entries],
                canvas.emptiest_corner(*self._view().shares(points).T),
            )

    def legend_beside(self) -> None:
        self._legend = [[each] for each in self._entries], "beside"

    def svg(self) -> str:
        view, box = self._view(), self.box
        layers = sorted(self.layers, key=lambda layer: layer.style.get("zorder", 2))
        window = " ".join(f"{each:.6g}" for each in box)  # An inner svg clips what it holds.
        found = [tag("svg", "".join(layer.svg(view) for layer in layers), viewBox=window, **box._asdict())]
        across = self.x.ticker(view.x, int(np.clip(box.width / 62, 2, 9)))
        up = self.y.ticker(view.y, int(np.clip(box.height / 36, 2, 8)))
        found += [guides.frame(box), guides.y_axis(view, up, self._names["y"])]
        found.append(guides.x_axis(view, across, self._names["x"], labelled=self.labels_x))
        for x, above in self._beyond:
            pixels = view.pixels(np.c_[x, np.full(len(x), view.y[above])])
            found.append(elements.marks(pixels, "^" if above else "v", Style(color=OUTLIER, ms=4)))
        if self._legend and self.shows_legend:
            found.append(guides.add_legend(self._legend[0], box, self._legend[1]))
        if self._bar:
            found.append(guides.colour_bar(box, self._bar))
        return "".join(found)

    def _view(self) -> View:
        return View(self.box, self.x.ends(), self.y.ends())

    def _aspect(self) -> float:
        (left, right), (low, high) = self.x.ends(), self.y.ends()
        return self.box.height / self.box.width * (right - left) / (high - low)


def numbers_of(places: Places) -> Floats:
    """Dates become seconds since 1970."""
    if places.dtype.kind != "M":
        return places.astype(float)
    return (places - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def inline(panels: Sequence[Panel], width: int, height: int) -> str:
    """The address of their picture. A browser runs no script in an image."""
    content = tag("rect", width=width, height=height, fill="white") + "".join(each.svg() for each in panels)
    size = {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}
    style = {"font_family": "DejaVu Sans, system-ui, sans-serif", "stroke_linejoin": "round"}
    picture = tag("svg", content, xmlns="http://www.w3.org/2000/svg", **size, **style)
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.encode()).decode()}"
