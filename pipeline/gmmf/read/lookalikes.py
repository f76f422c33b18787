"""Warning of ids that differ only in ways that are hard to see, such as `Seal 1` and `seal1`."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.plurals import format_count
from gmmf.read.notes import Notes

_INVISIBLE = re.compile(r"[\s\x00-\x1f\x7f\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | dict.fromkeys("\u2018\u2019", "'")
)
"""The dashes and quotation marks that word processors and spreadsheets put in place of ASCII's."""
_MAX_LISTED = 5


def _canonical(name: str) -> str:
    """Return an id without case, spaces, invisible characters or typographic variants."""
    if name.isascii() and name.isprintable():
        return name.replace(" ", "").lower()
    text = _INVISIBLE.sub("", name)
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TO_ASCII)).casefold()


def note_lookalikes(id_arrays: Iterable[NDArray[Any]], notes: Notes) -> None:
    """Add a note on text ids that look alike. They stay apart, since only the user knows if they match."""
    names = np.concatenate([np.zeros(0, object), *(ids for ids in id_arrays if ids.dtype == object)])
    if len(names) < 2:
        return
    # There may be millions of ids, so only those whose hashes collide are kept as text.
    hashes = np.fromiter(map(hash, map(_canonical, names)), np.int64, len(names))
    ordered = np.sort(hashes)
    first_spellings: dict[str, str] = {}
    pairs = []
    for name in names[np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])]:
        first = first_spellings.setdefault(_canonical(name), name)
        if first != name:
            pairs.append(f"{first!a} and {name!a}")
    if pairs:
        unlisted = len(pairs) - _MAX_LISTED
        more = f"; and {format_count(unlisted, 'more pair')}" if unlisted > 0 else ""
        notes.add(
            f"Some ids look alike, but are separate trajectories: {'; '.join(pairs[:_MAX_LISTED])}{more}. "
            "If they are one, spell them the same."
        )
