"""Finding the user's Prefect server, or starting one on loopback that ends with this process."""

import logging
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from http import HTTPStatus
from pathlib import Path

from prefect import get_client
from prefect.exceptions import PrefectHTTPStatusError
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from gmmf.result.exclusive import ProcessLock
from gmmf_flows import terminal

USUAL_PORT = 4200
START_SECONDS = 180
STOP_SECONDS = 10
PASSWORD_SETTING = "PREFECT_SERVER_API_AUTH_STRING"


@contextmanager
def recording_server() -> Iterator[None]:
    """Use the configured server, or start an embedded one whose password only this process knows.

    Prefect's log is silenced, because the commands print their own summary and errors.
    """
    with ExitStack() as stack:
        for handler in logging.getLogger().handlers:
            if "PREFECT_LOGGING_LEVEL" not in os.environ:
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.CRITICAL)
        if _configured_address():
            stack.callback(_send_logs)
        else:
            terminal.print_status("Starting an embedded Prefect server. --no-prefect does without.")
            stack.enter_context(_local_server("embedded", 0, f"gmmf:{secrets.token_urlsafe(32)}", None))
        yield


@contextmanager
def scheduling_server(log: Path, port: int = USUAL_PORT) -> Iterator[str]:
    """Give the API address of the configured server, or of a new scheduling one that logs to `log`."""
    if address := _configured_address():
        yield address
        return
    secret = get_current_settings().server.api.auth_string
    password = secret.get_secret_value() if secret else None
    with _local_server("scheduling", port, password, log) as address:
        if not password:
            terminal.print_status(
                f"The Prefect server has no password, so any user or program on this machine can reach it. "
                f"Set {PASSWORD_SETTING} to require one."
            )
        yield address


@contextmanager
def _local_server(kind: str, port: int, password: str | None, log: Path | None) -> Iterator[str]:
    """Start a Prefect server, point Prefect's client at it, and yield its address.

    `kind` is "embedded" or "scheduling". It takes another port if `port` is in use or 0. It requires any
    `password`, and writes its output to any `log`.
    """
    with ExitStack() as stack:
        with _start_lock(), ExitStack() as files:
            port = _free_port(port)
            address = f"http://127.0.0.1:{port}/api"
            stack.enter_context(
                temporary_settings({PREFECT_API_URL: address, PREFECT_API_AUTH_STRING: password})
            )
            environment = os.environ | get_current_settings().to_environment_variables(exclude_unset=True)
            environment.pop(PASSWORD_SETTING, None)  # Prefect would take an empty one for a password.
            output = files.enter_context(log.open("wb")) if log else None
            # In its own session it misses Ctrl-C, and is still there to hear that we are stopping.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "gmmf_flows.local_server", str(port), kind],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment | ({PASSWORD_SETTING: password} if password else {}),
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(_stop, process)
            deadline = time.monotonic() + START_SECONDS
            while not _answers():
                if process.poll() is not None or time.monotonic() > deadline:
                    advice = f"{log} says why." if log else "--no-prefect does without it."
                    raise ConnectionError(f"The Prefect server did not start. {advice}")
                time.sleep(0.2)
        stack.callback(_send_logs)
        yield address


def _configured_address() -> str | None:
    """Give the address of the server that the user's settings name, after checking that it lets us in."""
    address = get_current_settings().api.url
    if not address:
        return None
    if not _answers():
        raise ConnectionError(
            f"No Prefect server answers at {address}. Start it, or take PREFECT_API_URL out of the "
            "environment and the profile."
        )
    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except PrefectHTTPStatusError as error:
        if error.response.status_code == HTTPStatus.UNAUTHORIZED:
            raise ConnectionError(
                f"The Prefect server at {address} wants a password. Set PREFECT_API_AUTH_STRING to it, or "
                "PREFECT_API_KEY for Prefect Cloud."
            ) from None
    return address


def _answers() -> bool:
    """Return whether the server that Prefect's settings name passes its health check."""
    with get_client(sync_client=True) as client:
        return client.api_healthcheck() is None


def _start_lock() -> ProcessLock:
    """Give the lock to hold while a server starts, since two at once would race to make their database."""
    for name in ("NO_PROXY", "no_proxy"):  # No proxy can reach our loopback.
        kept = os.environ.get(name) or os.environ.get(name.swapcase())
        os.environ[name] = f"{kept},127.0.0.1" if kept else "127.0.0.1"
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    return ProcessLock(
        home / "gmmf-start.lock", "Another gmmf is still starting a server.", 10 * START_SECONDS
    )


def _free_port(wanted: int) -> int:
    """Return the loopback port `wanted` if it is free, and otherwise one that the system picks."""
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Ask the server's process to end, and kill it if it has not after `STOP_SECONDS`."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(STOP_SECONDS)
    process.kill()


def _send_logs() -> None:
    """Wait for the logs and task states that Prefect sends in the background, before the server goes."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=STOP_SECONDS)
