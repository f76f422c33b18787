"""Choosing the column of trajectory ids. It must group the rows, and must not mix several trajectories."""

import re

import numpy as np

from gmmf.errors import DataError
from gmmf.read.cells.cells import factorize_text
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.conventions import IDS, LABELS, ROW_KEY
from gmmf.read.names import ID_NAMES, base_name, calendar_unit
from gmmf.read.roles.candidates import SAMPLE_ROWS, Candidates, join_or
from gmmf.read.roles.labels import labels_one_track

_GENERIC_NAME = re.compile(r"id|track|(run|trial|trip|tag|series)(id)?")
_LABEL_NAMES = ("id", "track", "run", "trial", "tag", "series", "platform")
"""The usual names for ids that may also be those of a heading, a flag or a kind of point."""
_REGISTERED_NAMES = ("mmsi", "icao24", "individuallocalidentifier")
"""The names of ids that a registry gives out, which are never row keys."""
_ID_SUFFIX = re.compile(r"(id|ident|identifier|name|number|serial|callsign|imei)$")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def find_ids(candidates: Candidates) -> str | None:
    """Return the column of trajectory ids, or None if all rows are one trajectory. Raise if that is unclear.

    The column that `[data] trajectory` names is used without checks. Otherwise it is the likeliest of
    `ID_NAMES` that groups the rows, and does not merely label those of one track. What the rest of the data
    has settled comes first.
    """
    declared, names, notes = candidates.data.trajectory, candidates.names, candidates.notes
    if declared == "":
        return None
    if declared and names.match(declared):
        return names.match(declared)
    usual = candidates.find_known(ID_NAMES, names.request.role_columns)
    likely = [
        name for name in usual if base_name(name).endswith("id") or not _has_fractions(candidates, name)
    ]
    likely.sort(key=lambda name: not _is_settled(candidates, IDS, name))
    while likely and _is_label(candidates, likely):
        candidates.record(LABELS.format(likely.pop(0)))
    if likely and candidates.size(likely[0]) == 1 and _is_settled(candidates, ROW_KEY, likely[0]):
        likely = likely if _is_settled(candidates, IDS, likely[0]) else likely[1:]
    if likely and not _groups_rows(candidates, likely[0]):
        likely = _reconsider(candidates, likely)
    if likely and _is_generic(likely[0]):
        _check_not_mixed(candidates, likely)
    if declared:
        # One model may serve files with ids and files without, but not if the ids seem to have another name.
        others = [] if likely else _plausible_ids(candidates, candidates.free)
        if others:
            error = names.absence_error(declared, "[data] trajectory")
            raise DataError(f"{error} The ids could be {join_or(others)}.")
        notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
    if not likely:
        return None
    is_shown = candidates.size(likely[0]) > 1 and _groups_rows(candidates, likely[0])
    (candidates.record if is_shown else notes.add)(IDS.format(likely[0]))
    return likely[0]


def note_possible_ids(candidates: Candidates, unused: list[str], *, irregular_times: bool) -> None:
    """Add a note if rows that were read as one trajectory have an `unused` column that could be their ids.

    Only names such as `callsign` or `sensor_name` are considered, unless there are `irregular_times`. Times
    that repeat, go back or are absent may hide interleaved trajectories, so any name is considered then.
    """
    if candidates.data.trajectory == "":
        return
    suspects = [name for name in unused if irregular_times or _ID_SUFFIX.search(base_name(name))]
    plausible = _plausible_ids(candidates, suspects[:50])
    if plausible:
        candidates.notes.add(
            f"Rows with no ids were read as one trajectory. If {join_or(plausible)} tells trajectories "
            'apart, name it as [data] trajectory; if not, set that to "".'
        )


def _is_settled(candidates: Candidates, template: str, name: str) -> bool:
    """Return whether the rest of the data has the convention `template` for a column of this name."""
    return any(base_name(other) == base_name(name) for (other,) in candidates.conventions.find(template))


def _is_label(candidates: Candidates, likely: list[str]) -> bool:
    """Return whether the column `likely[0]` labels the rows of tracks, and does not tell tracks apart.

    Those tracks may be told apart by another column. This raises if that one has no usual name for ids.
    """
    name = likely[0]
    if base_name(name) not in _LABEL_NAMES or candidates.free.count(name) > 1:
        return False
    sample = candidates.first_rows()
    if (name,) in candidates.conventions.find(LABELS):
        # Tracks that share their instants are several, whatever the name means in another file.
        times = _named_times(sample)
        return (
            sample.count_distinct([name, *times]) == sample.count_distinct(times)
            or len(likely) > 1
            or not times
        )
    if _is_settled(candidates, IDS, name):
        return False
    if any(labels_one_track(sample, name, within) for within in (None, *likely[1:])):
        return True
    for other in sample.free:
        if (
            other not in likely
            and _ID_SUFFIX.search(base_name(other))
            and labels_one_track(sample, name, other)
        ):
            raise candidates.error(
                "trajectory", f"{name!r} changes along the tracks that {other!r} tells apart"
            )
    return False


def _check_not_mixed(candidates: Candidates, likely: list[str]) -> None:
    """Raise if the generic column `likely[0]` would mix trajectories that a more specific one tells apart.

    For example, each `trial` may have several values of `subject`. A column with blank cells does not count.
    """
    specific = [name for name in likely if not _is_generic(name)]
    filled = [name for name in specific if "" not in factorize_text(candidates.cells(name))[1]]
    rivals = [name for name in filled if candidates.varies(name, candidates.codes(likely[0]))]
    if rivals:
        raise candidates.error("trajectory", f"the ids could be {join_or([likely[0], *rivals])}")


