"""What the commands print. Users' text never passes through markup."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gmmf.errors import GmmfError, GmmfWarning

QUIET_SECONDS = 1.0
"""Work that ends sooner shows no bar."""
LOG_SECONDS = 10.0
"""Between lines of progress, where there is no terminal to draw a bar on."""


def say(*lines: str) -> None:
    _write(sys.stdout, lines)


def tell(*lines: str) -> None:
    """Print what is not the command's answer."""
    _write(sys.stderr, lines)


def note(notes: Iterable[str]) -> None:
    tell(*(f"Note: {text}" for text in notes))


def _write(stream: Any, lines: Iterable[str]) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for line in lines:
        # An id or a file's name could hold a terminal's escape codes.
        text = "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in line)
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def table(rows: Sequence[Sequence[str]]) -> None:
    say(*aligned(rows))


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        yield line.replace("\n", "\n" + " " * sum(width + 2 for width in widths[:-1]))


def compiling() -> None:
    tell("Compiling. That is done once, and kept for later runs.")


def explain(error: Exception) -> int:
    """Print an error that is no fault of gmmf's, and give its exit status. Raise any other."""
    if isinstance(error, GmmfError):
        tell(f"Error: {error}")
        return 2
    if isinstance(error, OSError) and error.strerror:
        tell(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error.strerror}.")
    elif isinstance(error, OSError):
        tell(f"Error: {error}")
    elif isinstance(error, MemoryError):
        tell('Error: out of memory. Use fewer workers or components, or set output.store to "moments".')
    else:
        raise error
    return 1


def show_warnings_as_notes() -> None:
    shown = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, GmmfWarning):
            note([str(message)])
        else:
            shown(message, category, *rest, **more)

    warnings.showwarning = show


class Progress:
    """Call it with the work done, and all the work if that is known."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._state: tuple[int, int | None] = (0, None)
        self._stopped = threading.Event()
        # A thread shows it, since one long trajectory is a single block and reports only at its end.
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log, daemon=True)

    def __call__(self, done: int, total: int | None) -> None:
        self._state = done, total
        if self._thread.ident is None:
            self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    def _log(self) -> None:
        while not self._stopped.wait(LOG_SECONDS):
            done, total = self._state
            tell(f"{self.label}: {done / total:.0%}" if total else self.label)

    def _draw(self) -> None:
        if self._stopped.wait(QUIET_SECONDS):
            return
        from rich import progress
        from rich.console import Console

        label = progress.TextColumn("{task.description}", markup=False)
        columns = (label, *progress.Progress.get_default_columns()[1:])
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, auto_refresh=False
        ) as bar:
            task = bar.add_task(self.label, total=None)
            while not self._stopped.is_set():
                done, total = self._state
                bar.update(task, description=self.label, completed=done, total=total, refresh=True)
                self._stopped.wait(0.25)


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    shown = Progress(label)
    try:
        yield shown
    finally:
        shown.stop()
