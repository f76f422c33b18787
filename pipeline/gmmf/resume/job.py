"""Loading a run, which may carry on from an earlier result."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmmf.engine.arrays import memory
from gmmf.engine.jobs.file_job import FileJob
from gmmf.engine.jobs.job import Job, check_paths, work_on
from gmmf.engine.jobs.parts_job import AppendPlan, PartsJob
from gmmf.engine.jobs.worker import Segment, Worker
from gmmf.engine.jobs.workload import Workload
from gmmf.engine.parallel import sharing
from gmmf.engine.parallel.executor import Executor
from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.read.paged import PagedSource, held
from gmmf.read.sources import Feed, open_source, to_source
from gmmf.read.spill import sweep
from gmmf.read.staging import Staging
from gmmf.result.atomic import StrPath, remove_if_empty
from gmmf.result.definition import Origin, origin_of
from gmmf.result.variables import check_stages
from gmmf.resume.append_plan import AffectedRows, sequel_of
from gmmf.resume.carrying import carry_on
from gmmf.resume.corrections import Correction, take_back
from gmmf.resume.earlier import EarlierResult
from gmmf.resume.joining import Delivery, extend, read_delivery
from gmmf.resume.stamps import check_unchanged
from gmmf.tracks import Rows, ragged
from gmmf.tracks.track_ranges import TrackRange
from gmmf.urls import refuse_url

_SHARED_BYTES = 2**22
"""Less input than this is read sooner than a cluster is reached."""


class Plan(NamedTuple):
    work: Workload
    notes: list[str]
    timed: bool
    sequel: AppendPlan | None = None


class ResumedJob(FileJob):
    """The trajectories of `earlier` come first in the work. The job closes it."""

    def __init__(self, earlier: EarlierResult, work: Workload, output: StrPath, **options: Any) -> None:
        super().__init__(work, output, **options)
        self.earlier = earlier
        self.closing.callback(earlier.close)
        if earlier.reuses_stored_rows:  # A trajectory in pieces would be filtered again from its start.
            self.long_rows = max(
                self.long_rows,
                memory.ALWAYS_FITS_BYTES // memory.bytes_per_row(self.model, smooth=self.smooth),
            )

    def write(self) -> None:
        self.earlier.close()
        super().write()

    def _begin(self, stack: ExitStack, executor: Executor) -> tuple[list[TrackRange], Worker]:
        spans, worker = super()._begin(stack, executor)
        return spans, replace(worker, filter=carry_on)

    def _piece(self, start: int, stop: int) -> Segment:
        piece = super()._piece(start, stop)
        return piece._replace(earlier=self.earlier.block(start, piece.rows.ids, self.definition.fields))

    def _key(self, *more: Any) -> str:
        return super()._key(*more, self.earlier.stamp)


def load(
    model: Model,
    data: Sequence[StrPath],
    output: StrPath,
    *,
    smooth: bool = False,
    resume: StrPath | None = None,
    parts: bool = False,
    scheduler: str | None = None,
) -> Job:
    """Read the data. `resume` may be the output itself, since the new result holds all its rows."""
    check_stages(model, smooth)
    files = check_paths(model, data, output, parts=parts)
    if resume is None:
        with staging_for(files, output, parts=parts, scheduler=scheduler) as staging:
            origins = staging.each(origin_of, [*map(Path.absolute, files)], 1 + len(files) // 16)
            plan = fresh_plan(files, model, staging, smooth=smooth)
        return job_of(plan, None, output, origins, smooth=smooth, parts=parts)
    refuse_url(resume, DataError)
    origins = [origin_of(path) for path in files]
    earlier = EarlierResult(Path(resume).expanduser(), model, smooth=smooth, parts=parts)
    try:
        delivery = read_delivery(files, model, earlier.feed)
        notes: list[str] = []
        if not delivery.reading.timed:
            delivery, notes = _less_known_files(
                delivery, dict(zip(files, origins, strict=True)), earlier, model
            )
        plan = plan_after(earlier, delivery, model, smooth=smooth)
        plan = plan._replace(notes=[*notes, *plan.notes])
        origins = list(dict.fromkeys([*earlier.origins, *origins]))
        return job_of(plan, earlier, output, origins, smooth=smooth, parts=parts)
    except BaseException:
        earlier.close()
        raise


def _less_known_files(
    delivery: Delivery, origins: dict[Path, Origin], earlier: EarlierResult, model: Model
) -> tuple[Delivery, list[str]]:
    """Rows without times cannot be found again in the middle of a trajectory, but their file can."""
    known, notes = set(earlier.origins), []
    new = [file for file, origin in origins.items() if origin not in known]
    if old := [file for file, origin in origins.items() if origin in known]:
        nothing = delivery._replace(rows=ragged.slice_tracks(delivery.rows, 0, 0))
        delivery = read_delivery(new, model, earlier.feed._replace(passed_over=old)) if new else nothing
        notes.append(f"Files already in the earlier result, not counted again: {len(old)}.")
    if changed := {origins[file].name for file in new} & {origin.name for origin in known}:
        notes.append(
            f"The earlier result holds another {min(changed)}. With no times, a row that is in both "
            "counts twice unless it is found at the end of its trajectory."
        )
    return delivery._replace(may_have_grown=bool(changed)), notes


@contextmanager
def staging_for(
    files: Sequence[Path], output: StrPath, *, parts: bool, scheduler: str | None = None
) -> Iterator[Staging]:
    """Large tables spill to the output's disk. For parts, a cluster reads them if it shares the files."""
    target = Path(output).expanduser().resolve()
    staging = Staging(target / ".spill" if parts else target.with_name(f".{target.name}.spill"))
    with ExitStack() as stack:
        if staging.folder and staging.folder.is_dir():  # A run was killed, and its spill is no use.
            sweep(staging.folder)
            remove_if_empty(staging.folder)
        if parts and scheduler and sum(path.stat().st_size for path in files) > _SHARED_BYTES:
            executor = stack.enter_context(Executor(None, scheduler))
            target.mkdir(parents=True, exist_ok=True)
            stack.callback(remove_if_empty, target)
            if sharing.workers_can_spill(executor, target, [*map(Path.absolute, files)]):
                staging = staging._replace(map=executor.map)
        yield staging


