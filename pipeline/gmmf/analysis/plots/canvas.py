"""What a plot is drawn on: matplotlib's axes for a user, or a panel of SVG for the report."""

from typing import Any, Protocol, TypedDict, Unpack

from numpy.typing import NDArray

from gmmf.array_types import Floats

Range = tuple[float, float]
Places = NDArray[Any]
"""Numbers or dates."""

ESTIMATE, OBSERVED, OUTLIER, TRUTH = "#0072b2", "#555555", "#d55e00", "#009e73"
FORECAST = ("#e6dcf0", "#c9b5de", "#a585c6")
"""The bands of a fan chart, widest first."""
SHADES = ("#ffffff", "#9ccbe6", ESTIMATE, "#00304d")
"""Of a density. They start from white, so that no density looks like no data."""
SHADE_POWER = 0.6


class Style(TypedDict, total=False):
    """Under matplotlib's names, and in its points."""

    color: str
    alpha: float
    lw: float
    ms: float
    mew: float
    mec: str
    zorder: float
    label: str


class Canvas(Protocol):
    """One pair of axes. All text is shown as it is given, and NaN breaks a line or a band."""

    def plot(self, x: Places, y: Floats, form: str = "-", **style: Unpack[Style]) -> None:
        """`form` is a line, "-", "--" or ":"; a mark, ".", "x" or "o"; or both, "o-"."""

    def band(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None: ...

    def bars(self, x: Places, low: Floats, high: Floats, **style: Unpack[Style]) -> None: ...

    def steps(self, edges: Floats, heights: Floats, **style: Unpack[Style]) -> None: ...

    def level(self, value: float, half: float, label: str) -> None:
        """A line right across, in a grey band that reaches `half` to each side."""

    def shapes(self, outlines: Floats, opacity: Floats, label: str) -> None:
        """(shape, point, x or y), in the colour of an estimate. They take no part in the limits."""

    def density(self, x_edges: Places, y_edges: Floats, shares: Floats, label: str) -> None:
        """(y, x), from 0 to 1, with a colour bar."""

    def beyond(self, x: Places, *, above: bool) -> None:
        """Marks on the edge, for observations outside the limits."""

    def name_x(self, text: str) -> None: ...

    def name_y(self, text: str) -> None: ...

    def y_limits(self) -> Range: ...

    def limit(self, *, x: Range | None = None, y: Range | None = None) -> None: ...

    def cover(self, x: Range, y: Range, aspect: float | None) -> None:
        """Limits of which one is widened, until a unit of y is `aspect` times as long as one of x."""

    def tick_dates(self) -> None: ...

    def tick_integers(self) -> None: ...

    def tick_degrees(self) -> None:
        """x is a longitude on any turn, and y a latitude."""

    def legend(self, *, in_a_row: bool = False, clear_of: Floats | None = None) -> None:
        """Where it hides least; or in a row along the top, where the limits are raised to make room.

        Given the (points, 2) that it should keep `clear_of`, it takes a corner, which is far quicker to find.
        """


def raised(limits: Range, rows: int, inches: float) -> Range:
    """The limits of axes so many `inches` tall, with room above for a legend's rows."""
    (low, high), room = limits, min(0.12 + 0.2 * rows, inches / 2)
    return low, high + (high - low) * room / (inches - room)


def emptiest_corner(x: Floats, y: Floats) -> str:
    """Such as "upper left", given points as shares of the axes."""
    tall, wide = {"upper": y > 0.68, "lower": y < 0.32}, {"left": x < 0.36, "right": x > 0.64}
    hidden = {f"{a} {b}": (tall[a] & wide[b]).sum() for a in tall for b in wide}
    return min(hidden, key=hidden.__getitem__)


def longitude_text(degrees: float) -> str:
    """From -180, which is left out, to 180."""
    return f"{degrees + 360 * ((180 - degrees) // 360) + 0:.9g}".replace("-", "−")
