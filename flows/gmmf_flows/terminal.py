"""What the commands print. Users' text never passes through markup."""

import sys
import time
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        say(line.replace("\n", "\n" + " " * sum(width + 2 for width in widths[:-1])))


def compiling() -> None:
    tell("Compiling for models of this size. That is done once, and takes some tens of seconds.")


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
        self._due: float | None = None
        self._bar: Any = None

    def __call__(self, done: int, total: int | None) -> None:
        now, terminal = time.monotonic(), sys.stderr.isatty()
        if self._due is None:
            self._due = now + (QUIET_SECONDS if terminal else LOG_SECONDS)
        if now < self._due:
            return
        if not terminal:
            tell(f"{self.label}: {done / total:.0%}" if total else self.label)
            self._due = now + LOG_SECONDS
            return
        if self._bar is None:
            self._bar = _start_bar()
        self._bar.update(self._bar.task_ids[0], description=self.label, completed=done, total=total)

    def stop(self) -> None:
        if self._bar is not None:
            self._bar.stop()


def _start_bar() -> Any:
    from rich import progress
    from rich.console import Console

    columns = progress.Progress.get_default_columns()[1:]
    label = progress.TextColumn("{task.description}", markup=False)
    bar = progress.Progress(
        label, *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    )
    bar.add_task("", total=None)
    bar.start()
    return bar


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    shown = Progress(label)
    try:
        yield shown
    finally:
        shown.stop()
