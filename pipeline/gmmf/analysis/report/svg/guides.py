"""What surrounds and explains the data: axes, legends and colour bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmf.analysis.report.svg import elements
from gmmf.analysis.report.svg.elements import FONT, SMALL_FONT, tag, text, width_of
from gmmf.analysis.report.svg.layers import AREA, Box, Trace, View
from gmmf.analysis.report.svg.ticks import Ticks

_TICK, _GAP = 5, 10
_KEY, _ROW, _INSET = 17, 18.5, 6
"""A legend's sample, the height of its lines, and its distance from the frame."""


class ColourBar(NamedTuple):
    name: str
    ticks: Ticks
    """Whose places run from 0 to 1."""


def frame(box: Box) -> str:
    return tag("rect", fill="none", stroke="black", **box._asdict())


def x_axis(view: View, ticks: Ticks, name: str, *, labelled: bool) -> str:
    box, across = view.box, view.pixels(np.c_[ticks.places, ticks.places])[:, 0]
    bottom = box.y + box.height
    found = [_dashes([f"M{x:.1f} {bottom:.1f}v{_TICK}" for x in across])]
    if labelled:
        found += [text(label, x, bottom + 16) for x, label in zip(across, ticks.labels, strict=True)]
        middle, lines = box.x + box.width / 2, name.split("\n")
        found += [text(words, middle, bottom + 36 + 17 * i) for i, words in enumerate(lines)]
        found.append(text(ticks.note, box.x + box.width, bottom + 36, "end"))
    return "".join(found)


def y_axis(view: View, ticks: Ticks, name: str, *, on_right: bool = False) -> str:
    box, heights = view.box, view.pixels(np.c_[ticks.places, ticks.places])[:, 1]
    edge, outwards, anchor = (box.x + box.width, 1, "start") if on_right else (box.x, -1, "end")
    found = [_dashes([f"M{edge:.1f} {y:.1f}h{outwards * _TICK}" for y in heights])]
    found += [
        text(label, edge + outwards * _GAP, y, anchor) for y, label in zip(heights, ticks.labels, strict=True)
    ]
    reach = _GAP + max(map(width_of, ticks.labels), default=0) + FONT
    found.append(text(name, edge + outwards * reach, box.y + box.height / 2, upwards=True))
    return "".join(found) + text(ticks.note, box.x + _TICK, box.y - 8, "start", size=SMALL_FONT)


def colour_bar(beside: Box, bar: ColourBar) -> str:
    box = beside._replace(x=beside.x + beside.width + 12, width=14)
    shades = elements.shading(np.linspace(1, 0, 256)[:, None], **box._asdict())
    return shades + frame(box) + y_axis(View(box, (0, 1), (0, 1)), bar.ticks, bar.name, on_right=True)


def in_rows(entries: Sequence[Trace], box: Box) -> list[list[Trace]]:
    """A legend's entries, in as few rows as fit across."""
    rows: list[list[Trace]] = []
    for entry in entries:
        if not rows or sum(map(_entry_width, [*rows[-1], entry])) > box.width - 2 * _INSET:
            rows.append([])
        rows[-1].append(entry)
    return rows


def add_legend(rows: Sequence[Sequence[Trace]], box: Box, corner: str) -> str:
    """In a corner such as "upper left", or else "beside" the box."""
    width, height = max(sum(map(_entry_width, row)) for row in rows), _ROW * len(rows) + 2
    right = box.x + box.width
    left = (
        right + _INSET
        if corner == "beside"
        else right - _INSET - width
        if "right" in corner
        else box.x + _INSET
    )
    top = box.y + box.height - _INSET - height if "lower" in corner else box.y + _INSET
    found = [tag("rect", x=left, y=top, width=width, height=height, rx=3, fill="white", opacity=0.8)]
    for number, row in enumerate(rows):
        x, y = left + 4, top + 1 + _ROW * (number + 0.5)
        for entry in row:
            found += [
                _key(entry, x, y),
                text(entry.style["label"], x + _KEY + 8, y, "start", size=SMALL_FONT),
            ]
            x += _entry_width(entry)
    return "".join(found)


def _entry_width(entry: Trace) -> float:
    return _KEY + 20 + width_of(entry.style["label"], SMALL_FONT)


def _key(entry: Trace, x: float, y: float) -> str:
    if entry.form == AREA:
        return entry.at(np.c_[x + _KEY * np.array([0, 1, 1, 0]), y + np.array([-4, -4, 4, 4])], [])
    return entry.at(np.c_[np.linspace(x, x + _KEY, 3), np.full(3, y)], [1])


def _dashes(routes: list[str]) -> str:
    return tag("path", d="".join(routes), stroke="black")
