"""The flow that filters files into a result. Prefect sees the stages, and dask the blocks."""

import errno
import json
import logging
import re
from contextlib import closing
from functools import partial
from typing import Any

from prefect import Flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.run_summary import Summary
from gmmf.model import load_model
from gmmf.result.definition import one_line
from gmmf.resume import job as jobs
from gmmf_flows import listener

LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOENT, errno.ENOLCK}
RECORDED_BYTES = 100_000
"""Of file names, as escaped JSON. A Prefect server refuses a run whose parameters pass half a megabyte."""


def is_transient(_task: Any, _run: Any, state: Any) -> bool:
    """Whether a failure may go away by itself, as bad input and a full disk will not."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno not in LASTING


STAGE: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
RETRIED: dict[str, Any] = STAGE | {
    "retries": 2,
    "retry_delay_seconds": [1, 5],
    "retry_condition_fn": is_transient,
}


@task(name="load", **RETRIED)
def load(model: str, changes: dict[str, Any], data: list[str], output: str, **options: Any) -> Job:
    return jobs.load(load_model(model).updated(changes), data, output, **options)


@task(name="filter", **RETRIED)
def filter_blocks(job: Job, workers: int | None, scheduler: str | None) -> None:
    job.filter(workers=workers, scheduler=scheduler, **listener.current()._asdict())


@task(name="write", **STAGE)
def write(job: Job) -> None:
    job.write()


@task(name="summarise", **STAGE)
def summarise(job: Job) -> Summary:
    summary = job.summarise()
    for note in summary.notes:
        get_run_logger().warning("%s", note)
    get_run_logger().log(logging.WARNING if summary.warned else logging.INFO, "%s", "\n".join(summary.lines))
    create_markdown_artifact(as_text([*summary.lines, *summary.notes]), key="gmmf-run")
    return summary


def as_text(lines: list[str]) -> str:
    """Markdown that shows `lines` as they are: inside a fence longer than any that they hold."""
    text = "\n".join(lines)
    fence = "`" * (3 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}\n{text}\n{fence}"


def finish(job: Job, workers: int | None, scheduler: str | None) -> Summary:
    """The stages after loading."""
    with closing(job):
        filter_blocks(job, workers, scheduler)
        write(job)
        return summarise(job)


class ManyFiles(Flow[..., Any]):
    """A flow that is given all its `data`, though Prefect's record of a long list is cut short."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        recorded = super().serialize_parameters(parameters)
        if isinstance(names := recorded.get("data"), list):
            names = [one_line(str(name)) for name in names]
            if len(json.dumps(names)) > RECORDED_BYTES:
                names = [*names[:3], f"and {len(names) - 3:,} more"]
            recorded["data"] = names
        return recorded


@partial(ManyFiles, name="gmmf-run", persist_result=False)
def run(
    model: str,
    data: list[str] | str,
    output: str,
    *,
    smooth: bool = False,
    resume: str | None = None,
    changes: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    parts: bool = False,
) -> Summary:
    """Filter tracks into a stored result, as `gmmf run` does.

    Parameters
    ----------
    model : str
        The path of the model file.
    data : str or list of str
        Files of tracks, or globs of them.
    output : str
        The NetCDF file to write, or the folder under `parts`.
    smooth : bool, default False
        Whether to estimate each row from its whole trajectory too.
    resume : str, optional
        An earlier result to append the rows to. It may be `output`.
    changes : dict, optional
        Other values of parameters or settings, as `Model.updated` takes them.
    workers : int, optional
        The number of threads. By default, one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler to work on.
    parts : bool, default False
        Whether to store the result as a folder of NetCDF parts, to which later runs only add.

    Returns
    -------
    Summary
        The counts and notes of the run. A failed trajectory is counted there, and does not fail the flow.

    Examples
    --------
    >>> from gmmf_flows import run_flow
    >>> summary = run_flow("manoeuvre.toml", "manoeuvre.csv", "result.nc", smooth=True)
    >>> summary.trajectories, summary.failed
    (3, 0)
    """
    files = [data] if isinstance(data, str) else data
    options = {"smooth": smooth, "resume": resume, "parts": parts, "scheduler": scheduler}
    return finish(load(model, changes or {}, files, output, **options), workers, scheduler)
