"""How a flow tells the command that called it of its progress, which no flow parameter could carry."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Listener(NamedTuple):
    compiling: Callable[[], None] | None = None
    progress: Callable[[int, int], None] | None = None


_CURRENT: ContextVar[Listener | None] = ContextVar("listener", default=None)


def current() -> Listener:
    return _CURRENT.get() or Listener()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _CURRENT.set(listener)
    try:
        yield
    finally:
        _CURRENT.reset(token)
