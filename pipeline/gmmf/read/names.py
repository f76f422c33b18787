"""Which columns a model asks for, and which of the data's names answer to them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.model.expression import suggest_name
from gmmf.model.schema import DataSection
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION, projected_columns

_TRACKED = ("trajectory", "traj", "track", "deployment", "deploy", "run", "trial", "animal", "vessel", "ship")
_ALSO_TRACKED = ("individual", "tag", "platform", "vehicle", "drifter", "buoy", "subject", "series", "trip")
ID_NAMES = (
    *("trajectory", "trajectoryid", "mmsi", "icao24", "individuallocalidentifier"),
    *(word + end for word in _TRACKED for end in ("id", "", "name")),
    *("id", "ptt"),
    *(word + end for word in _ALSO_TRACKED for end in ("id", "")),
)
TIME_NAMES = ("time", "datetime", "timestamp", "t", "date", "timeutc", "datetimeutc", "basedatetime", "utc")
_CALENDAR = {
    "year": "year|yr|yy|yyyy", "quarter": "quarter|qtr", "month": "month|mon|mo", "week": "week|wk",
    "day": "(j|y|julian)?day|dd|doy|dayof(year|month)", "hour": "hour|hr|hh", "minute": "minute|min",
    "second": "second|sec|ss", "millisecond": "millisecond|msec|ms", "microsecond": "microsecond|usec",
    "nanosecond": "nanosecond|nanosec|nsec",
}  # fmt: skip
PLAIN_POSITIONS = {
    "longitude": ("longitude", "lon", "long", "lng", "locationlong"),
    "latitude": ("latitude", "lat", "locationlat"),
}
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


@lru_cache(maxsize=4096)
def fold_name(name: str) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)
def base_name(name: str) -> str:
    """A folded name without the unit in brackets that may follow it."""
    return fold_name(_UNIT.sub("", name))


def calendar_unit(name: str) -> str:
    """What a column such as `GPS_Year` or `doy` counts, if its name says."""
    forms = (base_name(name), *re.findall("[a-z]+", _UNIT.sub("", name).lower())[::-1])
    fitting = (
        unit for form in forms for unit, names in _CALENDAR.items() if re.fullmatch(f"({names})s?", form)
    )
    return next(fitting, "")


def missing_markers(data: DataSection, *names: str) -> list[str | float]:
    """What [data] missing lists for a column that goes by these names."""
    if isinstance(data.missing, list):
        return data.missing
    forms = {form(name) for name in names for form in (fold_name, base_name)}
    return [marker for key, listed in data.missing.items() if fold_name(key) in forms for marker in listed]


@dataclass(frozen=True)
class Request:
    """What to read from the data."""

    columns: dict[str, str]
    """The data's name for each of ours."""
    observed: tuple[str, ...]
    """Those of our names that say whether a row holds an observation."""
    data: DataSection
    model: Model
    extra: tuple[str, ...] = ()
    is_shared: bool = False
    """Whether several files share the request, so that another may have a column which one lacks."""

    @classmethod
    def of(cls, model: Model, extra: Sequence[str] = ()) -> "Request":
        data, projected = model.spec.data, projected_columns(model)
        names = [name for name in (*model.columns, *extra) if name not in projected]
        columns = {name: data.columns.get(name, name) for name in names}
        columns |= {name: lookup.column for name, lookup in data.lookup.items() if lookup.column}
        observed = [name for name in model.observations if name in columns]
        if data.geographic:
            columns |= {name: getattr(data.geographic, name) or columns.get(name, name) for name in POSITION}
            observed += POSITION
        return cls(columns, tuple(observed), data, model, tuple(extra))

    @property
    def role_columns(self) -> list[str]:
        """The columns of times and ids that [data] names."""
        return [*self.data.time_columns, *filter(None, [self.data.trajectory])]

    def without(self, names: Collection[str]) -> "Request":
        columns = {ours: theirs for ours, theirs in self.columns.items() if ours not in names}
        return replace(self, columns=columns, observed=tuple(filter(columns.__contains__, self.observed)))

    def spellings(self, ours: str) -> tuple[str, ...]:
        """The names that our column may have in the data, the likeliest first."""
        theirs = self.columns[ours]
        return (theirs, *PLAIN_POSITIONS.get(theirs, ())) if self.data.geographic else (theirs,)


