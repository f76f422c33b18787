"""gmmf's Prefect flows: `run_flow`, `serve_flow`, `fit_flow` and `trials_flow`. Other names are private."""

import os
from importlib import import_module
from typing import Any

# Prefect reads these as it is imported. A value that the user has set stands.
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")

__all__ = ["fit_flow", "run_flow", "serve_flow", "trials_flow"]


def __getattr__(name: str) -> Any:
    """Import Prefect, which is slow, only when a flow is asked for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    short = name.removesuffix("_flow")
    return getattr(import_module(f"{__name__}.{short}"), short)