def fresh_plan(
    files: Sequence[Path], model: Model, staging: Staging, *, smooth: bool, feed: Feed | None = None
) -> Plan:
    source = open_source(files, model, feed=feed, staging=staging)
    return Plan(work_on(source, model, smooth=smooth), list(source.notes), source.timed)


def plan_after(
    earlier: EarlierResult,
    delivery: Delivery | None,
    model: Model,
    *,
    smooth: bool,
    corrections: Sequence[Correction] = (),
) -> Plan:
    """With no delivery, the stored rows are all filtered again."""
    if delivery is None:
        return _plan_for(earlier.source(model), [], model, smooth)
    reading, notes, reach = delivery.reading, [], None
    if earlier.base:
        reach = AffectedRows(
            earlier.base, model, delivery.rows, [each.old for each in corrections], timed=reading.timed
        )
    rows = reach.rows if reach else earlier.rows
    for correction in corrections:
        rows, note = take_back(rows, correction)
        notes.append(note)
    rows = extend(rows, delivery)
    if reach is None:
        return _plan_for(to_source(reading._replace(pages=[held(rows)]), model), notes, model, smooth)
    on_map = bool(model.spec.data.geographic) and not reading.projected
    work, sequel = sequel_of(reach, rows, smooth=smooth, on_map=on_map)
    every_id = Rows(sequel.ids, np.zeros(len(sequel.ids) + 1, np.int64), rows.time[:0], {})
    notes += to_source(reading._replace(pages=[held(every_id)], projected=True), model).notes
    return Plan(work, notes, sequel.base.timed or reading.timed, sequel)


def job_of(
    plan: Plan,
    earlier: EarlierResult | None,
    output: StrPath,
    origins: list[Origin],
    *,
    smooth: bool,
    parts: bool,
) -> Job:
    """It closes `earlier`."""
    options: dict[str, Any] = {"smooth": smooth, "origins": origins}
    options["notes"] = [*(earlier.notes if earlier else ()), *plan.notes]
    if earlier:
        options["on_locked"] = partial(check_unchanged, earlier.path, earlier.stamp, output)
    if not parts:
        return (
            ResumedJob(earlier, plan.work, output, **options)
            if earlier
            else FileJob(plan.work, output, **options)
        )
    job = PartsJob(plan.work, output, timed=plan.timed, sequel=plan.sequel, **options)
    if earlier and plan.sequel:
        job.closing.callback(earlier.close)
    elif earlier:
        earlier.close()
    return job


def _plan_for(source: PagedSource, notes: list[str], model: Model, smooth: bool) -> Plan:
    rows = source.whole()
    timed = rows.time.dtype.kind == "M" or not np.array_equal(rows.time, ragged.default_times(rows.offsets))
    return Plan(work_on(source, model, smooth=smooth), [*notes, *source.notes], timed)