class ColumnNames:
    """The names that one table or file has."""

    def __init__(self, names: Iterable[str], origin: str, request: Request, notes: Notes) -> None:
        self.names, self.origin, self.request, self.notes = list(names), origin, request, notes
        self.absent: dict[str, DataError] = {}
        """The columns left to other files, each with the error to raise if those lack it too."""

    def match(self, name: str) -> str | None:
        """The name as it stands, or else but for case and spacing, or else but for a unit."""
        free = [other for other in self.names if other not in self.request.columns.values()]
        for found in (
            [other for other in self.names if other == name],
            [other for other in free if fold_name(other) == fold_name(name)],
            [other for other in free if base_name(other) == fold_name(name)],
        ):
            if len(found) > 1:
                raise DataError(
                    f"{self.origin}: {name!r} could be any of the columns {found}. "
                    "Rename all but one, or give the exact name under [data]."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, key: str) -> str:
        if found := self.match(name):
            return found
        raise self.absence_error(name, key)

    def absence_error(self, name: str, key: str) -> DataError:
        shown = [other[:40] for other in self.names if other]
        hint = suggest_name(name, shown)
        listing = f"It has: {', '.join(shown[:40]) or 'nothing'}."
        return DataError(
            f"{self.origin}: there is no column {name!r}. {hint + ' ' if hint.startswith('Did') else ''}"
            f"{listing} Give the data's name for it as {key}."
        )

    def match_requested(self, marked: dict[str, str] | None = None) -> dict[str, str]:
        """The data's name for each requested column. `marked` are those that attributes point out."""
        found = {}
        for ours, theirs in self.request.columns.items():
            key = f"[data] columns = {{ {ours} = ... }}"
            if ours in self.request.data.lookup:
                key = f"[data.lookup.{ours}] column"
            elif self.request.data.geographic and ours in POSITION:
                key = f"[data.geographic] {ours}"
            matches = filter(None, map(self.match, self.request.spellings(ours)))
            if name := (marked or {}).get(ours) or next(matches, None):
                found[ours] = name
                self.notes.add_detail(f"column {ours}", repr(name))
            else:
                self.absent[ours] = self.absence_error(theirs, key)
        has_half_a_fix = self.request.data.geographic and len(set(POSITION) & set(found)) == 1
        if has_half_a_fix or not (self.request.is_shared and set(found) & set(self.request.observed)):
            self.require_all()
        self._check_markers()
        return found

    def require_all(self) -> None:
        for error in self.absent.values():
            raise error

    def _check_markers(self) -> None:
        missing, model = self.request.data.missing, self.request.model
        if isinstance(missing, list) or (self.request.data.wide and self.request.is_shared):
            return
        whole = Request.of(model, self.request.extra)
        spelt = [name for ours in whole.columns for name in (ours, *whole.spellings(ours))]
        known = {
            form(name) for name in (*self.names, *spelt, *model.columns) for form in (fold_name, base_name)
        }
        for name in missing:
            if fold_name(name) not in known:
                raise self.absence_error(name, "the key under [data] missing")

    def find_known(self, known: Sequence[str], taken: Iterable[str | None]) -> list[str]:
        """The columns with one of the `known` names, the likeliest first. T is too often a temperature."""
        taken = {*taken, *(name for name in self.names if name.startswith("T") and base_name(name) == "t")}
        free = [name for name in self.names if name not in taken and base_name(name) in known]
        return sorted(free, key=lambda name: known.index(base_name(name)))
