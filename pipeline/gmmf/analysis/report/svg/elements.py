"""SVG's elements. Points are (count, 2), in pixels from the top left, and NaN breaks a path."""

import base64
import html
import re
import struct
import unicodedata
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.analysis.plots.canvas import SHADES, Style
from gmmf.array_types import Floats

POINT = 100 / 72
"""In pixels."""
FONT, SMALL_FONT = 13.5, 11.5
_FINE = 10
"""Paths are in whole numbers of so many to a pixel, which are short and quick to write."""
_FAR = 1e6
_CROWDED = 2000
_DASHES = {"--": (3.7, 1.6), ":": (1, 1.65)}
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def tag(name: str, content: str = "", /, **attributes: Any) -> str:
    """Neither the content nor the attributes are escaped, so users' words go through `text`."""
    values = {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in attributes.items()}
    listed = "".join(f' {key.replace("_", "-")}="{value}"' for key, value in values.items())
    return f"<{name}{listed}>{content}</{name}>" if content else f"<{name}{listed}/>"


def text(
    words: str, x: float, y: float, anchor: str = "middle", *, size: float = FONT, upwards: bool = False
) -> str:
    """Whose letters are centred on the height y; or on x, if it reads `upwards`."""
    place = f"translate({x:.1f} {y:.1f})" + " rotate(-90)" * upwards
    content = html.escape(_NOT_XML.sub("\ufffd", words))
    return tag("text", content, transform=place, y=0.35 * size, text_anchor=anchor, font_size=size)


def width_of(words: str, size: float = FONT) -> float:
    """About, in a wide font, since the reader's browser chooses which."""

    def ems(letter: str) -> float:
        if letter in "%@mwMW…" or unicodedata.east_asian_width(letter) in "WF":
            return 1
        return 0.36 if letter in " .,:;()-fijlrtI" else 0.72 if letter.isupper() or letter == "−" else 0.63

    return size * sum(map(ems, words))


def line(points: Floats, form: str, style: Style) -> str:
    width = style.get("lw", 1.5) * POINT
    dashes = " ".join(f"{_FINE * width * each:.0f}" for each in _DASHES.get(form, ()))
    # Round ends keep the smallest islands in sight, but would lengthen a bar.
    pattern = {"stroke_dasharray": dashes} if dashes else {"stroke_linecap": "round" if width < 3 else "butt"}
    return _stroke(_route(thinned(points)), style["color"], width, style, **pattern)


def area(points: Floats, style: Style) -> str:
    return _path(_route(thinned(points)), fill=style["color"], opacity=style.get("alpha", 1))


def marks(points: Floats, form: str, style: Style) -> str:
    size, edge = style.get("ms", 6) * POINT, style.get("mew", 1) * POINT
    if len(points) > _CROWDED:  # One to a pixel, as x + iy.
        pixels = np.unique(points.round() @ [1, 1j])
        points = np.c_[pixels.real, pixels.imag]
    r, color = round(_FINE * size / 2), style["color"]
    if form == "x":
        cross = f"m{-r} {-r}l{2 * r} {2 * r}m0 {-2 * r}l{-2 * r} {2 * r}m{r} {-r}"
        return _stroke(_repeated(points, cross), color, edge, style)
    if form in "^v":
        tip = -r if form == "^" else r
        triangle = f"m0 {tip}l{r} {-2 * tip}h{-2 * r}zm0 {-tip}"
        return _path(_repeated(points, triangle), fill=color, stroke=color, stroke_width=_FINE * edge)
    dots, size = _repeated(points, "h0"), size / 2 if form == "." else size
    found = _stroke(dots, style.get("mec", color), size + edge, style, stroke_linecap="round")
    return found + (
        _stroke(dots, color, size - edge, style, stroke_linecap="round") if "mec" in style else ""
    )


def shapes(outlines: Floats, opacity: Floats, color: str) -> str:
    """Of (shape, point, 2), each of which is closed and smooth. A small one needs fewer of its points."""
    seen = np.isfinite(outlines).all(axis=(1, 2)) & (opacity >= 0.002)
    whole, opacity = _whole(outlines[seen]), opacity[seen]
    strides = np.select([np.ptp(whole, axis=1).max(axis=1) < _FINE * size for size in (8, 30)], [4, 2], 1)
    paths = []
    for stride in np.unique(strides):
        steps = np.diff(whole[strides == stride, :-1:stride], axis=1, prepend=0)
        pattern = f'<path opacity="%.3f" d="m{" ".join(["%d %d"] * steps.shape[1])}z"/>'
        each = zip(opacity[strides == stride].tolist(), steps.reshape(len(steps), -1).tolist(), strict=True)
        paths += [pattern % (alpha, *numbers) for alpha, numbers in each]
    style = {"fill": color, "stroke": color, "stroke_width": _FINE * 0.5 * POINT}
    return tag("g", "".join(paths), transform=f"scale({1 / _FINE})", **style)


def shading(shares: Floats, **box: float) -> str:
    """A PNG of (row, column), whose colours run through SHADES from 0 to 1. NaN is as 0."""
    anchors = np.array([list(bytes.fromhex(color[1:])) for color in SHADES])
    levels, at = np.linspace(0, 1, 256), np.linspace(0, 1, len(SHADES))
    palette = np.column_stack([np.interp(levels, at, channel) for channel in anchors.T]).round()
    cells = (255 * np.nan_to_num(shares).clip(0, 1)).round().astype(np.uint8)
    chunks = {
        b"IHDR": struct.pack(">2I5B", *cells.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(cells, ((0, 0), (1, 0))).tobytes(), 3),  # A row starts with its filter.
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    address = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return tag("image", href=address, preserveAspectRatio="none", **box)


def thinned(points: Floats) -> Floats:
    """A long path that looks the same. Each run within a column of pixels keeps its ends and extremes."""
    if len(points) <= _CROWDED:
        return points
    column = np.where(np.isfinite(points[:, 1]), np.floor(points[:, 0]), np.nan)
    is_first = np.r_[True, column[1:] != column[:-1]]
    ends = np.flatnonzero(is_first | np.roll(is_first, -1))
    by_height = np.lexsort((points[:, 1], is_first.cumsum()))
    return points[np.union1d(ends, by_height[ends])]


def _whole(points: Floats) -> NDArray[np.int64]:
    return (_FINE * points.clip(-_FAR, _FAR)).round().astype(np.int64)


def _route(points: Floats) -> str:
    known: Any = np.isfinite(points).all(axis=1)
    steps, starts = np.diff(_whole(points[known]), axis=0, prepend=0), ~np.r_[False, known[:-1]][known]
    moves: Any = steps.any(axis=1) | (np.arange(len(steps)) == 0)
    each = zip(np.where(starts[moves], "m", " ").tolist(), *steps[moves].T.tolist(), strict=True)
    return "".join([f"{command}{x} {y}" for command, x, y in each])


def _repeated(points: Floats, glyph: str) -> str:
    """A glyph that ends where it starts, at each point."""
    steps = np.diff(_whole(points[np.isfinite(points).all(axis=1)]), axis=0, prepend=0)
    return "".join([f"m{x} {y}{glyph}" for x, y in steps.tolist()])


def _stroke(route: str, color: str, width: float, style: Style, **more: str) -> str:
    return _path(
        route, fill="none", stroke=color, stroke_width=_FINE * width, opacity=style.get("alpha", 1), **more
    )


def _path(route: str, **attributes: Any) -> str:
    return tag("path", d=route, transform=f"scale({1 / _FINE})", **attributes) if route else ""
