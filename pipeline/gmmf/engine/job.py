"""A run from files to a file, in the stages that a flow shows: load, filter, write and summarise."""

import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from gmmf.engine import plan
from gmmf.engine.added import has_uneven_steps
from gmmf.engine.block import ensure_compiled, filter_block
from gmmf.engine.executor import Executor
from gmmf.engine.run_summary import Summary, Totals, counted, summarise, totals_of
from gmmf.model import Model
from gmmf.read.sources import RowsSource, expand, open_source
from gmmf.result.atomic import StrPath, check_output
from gmmf.result.chunks import chunk_shape
from gmmf.result.definition import Field, Origin, layout_of, origin_of
from gmmf.result.file import Encoded, encode
from gmmf.result.journal import PartialResult
from gmmf.resume.earlier import Stored
from gmmf.tracks import Block, Rows, Source


class Job:
    """Rows to filter into `output`. `stored` is an earlier result, whose trajectories come first."""

    def __init__(
        self,
        model: Model,
        source: Source,
        output: StrPath,
        *,
        smooth: bool,
        origins: Sequence[Origin],
        notes: Sequence[str],
        stored: Stored | None = None,
    ) -> None:
        self.model, self.source, self.smooth, self.stored = model, source, smooth, stored
        self.output = str(output)
        self.target = check_output(output)
        self.notes = list(notes)
        self.lengths = plan.stored_lengths(source, model)
        steps, dates = int(self.lengths.max(initial=0)), source.time_dtype.kind == "M"
        self.layout = layout_of(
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
        work = partial(_filter, self.model, self.smooth, self.layout.fields, self.shape)
        with ExitStack() as stack, Executor(workers, scheduler) as executor:
            self._result = result = PartialResult(self.target, self._key(), self.layout, self.shape, compress)
            stack.enter_context(result)
            self.totals = Totals(**result.totals or {})
            if result.done:
                done = counted(result.done, "trajectory", "trajectories")
                self.notes.append(f"Picked up {done} that an interrupted run had finished.")
            if scheduler is None:
                ensure_compiled(self.model, smooth=self.smooth, announce=compiling)
            start, total = time.monotonic(), int(self.lengths.sum())
            report = progress or (lambda *_: None)
            report(self.totals.rows, total)
            most_rows = plan.most_rows(self.layout)
            ranges = plan.blocks(
                self.lengths[result.done :], executor.workers, most_rows=most_rows, multiple=self.shape[0]
            )
            items = (self._read(*span) for span in [(a + result.done, b + result.done) for a, b in ranges])
            for part, totals in executor.map(work, items):
                self.totals += totals
                result.add(part, asdict(self.totals))
                report(self.totals.rows, total)
            self._seconds = time.monotonic() - start
            self._open = stack.pop_all()

    def write(self) -> None:
        """Put the finished file in place of the output."""
        if self.stored is not None:
            self.stored.close()
        with self._open:
            self._result.finish()

    def summarise(self) -> Summary:
        size = self.target.stat().st_size
        return summarise(self.output, size, self.totals, self.notes, self.smooth, self._seconds)

    def close(self) -> None:
        self._open.close()
        if self.stored is not None:
            self.stored.close()

    def _read(self, start: int, stop: int) -> tuple[int, Rows, Block | None]:
        rows = self.source.read(start, stop)
        if self.stored is None or self.smooth:
            return start, rows, None
        return start, rows, self.stored.block(start, rows.ids, self.layout.fields)

    def _key(self) -> str:
        """Differs between runs whose files would."""
        earlier = self.stored and self.stored.stamp
        described = (self.layout.attrs, self.layout.fields, self.shape, self.source.ids.tolist(), earlier)
        return hashlib.sha256(ascii(described).encode() + self.lengths.tobytes()).hexdigest()


def _filter(
    model: Model, smooth: bool, fields: dict[str, Field], shape: tuple[int, int], item: Any
) -> tuple[Encoded, Totals]:
    start, rows, earlier = item
    block = filter_block(rows, model, smooth=smooth, earlier=earlier)
    encoded = encode(block, start, fields, shape, model.spec.output.compress)
    return encoded, totals_of(block, has_uneven_steps(rows, model))


def check_paths(model: Model, data: Sequence[StrPath], output: StrPath) -> list[Path]:
    """The files of `data`, once it is clear that writing `output` harms none."""
    files = expand(data)
    check_output(output, [*files, model.origin])
    return files


def load(
    model: Model,
    data: Sequence[StrPath],
    output: StrPath,
    *,
    smooth: bool = False,
    resume: StrPath | None = None,
) -> Job:
    """Read the data. `resume` may be the output itself, since the new file holds all its rows."""
    files = check_paths(model, data, output)
    origins = [origin_of(path) for path in files]
    if resume is None:
        source = open_source(files, model)
        return Job(model, source, output, smooth=smooth, origins=origins, notes=source.notes)
    stored = Stored(Path(resume), model, smooth=smooth)
    try:
        source, notes = open_source(files, model, earlier=RowsSource(stored.rows)), stored.notes
        new = [file for file, origin in zip(files, origins, strict=True) if origin not in stored.origins]
        if not source.timed and len(new) < len(files) and len(stored.origins) > 1:
            # Rows without times cannot be found again in the middle of a trajectory, but their file can.
            source = open_source(new, model, earlier=RowsSource(stored.rows)) if new else stored.source(model)
            notes = [
                *notes,
                f"Files already in the earlier result, not counted again: {len(files) - len(new)}.",
            ]
        origins = list(dict.fromkeys([*stored.origins, *origins]))
        notes = [*notes, *source.notes]
        return Job(model, source, output, smooth=smooth, origins=origins, notes=notes, stored=stored)
    except BaseException:
        stored.close()
        raise
