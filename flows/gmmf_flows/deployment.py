"""Serving the inbox flow on a schedule, until a signal comes."""

import functools
import hashlib
import inspect
import os
from contextlib import suppress
from datetime import timedelta
from typing import Any

from prefect import Flow, get_client, get_run_logger
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron, Interval, Schedule
from prefect.settings import PREFECT_RUNNER_POLL_FREQUENCY, temporary_settings
from prefect.states import Crashed
from prefect.types.entrypoint import EntrypointType
from pydantic_core import to_jsonable_python

from gmmf.engine.jobs.run_summary import Summary
from gmmf.errors import GmmfError
from gmmf.result.exclusive import ProcessLock
from gmmf.resume.inbox import Inbox
from gmmf_flows import terminal
from gmmf_flows.serve import serve
from gmmf_flows.server import scheduling_server

YEAR = 366 * 86400
UNDER_WAY = ["PENDING", "RUNNING", "CANCELLING"]


def schedule_of(cron: str | None, interval: float | None) -> Schedule:
    """Return the Prefect schedule for `--cron` or `--interval`, exactly one of which must be given."""
    if (cron is None) == (interval is None):
        raise GmmfError("Say when to look at the inbox, with either --cron or --interval.")
    if interval is not None:
        if not 1 <= interval <= YEAR:
            raise GmmfError(f"--interval is {interval:g}. Give seconds, from 1 to a year's.")
        return Interval(timedelta(seconds=interval))
    try:
        return Cron(str(cron), timezone="UTC")
    except ValueError:
        raise GmmfError(f"--cron {cron!r} is no schedule. Give five fields, as in '0 * * * *'.") from None


def serve_until_stopped(inbox: Inbox, schedule: Schedule, parameters: dict[str, Any]) -> None:
    """Deploy the inbox flow with `parameters`, and run it on `schedule` until SIGTERM or Ctrl-C."""
    busy = f"{inbox.output} is being served already. Stop that, or give another output folder."
    name = "inbox-" + hashlib.sha256(os.fsencode(inbox.output.resolve())).hexdigest()[:8]
    seconds = schedule.interval.total_seconds() if schedule.interval else YEAR
    with (
        suppress(KeyboardInterrupt),
        ProcessLock(inbox.private / "serve.lock", busy),
        scheduling_server(inbox.private / "server.log") as address,
        temporary_settings(set_defaults={PREFECT_RUNNER_POLL_FREQUENCY: int(min(10, seconds))}),
    ):
        _clear_after_a_kill(f"{serve.name}/{name}")
        terminal.print_output(
            f"Serving {inbox.folder} into {inbox.result}, as {serve.name}/{name} on {address}."
        )
        _with_fixed_arguments(parameters).serve(
            name,
            schedule=schedule,
            parameters=parameters,
            global_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            entrypoint_type=EntrypointType.MODULE_PATH,
            print_starting_message=False,
        )
    terminal.print_output("Stopped serving.")


def _with_fixed_arguments(arguments: dict[str, Any]) -> Flow[..., Any]:
    """Make a copy of the inbox flow that runs with `arguments`, whatever parameters its run was given.

    Whoever can reach the server can change a deployment's parameters, and with them which files are read and
    written, or which dask scheduler is trusted. Prefect's runner takes only the parameters from the server:
    it runs the flow object that it was given, and ignores the deployment's entry point and pull steps.
    """

    recorded = to_jsonable_python(arguments, inf_nan_mode="null")

    @functools.wraps(serve.fn)  # The deployment keeps the public flow's entry point and parameter schema.
    def run(*args: Any, **kwargs: Any) -> Summary | None:
        """Run the inbox flow with the fixed arguments, and warn if this run asked for others."""
        requested = inspect.signature(serve.fn).bind(*args, **kwargs).arguments
        ignored = sorted(name for name in recorded if requested[name] != recorded[name])
        if ignored:
            get_run_logger().warning(
                "This run asked for other values for %s. gmmf serve uses those of its command line.",
                ", ".join(ignored),
            )
        return serve.fn(**arguments)

    # Validation would load any Prefect block that a parameter refers to.
    return Flow(run, name=serve.name, persist_result=False, validate_parameters=False)


def _clear_after_a_kill(name: str) -> None:
    """End the runs that a killed `serve` left under way, and free the one slot that they may hold.

    Prefect stores a taken slot, but keeps in memory the lease that would free it. The caller holds the
    folder's lock, so no run of this deployment has anyone to finish it.
    """
    with get_client(sync_client=True) as client:
        try:
            deployment = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return
        for run in client.read_flow_runs(
            deployment_filter=DeploymentFilter.model_validate({"id": {"any_": [deployment.id]}}),
            flow_run_filter=FlowRunFilter.model_validate({"state": {"type": {"any_": UNDER_WAY}}}),
        ):
            client.set_flow_run_state(run.id, Crashed(message="gmmf serve was killed."), force=True)
        if limit := deployment.global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