def _reconsider(candidates: Candidates, likely: list[str]) -> list[str]:
    """Return the possible id columns, the best first, given that `likely[0]` does not group the rows.

    That column may be a database's row key, or true ids of which most have one row so far. An empty list
    means that there are no ids. This raises if the rows do not show which is the case. `is_shared` says
    whether a column's values recur in the run's other tables, as ids would and a row key would not.
    """
    name, grouping = likely[0], [other for other in likely if _groups_rows(candidates, other)]
    if candidates.free.count(name) > 1:
        if not grouping:
            raise candidates.error("trajectory", f"several columns are named {name!r}")
        return grouping
    dates = _named_times(candidates) or candidates.of_kind(TimeKind.DATETIME, TimeKind.DATE)
    size = candidates.size(name)
    instants = candidates.count_distinct(dates + candidates.of_kind(TimeKind.CLOCK))
    # A snapshot, such as a fleet's positions at noon, has one row for each of many trajectories.
    if instants == 1:
        return [name]
    # A specific name gives way only to another specific one, and not to names, which ships may share or lack.
    if not _is_generic(name):
        specific = [
            other for other in grouping if not (_is_generic(other) or base_name(other).endswith("name"))
        ]
        rivals = [] if base_name(name) in _REGISTERED_NAMES else specific
        return [other for other in rivals if candidates.count_values(other)[0] > 1] or [name]
    if _continues_tracks(candidates, name, dates, has_rivals=bool(grouping)):
        return [name]
    if grouping:
        return grouping
    # An `id` of 1, 2, 3, ... beside times that never repeat, or none, is the row key of a single series.
    if base_name(name) == "id" and candidates.count_distinct([name]) == size and instants in (0, size):
        (candidates.record if _counts_rows(candidates, name) else candidates.notes.add)(ROW_KEY.format(name))
        return []
    # A row key would not come twice, either in another file or in this one.
    if _is_settled(candidates, IDS, name) or _is_shared(candidates, name):
        return [name]
    others = _plausible_ids(candidates, candidates.free)
    if not others and candidates.count_distinct([name]) < size:
        return [name]
    hint = f", and the ids could be {join_or(others)}" if others else ""
    raise candidates.error("trajectory", f"{name!r} would leave most trajectories with one row{hint}")


def _continues_tracks(candidates: Candidates, name: str, times: list[str], *, has_rivals: bool) -> bool:
    """Return whether the rest of the data shows that a column which looks like a row key holds ids.

    It does if most of its values are ids there. Where it `has_rivals`, or counts the rows, nothing less will
    do. Otherwise it is enough that its name is that of the ids there, or that its values recur at other
    `times`.
    """
    conventions, is_settled = candidates.conventions, _is_settled(candidates, IDS, name)
    values = factorize_text(candidates.head(name, SAMPLE_ROWS))[1]
    if (is_settled or not conventions.find(IDS)) and conventions.knows_most(values):
        return True
    if not candidates.names.request.has_other_files:
        return False
    if is_settled and candidates.names.origin in candidates.count_across((name,)).continuing:
        return True
    if has_rivals or _counts_rows(candidates, name):
        return False
    return is_settled or (
        _is_shared(candidates, name)
        and 2 * candidates.count_across((name, *times)).distinct
        >= 3 * candidates.count_across((name,)).distinct
    )


def _is_shared(candidates: Candidates, name: str) -> bool:
    """Return whether a column's values recur across tables, each in at least 1.5 of them on average."""
    counts = candidates.count_across((name,))
    return 3 * counts.distinct <= 2 * counts.summed


def _counts_rows(candidates: Candidates, name: str) -> bool:
    """Return whether a column starts with consecutive numbers: from 0 or 1, or else at least ten."""
    texts = factorize_text(candidates.head(name, 100))[1]
    if not all(re.fullmatch("[0-9]{1,18}", text) for text in texts):
        return False
    numbers = np.array(list(map(int, texts)))
    return bool((np.abs(np.diff(numbers)) == 1).all() and (numbers.min() <= 1 or len(numbers) >= 10))


def _groups_rows(candidates: Candidates, name: str) -> bool:
    """Return whether a column would group the rows into trajectories, and is the only one with its name.

    It would not if most of its values occur once and they average under two rows, as a row key's do.
    """
    size, (distinct, singletons) = candidates.size(name), candidates.count_values(name)
    is_like_row_key = size > 1 and 2 * singletons > distinct > size / 2
    return candidates.free.count(name) == 1 and not is_like_row_key


def _plausible_ids(candidates: Candidates, names: list[str]) -> list[str]:
    """Return those of `names` whose values could be ids, whatever they are called.

    They must split the rows into several groups, and be neither times, calendar fields nor measurements.
    """
    times = _named_times(candidates)
    names = [name for name in names if name and name not in times and not calendar_unit(name)]
    names = [name for name in names if not _has_fractions(candidates, name)]
    names = [name for name in names if candidates.kind(name) is not TimeKind.DATETIME]
    return [name for name in names if candidates.count_values(name)[0] > 1 and _groups_rows(candidates, name)]


def _named_times(candidates: Candidates) -> list[str]:
    """Return the columns that `[data] time` names, or else those with a usual name for a time."""
    declared = map(candidates.names.match, candidates.data.time_columns)
    return [name for name in declared if name] or candidates.usual_times


def _is_generic(name: str) -> bool:
    """Return whether a name, such as `id` or `trial`, may also mean a row key or several trajectories."""
    return bool(_GENERIC_NAME.fullmatch(base_name(name)))


def _has_fractions(candidates: Candidates, name: str) -> bool:
    """Return whether any of a column's first 100 values has a fractional part, which marks a measurement.

    An aircraft's `track` of 271.4 is a heading in degrees, and not an id.
    """
    return any(map(_FRACTION.fullmatch, factorize_text(candidates.head(name, 100))[1]))
