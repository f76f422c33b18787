"""Where a reader may spill rows, and who helps it to read them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gmmf.errors import DataError
from gmmf.read.batch import NeedsWholeTable


class Staging(NamedTuple):
    folder: Path | None = None
    """Spilled rows go into a folder made in this one. By default, in the system's temporary folder."""
    cluster_map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] | None = None
    """Calls a function on each item in other processes, which see `folder` and the input as we do."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], together: int = 1) -> list[Any]:
        """The results of `function` in order, from tasks of so many items `together`."""
        if self.cluster_map is None or not items:
            return list(map(function, items))
        tasks = [items[start : start + together] for start in range(0, len(items), together)]
        results = []
        for outcome in self.cluster_map(partial(_task, function), tasks):
            if isinstance(outcome, Exception):
                raise outcome
            results += outcome
        return results


def _task(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any] | Exception:
    """An error comes back as a result, so that the first in order is raised and not the first in time."""
    try:
        return list(map(function, items))
    except (DataError, NeedsWholeTable) as error:
        return error
