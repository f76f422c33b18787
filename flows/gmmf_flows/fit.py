"""The flow that fits a model, so that a refit can be scheduled."""

import logging
from functools import partial

from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact

from gmmf.fitting.fit import FitOptions, fit_source
from gmmf.fitting.fitted import Fitted
from gmmf.fitting.job import MAX_INLINE_TRACKS, FitJob, format_status, format_tables
from gmmf_flows import terminal
from gmmf_flows.run import RETRIED_STAGE, STAGE, FlowOfManyFiles, as_code_block


@task(name="load", **RETRIED_STAGE)
def load(model: str, data: list[str], output: str) -> FitJob:
    """Read the model and open the data to fit it to."""
    return FitJob(model, data, output)


@task(name="search", **STAGE)
def search(job: FitJob, options: FitOptions) -> Fitted:
    """Maximise the likelihood, and write the fitted model."""
    fitted = fit_source(job.source, job.model, options, partial(_write_and_log, job))
    _write_and_log(job, fitted)
    return fitted


def _write_and_log(job: FitJob, fitted: Fitted) -> None:
    """Write the fitted model, and report it in the log and as an artifact.

    The values reach the log even if they cannot be written.
    """
    most: int | None = None
    try:
        job.write(fitted)
        most = MAX_INLINE_TRACKS
    finally:
        lines = [line for rows in format_tables(fitted, most) for line in (*terminal.align_columns(rows), "")]
        lines += [*format_status(fitted), *job.source.notes]
        get_run_logger().log(logging.INFO if fitted.converged else logging.WARNING, "%s", "\n".join(lines))
    create_markdown_artifact(as_code_block(lines), key="gmmf-fit")


@partial(FlowOfManyFiles, name="gmmf-fit", persist_result=False)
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
    """Fit a model to tracks and write the fitted model file, as `gmmf fit` does.

    Parameters
    ----------
    model : str
        The path of the model file.
    data : str or list of str
        Files of tracks, or globs of them.
    output : str
        The model file to write.
    starts : int, default 1
        The number of starting points.
    time_limit : float, optional
        The seconds after which the search stops and writes the best values so far.
    workers : int, optional
        The number of threads. By default, one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler to work on.

    Returns
    -------
    Fitted
        What `gmmf.fit` returns. A fit that has not converged logs a warning.

    Examples
    --------
    >>> from gmmf_flows import fit_flow
    >>> fitted = fit_flow("manoeuvre.toml", "manoeuvre.csv", "fitted.toml")
    >>> gmmf.load_model("fitted.toml") == fitted.model
    True
    """
    options = FitOptions(starts, time_limit, workers, scheduler)
    return search(load(model, [data] if isinstance(data, str) else data, output), options)
