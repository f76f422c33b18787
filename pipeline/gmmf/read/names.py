"""The columns that a model asks for, and matching them to the names in the data."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.model.expression import suggest_name
from gmmf.model.schema import DataSection
from gmmf.read.conventions import Conventions
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION, projected_columns

_ID_NOUNS = (
    "trajectory",
    "traj",
    "track",
    "deployment",
    "deploy",
    "run",
    "trial",
    "animal",
    "vessel",
    "ship",
)
_WEAK_ID_NOUNS = ("individual", "tag", "platform", "vehicle", "drifter", "buoy", "subject", "series", "trip")
ID_NAMES = (
    *("trajectory", "trajectoryid", "mmsi", "icao24", "individuallocalidentifier"),
    *(noun + suffix for noun in _ID_NOUNS for suffix in ("id", "", "name")),
    *("id", "ptt"),
    *(noun + suffix for noun in _WEAK_ID_NOUNS for suffix in ("id", "")),
)
"""The usual names of a column of trajectory ids, as `base_name` spells them, the likeliest first."""
TIME_NAMES = ("time", "datetime", "timestamp", "t", "date", "timeutc", "datetimeutc", "basedatetime", "utc")
"""The usual names of a column of times, likewise."""
_CALENDAR_PATTERNS = {
    "year": "year|yr|yy|yyyy", "quarter": "quarter|qtr", "month": "month|mon|mo", "week": "week|wk",
    "day": "(j|y|julian)?day|dd|doy|dayof(year|month)", "hour": "hour|hr|hh", "minute": "minute|min",
    "second": "second|sec|ss", "millisecond": "millisecond|msec|ms", "microsecond": "microsecond|usec",
    "nanosecond": "nanosecond|nanosec|nsec",
}  # fmt: skip
PLAIN_POSITIONS = {
    "longitude": ("longitude", "lon", "long", "lng", "locationlong"),
    "latitude": ("latitude", "lat", "locationlat"),
}
"""The usual names of the two columns of a geographic position."""
_UNIT_SUFFIX = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


@lru_cache(maxsize=4096)
def fold_name(name: str) -> str:
    """Return a name without its case, spaces and separators: `Track_ID` becomes `trackid`."""
    return re.sub(r"[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)
def base_name(name: str) -> str:
    """Return a folded name without the unit in brackets that may end it: `Time (s)` becomes `time`."""
    return fold_name(_UNIT_SUFFIX.sub("", name))


@lru_cache(maxsize=4096)
def calendar_unit(name: str) -> str:
    """Return the calendar unit that a column's name suggests, or "": "year" for `GPS_Year`, "day" for `doy`.

    The whole name is tried first, and then its words from the last.
    """
    for word in (base_name(name), *re.findall("[a-z]+", _UNIT_SUFFIX.sub("", name).lower())[::-1]):
        for unit, pattern in _CALENDAR_PATTERNS.items():
            if re.fullmatch(f"({pattern})s?", word):
                return unit
    return ""


def missing_markers(data: DataSection, *names: str) -> list[str | float]:
    """Return the values that `[data] missing` lists for a column that is known by any of these names."""
    if isinstance(data.missing, list):
        return data.missing
    forms = _folded_forms(names)
    return [marker for key, markers in data.missing.items() if fold_name(key) in forms for marker in markers]


def _folded_forms(names: Iterable[str]) -> set[str]:
    """Return each name folded, both with and without its unit."""
    return {fold(name) for name in names for fold in (fold_name, base_name)}


@dataclass(frozen=True)
class Request:
    """The columns to read from the data, and the model's settings for reading them."""

    columns: dict[str, str]
    """For each of the model's names, the name to look for in the data."""
    observed: tuple[str, ...]
    """The keys of `columns` that show whether a row holds an observation."""
    data: DataSection
    """The model's `[data]` table, which a format may have adapted."""
    model: Model
    extra: tuple[str, ...] = ()
    """The keys of `columns` that the caller wants and the model does not, such as a study's true states."""
    has_other_files: bool = False
    """Whether the run has several files, so that another may supply a column that one lacks."""
    conventions: Conventions = field(default_factory=Conventions)
    """What an earlier result, or the run's other files, have settled."""

    @classmethod
    def of(cls, model: Model, extra: Sequence[str] = ()) -> "Request":
        """Return the request for a model's observations and inputs, and for `extra` columns.

        A geographic model asks for longitude and latitude in place of the columns that are projected from
        them.
        """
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
        """The columns of times and ids that `[data]` names."""
        return [*self.data.time_columns, *filter(None, [self.data.trajectory])]

    def without(self, model_names: Collection[str]) -> "Request":
        """Return the request without these columns."""
        columns = {key: name for key, name in self.columns.items() if key not in model_names}
        return replace(self, columns=columns, observed=tuple(key for key in self.observed if key in columns))

    def spellings(self, model_name: str) -> tuple[str, ...]:
        """Return the names that one of the model's columns may have in the data, the likeliest first."""
        name = self.columns[model_name]
        return (name, *PLAIN_POSITIONS.get(name, ())) if self.data.geographic else (name,)


