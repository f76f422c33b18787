"""The flow that runs a Monte Carlo study."""

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact

from gmmf.study import Outcome, run_study
from gmmf_flows import listener, terminal
from gmmf_flows.run import RETRIED, STAGE, as_text


@task(name="run trials", **RETRIED)
def run_trials(study: str, output: str, workers: int | None, scheduler: str | None) -> Outcome:
    """A retry picks up the trials that were finished."""
    return run_study(study, output, workers=workers, scheduler=scheduler, **listener.current()._asdict())


@task(name="summarise", **STAGE)
def summarise(outcome: Outcome) -> None:
    for note in outcome.notes:
        get_run_logger().warning("%s", note)
    rows = [list(outcome.table()[0]), *(list(line.values()) for line in outcome.table())]
    create_markdown_artifact(as_text([*terminal.aligned(rows), "", *outcome.notes]), key="gmmf-trials")


@flow(name="gmmf-trials", persist_result=False)
def trials(study: str, output: str, *, workers: int | None = None, scheduler: str | None = None) -> Outcome:
    """Run the `study` file into `output`, as `gmmf trials` does."""
    outcome = run_trials(study, output, workers, scheduler)
    summarise(outcome)
    return outcome
