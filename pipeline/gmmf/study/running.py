"""Running a study: blocks of trials go to the workers, and their scores to a file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gmmf.array_types import Integers
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import prefix_errors
from gmmf.plurals import format_count
from gmmf.result.atomic import StrPath
from gmmf.result.definition import VERSION, origin_of
from gmmf.result.failures import check_netcdf_output
from gmmf.study import summary
from gmmf.study.design import StudyDesign
from gmmf.study.journal import Journal
from gmmf.study.result import build_dataset
from gmmf.study.scoring import TUNED_ROWS, Scores, score_block
from gmmf.study.trials import RecordedTrials, SimulatedTrials
from gmmf.tracks.track_ranges import TrackRange

_TARGET_BLOCKS, _MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS = 16, 500, 16_384
"""The trials are cut into about so many blocks, as far as these limits on a block's rows allow."""
_MAX_FACTOR_ENTRIES = 2**22
"""This bounds a block's memory: it limits the entries in the covariance factors of one stage's components."""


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
    """Run the study file at `study`, write its scores to `output`, and return its summary.

    Blocks that a killed run of the same study finished are not run again. `progress` is called with the
    number of trials done and their total, and `compiling` before a kernel is compiled. The blocks run on
    `workers` threads, or on the dask cluster at `scheduler`.
    """
    executor, design = Executor(workers, scheduler), StudyDesign(study)
    with prefix_errors(study):
        trials = RecordedTrials(design) if design.spec.truth.data else SimulatedTrials(design)
    files = list(dict.fromkeys([*design.files, *trials.files]))
    target, origins = check_netcdf_output(output, files), [origin_of(file) for file in files]
    ranges = _block_ranges(design, trials.lengths)
    # A journal is reused only if the version, every file's content and the blocks are all the same.
    key = hashlib.sha256(repr((VERSION, origins, ranges)).encode()).hexdigest()[:32]
    report_progress = progress or (lambda *_: None)

    with Journal(target, key) as journal:
        scores = {start: stored for start, _ in ranges if (stored := journal.read(start))}
        pending = [(start, stop) for start, stop in ranges if start not in scores]
        done = restored = len(trials.ids) - sum(stop - start for start, stop in pending)
        if pending and scheduler is None:
            for run in design.runs:
                ensure_compiled(run.model, TUNED_ROWS, smooth=run.smooth, announce=compiling)
        report_progress(done, len(trials.ids))
        arriving = iter(pending)

        def store(block_scores: Scores) -> None:
            """Keep and journal the scores of the next pending block. They arrive in order."""
            nonlocal done
            start, stop = next(arriving)
            journal.write(start, block_scores)
            scores[start] = block_scores
            done += stop - start
            report_progress(done, len(trials.ids))

        with executor, prefix_errors(study):
            task = partial(score_block, design.scenarios, trials.states, design.spec.level)
            executor.stream(task, (trials.block(start, stop) for start, stop in pending), store)
        result = build_dataset(design, trials, [scores[start] for start, _ in ranges], origins)
        journal.finish(result)

    notes = [*trials.notes, *summary.describe_failures(result)]
    if restored:
        notes.append(f"Picked up {format_count(restored, 'trial')} that an earlier run had finished.")
    failed = (result["status"] != 0).any([dim for dim in result["status"].dims if dim != "trial"])
    return Outcome(target, summary.format_table(result), notes, int(failed.sum()))


def _block_ranges(design: StudyDesign, lengths: Integers) -> list[TrackRange]:
    """Cut trials of these `lengths` into blocks, and return the start and stop of each.

    The blocks do not depend on the workers, so finished ones serve a rerun with any number of them.
    """
    sizes = [run.model.component_slots(smooth=run.smooth) * len(run.model.states) ** 2 for run in design.runs]
    max_rows = min(_MAX_BLOCK_ROWS, _MAX_FACTOR_ENTRIES // max(sizes))
    return plan.split_into_blocks(lengths, _TARGET_BLOCKS, min_rows=_MIN_BLOCK_ROWS, max_rows=max_rows)
