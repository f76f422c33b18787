"""Telling ids from labels that merely change along one track, such as a heading or a kind of point."""

from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gmmf.array_types import Floats, Integers
from gmmf.errors import DataError
from gmmf.read.cells.quantities import read_values
from gmmf.read.cells.times import read_time_columns
from gmmf.read.names import base_name
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import Candidates
from gmmf.read.roles.times import TimeFinder

_MIN_ROWS = 8
"""Fewer rows than this cannot show that they are one track."""
_Mask = NDArray[np.bool_]


def labels_one_track(sample: Candidates, name: str, within: str | None = None) -> bool:
    """Return whether the rows of `sample` run on as one smooth track where the column `name` changes.

    With `within`, each value of that column is such a track. Ids that each take one turn, as a relay's or a
    day's trips do, are not labels. Nor are those that share instants, or take turns row by row.
    """
    groups = sample.codes(within) if within else np.zeros(sample.size(name), np.int64)
    order = np.argsort(groups, kind="stable")
    codes, is_step = sample.codes(name)[order], np.diff(groups[order]) == 0
    switches, stays = is_step & (np.diff(codes) != 0), is_step & (np.diff(codes) == 0)
    if len(codes) < _MIN_ROWS or not switches.any():
        return False
    if base_name(name) == "track" and _is_course(sample, name, order, is_step):
        return True
    turns = 1 + switches.sum() + (~is_step).sum()
    if turns == sample.count_distinct([name], groups) or 4 * stays.sum() < switches.sum():
        return False
    columns = [values[order] for values in _read_observations(sample).values()]
    if not _joins_smoothly(columns, switches, stays):
        return False
    with suppress(DataError):
        return _has_one_clock(
            np.abs(np.diff(_read_times(sample, name, groups)[order])), codes, switches, stays
        )
    return False


def _joins_smoothly(columns: list[Floats], switches: _Mask, stays: _Mask) -> bool:
    """Return whether the steps at `switches` are like those at `stays`, and small beside the whole track."""
    is_smooth = False
    for values in columns:
        steps = np.abs(np.diff(values))
        across, along = (steps[mask & ~np.isnan(steps)] for mask in (switches, stays))
        if len(across) and len(along):
            if np.quantile(across, 0.75) > 3 * along.mean():
                return False
            is_smooth |= bool(along.mean() < 0.5 * np.nanstd(values))
    return is_smooth


def _has_one_clock(gaps: Floats, codes: Integers, switches: _Mask, stays: _Mask) -> bool:
    """Return whether the `gaps` between rows go on across `switches` as they do at `stays`.

    Tracks that are sampled at random times would pass that test. So the gaps must also be regular, or the
    `codes` must change much less often than by chance.
    """
    usual, across = np.median(gaps[stays]), gaps[switches]
    chance = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
    is_regular = np.mean(np.abs(gaps[switches | stays] - usual) < 0.25 * usual) >= 0.8
    goes_on = np.mean((across > 0) & (across <= 3 * usual)) >= 0.75
    return bool(goes_on and (is_regular or switches.mean() < chance / 2))


def _is_course(sample: Candidates, name: str, order: Integers, is_step: _Mask) -> bool:
    """Return whether a column gives the bearing from most fixes to the next, to within 15 degrees."""
    course = np.asarray(pd.to_numeric(sample.cells(name).to_text().to_pylist(), errors="coerce"), float)[
        order
    ]
    # Tracks that are numbered 1, 2, 3 may well be heading north.
    if not (course > 30).any() or (course > 360).any() or not sample.data.geographic:
        return False
    fixes = _read_observations(sample)
    if not {"longitude", "latitude"} <= fixes.keys():
        return False
    longitude, latitude = fixes["longitude"][order], fixes["latitude"][order]
    east, north = np.diff(longitude) * np.cos(np.radians(latitude[1:])), np.diff(latitude)
    errors = np.abs((np.degrees(np.arctan2(east, north)) - course[1:] + 180) % 360 - 180)
    moves = is_step & (np.hypot(east, north) > 0)
    return bool(moves.sum() >= _MIN_ROWS - 1 and np.mean(errors[moves] < 15) >= 0.8)


def _read_observations(sample: Candidates) -> dict[str, Floats]:
    """Return the values of the observations that `sample` has and that can be read, by the model's names."""
    request, columns = sample.names.request, {}
    for key in request.observed:
        for name in sample.find_requested(key):
            with suppress(DataError):
                columns[key] = read_values(key, sample.cells(name), request, Notes(), "")
    return columns


def _read_times(sample: Candidates, name: str, groups: Integers) -> Floats:
    """Return the times of `sample` as floats, if `groups` are its tracks, or else the numbers of its rows."""
    names = [other for other in TimeFinder(sample, lambda: groups).find() if other != name]
    if not names:
        return np.arange(len(groups), dtype=float)
    times = read_time_columns(list(map(sample.cells, names)), sample.data, Notes(), order="day first")
    return np.asarray(times - times[0]).astype(float)
