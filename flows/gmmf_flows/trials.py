"""The flow that runs a Monte Carlo study."""

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact

from gmmf.study import Outcome, run_study
from gmmf_flows import listener, terminal
from gmmf_flows.run import RETRIED_STAGE, STAGE, as_code_block


@task(name="run trials", **RETRIED_STAGE)
def run_trials(study: str, output: str, workers: int | None, scheduler: str | None) -> Outcome:
    """Run the study into `output`. A retry reuses the trials that were finished.

    The trials run on `workers` threads, or on the dask cluster at `scheduler`.
    """
    return run_study(study, output, workers=workers, scheduler=scheduler, **listener.current()._asdict())


@task(name="summarise", **STAGE)
def summarise(outcome: Outcome) -> None:
    """Log the study's notes, and leave its table as an artifact."""
    for note in outcome.notes:
        get_run_logger().warning("%s", note)
    rows = [list(outcome.table()[0]), *(list(line.values()) for line in outcome.table())]
    create_markdown_artifact(
        as_code_block([*terminal.align_columns(rows), "", *outcome.notes]), key="gmmf-trials"
    )


@flow(name="gmmf-trials", persist_result=False)
def trials(study: str, output: str, *, workers: int | None = None, scheduler: str | None = None) -> Outcome:
    """Run a Monte Carlo study and store its scores, as `gmmf trials` does.

    Parameters
    ----------
    study : str
        The path of the study file.
    output : str
        The NetCDF file to write.
    workers : int, optional
        The number of threads. By default, one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler to work on.

    Returns
    -------
    Outcome
        The study's summary.

    Examples
    --------
    >>> from gmmf_flows import trials_flow
    >>> outcome = trials_flow("threshold-study.toml", "study.nc")  # From `gmmf examples threshold-study`.
    >>> outcome.failed
    0
    """
    outcome = run_trials(study, output, workers, scheduler)
    summarise(outcome)
    return outcome
