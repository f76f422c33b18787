"""A run from files to a result, in the stages that a flow shows: load, filter, write and summarise."""

import hashlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gmmf.engine.arrays import memory
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.jobs import long_tracks
from gmmf.engine.jobs.run_summary import Summary, Totals, format_count, summarise
from gmmf.engine.jobs.worker import Worker
from gmmf.engine.jobs.workload import Workload
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.read.sources import expand
from gmmf.result.atomic import StrPath, check_output
from gmmf.result.definition import Origin, definition_of
from gmmf.result.parts.snapshot import holds_parts
from gmmf.result.parts.update import check_folder
from gmmf.tracks import Source
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange


class Job(ABC):
    """Rows to filter into `output`. The job closes their source, and whatever is put on `closing`.

    `on_locked` is called once the job holds the output's lock, and may raise to leave the output as it is.
    """

    def __init__(
        self,
        work: Workload,
        output: StrPath,
        *,
        smooth: bool,
        origins: Sequence[Origin],
        notes: Sequence[str],
        on_locked: Callable[[], None] = lambda: None,
    ) -> None:
        self.work, self.model, self.smooth = work, work.model, smooth
        self.output, self.notes = str(output), list(notes)
        steps, dates = int(work.lengths.max(initial=0)), work.source.time_dtype.kind == "M"
        self.definition = definition_of(
            self.model, work.source.ids, steps, dates=dates, smooth=smooth, origins=origins, notes=notes
        )
        self.most_rows = plan.max_block_rows(self.definition)
        self.long_rows = plan.LONG_TRACK_BLOCKS * self.most_rows
        self.step_multiple = 1
        """Where a long trajectory may be cut."""
        self.totals = Totals()
        self.closing = ExitStack()
        self.closing.callback(work.source.close)
        self._on_locked = on_locked
        self._seconds = 0.0
        self._open = ExitStack()

    def filter(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        compiling: Callable[[], None] | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Stream the blocks into an unfinished result. `progress` hears the rows done, and all the rows."""
        with ExitStack() as stack, Executor(workers, scheduler) as executor:
            spans, worker = self._begin(stack, executor)
            self._on_locked()
            total, left = int(self.work.lengths.sum()), sum(map(self._rows_in, spans))
            if done := len(self.work.lengths) - sum(stop - start for start, stop in spans):
                picked = format_count(done, "trajectory", "trajectories")
                self.notes.append(f"Picked up {picked} that an interrupted run had finished.")
            if scheduler is None:
                lengths = self.work.lengths if left == total else left
                ensure_compiled(self.model, lengths, smooth=self.smooth, announce=compiling)
            start, report = time.monotonic(), progress or (lambda *_: None)
            report(total - left, total)

            def advance(rows: int) -> None:
                nonlocal left
                left -= rows
                report(total - left, total)

            for wave in self._waves(spans, 2 * executor.workers):
                self._go_through(wave, worker, executor, advance)
            self._seconds = time.monotonic() - start
            self._open = stack.pop_all()

    def write(self) -> None:
        """Put the finished result in place of the output."""
        with self._open:
            self._finish()

    def summarise(self) -> Summary:
        return summarise(self.output, self._size(), self.totals, self.notes, self.smooth, self._seconds)

    def close(self) -> None:
        with self.closing:
            self._open.close()

    @abstractmethod
    def _begin(self, stack: ExitStack, executor: Executor) -> tuple[list[TrackRange], Worker]:
        """Open the unfinished result on `stack`. Return the blocks that it lacks, and what makes them."""

    @abstractmethod
    def _stream(
        self,
        spans: list[TrackRange],
        worker: Worker,
        executor: Executor,
        receive: Callable[[Any, Records], None],
    ) -> None:
        """Hand what the worker stored of each block, and what is said of its trajectories, to `receive`."""

    @abstractmethod
    def _keep(self, stored: Any) -> None:
        """Take what a worker stored."""

    @abstractmethod
    def _add(self, span: TrackRange, track_summary: Records) -> None:
        """Finish some trajectories, all of whose rows are kept. They come in order."""

    @abstractmethod
    def _finish(self) -> None:
        """Replace the output."""

    @abstractmethod
    def _size(self) -> str:
        """Of the output, in words."""

    def _go_through(
        self, spans: list[TrackRange], worker: Worker, executor: Executor, advance: Callable[[int], None]
    ) -> None:
        def heard(stored: Any, rows: int) -> None:
            self._keep(stored)
            advance(rows)

        long = list(filter(self._is_long, spans))
        size = long_tracks.Size(self.most_rows, self.step_multiple)
        found = long_tracks.go_through(self.work, long, size, worker, executor, heard)
        finished, waiting = dict(zip(long, found, strict=True)), spans[::-1]

        def add_finished() -> None:
            while waiting and waiting[-1] in finished:
                self._add(waiting[-1], finished.pop(waiting.pop()))

        def receive(stored: Any, track_summary: Records) -> None:
            span = waiting[-1]
            self._keep(stored)
            self.work.settle(span[0], track_summary)
            finished[span] = track_summary
            add_finished()
            advance(self._rows_in(span))

        add_finished()
        self._stream([span for span in spans if not self._is_long(span)], worker, executor, receive)

    def _waves(self, spans: list[TrackRange], most_long: int) -> Iterator[list[TrackRange]]:
        """A few long blocks at a time, with the others among them, so that finished work is not held up."""
        ends = [at + 1 for at, span in enumerate(spans) if self._is_long(span)][most_long - 1 :: most_long]
        return (spans[start:stop] for start, stop in zip([0, *ends], [*ends, len(spans)], strict=True))

    def _is_long(self, span: TrackRange) -> bool:
        return self._rows_in(span) > self.long_rows

    def _rows_in(self, span: TrackRange) -> int:
        return int(self.work.lengths[slice(*span)].sum())

    def _needs(self, spans: list[TrackRange]) -> list[int]:
        return list(
            memory.bytes_per_row(self.model, smooth=self.smooth) * np.array([*map(self._rows_in, spans)])
        )

    def _key(self, *more: Any) -> str:
        """Differs between runs whose results would."""
        identity = self.definition.attrs, self.definition.fields, self.work.source.ids.tolist(), more
        return hashlib.sha256(ascii(identity).encode() + self.work.lengths.tobytes()).hexdigest()


def work_on(source: Source, model: Model, *, smooth: bool) -> Workload:
    """All the rows of `source`, from the prior."""
    return Workload(model, source, plan.stored_lengths(source, model, smooth=smooth))


def check_paths(model: Model, data: Sequence[StrPath], output: StrPath, *, parts: bool = False) -> list[Path]:
    """The files of `data`, once it is clear that writing `output` harms none."""
    files = expand(data)
    if not parts and holds_parts(Path(output).expanduser()):
        raise GmmfError(
            f"{output} holds a result in parts. Add --parts, or give the name of a file to write."
        )
    (check_folder if parts else check_output)(output, [*files, model.origin])
    return files
