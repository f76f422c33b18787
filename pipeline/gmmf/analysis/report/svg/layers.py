"""What has been drawn on a panel, which becomes SVG once the limits are known."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmmf.analysis.plots.canvas import Range, Style
from gmmf.analysis.report.svg import elements
from gmmf.array_types import Floats

AREA = "area"


class Box(NamedTuple):
    """In pixels from the top left of the picture."""

    x: float
    y: float
    width: float
    height: float


class View(NamedTuple):
    """The limits of the data that a box shows."""

    box: Box
    x: Range
    y: Range

    def shares(self, points: Floats) -> Floats:
        """(..., 2), from 0 to 1 within the limits."""
        low, high = np.transpose([self.x, self.y])
        with np.errstate(over="ignore"):
            return (points - low) / (high - low)

    def pixels(self, points: Floats) -> Floats:
        x, y, width, height = self.box
        with np.errstate(over="ignore"):
            return self.shares(points) * [width, -height] + [x, y + height]


class Trace(NamedTuple):
    points: Floats
    form: str
    """As for `Canvas.plot`; or AREA, for what the points enclose."""
    style: Style

    def svg(self, view: View) -> str:
        return self.at(view.pixels(self.points), np.abs(view.shares(self.points) - 0.5).max(axis=1) < 0.55)

    def at(self, pixels: Floats, marked: Any) -> str:
        """`marked` is an index of the pixels that get a mark, if the form has one."""
        if self.form == AREA:
            return elements.area(pixels, self.style)
        mark = self.form.rstrip("-:")
        line = self.form.removeprefix(mark)
        return (line and elements.line(pixels, line, self.style)) + (
            mark and elements.marks(pixels[marked], mark, self.style)
        )


class Shapes(NamedTuple):
    outlines: Floats
    opacity: Floats
    style: Style

    def svg(self, view: View) -> str:
        return elements.shapes(view.pixels(self.outlines), self.opacity, self.style["color"])


class Level(NamedTuple):
    """A line or an area right across, between two heights."""

    low: float
    high: float
    form: str
    style: Style

    def svg(self, view: View) -> str:
        corners = np.c_[[*view.x, *view.x[::-1]], [self.low, self.low, self.high, self.high]]
        return Trace(corners, self.form, self.style).svg(view)


class Mesh(NamedTuple):
    x_edges: Floats
    y_edges: Floats
    shades: Floats
    """(y, x), from 0 to 1."""
    style: Style

    def svg(self, view: View) -> str:
        """Each pixel takes the cell under its centre."""

        def cells(edges: Floats, limits: Range, pixels: float) -> NDArray[np.intp]:
            centres = np.linspace(*limits, 2 * round(pixels) + 1)[1::2]
            return np.searchsorted(edges, centres)

        rows, columns = (
            cells(self.y_edges, view.y, view.box.height),
            cells(self.x_edges, view.x, view.box.width),
        )
        return elements.shading(np.pad(self.shades, 1)[rows[::-1]][:, columns], **view.box._asdict())


Layer = Trace | Shapes | Level | Mesh
