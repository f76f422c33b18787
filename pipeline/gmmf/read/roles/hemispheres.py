"""Finding the columns of N or S, and of E or W, that give positions their signs, and applying them."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gmmf.array_types import Floats
from gmmf.errors import DataError
from gmmf.read.cells.cells import MISSING_TEXTS, Cells, factorize_text
from gmmf.read.names import PLAIN_POSITIONS, Request, base_name
from gmmf.read.notes import Notes
from gmmf.read.roles.candidates import SAMPLE_ROWS, Candidates

_LETTERS = {"latitude": ("n", "s"), "longitude": ("e", "w")}
"""The letters of each axis's positive hemisphere and of its negative one."""
_NAME = re.compile(
    r".*hemisph.*|quadrant|(gps)?(lat(itude)?|lon(g|gitude)?|lng)?"
    r"(hemi?|[ne]/?(or)?[sw]|north/?south|east/?west)(ind|indicator)?"
    r"|(gps)?(lat(itude)?|lon(g|gitude)?|lng)(h|d|dir|direction|ref|ind|indicator|sign|cardinal)"
)
"""Matches the base name of a column of hemispheres, such as `N/S` or `GPSLatitudeRef`."""


def find_hemispheres(
    names: Sequence[str],
    cells_at: Callable[[int], Cells],
    columns: Mapping[str, str],
    request: Request,
    notes: Notes,
) -> dict[str, int]:
    """Return the index among `names` of the hemisphere of each of the model's `columns` that has one.

    A column of the right letters is one if it has a name such as `N/S` or `lat_ref`, or if there is one for
    each axis beside the coordinates. A lone `direction` may be that of travel, so it only gets a note.
    """
    axes = {key: axis for key, name in columns.items() if (axis := axis_of(key, name, request))}
    places = [names.index(columns[key]) for key in axes if columns[key] in names]
    free = [i for i, name in enumerate(names) if axes and name not in columns.values()]
    named = [i for i in free if _NAME.fullmatch(base_name(names[i]))]
    beside = [i for i in free if i not in named and any(abs(i - place) <= 3 for place in places)]
    holders = {axis: [i for i in named + beside if _holds_letters(cells_at(i), axis)] for axis in _LETTERS}
    is_pair = all(holders.values()) and holders["latitude"] != holders["longitude"]
    found = {}
    for key in (key for key in axes if holders[axes[key]]):
        place = names.index(columns[key]) if columns[key] in names else 0
        # Of several, the one that follows the coordinate is the likeliest.
        _, _, index = min((i not in named, abs(i - place - 1), i) for i in holders[axes[key]])
        if index in named or is_pair:
            found[key] = index
            notes.add(f"The hemisphere of {columns[key]!r} was taken from {names[index]!r}.")
        elif (_signs(cells_at(index), axes[key], SAMPLE_ROWS) < 0).any():
            name = "/".join(_LETTERS[axes[key]]).upper()
            notes.add(f"If {names[index]!r} is the hemisphere of {columns[key]!r}, name it {name}.")
    return found


def check_signed(candidates: Candidates) -> None:
    """Raise if an array store leaves the sign of its positions to a variable of letters, as CF never does."""
    request, free = candidates.names.request, candidates.free
    columns = {key: name for key in request.columns for name in candidates.find_requested(key)}
    found = find_hemispheres(free, lambda i: candidates.head(free[i], SAMPLE_ROWS), columns, request, Notes())
    for key, index in found.items():
        degrees, letters = (candidates.head(name, SAMPLE_ROWS) for name in (columns[key], free[index]))
        signs = _signs(letters, axis_of(key, columns[key], request))
        if not degrees.is_text and (degrees.values[signs < 0] > 0).any():
            raise DataError(
                f"{candidates.names.origin}: {free[index]!r} may give the hemisphere of {columns[key]!r}. "
                "Make south and west negative, or give the rows as a table."
            )


def axis_of(model_name: str, name: str, request: Request) -> str:
    """Return "longitude" or "latitude" if a model's column, `name` in the data, is one, and otherwise ""."""
    forms = {base_name(model_name), base_name(name)} if model_name not in request.data.lookup else set()
    return next((axis for axis, usual in PLAIN_POSITIONS.items() if forms.intersection(usual)), "")


def apply_hemisphere(degrees: Floats, cells: Cells, axis: str) -> Floats:
    """Return longitudes or latitudes with the signs that `cells` give. One that is negative stays so."""
    signs, (positive, negative) = _signs(cells, axis), map(str.upper, _LETTERS[axis])
    cells.refuse(
        (signs == 0) & (degrees > 0),
        f"{{}} is not {positive} or {negative}, so the {axis} has no sign. Correct it.",
    )
    # A negative longitude contradicts nothing, since 190 E has been wrapped to -170 by now.
    if axis == "latitude":
        cells.refuse((signs > 0) & (degrees < 0), "{} contradicts a negative latitude. Correct one of them.")
    return np.where(signs < 0, -np.abs(degrees), degrees)


def _holds_letters(cells: Cells, axis: str) -> bool:
    """Return whether over 90% of a column's first cells, blanks aside, name a hemisphere of `axis`."""
    if not cells.is_text:
        return False
    codes, texts = factorize_text(cells.with_values(cells.values[:SAMPLE_ROWS]))
    present = np.array([text.lower() not in MISSING_TEXTS for text in texts], bool)[codes]
    return bool(np.count_nonzero(_signs(cells, axis, SAMPLE_ROWS)) > 0.9 * present.sum())


def _signs(cells: Cells, axis: str, rows: int | None = None) -> Floats:
    """Return 1, -1 or 0 for each of the first `rows` cells: `N`, `South` or `SW` has a sign, other text 0."""
    codes, texts = factorize_text(cells.with_values(cells.values[:rows]))
    words = [
        re.sub(r"(?:([ns])(?:orth|outh)|([ew])[ae]st)(?:ern)?|\W", r"\1\2", text.lower()) for text in texts
    ]
    words = [word if re.fullmatch("[ns]?[ew]?", word) else "" for word in words]
    positive, negative = _LETTERS[axis]
    return np.array([(positive in word) - (negative in word) for word in words], float)[codes]
