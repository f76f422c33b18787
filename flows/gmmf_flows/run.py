"""The flow that filters files into a result. Prefect sees the stages, and not the blocks within them."""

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
from gmmf_flows import listener
from gmmf_flows.loading import load_job

PERMANENT_ERRORS = {
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EROFS,
    errno.EACCES,
    errno.ENOENT,
    errno.ENOLCK,
}
RECORDED_BYTES = 100_000
"""Of file names, as escaped JSON. A Prefect server refuses a run whose parameters pass half a megabyte."""


def is_transient(_task: Any, _run: Any, state: Any) -> bool:
    """Return whether a task's failure may pass by itself, unlike bad input or a full disk, so a retry may
    help.
    """
    error = state.result(raise_on_failure=False)
    return isinstance(error, OSError) and error.errno not in PERMANENT_ERRORS


STAGE: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
RETRIED_STAGE: dict[str, Any] = STAGE | {
    "retries": 2,
    "retry_delay_seconds": [1, 5],
    "retry_condition_fn": is_transient,
}


@task(name="load", **RETRIED_STAGE)
def load(model: str, changes: dict[str, Any], data: list[str], output: str, **options: Any) -> Job:
    """Read the model and open the data, and return the job that the later stages work on."""
    return load_job(load_model(model).updated(changes), data, output, **options)


@task(name="filter", **RETRIED_STAGE)
def filter_blocks(job: Job, workers: int | None, scheduler: str | None) -> None:
    """Filter the job's blocks in parallel: on `workers` threads, or on the dask cluster at `scheduler`."""
    job.filter(workers=workers, scheduler=scheduler, **listener.current()._asdict())


@task(name="write", **STAGE)
def write(job: Job) -> None:
    """Complete the job's result, and put it in place of any earlier one."""
    job.write()


@task(name="summarise", **STAGE)
def summarise(job: Job) -> Summary:
    """Log the run's summary, leave it as an artifact, and return it."""
    summary = job.summarise()
    for note in summary.notes:
        get_run_logger().warning("%s", note)
    get_run_logger().log(logging.WARNING if summary.warned else logging.INFO, "%s", "\n".join(summary.lines))
    create_markdown_artifact(as_code_block([*summary.lines, *summary.notes]), key="gmmf-run")
    return summary


def as_code_block(lines: list[str]) -> str:
    """Return Markdown that shows `lines` literally, inside a fence longer than any that they hold."""
    text = "\n".join(lines)
    fence = "`" * (3 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}\n{text}\n{fence}"


def run_stages(job: Job, workers: int | None, scheduler: str | None) -> Summary:
    """Run a loaded job's filter, write and summarise stages, and close it.

    The filter runs on `workers` threads, or on the dask cluster at `scheduler`.
    """
    with closing(job):
        filter_blocks(job, workers, scheduler)
        write(job)
        return summarise(job)


class FlowOfManyFiles(Flow[..., Any]):
    """A flow that receives its whole list of `data` files, while Prefect records only the start of a long
    one.
    """

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return the parameters to record, with a long `data` cut to three names and a count."""
        recorded = super().serialize_parameters(parameters)
        if isinstance(names := recorded.get("data"), list):
            names = [one_line(str(name)) for name in names]
            if len(json.dumps(names)) > RECORDED_BYTES:
                names = [*names[:3], f"and {len(names) - 3:,} more"]
            recorded["data"] = names
        return recorded


@partial(FlowOfManyFiles, name="gmmf-run", persist_result=False)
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
    return run_stages(load(model, changes or {}, files, output, **options), workers, scheduler)
