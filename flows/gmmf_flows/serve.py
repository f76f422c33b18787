"""The flow that `gmmf serve` schedules: one look at an inbox."""

from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact

from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.run_summary import Summary
from gmmf.model import load_model
from gmmf.resume.inbox import Inbox
from gmmf.resume.intake import Intake
from gmmf_flows.run import RETRIED_STAGE, as_code_block, run_stages


@task(name="scan", **RETRIED_STAGE)
def scan(intake: Intake) -> list[Path]:
    """Return the inbox's files that are new or changed, and ready to read."""
    return intake.pending_files()


@task(name="take", **RETRIED_STAGE)
def ingest(intake: Intake, path: Path) -> None:
    """Read one file of the inbox, or record why it is refused."""
    intake.ingest(path)


@task(name="load", **RETRIED_STAGE)
def load(intake: Intake) -> Job | None:
    """Return the job that adds the files' rows to the result, or None if there is nothing to add."""
    return intake.build_job()


@flow(name="gmmf-serve", persist_result=False)
def serve(
    model: str,
    inbox: str,
    output: str,
    *,
    smooth: bool = False,
    changes: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    parts: bool = False,
) -> Summary | None:
    """Bring a result up to date with the files in a folder, as each scheduled run of `gmmf serve` does.

    Parameters
    ----------
    model : str
        The path of the model file.
    inbox : str
        The folder that files of tracks arrive in.
    output : str
        The folder for the result, and for the record of which files were read.
    smooth : bool, default False
        Whether to estimate each row from its whole trajectory too.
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
    Summary or None
        The counts and notes of the run, or None if the result was up to date already.

    Examples
    --------
    >>> import os
    >>> import time
    >>> from gmmf_flows import serve_flow
    >>> os.renames("manoeuvre.csv", "inbox/monday.csv")
    >>> time.sleep(2.5)  # A file that has only just changed is left for the next run.
    >>> serve_flow("manoeuvre.toml", "inbox", "out").trajectories
    3
    >>> serve_flow("manoeuvre.toml", "inbox", "out") is None
    True
    """
    logger = get_run_logger()
    folders = Inbox(Path(inbox), Path(output), parts=parts)
    with Intake(load_model(model).updated(changes or {}), folders, smooth=smooth) as intake:
        for path in scan(intake):
            try:
                ingest(intake, path)
            except Exception as error:  # Whatever is wrong with one file, the others go ahead.
                intake.problems.append(f"Left {path} for next time: {error!r}")
        job = load(intake)
        for problem in intake.problems:
            logger.warning("%s", problem)
        if intake.problems:
            create_markdown_artifact(as_code_block(intake.problems), key="gmmf-inbox-problems")
        if job is None:
            logger.info("Nothing new in %s.", inbox)
        summary = run_stages(job, workers, scheduler) if job else None
        intake.commit()
    return summary
