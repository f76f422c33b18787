"""The flow that fits a model, so that a refit can be scheduled."""

import logging
from functools import partial

from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact

from gmmf.fitting.fit import Options, fit_source
from gmmf.fitting.fitted import Fitted
from gmmf.fitting.job import IN_THE_MODEL, FitJob, tables, verdict
from gmmf_flows import terminal
from gmmf_flows.run import RETRIED, STAGE, ManyFiles, as_text


@task(name="load", **RETRIED)
def load(model: str, data: list[str], output: str) -> FitJob:
    return FitJob(model, data, output)


@task(name="search", **STAGE)
def search(job: FitJob, options: Options) -> Fitted:
    fitted = fit_source(job.source, job.model, options, partial(_keep, job))
    _keep(job, fitted)
    return fitted


def _keep(job: FitJob, fitted: Fitted) -> None:
    """The values reach the log even if they cannot be written."""
    most: int | None = None
    try:
        job.write(fitted)
        most = IN_THE_MODEL
    finally:
        lines = [line for rows in tables(fitted, most) for line in (*terminal.aligned(rows), "")]
        lines += [*verdict(fitted), *job.source.notes]
        get_run_logger().log(logging.INFO if fitted.converged else logging.WARNING, "%s", "\n".join(lines))
    create_markdown_artifact(as_text(lines), key="gmmf-fit")


@partial(ManyFiles, name="gmmf-fit", persist_result=False)
def fit(
    model: str,
    data: list[str] | str,
    output: str,
    *,
    starts: int = 1,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fitted:
    """Fit the `model` file to the files or globs of `data`, and write it to `output`, as `gmmf fit` does."""
    options = Options(starts, time_limit, workers, scheduler)
    return search(load(model, [data] if isinstance(data, str) else data, output), options)
