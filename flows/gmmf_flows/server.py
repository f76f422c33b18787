"""Finding the user's Prefect server, or starting one on loopback that ends when we do."""

import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from prefect import get_client
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from gmmf.result.exclusive import Exclusive
from gmmf_flows import terminal

USUAL_PORT = 4200
START_SECONDS = 180
STOP_SECONDS = 10
_WATCHDOG = "import os, signal, sys; sys.stdin.read(); os.kill(int(sys.argv[1]), signal.SIGTERM)"


@contextmanager
def some_server() -> Iterator[None]:
    """The configured server or an embedded one, for a command that prints its own summary and errors."""
    with ExitStack() as stack:
        for handler in logging.getLogger().handlers:
            if "PREFECT_LOGGING_LEVEL" not in os.environ:
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.CRITICAL)
        if not _configured():
            terminal.tell("Starting an embedded Prefect server. --no-prefect does without.")
            from prefect.server.api.server import SubprocessASGIServer

            server = SubprocessASGIServer()
            stack.callback(server.stop)
            with _starting():
                server.start()
            assert server.server_process is not None
            stack.enter_context(_tied_to_us(server.server_process.pid))
            stack.enter_context(temporary_settings({PREFECT_API_URL: server.api_url}))
        stack.callback(_send_logs)
        yield


@contextmanager
def scheduling_server(log: Path, port: int = USUAL_PORT) -> Iterator[str]:
    """The API address of the configured server, or of a whole new one. An embedded one never schedules."""
    if address := _configured():
        yield address
        return
    port = _free_port(port)
    address = f"http://127.0.0.1:{port}/api"
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with ExitStack() as stack:
        with _starting(), log.open("wb") as file:
            # In its own session it misses Ctrl-C, and is still there to hear that we are stopping.
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env=os.environ | {"PREFECT_API_URL": address},
                start_new_session=True,
            )
            stack.callback(_stop, process)
            stack.enter_context(_tied_to_us(process.pid))
            stack.enter_context(temporary_settings({PREFECT_API_URL: address}))
            deadline = time.monotonic() + START_SECONDS
            while not _answers():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise ConnectionError(f"The Prefect server did not start. {log} says why.")
                time.sleep(0.2)
        stack.callback(_send_logs)
        yield address


def _configured() -> str | None:
    address = get_current_settings().api.url
    if address and not _answers():
        raise ConnectionError(
            f"No Prefect server answers at {address}. Start it, or take PREFECT_API_URL out of the "
            "environment and the profile."
        )
    return address


def _answers() -> bool:
    with get_client(sync_client=True) as client:
        return client.api_healthcheck() is None


def _starting() -> Exclusive:
    """Servers that start together race to make their shared database."""
    for name in ("NO_PROXY", "no_proxy"):  # No proxy can reach our loopback.
        kept = os.environ.get(name) or os.environ.get(name.swapcase())
        os.environ[name] = f"{kept},127.0.0.1" if kept else "127.0.0.1"
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    return Exclusive(home / "gmmf-start.lock", "Another gmmf is still starting a server.", 10 * START_SECONDS)


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def _tied_to_us(pid: int) -> Iterator[None]:
    """End the process `pid` should we be killed, which closes the pipe that a watchdog waits on."""
    command = [sys.executable, "-S", "-c", _WATCHDOG, str(pid)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
    ) as dog:
        try:
            yield
        finally:
            dog.kill()


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(STOP_SECONDS)
    process.kill()
    process.wait()


def _send_logs() -> None:
    """Prefect sends logs and task states in the background, and the server is about to go."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=STOP_SECONDS)
