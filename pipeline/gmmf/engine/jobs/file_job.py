"""A run whose result is one file. The workers cut its chunks, and one writer stores them."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any

from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.run_summary import Totals, totals_of
from gmmf.engine.jobs.worker import Segment, Worker, track_summary_of
from gmmf.engine.jobs.workload import Workload
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import Executor
from gmmf.result.atomic import StrPath
from gmmf.result.chunks import Chunk, chunk_shape
from gmmf.result.definition import Field
from gmmf.result.failures import check_netcdf_output
from gmmf.result.file import encode_block
from gmmf.result.journal import PartialResult
from gmmf.tracks import BlockResult
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange


class FileJob(Job):
    def __init__(self, work: Workload, output: StrPath, **options: Any) -> None:
        self.target = check_netcdf_output(output)
        super().__init__(work, output, **options)
        self.shape = chunk_shape(work.lengths, len(self.model.states))
        self.step_multiple = self.shape[1]

    def _begin(self, stack: ExitStack, executor: Executor) -> tuple[list[TrackRange], Worker]:
        compress = self.model.spec.output.compress
        self._result = PartialResult(
            self.target, self._key(self.shape), self.definition, self.shape, compress
        )
        first = stack.enter_context(self._result).done
        self.totals = Totals(**self._result.totals or {})
        count = plan.BLOCKS_PER_WORKER * executor.workers
        spans = plan.split_into_blocks(
            self.work.lengths[first:], count, max_rows=self.most_rows, multiple=self.shape[0]
        )
        store = partial(_chunks, self.definition.fields, self.shape, compress)
        return [(first + start, first + stop) for start, stop in spans], Worker(
            self.model, self.smooth, store
        )

    def _stream(
        self,
        spans: list[TrackRange],
        worker: Worker,
        executor: Executor,
        receive: Callable[[Any, Records], None],
    ) -> None:
        pieces = (self._piece(*span) for span in spans)
        executor.stream(partial(_whole, worker), pieces, lambda done: receive(*done), self._needs(spans))

    def _piece(self, start: int, stop: int) -> Segment:
        return self.work.read_segment(start, stop)

    def _keep(self, stored: list[Chunk]) -> None:
        self._result.write(stored)

    def _add(self, span: TrackRange, track_summary: Records) -> None:
        self.totals += totals_of(self.work.source.ids[slice(*span)], track_summary)
        fields = self.definition.fields
        stored = {
            name: values
            for name, values in track_summary.items()
            if name in fields and not fields[name].on_rows
        }
        self._result.add(stored, asdict(self.totals))

    def _finish(self) -> None:
        self._result.finish()

    def _size(self) -> str:
        return f"{self.target.stat().st_size / 1e6:,.1f} MB"


def _chunks(
    fields: dict[str, Field],
    shape: tuple[int, int],
    compress: bool,
    piece: Segment,
    block: BlockResult,
    _: Records,
) -> list[Chunk]:
    return encode_block(block, (piece.start, piece.offset), fields, shape, compress)


def _whole(worker: Worker, piece: Segment) -> tuple[list[Chunk], Records]:
    done = worker(piece)
    return done.stored, track_summary_of(done.ends)
