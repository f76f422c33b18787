"""Where a reader may spill rows, and who helps it to read them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Staging(NamedTuple):
    folder: Path | None = None
    """Spilled rows go into a folder made in this one. By default, in the system's temporary folder."""
    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] | None = None
    """Calls a function on each item in other processes, which see `folder` and the input as we do."""
