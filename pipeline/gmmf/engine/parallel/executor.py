"""Running one function over a stream of blocks, on dask's threads or on a dask.distributed cluster."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import partial
from importlib.metadata import version
from itertools import islice
from typing import Any, Self, TypeVar

from gmmf.engine.arrays import memory
from gmmf.errors import GmmfError

Result = TypeVar("Result")

CONNECT_SECONDS = 10
WORKER_SECONDS = 120
"""How long a cluster may be without a worker, at the start or later."""
_POLL_SECONDS = 4.0
_LOST = "The dask scheduler has stopped answering. Start it again, then repeat the command."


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
            self._pool = ThreadPoolExecutor(self.workers, "gmmf-worker")
            stack.callback(self._pool.shutdown, wait=False, cancel_futures=True)
            if self.scheduler is not None:
                self._client = _connect(self.scheduler)
                stack.callback(self._client.close)
                self.workers = _count_threads(self._client)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        self._stack.close()
        if self._client is not None:
            from distributed.comm import CommClosedError

            if isinstance(error, CommClosedError):  # It died in the middle of a message.
                raise ConnectionError(_LOST) from None

    def stream(
        self,
        function: Callable[[Any], Result],
        items: Iterable[Any],
        receive: Callable[[Result], None],
        needs: Sequence[int] = (),
    ) -> None:
        """Hand `function` of each of the items to `receive`, in order.

        Only a few items for each worker are taken ahead, and on threads no more than memory holds if each
        `needs` so many bytes. Taking and receiving happen in the calling thread.
        """
        ahead = 2 * self.workers + 1
        if self._client is None:
            ahead = memory.max_concurrent_blocks(needs, ahead)
            futures = (self._pool.submit(function, item) for item in items)
        else:
            # The function may hold a large model, so it travels to each worker once.
            held = self._submit(function)
            futures = (self._submit(item, held) for item in items)
        pending = deque(islice(futures, ahead))
        while pending:
            future = pending.popleft()
            receive(future.result() if self._client is None else self._result_of(future))
            del future
            pending.extend(islice(futures, 1))

    def map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        results: list[Result] = []
        self.stream(function, items, results.append)
        return results

    def run_on_workers(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """What each of a cluster's workers answers, or the error that it raises."""
        return list(self._client.run(function, *arguments, on_error="return").values())

    def persist(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Handles for `function` of each item, which stays on its worker for `call_held`."""
        if self._client is None:
            return [function(item) for item in items]
        # Unlike scattered data, a task's result is made again when the worker that holds it dies.
        held = self._submit(function)
        return [self._submit(item, held) for item in items]

    def map_persisted(
        self, function: Callable[..., Result], calls: Sequence[tuple[Any, Any]], heard: Callable[[], None]
    ) -> list[Result]:
        """`function` of what each handle stands for, and its arguments. `heard` is called after each."""
        results: list[Result] = []

        def receive(result: Result) -> None:
            results.append(result)
            heard()

        if self._client is None:
            self.stream(lambda call: function(call[0], *call[1]), calls, receive)
            return results
        submit = partial(self._client.submit, pure=False)
        for future in [submit(partial(_call_with, function, given), held) for held, given in calls]:
            receive(self._result_of(future))
        return results

    def _result_of(self, future: Any) -> Any:
        """dask would wait for a new worker for ever, so a thread waits while we watch the cluster."""
        from distributed import KilledWorker

        waiter = self._pool.submit(future.result)
        try:
            while not wait([waiter], _POLL_SECONDS).done:
                _await_worker(self._client)
            return waiter.result()
        except KilledWorker:
            raise ConnectionError(
                "Every dask worker that took a certain block died. See their logs; they may lack memory."
            ) from None
        except CancelledError:
            raise ConnectionError(_LOST) from None

    def _submit(self, item: Any, function: Any = None) -> Any:
        """A future of `function`, itself a future, of `item`; or of the item as it is."""
        # Inside a partial, dask does not search an item's tuples and dicts for tasks.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # Workers cannot read our files.
            return self._client.submit(partial(_call_on, item), function, pure=False)


def _call_on(item: Any, function: Callable[[Any], Any] | None) -> Any:
    return item if function is None else function(item)


def _call_with(function: Callable[..., Any], arguments: tuple[Any, ...], held: Any) -> Any:
    return function(held, *arguments)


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


def _await_worker(client: Any) -> None:
    deadline = time.monotonic() + WORKER_SECONDS
    while not _threads_of(client):
        if time.monotonic() > deadline:
            raise ConnectionError("The dask scheduler has no workers. Start some with `dask worker`.")
        time.sleep(0.1)


def _threads_of(client: Any) -> int:
    with suppress(OSError):
        if client.status == "running":
            return sum(client.nthreads().values())
    raise ConnectionError(_LOST)


def _count_threads(client: Any) -> int:
    """The cluster's threads, once it has some and they can run our code."""
    _await_worker(client)
    ours = version("gmmf")
    for address, theirs in client.run(version, "gmmf", on_error="return").items():
        if isinstance(theirs, str | ImportError) and theirs != ours:
            raise GmmfError(f"The dask worker at {address} lacks gmmf {ours}. Install it on every worker.")
    return max(1, _threads_of(client))
