"""Printing for the commands: answers, notes, errors and progress. Users' text is never read as markup."""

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


def print_output(*lines: str) -> None:
    """Print a command's answer on standard output."""
    _write(sys.stdout, lines)


def print_status(*lines: str) -> None:
    """Print on standard error what is not the command's answer, such as progress and errors."""
    _write(sys.stderr, lines)


def print_notes(notes: Iterable[str]) -> None:
    """Print each note on standard error, after "Note:"."""
    print_status(*(f"Note: {text}" for text in notes))


def _write(stream: Any, lines: Iterable[str]) -> None:
    """Print lines with their unprintable characters escaped, and those that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for line in lines:
        # An id or a file's name could hold a terminal's escape codes.
        text = "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in line)
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text as aligned columns on standard output."""
    print_output(*align_columns(rows))


def align_columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield each row as a line, with its cells padded so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        yield line.replace("\n", "\n" + " " * sum(width + 2 for width in widths[:-1]))


def announce_compiling() -> None:
    """Tell the user that the wait is for the kernels to compile."""
    print_status("Compiling. That is done once, and kept for later runs.")


def report_error(error: Exception) -> int:
    """Print an error of the input or of the machine, and return the exit status for it.

    Any other error is a bug in gmmf, and is raised again so that its traceback shows.
    """
    if isinstance(error, GmmfError):
        print_status(f"Error: {error}")
        return 2
    if isinstance(error, OSError) and error.strerror:
        print_status(
            f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error.strerror}."
        )
    elif isinstance(error, OSError):
        print_status(f"Error: {error}")
    elif isinstance(error, MemoryError):
        print_status(
            'Error: out of memory. Use fewer workers or components, or set output.store to "moments".'
        )
    else:
        raise error
    return 1


def show_warnings_as_notes() -> None:
    """Make each `GmmfWarning` print as a note, without Python's file name and line."""
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        """Print a `GmmfWarning` as a note, and pass any other warning to the earlier handler."""
        if issubclass(category, GmmfWarning):
            print_notes([str(message)])
        else:
            show_others(message, category, *rest, **more)

    warnings.showwarning = show


class Progress:
    """A progress bar on a terminal, or occasional lines of progress in a log.

    Call it with the work done, and with the total if that is known.
    """

    def __init__(self, label: str) -> None:
        """Prepare the thread that will show the progress under `label`, without starting it."""
        self.label = label
        self._state: tuple[int, int | None] = (0, None)
        self._stopped = threading.Event()
        # A thread shows it, since one long trajectory is a single block and reports only at its end.
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log, daemon=True)

    def __call__(self, done: int, total: int | None) -> None:
        """Record the work `done` out of `total`, and start the display on the first call."""
        self._state = done, total
        if self._thread.ident is None:
            self._thread.start()

    def stop(self) -> None:
        """Remove the bar, and wait for the thread that shows it to end."""
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    def _log(self) -> None:
        """Print the progress every `LOG_SECONDS` until stopped."""
        while not self._stopped.wait(LOG_SECONDS):
            done, total = self._state
            print_status(f"{self.label}: {done / total:.0%}" if total else self.label)

    def _draw(self) -> None:
        """Redraw the bar four times a second until stopped, unless the work ends within `QUIET_SECONDS`."""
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
    """Yield a `Progress` with this label, and stop it on leaving."""
    shown = Progress(label)
    try:
        yield shown
    finally:
        shown.stop()
