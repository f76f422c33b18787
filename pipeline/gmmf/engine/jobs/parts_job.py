"""A run whose result is a folder of parts. Each block is a part, which its worker writes if it can."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.parts_store import Store, Stored, Task, Unwritten
from gmmf.engine.jobs.run_summary import format_count, totals_of
from gmmf.engine.jobs.worker import Worker
from gmmf.engine.jobs.workload import Workload
from gmmf.engine.parallel import plan, sharing
from gmmf.engine.parallel.executor import Executor
from gmmf.result.atomic import StrPath
from gmmf.result.definition import label_of
from gmmf.result.parts import layout
from gmmf.result.parts.part import PartInfo
from gmmf.result.parts.snapshot import Snapshot
from gmmf.result.parts.update import PartsUpdate, check_folder, index_records
from gmmf.tracks import records
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange

_BLOCKS_A_WORKER, _LEAST_ROWS = 4, 2000
_MOST_IN_A_TASK = 32
"""On a cluster, where a task costs the scheduler and the client some milliseconds."""


class AppendPlan(NamedTuple):
    """How some work fits into an earlier result."""

    base: Snapshot
    ids: np.ndarray
    """Of all the trajectories, the earlier ones first."""
    tracks: Integers
    """The numbers among them of the work's, which ascend."""
    skips: Integers
    """How many of each one's first rows in the work are stored already, and stay."""


