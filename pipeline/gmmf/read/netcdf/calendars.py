"""One origin for the times of calendars with no real dates, which are kept as plain numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import cftime

from gmmf.errors import DataError
from gmmf.model.schema import SECONDS
from gmmf.read.netcdf import time_units
from gmmf.read.netcdf.stores import ArrayStore

_NOTE = re.compile(r"^The (.+) calendar has no real dates, so t is (\w+) since (.+)\.$", re.MULTILINE)


class Epoch(NamedTuple):
    """What such numbers count."""

    calendar: str
    unit: str
    date: str

    @property
    def note(self) -> str:
        """A result has no other record of its epoch, so these words must stay as they are."""
        return f"The {self.calendar} calendar has no real dates, so t is {self.unit} since {self.date}."


def epochs_in_notes(notes: object) -> list[Epoch]:
    return [Epoch(*found) for found in _NOTE.findall(str(notes))]


def variable_epoch(store: ArrayStore, name: str, unit: str) -> Epoch | None:
    """That of a variable of times, if it has such a calendar."""
    array = store.arrays[name]
    units, calendar = array.text_attr("units"), array.text_attr("calendar").lower()
    if array.dtype.kind == "O" and store.path is None:
        units, calendar = time_units.cftime_units(store.read_all(name).ravel()) or ("", "")
    date = time_units.origin_text(units)
    return Epoch(calendar, unit, date) if date and calendar not in time_units.REAL_CALENDARS else None


def common_epoch(found: Sequence[tuple[str, Epoch]], earlier: Sequence[Epoch] | None) -> Epoch | None:
    """The epoch of the `earlier` result if there is one, or else the first of those `found` in files."""
    if not found:
        return earlier[0] if earlier and len(earlier) == 1 else None
    if earlier is None:
        return min(found, key=lambda pair: epoch_offset(pair[0], pair[1], found[0][1]))[1]
    place = found[0][0]
    if not earlier or any(epoch_offset(place, epoch, earlier[0]) for epoch in earlier):
        raise DataError(
            f"{place}: its {found[0][1].calendar} calendar has no real dates, and the earlier result "
            "does not count its times from one known origin. Run all the data into a new result."
        )
    return earlier[0]


def epoch_offset(place: str, epoch: Epoch, base: Epoch) -> float:
    """What to add to times since `epoch`, for times since `base`."""
    if epoch == base:
        return 0.0
    if epoch.unit != base.unit:
        raise DataError(
            f"{place}: its times are in {epoch.unit}, and those that it joins in {base.unit}. "
            "Keep to one [data] time_unit, or run all the data into a new result."
        )
    try:
        # cftime has one name for noleap and 365_day.
        names = [cftime.datetime(2000, 1, 1, calendar=one.calendar).calendar for one in (base, epoch)]
        start, end = (time_units.parse_origin(one.date, one.calendar) for one in (base, epoch))
    except (ValueError, TypeError, OverflowError):
        raise DataError(
            f"{place}: times since {epoch.date} ({epoch.calendar}) cannot be joined to times since "
            f"{base.date} ({base.calendar}). Give them the same units and calendar, or run them apart."
        ) from None
    if names[0] != names[1]:
        raise DataError(f"{place}: the data has the calendars {' and '.join(names)}. Run them apart.")
    return (end - start) / (SECONDS[base.unit] * 10**9)
