"""A run from files to a file, in the stages that a flow shows: load, filter, write and summarise."""

import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from gmmf.engine import memory, plan
from gmmf.engine.added import has_uneven_steps
from gmmf.engine.block import filter_block
from gmmf.engine.executor import Executor
from gmmf.engine.passes import ensure_compiled
from gmmf.engine.run_summary import Summary, Totals, counted, summarise, totals_of
from gmmf.model import Model
from gmmf.read.sources import expand, open_source
from gmmf.result.atomic import StrPath, check_output
from gmmf.result.chunks import chunk_shape
from gmmf.result.definition import Field, Origin, definition_of, origin_of
from gmmf.result.failures import check_netcdf_output
from gmmf.result.file import Encoded, encode
from gmmf.result.journal import PartialResult
from gmmf.result.variables import check_stages
from gmmf.tracks import Block, Source
from gmmf.tracks.spans import Span


class Job:
    """Rows to filter into `output`."""

    def __init__(
        self,
        model: Model,
        source: Source,
        output: StrPath,
        *,
        smooth: bool,
        origins: Sequence[Origin],
        notes: Sequence[str],
    ) -> None:
        self.model, self.source, self.smooth = model, source, smooth
        check_stages(model, smooth)
        self.output = str(output)
        self.target = check_netcdf_output(output)
        self.notes = list(notes)
        self.lengths = plan.stored_lengths(source, model, smooth=smooth)
        steps, dates = int(self.lengths.max(initial=0)), source.time_dtype.kind == "M"
        self.definition = definition_of(
            model, source.ids, steps, dates=dates, smooth=smooth, origins=origins, notes=notes
        )
        self.shape = chunk_shape(self.lengths, len(model.states))
        self.totals = Totals()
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
        """Stream the blocks into a partial file. `progress` hears the rows done, and all the rows."""
        compress = self.model.spec.output.compress
        work = partial(_encoded, self.model, self.definition.fields, self.shape, self._filter())
        with ExitStack() as stack, Executor(workers, scheduler) as executor:
            self._result = result = PartialResult(
                self.target, self._key(), self.definition, self.shape, compress
            )
            stack.enter_context(result)
            self.totals = Totals(**result.totals or {})
            if result.done:
                done = counted(result.done, "trajectory", "trajectories")
                self.notes.append(f"Picked up {done} that an interrupted run had finished.")
            if scheduler is None:
                ensure_compiled(
                    self.model, self.lengths[result.done :].sum(), smooth=self.smooth, announce=compiling
                )
            start, total = time.monotonic(), int(self.lengths.sum())
            report = progress or (lambda *_: None)
            report(self.totals.rows, total)
            spans = self._blocks_from(result.done, executor.workers)

            def store(finished: tuple[Encoded, Totals]) -> None:
                self.totals += finished[1]
                result.add(finished[0], asdict(self.totals))
                report(self.totals.rows, total)

            row_need = memory.row_need(self.model, smooth=self.smooth)
            needs = [row_need * int(self.lengths[slice(*span)].sum()) for span in spans]
            executor.stream(work, ((span[0], self._read(*span)) for span in spans), len(spans), store, needs)
            self._seconds = time.monotonic() - start
            self._open = stack.pop_all()

    def write(self) -> None:
        """Put the finished file in place of the output."""
        with self._open:
            self._result.finish()

    def summarise(self) -> Summary:
        size = self.target.stat().st_size
        return summarise(self.output, size, self.totals, self.notes, self.smooth, self._seconds)

    def close(self) -> None:
        self._open.close()

    def _blocks_from(self, first: int, workers: int) -> list[Span]:
        parts, most_rows = plan.BLOCKS_A_WORKER * workers, plan.most_rows(self.definition)
        spans = plan.blocks(self.lengths[first:], parts, most_rows=most_rows, multiple=self.shape[0])
        return [(first + start, first + stop) for start, stop in spans]

    def _read(self, start: int, stop: int) -> tuple[Any, ...]:
        """What a worker needs for a block: its rows, then any more arguments of `_filter()`."""
        return (self.source.read(start, stop),)

    def _filter(self) -> Callable[..., Block]:
        return partial(filter_block, model=self.model, smooth=self.smooth)

    def _identity(self) -> tuple[Any, ...]:
        """Differs between runs whose files would."""
        return self.definition.attrs, self.definition.fields, self.shape, self.source.ids.tolist()

    def _key(self) -> str:
        return hashlib.sha256(ascii(self._identity()).encode() + self.lengths.tobytes()).hexdigest()


def _encoded(
    model: Model, fields: dict[str, Field], shape: tuple[int, int], run: Callable[..., Block], item: Any
) -> tuple[Encoded, Totals]:
    start, (rows, *more) = item
    block = run(rows, *more)
    encoded = encode(block, start, fields, shape, model.spec.output.compress)
    return encoded, totals_of(block, has_uneven_steps(rows, model))


def check_paths(model: Model, data: Sequence[StrPath], output: StrPath) -> list[Path]:
    """The files of `data`, once it is clear that writing `output` harms none."""
    files = expand(data)
    check_output(output, [*files, model.origin])
    return files


def load(model: Model, data: Sequence[StrPath], output: StrPath, *, smooth: bool = False) -> Job:
    files = check_paths(model, data, output)
    origins, source = [origin_of(path) for path in files], open_source(files, model)
    return Job(model, source, output, smooth=smooth, origins=origins, notes=source.notes)
