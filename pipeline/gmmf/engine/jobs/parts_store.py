"""Where the blocks of a run in parts wait for its end, and the task that puts them there."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Integers
from gmmf.engine.jobs.worker import Segment, Worker, track_summary_of
from gmmf.engine.jobs.workload import Workload
from gmmf.result.atomic import sync
from gmmf.result.definition import Definition
from gmmf.result.failures import writing
from gmmf.result.parts.part import PartInfo, part_variables, write_part
from gmmf.tracks import BlockResult
from gmmf.tracks.records import Records


class Unwritten(NamedTuple):
    """A piece's results, on their way to a process that sees the staging folder."""

    start: int
    offset: int
    """As in its `Segment`."""
    values: Records


class Stored(NamedTuple):
    start: int
    """The number of the piece's first trajectory."""
    parts: list[PartInfo]
    """One, or none if the piece has no new rows."""


@dataclass(frozen=True)
class Store:
    """The staging folder: parts, and a note beside each finished block, whose parts are then on the disk."""

    folder: Path
    definition: Definition
    compress: bool
    tracks: Integers
    skips: Integers
    synced: bool
    """Whether `write` waits for the disk. If not, its part needs `sync` before any note."""

    def __call__(self, piece: Segment, block: BlockResult, checkpoints: Records) -> Stored:
        return self.write(self.unwritten(piece, block, checkpoints))

    def unwritten(self, piece: Segment, block: BlockResult, checkpoints: Records) -> Unwritten:
        own = slice(piece.start, piece.start + len(block.ids))
        steps = piece.start_checkpoint["step"] if piece.start_checkpoint else np.zeros_like(block.lengths)
        skips = np.maximum(self.skips[own] - piece.offset, 0)
        values = part_variables(block, checkpoints, self.tracks[own], steps, skips, self.definition)
        return Unwritten(piece.start, piece.offset, values)

    def write(self, piece: Unwritten) -> Stored:
        if not len(piece.values["track"]):
            return Stored(piece.start, [])
        if not self.folder.is_dir():
            raise ConnectionError(
                f"A worker cannot see {self.folder}. Let all or none share it, and repeat the command."
            )
        path = self.folder / f"{piece.start:012}-{piece.offset:012}.nc"
        part = write_part(
            path, self.definition, piece.values.__getitem__, compress=self.compress, synced=self.synced
        )
        return Stored(piece.start, [part])

    def sync(self, parts: list[PartInfo]) -> None:
        for path in (self.folder / part.name for part in parts):
            with writing(path):
                sync(path, uncache=True)

    def note(self, start: int, written: list[PartInfo], track_summary: Records) -> None:
        columns = {name: (values.dtype.str, values.tolist()) for name, values in track_summary.items()}
        (self.folder / f"{start}.json").write_text(json.dumps([written, columns]))

    def recall(self) -> Iterator[tuple[int, list[PartInfo], Records]]:
        """Each finished block: its first trajectory, its parts, and what is said of it."""
        end = 0
        for path in sorted(self.folder.glob("[0-9]*.json"), key=lambda path: int(path.stem)):
            found = None
            with suppress(OSError, ValueError):
                parts, columns = json.loads(path.read_text())
                written = [PartInfo._make(part) for part in parts]
                if all((self.folder / part.name).stat().st_size == part.bytes for part in written):
                    found = {name: np.array(values, dtype) for name, (dtype, values) in columns.items()}
            if found is None or int(path.stem) < end:
                path.unlink()
                continue
            end = int(path.stem) + len(found["length"])
            yield int(path.stem), written, found


@dataclass(frozen=True)
class Task:
    """Some blocks. With `store` the worker notes each as it ends, and with `work` it reads its own rows."""

    worker: Worker
    store: Store | None
    work: Workload | None

    def __call__(self, blocks: list[Any]) -> list[tuple[Stored | Unwritten, Records]]:
        results = []
        for block in blocks:
            done = self.worker(self.work.read_segment(*block) if self.work else block)
            results.append((done.stored, track_summary := track_summary_of(done.ends)))
            if self.store:
                self.store.note(done.stored.start, done.stored.parts, track_summary)
        return results
