"""What one table shows about the way in which all the data is written, such as its ids or its decimal mark.

Each convention is a sentence in the notes. A result stores its notes, so the files of a later run are read
by the same conventions as those before them.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

IDS = "The ids were taken from '{}'. Set [data] trajectory to choose otherwise."
ROW_KEY = "'{}' differs on every row, so it was not taken for trajectory ids."
LABELS = (
    "The rows run on as one track where '{}' changes, so it was not taken for trajectory ids. "
    "Set [data] trajectory to choose otherwise."
)
DECIMAL_MARK = "The decimal mark of the {} tables is '{}'."
THOUSANDS_MARK = "In the {} tables, any '{}' in '{}' separates thousands."
ASSUMED_MARK = (
    "The '{}' in '{}' was taken for a decimal mark. If it separates thousands, set [data] decimal to the "
    "other mark."
)
_PATTERNS = {
    template: re.compile(re.escape(template).replace(r"\{\}", "(.*)"))
    for template in (IDS, ROW_KEY, LABELS, DECIMAL_MARK, THOUSANDS_MARK, ASSUMED_MARK)
}


@dataclass(frozen=True, eq=False)
class Conventions:
    """The conventions that an earlier result, or the other files of a run, have settled."""

    sentences: tuple[str, ...] = ()
    known_ids: tuple[NDArray[Any], ...] = ()
    """The ids of the earlier result, and of the run's array stores."""

    @classmethod
    def from_notes(cls, notes: object, ids: NDArray[Any]) -> "Conventions":
        """Return the conventions of a result, given its `gmmf_notes` attribute and its ids."""
        lines = str(notes).splitlines()
        return cls(
            tuple(line for line in lines if any(p.fullmatch(line) for p in _PATTERNS.values())), (ids,)
        )

    def find(self, template: str) -> set[tuple[str, ...]]:
        """Return the fields of each convention that was written with `template`."""
        return {match.groups() for match in map(_PATTERNS[template].fullmatch, self.sentences) if match}

    def including(self, sentences: Iterable[str] = (), ids: Iterable[NDArray[Any]] = ()) -> "Conventions":
        """Return these conventions with more sentences, or more arrays of known ids."""
        merged = tuple(dict.fromkeys([*self.sentences, *sentences]))
        return replace(self, sentences=merged, known_ids=(*self.known_ids, *ids))

    def knows_most(self, ids: Sequence[str]) -> bool:
        """Return whether at least half of these distinct ids are known ones."""
        found = [pd.Index(ids).isin(known.astype(str)) for known in self.known_ids]
        return bool(found and ids) and bool(np.any(found, axis=0).mean() >= 0.5)

    def share(self, shown: Sequence[Collection[str]]) -> tuple["Conventions", list[int]]:
        """Add the sentences that each table has `shown`. Also return the tables to which any is news."""
        shared = self.including(sentence for sentences in shown for sentence in sentences)
        news = set(shared.sentences) - set(self.sentences)
        return shared, [i for i, sentences in enumerate(shown) if not news.issubset(sentences)]