class PartsJob(Job):
    def __init__(
        self,
        work: Workload,
        output: StrPath,
        *,
        timed: bool,
        sequel: AppendPlan | None = None,
        **options: Any,
    ) -> None:
        self.folder, self._timed, self._sequel = check_folder(output), timed, sequel
        super().__init__(work, output, **options)
        self._tracks = sequel.tracks if sequel else np.arange(len(work.lengths))
        self._skips = sequel.skips if sequel else np.zeros_like(work.lengths)

    def _begin(self, stack: ExitStack, executor: Executor) -> tuple[list[TrackRange], Worker]:
        base = self._sequel and self._sequel.base
        key = self._key(base and base.index, self._tracks.tobytes(), self._skips.tobytes())
        self._update = stack.enter_context(PartsUpdate(self.folder, key, base))
        self._written: dict[int, list[PartInfo]] = {}
        self._track_summary: dict[int, Records] = {}
        labels = {name: values for name, values in self.definition.known.items() if name != "trajectory"}
        bare = replace(self.definition, known=labels, attrs={})
        # Threads leave the wait for the disk to this one, and go on to their next blocks.
        self._store = Store(
            self._update.staging,
            bare,
            self.model.spec.output.compress,
            self._tracks,
            self._skips,
            synced=executor.scheduler is not None,
        )
        self._route(executor)
        self._they_note = self._workers_write_parts and self._store.synced
        store = self._store if self._workers_write_parts else self._store.unwritten
        return self._blocks(self._pick_up(), executor.workers), Worker(self.model, self.smooth, store, True)

    def _route(self, executor: Executor) -> None:
        paths = self.work.source.paths if self.work.start_checkpoint is None else None
        self._workers_write_parts, self._they_read = True, False
        if executor.scheduler is None:
            return
        self._workers_write_parts = sharing.workers_can_write(executor, self._update.staging)
        self._they_read = paths is not None and sharing.workers_can_read(executor, paths)
        if not self._workers_write_parts:
            self.notes.append(
                f"The workers do not share {self.output}, so their results passed through this process."
            )
        elif paths is not None and not self._they_read:
            self.notes.append("The workers do not share the input, so its rows passed through this process.")

    def _pick_up(self) -> list[TrackRange]:
        """Take what an interrupted run finished, and give the ranges that are left."""
        done = np.zeros(len(self.work.lengths), np.int8)
        for start, written, track_summary in self._store.recall():
            self.work.settle(start, track_summary)
            self._written[start], self._track_summary[start] = written, track_summary
            done[start : start + len(track_summary["length"])] = 1
        edges = np.flatnonzero(np.diff(done, prepend=1, append=1)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _blocks(self, left: list[TrackRange], workers: int) -> list[TrackRange]:
        cut = partial(
            plan.split_into_blocks,
            parts=_BLOCKS_A_WORKER * workers,
            min_rows=_LEAST_ROWS,
            max_rows=self.most_rows,
        )
        return [
            (first + start, first + stop)
            for first, last in left
            for start, stop in cut(self.work.lengths[first:last])
        ]

    def _stream(
        self,
        spans: list[TrackRange],
        worker: Worker,
        executor: Executor,
        receive: Callable[[Any, Records], None],
    ) -> None:
        def receive_all(results: list[tuple[Any, Records]]) -> None:
            for result in results:
                receive(*result)

        tasks = list(_tasks(spans, executor.workers, _MOST_IN_A_TASK if self._they_note else 1))
        task = Task(worker, self._store if self._they_note else None, self.work if self._they_read else None)
        items = (
            some if self._they_read else [self.work.read_segment(*span) for span in some] for some in tasks
        )
        executor.stream(task, items, receive_all, self._needs(spans))

    def _keep(self, stored: Stored | Unwritten) -> None:
        if isinstance(stored, Unwritten):
            stored = self._store.write(stored)
        if not self._store.synced:
            self._store.sync(stored.parts)
        self._written.setdefault(stored.start, []).extend(stored.parts)

    def _add(self, span: TrackRange, track_summary: Records) -> None:
        self._track_summary[span[0]] = track_summary
        if self._is_long(span) or not self._they_note:
            self._store.note(span[0], self._written[span[0]], track_summary)

    def _finish(self) -> None:
        sequel, work = self._sequel, self.work
        base, ids = (sequel.base, sequel.ids) if sequel else (None, work.source.ids)
        run = base.run + 1 if base else 1
        tracks, parts = _blank(len(ids), self.definition.sizes["monitor_cell"]), index_records([], 0)
        if base:
            assert work.start_checkpoint
            records.put(tracks, slice(len(base.tracks["id"])), base.tracks)
            parts = _less_replaced(base, self._tracks, work.start_checkpoint["step"] + self._skips)
        for start, track_summary in self._track_summary.items():
            numbers = self._tracks[start : start + len(track_summary["length"])]
            records.put(
                tracks,
                numbers,
                track_summary | {"coarse": track_summary["coarse"] | (tracks["coarse"][numbers] != 0)},
            )
        tracks["run"][self._tracks], tracks["id"] = run, ids
        sizes = {"trajectory": len(ids), "step": int(tracks["length"].max(initial=0))}
        definition = replace(
            self.definition,
            sizes=self.definition.sizes | sizes,
            fields=self.definition.fields | {"trajectory": label_of("trajectory", ids)},
        )
        new = Snapshot(self.folder, definition, tracks, parts, run, self._timed)
        # Names sort by trajectory and then by step, as the index must have the pieces of one trajectory.
        written = sorted(part for some in self._written.values() for part in some)
        self._update.commit(new, written, compress=self.model.spec.output.compress)
        if base:
            base.close()  # So that the files which it alone needs can go.
        self.totals = totals_of(ids, tracks)
        self._sizes = sum(part.bytes for part in written), new.parts["bytes"]

    def _size(self) -> str:
        added, sizes = self._sizes
        whole = f"{sizes.sum() / 1e6:,.1f} MB in {format_count(len(sizes), 'part', 'parts')}"
        return f"{added / 1e6:,.1f} MB new, of {whole}" if self._sequel else whole


def _blank(count: int, cells: int) -> Records:
    return {
        name: np.full(count, "", object)
        if dtype in ("str", "id")
        else np.zeros((count, *[cells] * len(dims)), dtype)
        for name, (dtype, dims, _) in layout.TRAJECTORY.items()
    }


def _less_replaced(base: Snapshot, tracks: Integers, steps: Integers) -> Records:
    """The parts of `base`, once the rows of `tracks` from `steps` on are no longer live."""
    known, live = tracks < len(base.tracks["id"]), base.parts["live"].copy()
    for some in base.live(tracks[known], floor := steps[known]):
        live[some.part] -= (some.row_count - np.maximum(floor[some.which] - some.first_step, 0)).sum()
    return base.parts | {"live": live}


def _tasks(spans: list[TrackRange], workers: int, most: int) -> Iterator[list[TrackRange]]:
    """They shrink towards the end, so that the workers finish together."""
    start = 0
    while start < len(spans):
        size = min(max((len(spans) - start) // (3 * workers), 1), most)
        yield spans[start : start + size]
        start += size
