"""The resources for reading large data: a folder to spill rows to, and perhaps a cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gmmf.errors import DataError
from gmmf.read.batch import NeedsWholeTable


class Staging(NamedTuple):
    """Where a reader spills rows, and where its tasks run. By default they run in this process."""

    folder: Path | None = None
    """The parent of the spill folders. None means the system's temporary folder."""
    cluster_map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] | None = None
    """Calls a function on each item in other processes, which share `folder` and the input files."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], per_task: int = 1) -> list[Any]:
        """Return `function` of each item, in order. On a cluster, each task handles `per_task` items."""
        if self.cluster_map is None or not items:
            return [function(item) for item in items]
        tasks = [items[start : start + per_task] for start in range(0, len(items), per_task)]
        results = []
        for outcome in self.cluster_map(partial(_run_task, function), tasks):
            if isinstance(outcome, Exception):
                raise outcome
            results += outcome
        return results


def _run_task(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any] | Exception:
    """Worker task: apply `function` to each item.

    An error in the data is returned, so that the caller raises the first in the input's order and not the
    first to happen.
    """
    try:
        return [function(item) for item in items]
    except (DataError, NeedsWholeTable) as error:
        return error