class ColumnNames:
    """The names of the columns or variables in one file, for matching against a request."""

    def __init__(self, names: Iterable[str], origin: str, request: Request, notes: Notes) -> None:
        self.names, self.origin, self.request, self.notes = list(names), origin, request, notes
        self.absent: dict[str, DataError] = {}
        """The requested columns that this file lacks, each with the error to raise if no other has it."""

    def match(self, name: str) -> str | None:
        """Return the column that `name` refers to, or None. Raise if several fit equally well.

        An exact match wins, then one that ignores case and separators (`Sea Level` for `sea_level`), then one
        that also ignores a unit (`x (m)` for `x`). A column that is requested by its exact name never matches
        another name loosely, so a model may use both `x` and `X`.
        """
        free = [other for other in self.names if other not in self.request.columns.values()]
        for matches in (
            [other for other in self.names if other == name],
            [other for other in free if fold_name(other) == fold_name(name)],
            [other for other in free if base_name(other) == fold_name(name)],
        ):
            if len(matches) > 1:
                raise DataError(
                    f"{self.origin}: {name!r} could be any of the columns {matches}. "
                    "Rename all but one, or give the exact name under [data]."
                )
            if matches:
                return matches[0]
        return None

    def require(self, name: str, setting: str) -> str:
        """Return the column that `name` refers to, or raise an error that points to `setting`."""
        if column := self.match(name):
            return column
        raise self.absence_error(name, setting)

    def absence_error(self, name: str, setting: str) -> DataError:
        """Return the error for a missing column. It lists those present, and the `setting` that names one."""
        present = [other[:40] for other in self.names if other]
        hint = suggest_name(name, present)
        listing = f"It has: {', '.join(present[:40]) or 'nothing'}."
        return DataError(
            f"{self.origin}: there is no column {name!r}. {hint + ' ' if hint.startswith('Did') else ''}"
            f"{listing} Give the data's name for it as {setting}."
        )

    def match_requested(self, from_attrs: dict[str, str] | None = None) -> dict[str, str]:
        """Return the file's name for each requested column that it has, and record the others in `absent`.

        `from_attrs` has the matches that CF attributes already give. An absent column is an error, unless the
        run has other files and this one has some observation, as when each sensor writes its own file. A
        longitude with no latitude, or the reverse, is always an error, and an optional input never is.
        """
        request, columns = self.request, {}
        for model_name, data_name in request.columns.items():
            setting = f"[data] columns = {{ {model_name} = ... }}"
            if model_name in request.data.lookup:
                setting = f"[data.lookup.{model_name}] column"
            elif request.data.geographic and model_name in POSITION:
                setting = f"[data.geographic] {model_name}"
            matches = filter(None, map(self.match, request.spellings(model_name)))
            name = (from_attrs or {}).get(model_name) or next(matches, None)
            if name:
                columns[model_name] = name
                self.notes.add_detail(f"column {model_name}", repr(name))
            else:
                self.absent[model_name] = self.absence_error(data_name, setting)
        has_half_a_fix = request.data.geographic and len(set(POSITION) & set(columns)) == 1
        if has_half_a_fix or not (request.has_other_files and set(columns) & set(request.observed)):
            self.require_all()
        self._check_missing_keys()
        return columns

    def require_all(self) -> None:
        """Raise the error for the first required column that this file lacks, if there is one."""
        for error in self.absent_required.values():
            raise error

    @property
    def absent_required(self) -> dict[str, DataError]:
        """The entries of `absent`, less the inputs that the model can do without."""
        optional = self.request.model.optional_inputs
        return {name: error for name, error in self.absent.items() if name not in optional}

    def _check_missing_keys(self) -> None:
        """Raise if a key of `[data] missing` names no column of the file or the model, as a typo would.

        Several wide tables are exempt, since a key may name a trajectory in another of them.
        """
        missing, model = self.request.data.missing, self.request.model
        if isinstance(missing, list) or (self.request.data.wide and self.request.has_other_files):
            return
        full_request = Request.of(model, self.request.extra)
        spellings = [name for key in full_request.columns for name in (key, *full_request.spellings(key))]
        known = _folded_forms([*self.names, *spellings, *model.columns])
        for name in missing:
            if fold_name(name) not in known:
                raise self.absence_error(name, "the key under [data] missing")

    def find_known(self, known: Sequence[str], exclude: Iterable[str | None]) -> list[str]:
        """Return the columns whose base names are in `known`, in its order, apart from those in `exclude`.

        A capital `T` never counts as `t`, since it is so often a temperature.
        """
        exclude = {
            *exclude,
            *(name for name in self.names if name.startswith("T") and base_name(name) == "t"),
        }
        matches = [name for name in self.names if name not in exclude and base_name(name) in known]
        return sorted(matches, key=lambda name: known.index(base_name(name)))
