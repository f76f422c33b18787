"""Pointing out ids that differ only in ways that are hard to see."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.read.notes import Notes

_UNSEEN = re.compile(r"[\s\x00-\x1f\x7f\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_ALIKE = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | dict.fromkeys("\u2018\u2019", "'")
)
_SHOWN = 5


def _look(name: str) -> str:
    if name.isascii() and name.isprintable():
        return name.replace(" ", "").lower()
    look = _UNSEEN.sub("", name)
    return (look if look.isascii() else unicodedata.normalize("NFKC", look).translate(_ALIKE)).casefold()


def note_lookalikes(ids: Iterable[NDArray[Any]], notes: Notes) -> None:
    """They stay apart, since only the user knows whether they are one."""
    firsts: dict[str, str] = {}
    pairs = []
    names = np.concatenate([np.zeros(0, object), *(some for some in ids if some.dtype == object)])
    if len(names) < 2:
        return
    # Hashes pick out the few that are worth keeping, of what may be millions.
    hashes = np.fromiter(map(hash, map(_look, names)), np.int64, len(names))
    ranked = np.sort(hashes)
    for name in names[np.isin(hashes, ranked[1:][ranked[1:] == ranked[:-1]])]:
        if (first := firsts.setdefault(_look(name), name)) != name:
            pairs.append(f"{first!a} and {name!a}")
    if pairs:
        more = f"; and {len(pairs) - _SHOWN:,} more pairs" if len(pairs) > _SHOWN else ""
        notes.add(
            f"Some ids look alike, but are separate trajectories: {'; '.join(pairs[:_SHOWN])}{more}. "
            "If they are one, spell them the same."
        )
