"""A run whose result is one file. The workers encode its chunks, and one writer stores them."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.run_summary import Totals, compute_totals
from gmmf.engine.jobs.worker import Segment, Worker
from gmmf.engine.jobs.workload import RunPlan
from gmmf.engine.parallel.plan import BLOCKS_PER_WORKER
from gmmf.result.atomic import StrPath
from gmmf.result.chunks import Chunk, chunk_shape
from gmmf.result.definition import Field
from gmmf.result.failures import check_netcdf_output
from gmmf.result.file import encode_block
from gmmf.result.journal import PartialResult
from gmmf.tracks import BlockResult
from gmmf.tracks.records import Records
from gmmf.tracks.track_ranges import TrackRange


@dataclass(frozen=True)
class SegmentEncoder:
    """A picklable function that cuts a segment's results into chunks of `shape` (trajectories, steps)."""

    fields: dict[str, Field]
    shape: tuple[int, int]
    compress: bool

    def __call__(self, segment: Segment, result: BlockResult, _checkpoints: Records) -> list[Chunk]:
        """Return the chunks that hold the segment's rows. A single file stores no checkpoints."""
        return encode_block(
            result, (segment.first_track, segment.offset), self.fields, self.shape, self.compress
        )


class FileJob(Job):
    """A job that writes one NetCDF file. Its blocks and segments start at the corners of chunks."""

    _encoder = SegmentEncoder

    def __init__(self, plan: RunPlan, output: StrPath, **options: Any) -> None:
        """Check that `output` can be written, and choose its chunks' shape. `options` are those of `Job`."""
        self._path = check_netcdf_output(output)
        super().__init__(plan, output, **options)
        self._shape = chunk_shape(plan.workload.lengths, len(self.model.states))
        self._step_multiple = self._shape[1]

    def _open_result(self, stack: ExitStack) -> list[TrackRange]:
        """Open the partial file, and return the blocks after the tracks that it holds already."""
        shape, compress = self._shape, self.model.spec.output.compress
        result = PartialResult(self._path, self._fingerprint(shape), self.definition, shape, compress)
        self._result = stack.enter_context(result)
        self._totals = Totals(**result.totals or {})
        self._worker = Worker(self.model, self.smooth, self._encoder(self.definition.fields, shape, compress))
        stop = len(self.workload.lengths)
        return self._split_into_blocks(result.done, stop, BLOCKS_PER_WORKER, multiple=shape[0])

    def _store(self, encoded: list[Chunk]) -> None:
        """Write a segment's chunks into the partial file."""
        self._result.write(encoded)

    def _finish_block(self, block: TrackRange, summary: Records) -> None:
        """Write a block's variables by trajectory, and add its tracks to the run's totals."""
        self._totals += compute_totals(self.workload.source.ids[slice(*block)], summary)
        names = [name for name, field in self.definition.fields.items() if not field.on_rows]
        self._result.add({name: summary[name] for name in names if name in summary}, asdict(self._totals))

    def _commit(self) -> None:
        """Move the partial file into the place of the output."""
        self._result.finish()

    def _describe_size(self) -> str:
        """Return the size of the file in megabytes, as text."""
        return f"{self._path.stat().st_size / 1e6:,.1f} MB"
