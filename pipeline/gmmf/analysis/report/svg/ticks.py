"""Where an axis has its ticks, and what they say."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from gmmf.analysis.plots.canvas import Range, longitude_text
from gmmf.array_types import Floats

_LONGEST = 8
"""Characters in a number, beyond which what the ticks share is said once."""


class Ticks(NamedTuple):
    places: Floats
    labels: list[str]
    note: str = ""
    """What the labels leave out."""


Ticker = Callable[[Range, int], Ticks]
"""Is given the limits, and the most gaps between ticks that there is room for."""


def numbers(limits: Range, most: int) -> Ticks:
    places, step = _round_places(limits, most, (1, 2, 2.5, 5, 10))
    if max(map(len, labels := _texts(places, step))) <= _LONGEST:
        return Ticks(places, labels)
    rest, notes = places, []
    if abs(places[0]) > 1e4 * step:
        unit = 10.0 ** math.ceil(math.log10(most * step))
        offset = unit * math.floor(places[0] / unit)
        rest, notes = places - offset, [f"{offset:+.15g}"]
    if max(map(len, labels := _texts(rest, step))) > _LONGEST:
        power = math.floor(math.log10(max(np.abs(rest).max(), step)))
        labels, notes = _texts(rest / 10.0**power, step / 10.0**power), [f"×1e{power}", *notes]
    return Ticks(places, labels, " ".join(notes).replace("-", "−"))


def integers(limits: Range, most: int) -> Ticks:
    places, _ = _round_places(limits, most, (1, 2, 5, 10), least=1)
    return Ticks(places, _texts(places, 1))


def latitudes(limits: Range, most: int) -> Ticks:
    places, step = _round_places(limits, most, (1, 2, 2.5, 5, 10))
    return Ticks(places, _texts(places, step))


def longitudes(limits: Range, most: int) -> Ticks:
    places, _ = _round_places(limits, min(most, 6), (1, 2, 2.5, 5, 10))
    return Ticks(places, [longitude_text(place) for place in places.round(10)])


def _round_places(
    limits: Range, most: int, multiples: tuple[float, ...], least: float = 0
) -> tuple[Floats, float]:
    low, high = limits
    rough = max((high - low) / most, least)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * each for each in multiples if unit * each >= rough * (1 - 1e-9))
    return step * np.arange(
        math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1, dtype=float
    ), step


def _texts(places: Floats, step: float) -> list[str]:
    digits, _, power = f"{step:.1e}".partition("e")
    decimals = max(0, (not digits.endswith("0")) - int(power))
    return [f"{place:z.{decimals}f}".replace("-", "−") for place in places]


class _DateUnit(NamedTuple):
    """The formats are of a tick, of one that starts a larger unit, and of the note."""

    code: Any
    seconds: float
    multiples: tuple[int, ...]
    usual: str
    first: str
    note: str


_DECADES, _OF_SIXTY = (1, 2, 5, 10, 20, 50, 100, 200, 500), (1, 2, 5, 10, 15, 30)
_DATE_UNITS = (
    _DateUnit("us", 1e-6, _DECADES, "%S.%f", "%S.%f", "%Y-%b-%d %H:%M"),
    _DateUnit("ms", 1e-3, _DECADES, "%S.%f", "%S.%f", "%Y-%b-%d %H:%M"),
    _DateUnit("s", 1, _OF_SIXTY, "%H:%M:%S", "%b-%d", "%Y-%b-%d"),
    _DateUnit("m", 60, _OF_SIXTY, "%H:%M", "%b-%d", "%Y-%b-%d"),
    _DateUnit("h", 3600, (1, 2, 3, 4, 6, 12), "%H:%M", "%b-%d", "%Y-%b-%d"),
    _DateUnit("D", 86_400, (1, 2, 4, 7, 14), "%d", "%b", "%Y-%b"),
    _DateUnit("M", 2_629_746, (1, 2, 3, 4, 6), "%b", "%Y", "%Y"),
    _DateUnit("Y", 31_556_952, _DECADES, "%Y", "%Y", ""),
)


def dates(limits: Range, most: int) -> Ticks:
    """Of seconds since 1970."""
    low, high = limits
    unit, count = next(
        (unit, count)
        for unit in _DATE_UNITS
        for count in unit.multiples
        if unit.seconds * count * most >= high - low
    )
    start, stop = (np.datetime64(round(1e6 * end), "us").astype(f"M8[{unit.code}]") for end in limits)
    times = np.arange(start, stop + 1)
    if unit.code == "D":  # Each month starts afresh, and no tick crowds the next month's first.
        month = times.astype("M8[M]")
        times = times[
            ((times - month).astype(int) % count == 0) & ((month + 1 - times).astype(int) > count / 2)
        ]
    else:
        times = times[(times.astype(np.int64) + 1970 * (unit.code == "Y")) % count == 0]
    places = times.astype("M8[us]").astype(np.int64) / 1e6
    moments = times[places >= low].astype("M8[us]").tolist()
    note = moments[-1].strftime(unit.note) if moments else ""
    return Ticks(places[places >= low], [_date_text(moment, unit) for moment in moments], note)


def _date_text(moment: datetime, unit: _DateUnit) -> str:
    midnight = moment.time() == datetime.min.time()
    is_first = {"D": moment.day == 1, "M": moment.month == 1}.get(unit.code, midnight)
    text = moment.strftime(unit.first if is_first else unit.usual)
    return text[:-3] if unit.code == "ms" else text
