"""Running one function over a stream of blocks, on dask's threads or on a dask.distributed cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from itertools import islice
from typing import Any, Self, TypeVar

from gmmf.errors import GmmfError

Result = TypeVar("Result")

CONNECT_SECONDS = 10
WORKER_SECONDS = 120
"""How long a cluster may take to offer its first worker."""


def count_workers(workers: int | None) -> int:
    """The number of threads to use: by default, one for each core that this process may run on."""
    if workers is None:
        from dask.system import CPU_COUNT

        return CPU_COUNT
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise GmmfError(f"workers is {workers!r}. Give a whole number of at least 1.")
    return int(workers)


class Executor:
    """A context manager. Once entered, `workers` is the number of items that it works on at once."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise GmmfError("A cluster has its own workers. Give either workers or scheduler, not both.")
        self.workers = count_workers(workers)
        self.scheduler = scheduler
        self._client: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.scheduler is None:
                self._pool = ThreadPoolExecutor(self.workers, "gmmf-worker")
                self._waves = ThreadPoolExecutor(2, "gmmf-wave")
                for pool in (self._pool, self._waves):
                    stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            else:
                self._client = _connect(self.scheduler)
                stack.callback(self._client.close)
                self.workers = _count_threads(self._client)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        """`function` of each item, in order. Only a few items for each worker are taken ahead."""
        if self._client is not None:
            futures = (self._submit(function, item) for item in items)
            return _results(futures, 2 * self.workers)
        return self._map_on_threads(function, iter(items))

    def hold(self, items: Iterable[Any]) -> list[Any]:
        """Handles that stand for `items` in later calls of `map`, so that each travels only once."""
        if self._client is None:
            return list(items)
        # Unlike scattered data, a task's result is made again when the worker that holds it dies.
        return [self._submit(_same, item) for item in items]

    def _map_on_threads(self, function: Callable[[Any], Result], items: Iterator[Any]) -> Iterator[Result]:
        from dask.threaded import get

        def waves() -> Iterator[Any]:
            while wave := list(islice(items, self.workers)):
                graph = {("block", i): (partial(function, item),) for i, item in enumerate(wave)}
                yield self._waves.submit(get, graph, list(graph), pool=self._pool)

        # One graph of all the blocks would keep all their results. Small graphs bound the memory, and
        # two of them share the threads, so that none idles at the end of a graph.
        for results in _results(waves(), 2):
            yield from results

    def _submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        from distributed import Future

        # Inside a partial, dask does not search an item's tuples and dicts for tasks.
        task = (function, item) if isinstance(item, Future) else (partial(function, item),)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # Workers cannot read our files.
            return self._client.submit(*task, pure=False)


def _results(futures: Iterator[Any], ahead: int) -> Iterator[Any]:
    """The result of each future, with `ahead` more under way while it is used."""
    pending = deque(islice(futures, ahead))
    while pending:
        result = pending.popleft().result()
        pending.extend(islice(futures, 1))
        yield result


def _same(item: Any) -> Any:
    return item


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise GmmfError(
            f"{address!r} is not a scheduler's address ({error}). Give tcp://HOST:PORT."
        ) from None
    except OSError:
        raise ConnectionError(
            f"No dask scheduler answers at {address}. Start one with `dask scheduler`, or check the address."
        ) from None


def _count_threads(client: Any) -> int:
    """The cluster's threads, once it has some and they can run our code."""
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise ConnectionError("The dask scheduler has no workers. Start some with `dask worker`.") from None
    ours = version("gmmf")
    for address, theirs in client.run(version, "gmmf", on_error="return").items():
        if isinstance(theirs, str | ImportError) and theirs != ours:
            raise GmmfError(f"The dask worker at {address} lacks gmmf {ours}. Install it on every worker.")
    return max(1, sum(client.nthreads().values()))
