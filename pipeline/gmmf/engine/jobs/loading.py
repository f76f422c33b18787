"""Loading a run: checking its paths, reading its data, and making the job that stores its result."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gmmf.engine.jobs.file_job import FileJob
from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.parts_job import PartsJob
from gmmf.engine.jobs.workload import RunPlan, Workload
from gmmf.engine.parallel import sharing
from gmmf.engine.parallel.executor import Executor
from gmmf.engine.parallel.plan import survey_rows
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.read.partitions import PartitionedSource
from gmmf.read.paths import expand_paths
from gmmf.read.sources import open_source
from gmmf.read.spill import sweep
from gmmf.read.staging import Staging
from gmmf.result.atomic import StrPath, check_output, remove_if_empty
from gmmf.result.definition import origin_of
from gmmf.result.parts.snapshot import holds_parts
from gmmf.result.parts.update import check_folder
from gmmf.result.variables import check_stages

_MIN_CLUSTER_READ_BYTES = 2**22
"""Less input than this is read sooner than a cluster is reached."""


def load_fresh_job(
    model: Model, data: Sequence[StrPath], output: StrPath, smooth: bool, parts: bool, scheduler: str | None
) -> Job:
    """Read the files or globs of `data`, and return the job that filters them all from the prior.

    `parts` asks for a result in parts, whose input the cluster at `scheduler` may help to parse.
    """
    files = check_run(model, data, output, smooth=smooth, parts=parts)
    with open_staging(files, output, parts=parts, scheduler=scheduler) as staging:
        origins = staging.map(origin_of, [*map(Path.absolute, files)], 1 + len(files) // 16)
        plan = plan_full_run(open_source(files, model, staging=staging), model, smooth=smooth)
    return (PartsJob if parts else FileJob)(plan, output, smooth=smooth, origins=origins)


def check_run(
    model: Model, data: Sequence[StrPath], output: StrPath, *, smooth: bool, parts: bool
) -> list[Path]:
    """Make the checks of a run that need no reading, and return the files of `data`."""
    check_stages(model, smooth)
    return check_paths(model, data, output, parts=parts)


def check_paths(model: Model, data: Sequence[StrPath], output: StrPath, *, parts: bool = False) -> list[Path]:
    """Return the files of `data`. Raise if `output` cannot be written, or would replace an input.

    With `parts` the output is a folder of parts, and otherwise one file.
    """
    files = expand_paths(data)
    if not parts and holds_parts(Path(output).expanduser()):
        raise GmmfError(
            f"{output} holds a result in parts. Add --parts, or give the name of a file to write."
        )
    (check_folder if parts else check_output)(output, [*files, model.origin])
    return files


@contextmanager
def open_staging(
    files: Sequence[Path], output: StrPath, *, parts: bool, scheduler: str | None = None
) -> Iterator[Staging]:
    """Yield the settings for reading `files`: where large tables spill to, and who parses them.

    They spill to the output's disk. For a result in parts, a cluster parses them if its workers share the
    files. Its connection ends with this context, since a flow retries loading and filtering separately.
    """
    target = Path(output).expanduser().resolve()
    folder = target / ".spill" if parts else target.with_name(f".{target.name}.spill")
    if folder.is_dir():  # A killed run left it, and this run may have no spill that would clear it.
        sweep(folder)
        remove_if_empty(folder)
    with ExitStack() as stack:
        staging = Staging(folder)
        if parts and scheduler and sum(path.stat().st_size for path in files) > _MIN_CLUSTER_READ_BYTES:
            executor = stack.enter_context(Executor(None, scheduler))
            target.mkdir(parents=True, exist_ok=True)
            stack.callback(remove_if_empty, target)
            if sharing.workers_can_spill(executor, target, [*map(Path.absolute, files)]):
                staging = Staging(folder, executor.map)
        yield staging


def plan_full_run(source: PartitionedSource, model: Model, *, smooth: bool) -> RunPlan:
    """Return the plan that filters every row of `source` from the prior."""
    lengths, notes = survey_rows(source, model, smooth=smooth)
    return RunPlan(Workload(model, source, lengths), [*source.notes, *notes], source.timed)
