"""Ids are borne out where they gather the rows into trajectories, and lump no others' together."""

import re
from collections.abc import Callable

from gmmf.errors import DataError
from gmmf.read.cells.cells import factorize_text
from gmmf.read.cells.time_kinds import TimeKind
from gmmf.read.names import ID_NAMES, base_name, calendar_unit
from gmmf.read.roles.candidates import Candidates, either

_VAGUE = re.compile(r"id|track|(run|trial|trip|tag|series)(id)?")
"""Usual names of ids that are as usual for a row's key, or for a group of trajectories."""
_NAMING = re.compile(r"(id|ident|identifier|name|number|serial|callsign|imei)$")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def find_ids(among: Candidates, is_shared: Callable[[str], bool] = lambda _: False) -> str | None:
    """`is_shared` says whether a column's values recur in the other files of the run."""
    declared, names = among.data.trajectory, among.names
    if declared == "" or (declared and names.match(declared)):
        return names.match(declared) if declared else None
    usual = among.named(ID_NAMES, names.request.role_columns)
    likely = [name for name in usual if base_name(name).endswith("id") or not _is_measured(among, name)]
    if likely and not _gathers(among, likely[0]):
        likely = _instead(among, likely, is_shared)
    if likely and _is_vague(likely[0]):
        rivals = [
            name for name in likely if not _is_vague(name) and "" not in factorize_text(among.cells(name))[1]
        ]
        if rivals := [name for name in rivals if among.varies(name, among.codes(likely[0]))]:
            raise among.stop("trajectory", f"the ids could be {either([likely[0], *rivals])}")
    if declared and not likely and (others := _recurring(among, among.free)):
        raise DataError(
            f"{names.absence_error(declared, '[data] trajectory')} The ids could be {either(others)}."
        )
    if declared:
        among.notes.add(f"There is no column {declared!r}, which [data] trajectory names.")
    if likely:
        among.notes.add(f"The ids were taken from {likely[0]!r}. Set [data] trajectory to choose otherwise.")
    return likely[0] if likely else None


def note_possible_ids(among: Candidates, unread: list[str], *, irregular_times: bool) -> None:
    """Say so where rows without ids may be of several trajectories: by a name, or by `irregular_times`."""
    hinted = [name for name in unread if irregular_times or _NAMING.search(base_name(name))][:50]
    if among.data.trajectory != "" and (likely := _recurring(among, hinted)):
        among.notes.add(
            f"Rows with no ids were read as one trajectory. If {either(likely)} tells trajectories apart, "
            'name it as [data] trajectory; if not, set that to "".'
        )


def _instead(among: Candidates, usual: list[str], is_shared: Callable[[str], bool]) -> list[str]:
    """The candidates that are left, where the likeliest does not gather the rows."""
    name, sound = usual[0], [other for other in usual if _gathers(among, other)]
    if among.free.count(name) > 1:
        if not sound:
            raise among.stop("trajectory", f"several columns are named {name!r}")
        return sound
    times = (_named_times(among) or among.of(TimeKind.DATETIME, TimeKind.DATE)) + among.of(TimeKind.CLOCK)
    size, instants = among.size(name), among.distinct(times)
    # A snapshot, or the latest rows of a feed, has one row for each of many trajectories.
    if instants == 1:
        return [name]
    if not _is_vague(name):
        return [other for other in sound if not _is_vague(other) and among.tally(other)[0] > 1] or [name]
    if not sound and base_name(name) == "id" and among.distinct([name]) == size and instants in (0, size):
        among.notes.add(f"{name!r} differs on every row, so it was not taken for trajectory ids.")
        return []
    if sound or is_shared(name):
        return sound or [name]
    others = _recurring(among, among.free)
    if not others and among.distinct([name]) < size:  # A row's key would never come twice.
        return [name]
    hint = f", and the ids could be {either(others)}" if others else ""
    raise among.stop("trajectory", f"{name!r} would leave most trajectories with one row{hint}")


def _gathers(among: Candidates, name: str) -> bool:
    """Not if the name is shared, or most trajectories would have one row and the rest few."""
    size, (distinct, lone) = among.size(name), among.tally(name)
    lonely = size > 1 and 2 * lone > distinct > size / 2
    return among.free.count(name) == 1 and not lonely


def _recurring(among: Candidates, names: list[str]) -> list[str]:
    """Those that could be ids, to judge by their values."""
    times = _named_times(among)
    names = [name for name in names if name and name not in times and not calendar_unit(name)]
    names = [
        name for name in names if not _is_measured(among, name) and among.kind(name) is not TimeKind.DATETIME
    ]
    return [name for name in names if among.tally(name)[0] > 1 and _gathers(among, name)]


def _named_times(among: Candidates) -> list[str]:
    return [*filter(None, map(among.names.match, among.data.time_columns))] or among.usual_times


def _is_vague(name: str) -> bool:
    return bool(_VAGUE.fullmatch(base_name(name)))


def _is_measured(among: Candidates, name: str) -> bool:
    """Such as an aircraft's track, in degrees."""
    return any(map(_FRACTION.fullmatch, factorize_text(among.head(name, 100))[1]))
