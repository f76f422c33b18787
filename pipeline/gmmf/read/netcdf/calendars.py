"""A common epoch for times in model calendars such as 360_day, which are kept as plain numbers."""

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
    """The meaning of numeric times: so many `unit` since `date`, in a calendar with no real dates."""

    calendar: str
    unit: str
    date: str

    @property
    def note(self) -> str:
        """The note that tells the user. It is a result's only record of its epoch, so keep its wording."""
        return f"The {self.calendar} calendar has no real dates, so t is {self.unit} since {self.date}."


def epochs_in_notes(notes: object) -> list[Epoch]:
    """Return the epochs that are recorded in a `gmmf_notes` attribute."""
    return [Epoch(*fields) for fields in _NOTE.findall(str(notes))]


def variable_epoch(store: ArrayStore, name: str, unit: str) -> Epoch | None:
    """Return the epoch of a time variable that is read in `unit`, or None if its calendar has real dates."""
    array = store.arrays[name]
    units, calendar = array.text_attr("units"), array.text_attr("calendar").lower()
    if array.dtype.kind == "O" and store.path is None:
        units, calendar = time_units.cftime_units(store.read_all(name).ravel()) or ("", "")
    date = time_units.origin_text(units)
    return Epoch(calendar, unit, date) if date and calendar not in time_units.REAL_CALENDARS else None


def common_epoch(epochs: Sequence[tuple[str, Epoch]], earlier: Sequence[Epoch] | None) -> Epoch | None:
    """Return the epoch to count all times from: the earlier result's, or else the earliest of `epochs`.

    `epochs` pairs each file's name with its epoch. `earlier` has those recorded in the result that is being
    resumed, and is None if there is no such result.
    """
    if not epochs:
        return earlier[0] if earlier and len(earlier) == 1 else None
    if earlier is None:
        return min(epochs, key=lambda pair: epoch_offset(pair[0], pair[1], epochs[0][1]))[1]
    origin = epochs[0][0]
    if not earlier or any(epoch_offset(origin, epoch, earlier[0]) for epoch in earlier):
        raise DataError(
            f"{origin}: its {epochs[0][1].calendar} calendar has no real dates, and the earlier result "
            "does not count its times from one known origin. Run all the data into a new result."
        )
    return earlier[0]


def epoch_offset(origin: str, epoch: Epoch, base: Epoch) -> float:
    """Return what to add to times since `epoch` to get times since `base`. Errors name `origin`."""
    if epoch == base:
        return 0.0
    if epoch.unit != base.unit:
        raise DataError(
            f"{origin}: its times are in {epoch.unit}, and those that it joins in {base.unit}. "
            "Keep to one [data] time_unit, or run all the data into a new result."
        )
    try:
        # cftime has one name for noleap and 365_day.
        names = [cftime.datetime(2000, 1, 1, calendar=item.calendar).calendar for item in (base, epoch)]
        start, end = (time_units.parse_origin(item.date, item.calendar) for item in (base, epoch))
    except (ValueError, TypeError, OverflowError):
        raise DataError(
            f"{origin}: times since {epoch.date} ({epoch.calendar}) cannot be joined to times since "
            f"{base.date} ({base.calendar}). Give them the same units and calendar, or run them apart."
        ) from None
    if names[0] != names[1]:
        raise DataError(f"{origin}: the data has the calendars {' and '.join(names)}. Run them apart.")
    return (end - start) / (SECONDS[base.unit] * 10**9)
