"""A run that carries on from an earlier result."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gmmf.engine import job
from gmmf.model import Model
from gmmf.result.atomic import StrPath
from gmmf.result.definition import origin_of
from gmmf.resume.carrying import carry_on
from gmmf.resume.earlier import EarlierResult
from gmmf.resume.joining import open_after
from gmmf.tracks import Block, Source


class ResumedJob(job.Job):
    """The trajectories of `earlier` come first in `source`. The job closes it."""

    def __init__(
        self, earlier: EarlierResult, model: Model, source: Source, output: StrPath, **options: Any
    ) -> None:
        super().__init__(model, source, output, **options)
        self.earlier = earlier

    def write(self) -> None:
        self.earlier.close()
        super().write()

    def close(self) -> None:
        super().close()
        self.earlier.close()

    def _read(self, start: int, stop: int) -> tuple[Any, ...]:
        rows = self.source.read(start, stop)
        return rows, self.earlier.block(start, rows.ids, self.definition.fields)

    def _filter(self) -> Callable[..., Block]:
        return partial(carry_on, model=self.model, smooth=self.smooth)

    def _identity(self) -> tuple[Any, ...]:
        return *super()._identity(), self.earlier.stamp


def load(
    model: Model,
    data: Sequence[StrPath],
    output: StrPath,
    *,
    smooth: bool = False,
    resume: StrPath | None = None,
) -> job.Job:
    """Read the data. `resume` may be the output itself, since the new file holds all its rows."""
    if resume is None:
        return job.load(model, data, output, smooth=smooth)
    files = job.check_paths(model, data, output)
    origins = [origin_of(path) for path in files]
    earlier = EarlierResult(Path(resume), model, smooth=smooth)
    try:
        source, notes = open_after(earlier.rows, files, model, earlier.feed), list(earlier.notes)
        new = [file for file, origin in zip(files, origins, strict=True) if origin not in earlier.origins]
        if not source.timed and len(new) < len(files) and len(earlier.origins) > 1:
            # Rows without times cannot be found again in the middle of a trajectory, but their file can.
            source = open_after(earlier.rows, new, model, earlier.feed) if new else earlier.source(model)
            notes.append(f"Files already in the earlier result, not counted again: {len(files) - len(new)}.")
        origins, notes = list(dict.fromkeys([*earlier.origins, *origins])), [*notes, *source.notes]
        return ResumedJob(earlier, model, source, output, smooth=smooth, origins=origins, notes=notes)
    except BaseException:
        earlier.close()
        raise
