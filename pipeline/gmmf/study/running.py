"""Running a study: blocks of trials go to the workers, and their scores to a file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.result.atomic import StrPath
from gmmf.result.definition import VERSION, Origin, origin_of
from gmmf.result.failures import check_netcdf_output
from gmmf.study import summary
from gmmf.study.design import StudyDesign, blaming
from gmmf.study.journal import Journal
from gmmf.study.result import assemble
from gmmf.study.scoring import TIMED, Assignment, Scores, score
from gmmf.study.trials import Recorded, Simulated

_BLOCKS = 16
_LEAST_ROWS, _MOST_ROWS = 500, 16_384
_MOST_NUMBERS = 2**22
"""In the factors of one stage's components."""


@dataclass(frozen=True)
class Outcome:
    """The summary of a study, as `trials_flow` returns it.

    Attributes
    ----------
    output : pathlib.Path
        The file of scores.
    notes : list of str
        What the reader assumed and which runs failed, in a sentence each.
    failed : int
        The number of trials that failed under any filter.

    Examples
    --------
    >>> from gmmf_flows import trials_flow
    >>> outcome = trials_flow("threshold-study.toml", "study.nc")  # From `gmmf examples threshold-study`.
    >>> outcome.output.name
    'study.nc'
    """

    output: Path
    lines: list[dict[str, str]]
    notes: list[str]
    failed: int

    def table(self) -> list[dict[str, str]]:
        """Return the table that `gmmf trials` prints.

        Returns
        -------
        list of dict
            Each line, as its text by column.

        Examples
        --------
        >>> from gmmf_flows import trials_flow
        >>> outcome = trials_flow("threshold-study.toml", "study.nc")  # From `gmmf examples threshold-study`.
        >>> outcome.table()[-1]["filter"]
        'Kalman'
        """
        return self.lines


def run_study(
    study: StrPath,
    output: StrPath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    compiling: Callable[[], None] | None = None,
) -> Outcome:
    """Run the study file, and write its scores.

    `progress` is told the trials done and how many there are, and `compiling` that a compile is starting.
    """
    executor, design = Executor(workers, scheduler), StudyDesign(study)
    with blaming(study):
        trials = Recorded(design) if design.spec.truth.data else Simulated(design)
    files = list(dict.fromkeys([*design.files, *trials.files]))
    target, origins = check_netcdf_output(output, files), [origin_of(file) for file in files]
    ranges = _ranges(design, trials.lengths)

    with Journal(target, _key(origins, ranges)) as journal:
        scores = {start: found for start, _ in ranges if (found := journal.read(start))}
        left = [(start, stop) for start, stop in ranges if start not in scores]
        done = picked_up = len(trials.ids) - sum(stop - start for start, stop in left)
        if left and scheduler is None:
            for run in design.runs:
                ensure_compiled(run.model, TIMED, smooth=run.smooth, announce=compiling)
        tell = progress or (lambda *_: None)
        tell(done, len(trials.ids))
        assignments = (Assignment(trials.block(*each), trials.states, design.spec.level) for each in left)
        waiting = iter(left)

        def store(finished: Scores) -> None:
            nonlocal done
            start, stop = next(waiting)
            journal.write(start, finished)
            scores[start] = finished
            done += stop - start
            tell(done, len(trials.ids))

        with executor, blaming(study):
            executor.stream(partial(score, design.worlds), assignments, store)
        result = assemble(design, trials, [scores[start] for start, _ in ranges], origins)
        journal.finish(result)

    notes = [*trials.notes, *summary.failures(result)]
    if picked_up:
        notes.append(f"Picked up {picked_up} trials that an earlier run had finished.")
    return Outcome(target, summary.table(result), notes, _failed(result))


def _ranges(design: StudyDesign, lengths: NDArray[np.int64]) -> list[tuple[int, int]]:
    """The blocks do not depend on the workers, so finished ones serve a rerun with any number of them."""
    runs = design.runs
    widest = max(run.model.component_slots(smooth=run.smooth) * len(run.model.states) ** 2 for run in runs)
    most_rows = min(_MOST_ROWS, _MOST_NUMBERS // widest)
    return plan.split_into_blocks(lengths, _BLOCKS, min_rows=_LEAST_ROWS, max_rows=most_rows)


def _key(origins: list[Origin], ranges: list[tuple[int, int]]) -> str:
    return hashlib.sha256(repr((VERSION, origins, ranges)).encode()).hexdigest()[:32]


def _failed(result: xr.Dataset) -> int:
    status = result["status"]
    return int((status != 0).any([dim for dim in status.dims if dim != "trial"]).sum())
