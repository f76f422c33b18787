"""A run whose result is a folder of parts. Each segment is a part, which its worker writes if it can."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.jobs.job import Job, Receiver
from gmmf.engine.jobs.parts_store import EncodedPart, PartsStore, PartsTask, StagedParts
from gmmf.engine.jobs.run_summary import compute_totals
from gmmf.engine.jobs.worker import SegmentResult, Worker
from gmmf.engine.jobs.workload import AppendPlan, RunPlan
from gmmf.engine.parallel import sharing
from gmmf.plurals import format_count
from gmmf.result.atomic import StrPath
from gmmf.result.definition import label_of
from gmmf.result.parts import layout
from gmmf.result.parts.part import PartInfo
from gmmf.result.parts.snapshot import Snapshot
from gmmf.result.parts.update import PartsUpdate, check_folder, index_records
from gmmf.tracks import records
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange

_BLOCKS_PER_WORKER, _MIN_BLOCK_ROWS = 4, 2000
"""Blocks are fewer and larger than for one file, since each becomes a file."""
_MAX_BLOCKS_PER_TASK = 32
"""This applies on a cluster, where a task costs the scheduler and the client some milliseconds."""


class PartsJob(Job):
    """A job that writes a fresh folder of parts, or appends parts to an earlier result."""

    def __init__(self, plan: RunPlan, output: StrPath, **options: Any) -> None:
        """Check that the folder `output` can be written. `options` are those of `Job`."""
        self._folder, self._timed, ids = check_folder(output), plan.timed, plan.workload.source.ids
        super().__init__(plan, output, **options)
        self._append = plan.append or AppendPlan(None, ids, np.arange(len(ids)), np.zeros(len(ids), int))

    def _open_result(self, stack: ExitStack) -> list[TrackRange]:
        """Lock the folder, recover an interrupted run's blocks from staging, and return those that remain."""
        base, tracks, skipped = self._append.base, self._append.tracks, self._append.skipped_rows
        fingerprint = self._fingerprint(base and base.index, tracks.tobytes(), skipped.tobytes())
        self._update = stack.enter_context(PartsUpdate(self._folder, fingerprint, base))
        self._parts: dict[int, list[PartInfo]] = {}
        self._summaries: dict[int, Records] = {}
        # The store travels to the workers, so it goes without the ids and the attributes.
        labels = {name: values for name, values in self.definition.known.items() if name != "trajectory"}
        definition = replace(self.definition, known=labels, attrs={})
        # Threads leave the wait for the disk to this one, and go on to their next blocks.
        on_cluster, compress = self._executor.scheduler is not None, self.model.spec.output.compress
        self._staging = PartsStore(self._update.staging, definition, compress, tracks, skipped, on_cluster)
        self._workers_write_parts, self._workers_read_rows = True, False
        if on_cluster:
            self._probe_workers()
        self._workers_mark_blocks = self._workers_write_parts and on_cluster
        encode = self._staging if self._workers_write_parts else self._staging.encode
        self._worker = Worker(self.model, self.smooth, encode, store_checkpoints=True)
        return [
            block
            for start, stop in self._recover_finished_blocks()
            for block in self._split_into_blocks(start, stop, _BLOCKS_PER_WORKER, min_rows=_MIN_BLOCK_ROWS)
        ]

    def _probe_workers(self) -> None:
        """Find whether a cluster's workers can write the output, and whether they can read the input."""
        paths = self.workload.source.paths
        self._workers_write_parts = sharing.workers_can_write(self._executor, self._update.staging)
        self._workers_read_rows = paths is not None and sharing.workers_can_read(self._executor, paths)
        if not self._workers_write_parts:
            self.notes.append(
                f"The workers do not share {self.output}, so their results passed through this process."
            )
        elif paths is not None and not self._workers_read_rows:
            self.notes.append("The workers do not share the input, so its rows passed through this process.")

    def _recover_finished_blocks(self) -> list[TrackRange]:
        """Adopt the blocks that an interrupted run finished, and return the ranges of tracks between them."""
        finished = np.zeros(len(self.workload.lengths), np.int8)
        for (start, parts), summary in self._staging.read_finished():
            self.workload.complete_warnings(start, summary)
            self._parts[start], self._summaries[start] = parts, summary
            finished[start : start + len(summary["length"])] = 1
        edges = np.flatnonzero(np.diff(finished, prepend=1, append=1)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _run_blocks(self, blocks: list[TrackRange], receive: Receiver) -> None:
        """Filter the blocks, several to a task where the workers write and mark them themselves."""

        def receive_each(results: list[SegmentResult]) -> None:
            """Pass the results of one task's blocks to `receive`, in order."""
            for result in results:
                receive(result)

        marks, reads, workload = self._workers_mark_blocks, self._workers_read_rows, self.workload
        task = PartsTask(self._worker, self._staging if marks else None, workload if reads else None)
        groups = _group_into_tasks(blocks, self._executor.workers, _MAX_BLOCKS_PER_TASK if marks else 1)
        items = (group if reads else [workload.read_segment(*block) for block in group] for group in groups)
        self._executor.stream(task, items, receive_each, self._memory_needs(blocks))

    def _store(self, encoded: StagedParts | EncodedPart) -> None:
        """Write a segment's part if its worker could not, see that it is on the disk, and list it."""
        staged = self._staging.write(encoded) if isinstance(encoded, EncodedPart) else encoded
        if not self._staging.synced:
            self._staging.sync(staged.parts)
        self._parts.setdefault(staged.first_track, []).extend(staged.parts)

    def _finish_block(self, block: TrackRange, summary: Records) -> None:
        """Keep a block's track summary for the index, and mark it as finished unless its worker did."""
        start = block[0]
        self._summaries[start] = summary
        if self._is_long(block) or not self._workers_mark_blocks:
            self._staging.mark_finished(StagedParts(start, self._parts[start]), summary)

    def _commit(self) -> None:
        """Build the new index from the earlier one and this run's blocks, and publish it with the parts."""
        base, ids, updated = self._append.base, self._append.ids, self._append.tracks
        run = base.run + 1 if base else 1
        tracks, parts = (
            _empty_track_index(len(ids), self.definition.sizes["monitor_cell"]),
            index_records([], 0),
        )
        if base:
            assert self.workload.start_checkpoint
            records.put(tracks, slice(len(base.tracks["id"])), base.tracks)
            first_new_steps = self.workload.start_checkpoint["step"] + self._append.skipped_rows
            parts = _subtract_replaced_rows(base, updated, first_new_steps)
        for start, summary in self._summaries.items():
            indices = updated[start : start + len(summary["length"])]
            coarse = summary["coarse"] | (tracks["coarse"][indices] != 0)
            records.put(tracks, indices, summary | {"coarse": coarse})
        tracks["run"][updated], tracks["id"] = run, ids
        sizes = self.definition.sizes | {"trajectory": len(ids), "step": int(tracks["length"].max(initial=0))}
        fields = self.definition.fields | {"trajectory": label_of("trajectory", ids)}
        definition = replace(self.definition, sizes=sizes, fields=fields)
        snapshot = Snapshot(self._folder, definition, tracks, parts, run, self._timed)
        # The names sort by track and then by step, which is the order that the index needs.
        written = sorted(part for block in self._parts.values() for part in block)
        self._update.commit(snapshot, written, compress=self.model.spec.output.compress)
        if base:
            base.close()  # The files that it alone needs can then be deleted.
        self._totals = compute_totals(ids, tracks)
        self._new_bytes, self._part_bytes = sum(part.bytes for part in written), snapshot.parts["bytes"]

    def _describe_size(self) -> str:
        """Return the size and the number of the parts as text, and how much of that this run appended."""
        count = format_count(len(self._part_bytes), "part")
        total = f"{self._part_bytes.sum() / 1e6:,.1f} MB in {count}"
        return f"{self._new_bytes / 1e6:,.1f} MB new, of {total}" if self._append.base else total


def _empty_track_index(count: int, monitor_size: int) -> Records:
    """Return the index's records for `count` tracks, filled with zeros and empty strings."""
    return {
        name: np.full(count, "", object)
        if dtype in ("str", "id")
        else np.zeros((count, *[monitor_size] * len(dims)), dtype)
        for name, (dtype, dims, _) in layout.TRAJECTORY.items()
    }


def _subtract_replaced_rows(base: Snapshot, tracks: Integers, first_new_steps: Integers) -> Records:
    """Return the records of the parts of `base`, with the rows that this run replaces no longer live.

    Those are the rows of `tracks` from `first_new_steps` on.
    """
    is_stored, live = tracks < len(base.tracks["id"]), base.parts["live"].copy()
    steps = first_new_steps[is_stored]
    for rows in base.live(tracks[is_stored], steps):
        live[rows.part] -= (rows.row_count - np.maximum(steps[rows.which] - rows.first_step, 0)).sum()
    return base.parts | {"live": live}


def _group_into_tasks(blocks: list[TrackRange], workers: int, max_size: int) -> Iterator[list[TrackRange]]:
    """Yield groups of consecutive blocks that shrink towards the end, so that the workers finish together.

    This is guided self-scheduling: each group takes a fixed share of the blocks that remain.
    """
    start = 0
    while start < len(blocks):
        size = min(max((len(blocks) - start) // (3 * workers), 1), max_size)
        yield blocks[start : start + size]
        start += size
