"""A loaded run, and the stages that a flow shows after loading: filter, write and summarise."""

import hashlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from gmmf.engine.arrays import memory
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.jobs.long_tracks import LongBlock
from gmmf.engine.jobs.run_summary import Summary, Totals, summarise
from gmmf.engine.jobs.worker import Segment, SegmentResult, Worker
from gmmf.engine.jobs.workload import RunPlan
from gmmf.engine.parallel import plan as sizing
from gmmf.engine.parallel.executor import Executor
from gmmf.plurals import format_trajectories
from gmmf.result.atomic import StrPath
from gmmf.result.definition import Origin, definition_of
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange

Receiver = Callable[[SegmentResult], None]


class Job(ABC):
    """Carries out a plan, into `output`. A subclass says how the results are encoded and stored.

    Call `filter`, `write` and `summarise` in that order, and always `close`. `origins` are the files that
    the result will name as its sources. `on_locked` is called once the job holds the output's lock, and may
    raise to leave the output as it is.
    """

    _worker: Worker
    _step_multiple = 1
    """A long track may be cut into segments only at multiples of this many steps."""

    def __init__(
        self,
        plan: RunPlan,
        output: StrPath,
        *,
        smooth: bool,
        origins: Sequence[Origin],
        on_locked: Callable[[], None] = lambda: None,
    ) -> None:
        """Work out the result's definition and the largest block, without filtering or writing anything."""
        workload, notes = plan.workload, plan.notes
        self.workload, self.model, self.smooth = workload, workload.model, smooth
        self.output, self.notes, self._on_locked = str(output), list(notes), on_locked
        steps, dates = int(workload.lengths.max(initial=0)), workload.source.time_dtype.kind == "M"
        self.definition = definition_of(
            self.model, workload.source.ids, steps, dates=dates, smooth=smooth, origins=origins, notes=notes
        )
        self.resources = ExitStack()
        """What `close` releases, apart from the unfinished result."""
        self.resources.callback(workload.source.close)
        self._max_rows = sizing.max_block_rows(self.definition)
        self._totals, self._seconds, self._unfinished = Totals(), 0.0, ExitStack()

    def filter(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        compiling: Callable[[], None] | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Filter the blocks into an unfinished result, skipping those that an interrupted run finished.

        `compiling` is called before any kernel is compiled, and `progress` with the rows done and the total.
        The blocks run on `workers` threads, or on the dask cluster at `scheduler`.
        """
        with ExitStack() as stack, Executor(workers, scheduler) as self._executor:
            blocks, lengths = self._open_result(stack), self.workload.lengths
            self._on_locked()
            total, remaining = int(lengths.sum()), sum(map(self._count_rows, blocks))
            if recovered := len(lengths) - sum(stop - start for start, stop in blocks):
                count = format_trajectories(recovered)
                self.notes.append(f"Picked up {count} that an interrupted run had finished.")
            if scheduler is None:
                size = lengths if remaining == total else remaining
                ensure_compiled(self.model, size, smooth=self.smooth, announce=compiling)

            def advance(rows: int) -> None:
                """Report that so many more rows are stored."""
                nonlocal remaining
                remaining -= rows
                if progress:
                    progress(total - remaining, total)

            start = time.monotonic()
            advance(0)
            for group in self._group_blocks(blocks):
                self._filter_blocks(group, advance)
            self._seconds = time.monotonic() - start
            self._unfinished = stack.pop_all()

    def write(self) -> None:
        """Put the finished result in place of the output."""
        with self._unfinished:
            self._commit()

    def summarise(self) -> Summary:
        """Return the figures and the notes of a run whose result is written."""
        size = self._describe_size()
        return summarise(self.output, size, self._totals, self.notes, self.smooth, self._seconds)

    def close(self) -> None:
        """Release the input and the output's lock. Unless `write` was called, the output is unchanged."""
        with self.resources:
            self._unfinished.close()

    @abstractmethod
    def _open_result(self, stack: ExitStack) -> list[TrackRange]:
        """Open the unfinished result on `stack`, set `_worker`, and return the blocks still to filter."""

    @abstractmethod
    def _store(self, encoded: Any) -> None:
        """Add the rows of one segment, as the worker encoded them, to the unfinished result."""

    @abstractmethod
    def _finish_block(self, block: TrackRange, summary: Records) -> None:
        """Record the track summary of a block whose rows are all stored. The blocks come in order."""

    @abstractmethod
    def _commit(self) -> None:
        """Replace the output with the finished result."""

    @abstractmethod
    def _describe_size(self) -> str:
        """Return the size of the written output as text for the summary."""

    def _run_segments(
        self, segments: Iterable[Segment], receive: Receiver, memory_needs: Sequence[int] = ()
    ) -> None:
        """Run the worker on each segment in parallel, and pass the results to `receive` in order."""
        self._executor.stream(self._worker, segments, receive, memory_needs)

    def _run_blocks(self, blocks: list[TrackRange], receive: Receiver) -> None:
        """Run the worker on each block as one segment, and pass the results to `receive` in order."""
        segments = (self.workload.read_segment(*block) for block in blocks)
        self._run_segments(segments, receive, self._memory_needs(blocks))

    def _filter_blocks(self, blocks: list[TrackRange], advance: Callable[[int], None]) -> None:
        """Filter and store some blocks, the long ones first, but finish them all in the order given.

        `advance` is called with the number of rows each time that more are stored.
        """
        summaries = self._filter_long_blocks(list(filter(self._is_long, blocks)), advance)
        pending = blocks[::-1]

        def finish_ready_blocks() -> None:
            """Finish the blocks that are next in order, as far as they have been filtered."""
            while pending and pending[-1] in summaries:
                block = pending.pop()
                self._finish_block(block, summaries.pop(block))

        def receive(result: SegmentResult) -> None:
            """Store the result of the next block that is not long."""
            block = pending[-1]
            self._store(result.encoded)
            self.workload.complete_warnings(block[0], result.tracks)
            summaries[block] = result.tracks
            finish_ready_blocks()
            advance(self._count_rows(block))

        finish_ready_blocks()
        self._run_blocks([block for block in blocks if not self._is_long(block)], receive)

    def _filter_long_blocks(
        self, blocks: list[TrackRange], advance: Callable[[int], None]
    ) -> dict[TrackRange, Records]:
        """Filter and store long blocks a segment at a time, and return the track summary of each.

        A block's segments depend on each other, so each round runs one segment of every block in parallel.
        `advance` is called with the number of rows in each segment that is stored.
        """
        long = {each: LongBlock(self.workload, each, self._max_rows, self._step_multiple) for each in blocks}

        def receive(pending: Iterator[tuple[LongBlock, int]], result: SegmentResult) -> None:
            """Record the result of the next `pending` segment, and store its rows if they are final."""
            block, offset = next(pending)
            block.record(offset, result)
            if result.encoded is not None:
                self._store(result.encoded)
                advance(block.count_rows(offset))

        for backward in (False, True) if self.smooth else (False,):
            for number in range(max((len(block.offsets) for block in long.values()), default=0)):
                index = -1 - number if backward else number
                due = [(each, each.offsets[index]) for each in long.values() if number < len(each.offsets)]
                segments = (block.read_segment(offset, backward) for block, offset in due)
                self._run_segments(segments, partial(receive, iter(due)))
        return {tracks: block.summarise() for tracks, block in long.items()}

    def _split_into_blocks(self, start: int, stop: int, per_worker: int, **limits: int) -> list[TrackRange]:
        """Cut the tracks `start:stop` into about `per_worker` blocks for each worker, within `limits`."""
        lengths, count = self.workload.lengths[start:stop], per_worker * self._executor.workers
        blocks = sizing.split_into_blocks(lengths, count, max_rows=self._max_rows, **limits)
        return [(start + first, start + last) for first, last in blocks]

    def _group_blocks(self, blocks: list[TrackRange]) -> Iterator[list[TrackRange]]:
        """Cut the blocks into consecutive groups, each with at most two long blocks for each worker.

        A group's long blocks all finish before any of its others, so one large group would leave nothing
        for the next run to recover if this one were interrupted.
        """
        limit = 2 * self._executor.workers
        stops = [index + 1 for index, block in enumerate(blocks) if self._is_long(block)][limit - 1 :: limit]
        return (blocks[start:stop] for start, stop in zip([0, *stops], [*stops, len(blocks)], strict=True))

    def _is_long(self, block: TrackRange) -> bool:
        """Return whether a block has so many rows that it is filtered in several segments."""
        return self._count_rows(block) > sizing.LONG_TRACK_BLOCKS * self._max_rows

    def _count_rows(self, block: TrackRange) -> int:
        """Return the number of rows in all the tracks of a block."""
        return int(self.workload.lengths[slice(*block)].sum())

    def _memory_needs(self, blocks: list[TrackRange]) -> list[int]:
        """Return the most bytes that filtering and encoding each block can take."""
        row_bytes = memory.bytes_per_row(self.model, smooth=self.smooth)
        return [row_bytes * self._count_rows(block) for block in blocks]

    def _fingerprint(self, *extra: Any) -> str:
        """Return a hash of the run and of `extra`. Interrupted work is reused only under an equal hash."""
        identity = self.definition.attrs, self.definition.fields, self.workload.source.ids.tolist(), extra
        return hashlib.sha256(ascii(identity).encode() + self.workload.lengths.tobytes()).hexdigest()
