"""The program that runs a Prefect server on loopback: `python -m gmmf_flows.local_server PORT KIND`.

KIND is "embedded", which only records runs, or "scheduling", which also schedules them and has the UI.
The server stops when its standard input closes, so that it ends even if the process that started it is
killed.
"""

import os
import signal
import sys
import threading

import uvicorn
from prefect.server.api.server import create_app
from prefect.settings import get_current_settings

from gmmf_flows.origins import SameOriginOnly


def main(port: int, *, embedded: bool) -> None:
    """Serve Prefect's API on 127.0.0.1 at `port` until a signal comes or the parent process ends.

    An `embedded` server only records runs. Any other also schedules them, and has the UI.
    """
    threading.Thread(target=_stop_with_the_parent, daemon=True).start()
    settings = get_current_settings().server
    # Prefect's default is "*". Only an origin that the user has spelled out is trusted.
    trusted = {origin.strip() for origin in settings.api.cors_allowed_origins.split(",")} - {"*", ""}
    uvicorn.run(
        SameOriginOnly(create_app(ephemeral=embedded, final=True), port, trusted),
        host="127.0.0.1",
        port=port,
        lifespan="on",
        log_level="error" if embedded else settings.logging_level.lower(),
        timeout_keep_alive=settings.api.keepalive_timeout,
    )


def _stop_with_the_parent() -> None:
    """Wait for standard input to close, and then ask the server to stop."""
    # A thread that waits inside `sys.stdin` would hold its lock while the interpreter shuts down.
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    main(int(sys.argv[1]), embedded=sys.argv[2] == "embedded")
