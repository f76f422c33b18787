"""Loading a run that resumes: joining new data to an earlier result, and making the job that stores both."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from gmmf.engine.arrays.added_rows import OFF_GRID_NOTE, grid_misses_rows
from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.loading import check_run, plan_full_run
from gmmf.engine.jobs.parts_job import PartsJob
from gmmf.engine.jobs.workload import RunPlan
from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.read.partitions import PartitionedSource, in_memory_partition
from gmmf.read.sources import to_source
from gmmf.result.atomic import StrPath
from gmmf.result.definition import Origin, origin_of
from gmmf.resume.append_plan import AppendPlanner
from gmmf.resume.corrections import Correction, remove_superseded
from gmmf.resume.earlier import EarlierResult
from gmmf.resume.file_job import ResumedFileJob
from gmmf.resume.joining import Delivery, merge_delivery, read_delivery
from gmmf.resume.stamps import check_unchanged
from gmmf.resume.tails import AffectedRows
from gmmf.tracks import Rows, ragged
from gmmf.urls import refuse_url


def load_resumed_job(
    model: Model, data: Sequence[StrPath], output: StrPath, resume: StrPath, *, smooth: bool, parts: bool
) -> Job:
    """Read the files or globs of `data`, and return the job that appends them to the result `resume`.

    `resume` may be the output itself, since the new result holds all its rows.
    """
    files = check_run(model, data, output, smooth=smooth, parts=parts)
    refuse_url(resume, DataError)
    origins = {file: origin_of(file) for file in files}
    earlier = EarlierResult(Path(resume).expanduser(), model, smooth=smooth, parts=parts)
    try:
        delivery, notes = read_delivery(files, model, earlier.feed), list[str]()
        if not delivery.reading.timed:
            delivery, notes = _drop_stored_files(delivery, origins, earlier)
        plan = plan_resumed_run(earlier, delivery)
        all_origins = list(dict.fromkeys([*earlier.origins, *origins.values()]))
        return build_resumed_job(plan._replace(notes=[*notes, *plan.notes]), earlier, output, all_origins)
    except BaseException:
        earlier.close()
        raise


def plan_resumed_run(
    earlier: EarlierResult, delivery: Delivery | None, corrections: Sequence[Correction] = ()
) -> RunPlan:
    """Return the plan for the rows of `earlier`, less those that `corrections` replace, plus `delivery`.

    Where parts can be appended, the plan covers only the tracks that change. Otherwise it covers them all.
    """
    model = earlier.model
    if delivery is None:
        return _plan_all_rows(earlier.to_source(), [], earlier)
    reading, notes, affected = delivery.reading, [], None
    if earlier.base:
        replaced = [correction.old for correction in corrections]
        affected = AffectedRows(earlier.base, model, delivery.rows, replaced, timed=reading.timed)
    rows = affected.rows if affected else earlier.rows
    for correction in corrections:
        rows, note = remove_superseded(rows, correction)
        notes.append(note)
    rows = merge_delivery(rows, delivery)
    if affected is None:
        return _plan_all_rows(
            to_source(reading._replace(partitions=[in_memory_partition(rows)]), model), notes, earlier
        )
    project = bool(model.spec.data.geographic) and not reading.projected
    workload, append = AppendPlanner(affected, rows, smooth=earlier.smooth, project=project).plan()
    # Some notes concern every track of the result, but need only the ids.
    every_id = Rows(append.ids, np.zeros(len(append.ids) + 1, np.int64), rows.time[:0], {})
    notes += to_source(
        reading._replace(partitions=[in_memory_partition(every_id)], projected=True), model
    ).notes
    notes += [OFF_GRID_NOTE] * (reading.timed and grid_misses_rows(rows, model))
    return RunPlan(workload, notes, affected.base.timed or reading.timed, append)


def build_resumed_job(plan: RunPlan, earlier: EarlierResult, output: StrPath, origins: list[Origin]) -> Job:
    """Return the job that carries out the plan of a resumed run. `earlier` is closed with it, or sooner."""
    plan = plan._replace(notes=[*earlier.notes, *plan.notes])
    on_locked = partial(check_unchanged, earlier.path, earlier.stamp, output)
    job_type = PartsJob if earlier.parts else partial(ResumedFileJob, earlier)
    job: Job = job_type(plan, output, smooth=earlier.smooth, origins=origins, on_locked=on_locked)
    if earlier.parts and not plan.append:
        earlier.close()  # All its rows are in memory, and its files cannot be deleted while it is open.
    else:
        job.resources.callback(earlier.close)
    return job


def _drop_stored_files(
    delivery: Delivery, origins: dict[Path, Origin], earlier: EarlierResult
) -> tuple[Delivery, list[str]]:
    """Return a delivery without times, less the files that `earlier` holds already, and notes to say so.

    Such rows cannot be recognised in the middle of a track, but their file can be, by its name and digest.
    """
    stored, notes = set(earlier.origins), []
    new_files = [file for file, origin in origins.items() if origin not in stored]
    old_files = [file for file, origin in origins.items() if origin in stored]
    if old_files:
        notes.append(f"Files already in the earlier result, not counted again: {len(old_files)}.")
        if new_files:
            delivery = read_delivery(new_files, earlier.model, earlier.feed._replace(skipped_files=old_files))
        else:
            delivery = delivery._replace(rows=ragged.slice_tracks(delivery.rows, 0, 0))
    changed = {origins[file].name for file in new_files} & {origin.name for origin in stored}
    if changed:
        notes.append(
            f"The earlier result holds another {min(changed)}. With no times, a row that is in both "
            "counts twice unless it is found at the end of its trajectory."
        )
    return delivery._replace(may_have_grown=bool(changed)), notes


def _plan_all_rows(source: PartitionedSource, notes: list[str], earlier: EarlierResult) -> RunPlan:
    """Return the plan for a source that holds every row of the new result, with `notes` before its own."""
    plan, rows = plan_full_run(source, earlier.model, smooth=earlier.smooth), source.read_all()
    # A single file does not record whether its data had times, but default times show that it had none.
    timed = rows.time.dtype.kind == "M" or not np.array_equal(rows.time, ragged.default_times(rows.offsets))
    return RunPlan(plan.workload, [*notes, *plan.notes], timed)
