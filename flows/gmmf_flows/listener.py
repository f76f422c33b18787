"""Callbacks from a flow to its command. They cannot be flow parameters, which Prefect records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Listener(NamedTuple):
    """The callbacks for when the kernels start to compile, and for the work done out of the total."""

    compiling: Callable[[], None] | None = None
    progress: Callable[[int, int], None] | None = None


_CURRENT: ContextVar[Listener | None] = ContextVar("listener", default=None)


def current() -> Listener:
    """Return the listener that the calling command set, or one without callbacks."""
    return _CURRENT.get() or Listener()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Make `listener` the current one for the flows that are called inside this context."""
    token = _CURRENT.set(listener)
    try:
        yield
    finally:
        _CURRENT.reset(token)
