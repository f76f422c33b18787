"""The staging folder in which a run's parts wait until the run ends, and the task that fills it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.jobs.worker import Segment, SegmentResult, Worker
from gmmf.engine.jobs.workload import Workload
from gmmf.result.atomic import sync
from gmmf.result.definition import Definition
from gmmf.result.failures import writing
from gmmf.result.parts.part import PartInfo, part_variables, write_part
from gmmf.tracks import BlockResult
from gmmf.tracks.records import Records


class EncodedPart(NamedTuple):
    """The variables of one segment's part, before they are written. The indices are those of `Segment`."""

    first_track: int
    offset: int
    variables: Records


class StagedParts(NamedTuple):
    """The files written for the block that starts at `first_track`. A segment with no new rows has none."""

    first_track: int
    parts: list[PartInfo]


@dataclass(frozen=True)
class PartsStore:
    """Writes parts into the staging folder, and a JSON marker for each block once its parts are on disk.

    The markers let the next run recover the finished blocks if this one is interrupted.
    """

    folder: Path
    definition: Definition
    compress: bool
    tracks: Integers
    """The index in the result of each track of the workload."""
    skipped_rows: Integers
    """How many of each track's first rows in the workload are stored already, and are not written again."""
    synced: bool
    """Whether `write` waits for the disk. If not, its parts need `sync` before their block is marked."""

    def __call__(self, segment: Segment, result: BlockResult, checkpoints: Records) -> StagedParts:
        """Encode a segment's results and write them as a part."""
        return self.write(self.encode(segment, result, checkpoints))

    def encode(self, segment: Segment, result: BlockResult, checkpoints: Records) -> EncodedPart:
        """Arrange a segment's results and checkpoints as the variables of a part, without touching disk."""
        tracks = slice(segment.first_track, segment.first_track + len(result.ids))
        start = segment.start_checkpoint
        first_steps = start["step"] if start else np.zeros_like(result.lengths)
        skipped = np.maximum(self.skipped_rows[tracks] - segment.offset, 0)
        variables = part_variables(
            result, checkpoints, self.tracks[tracks], first_steps, skipped, self.definition
        )
        return EncodedPart(segment.first_track, segment.offset, variables)

    def write(self, part: EncodedPart) -> StagedParts:
        """Write a part into the staging folder, unless it has no rows."""
        if not len(part.variables["track"]):
            return StagedParts(part.first_track, [])
        if not self.folder.is_dir():
            raise ConnectionError(
                f"A worker cannot see {self.folder}. Let all or none share it, and repeat the command."
            )
        path = self.folder / f"{part.first_track:012}-{part.offset:012}.nc"
        values = part.variables.__getitem__
        written = write_part(path, self.definition, values, compress=self.compress, synced=self.synced)
        return StagedParts(part.first_track, [written])

    def sync(self, parts: list[PartInfo]) -> None:
        """Wait until some staged parts are on the disk."""
        for path in (self.folder / part.name for part in parts):
            with writing(path):
                sync(path, uncache=True)

    def mark_finished(self, block: StagedParts, summary: Records) -> None:
        """Write the marker of a finished block, which lists its parts and holds its track summary."""
        columns = {name: (values.dtype.str, values.tolist()) for name, values in summary.items()}
        (self.folder / f"{block.first_track}.json").write_text(json.dumps([block.parts, columns]))

    def read_finished(self) -> Iterator[tuple[StagedParts, Records]]:
        """Yield the parts and the track summary of each block that is marked as finished, in order.

        A marker is deleted if it is damaged, if one of its parts is, or if it overlaps the block before.
        """
        stop = 0
        for path in sorted(self.folder.glob("[0-9]*.json"), key=lambda path: int(path.stem)):
            summary = None
            with suppress(OSError, ValueError):
                parts, columns = json.loads(path.read_text())
                block = StagedParts(int(path.stem), [PartInfo._make(part) for part in parts])
                if all((self.folder / part.name).stat().st_size == part.bytes for part in block.parts):
                    summary = {name: np.array(values, dtype) for name, (dtype, values) in columns.items()}
            if summary is None or block.first_track < stop:
                path.unlink()
                continue
            stop = block.first_track + len(summary["length"])
            yield block, summary


@dataclass(frozen=True)
class PartsTask:
    """A picklable function that runs the worker on several blocks, to spare a cluster many small tasks."""

    worker: Worker
    store: PartsStore | None
    """If given, the task itself marks each block as finished."""
    workload: Workload | None
    """If given, the task is sent ranges of tracks and reads their rows. If not, it is sent segments."""

    def __call__(self, blocks: list[Any]) -> list[SegmentResult]:
        """Filter each block, and return the results in order."""
        results = []
        for block in blocks:
            result = self.worker(self.workload.read_segment(*block) if self.workload else block)
            if self.store:
                self.store.mark_finished(result.encoded, result.tracks)
            results.append(result)
        return results
