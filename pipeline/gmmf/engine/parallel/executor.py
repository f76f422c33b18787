"""Running one function over a stream of blocks, on local threads or on a dask.distributed cluster."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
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
"""How often to check that a cluster still has workers, while waiting for a result."""
_SCHEDULER_LOST = "The dask scheduler has stopped answering. Start it again, then repeat the command."


def count_workers(workers: int | None) -> int:
    """Check and return the number of threads to use. None means one for each core that this process has."""
    if workers is None:
        from dask.system import CPU_COUNT

        return CPU_COUNT
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise GmmfError(f"workers is {workers!r}. Give a whole number of at least 1.")
    return int(workers)


class Executor:
    """A context manager that runs functions on `workers` threads, or on the dask cluster at `scheduler`.

    Once it is entered, its attribute `workers` is the number of items that it can work on at once. Leaving it
    cancels the items that have not started, and does not wait for those that have.
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        """Check `workers` and `scheduler`, of which at most one may be given. Nothing starts yet."""
        if workers is not None and scheduler is not None:
            raise GmmfError("A cluster has its own workers. Give either workers or scheduler, not both.")
        self.workers = count_workers(workers)
        self.scheduler = scheduler
        self._client: Any = None

    def __enter__(self) -> Self:
        """Start the threads, and connect to the cluster if there is one."""
        with ExitStack() as stack:
            self._pool = ThreadPoolExecutor(self.workers, "gmmf-worker")
            stack.callback(self._pool.shutdown, wait=False, cancel_futures=True)
            if self.scheduler is not None:
                self._client = _connect(self.scheduler)
                stack.callback(self._client.close)
                _check_workers(self._client)
                self.workers = max(1, _count_threads(self._client))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        """Stop the threads and disconnect. A connection that broke is reported as a ConnectionError."""
        self._stack.close()
        if self._client is not None:
            from distributed.comm import CommClosedError

            if isinstance(error, CommClosedError):  # The scheduler died in the middle of a message.
                raise ConnectionError(_SCHEDULER_LOST) from None

    def stream(
        self,
        function: Callable[[Any], Result],
        items: Iterable[Any],
        receive: Callable[[Result], None],
        item_bytes: Sequence[int] = (),
    ) -> None:
        """Call `receive(function(item))` for each item, in order, with `function` running on the workers.

        A window of a few items for each worker is in flight, and the next is drawn from `items` only when the
        oldest has been received. So memory stays bounded even behind a slow item. On threads the window also
        shrinks until `item_bytes`, the items' sizes, fit. Drawing and receiving happen in the calling thread.
        """
        window = 2 * self.workers + 1
        if self._client is None:
            window = memory.max_concurrent_blocks(item_bytes, window)
            futures: Iterator[Any] = (self._pool.submit(function, item) for item in items)
        else:
            futures = self._submit_to_cluster(function, items)
        pending = deque(islice(futures, window))
        while pending:
            receive(_thread_result(pending) if self._client is None else self._cluster_result(pending[0]))
            pending.popleft()
            pending.extend(islice(futures, 1))

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        """Return `function(item)` for each item, in order, computed on the workers."""
        results: list[Result] = []
        self.stream(function, items, results.append)
        return results

    def run_on_workers(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a function once on each of the cluster's workers, and return each one's result or error."""
        return list(self._client.run(function, *arguments, on_error="return").values())

    def persist(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Compute `function(item)` for each item, and return handles to the results for `map_persisted`.

        On a cluster a handle is a future, whose result stays on its worker. Unlike scattered data, that is
        computed again if the worker dies. On threads a handle is the result itself.
        """
        if self._client is None:
            return [function(item) for item in items]
        return list(self._submit_to_cluster(function, items))

    def map_persisted(
        self, function: Callable[..., Result], calls: Sequence[tuple[Any, Any]], progress: Callable[[], None]
    ) -> list[Result]:
        """Return `function(persisted, *arguments)` for each pair of a handle and arguments in `calls`.

        `progress` is called after each result, and may raise to stop the others.
        """
        results: list[Result] = []

        def receive(result: Result) -> None:
            """Keep one call's result, and report progress."""
            results.append(result)
            progress()

        if self._client is None:
            self.stream(lambda call: function(call[0], *call[1]), calls, receive)
            return results
        # All are submitted at once, so that no worker waits for calls on the data that others hold.
        futures = [self._submit(partial(_call_with, function, arguments), data) for data, arguments in calls]
        for future in futures:
            receive(self._cluster_result(future))
        return results

    def _cluster_result(self, future: Any) -> Any:
        """Return a dask future's result, or raise ConnectionError if the cluster cannot compute it.

        dask would wait for a new worker for ever, so a thread waits while this one watches the cluster.
        """
        from distributed import KilledWorker

        waiter = self._pool.submit(future.result)
        try:
            while not wait([waiter], _POLL_SECONDS).done:
                _wait_for_worker(self._client)
            return waiter.result()
        except KilledWorker:
            raise ConnectionError(
                "Every dask worker that took a certain block died. See their logs; they may lack memory."
            ) from None
        except CancelledError:
            raise ConnectionError(_SCHEDULER_LOST) from None

    def _submit_to_cluster(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Return a dask future of `function(item)` for each item, submitting each only when it is drawn."""
        # The function may hold a large model, so it is a task of its own and travels to each worker once.
        # Inside a partial, dask does not search an item's tuples and dicts for tasks.
        function_future = self._submit(partial(_identity, function))
        return (self._submit(partial(_call_on, item), function_future) for item in items)

    def _submit(self, task: Callable[..., Any], *futures: Any) -> Any:
        """Submit a task to the cluster. It may hold much data, since the workers may not see our files."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *futures, pure=False)


def _thread_result(pending: deque[Any]) -> Any:
    """Return the result of the oldest of the threads' futures. Raise any other's error while waiting."""
    running = set(pending)
    while not pending[0].done():
        # On Windows, a wait without a timeout would not notice Ctrl-C.
        done, running = wait(running, 0.2, FIRST_COMPLETED)
        for future in done:
            future.result()
    return pending[0].result()


def _identity(value: Any) -> Any:
    """Return the argument unchanged."""
    return value


def _call_on(item: Any, function: Callable[[Any], Any]) -> Any:
    """Return `function(item)`. The function comes last so that dask can supply it to a partial."""
    return function(item)


def _call_with(function: Callable[..., Any], arguments: tuple[Any, ...], persisted: Any) -> Any:
    """Return `function(persisted, *arguments)`. `persisted` comes last so that dask can supply it."""
    return function(persisted, *arguments)


def _connect(address: str) -> Any:
    """Return a dask client for the scheduler at `address`, or raise an error that says what to do."""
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


def _wait_for_worker(client: Any) -> None:
    """Return once the cluster has a worker, or raise ConnectionError after WORKER_SECONDS."""
    deadline = time.monotonic() + WORKER_SECONDS
    while not _count_threads(client):
        if time.monotonic() > deadline:
            raise ConnectionError("The dask scheduler has no workers. Start some with `dask worker`.")
        time.sleep(0.1)


def _count_threads(client: Any) -> int:
    """Return the number of the cluster's threads, or raise ConnectionError if its scheduler has gone."""
    with suppress(OSError):
        if client.status == "running":
            return sum(client.nthreads().values())
    raise ConnectionError(_SCHEDULER_LOST)


def _check_workers(client: Any) -> None:
    """Wait for the cluster to have a worker, and raise GmmfError if any lacks this version of gmmf."""
    _wait_for_worker(client)
    expected = version("gmmf")
    for address, answer in client.run(version, "gmmf", on_error="return").items():
        if isinstance(answer, str | ImportError) and answer != expected:
            raise GmmfError(
                f"The dask worker at {address} lacks gmmf {expected}. Install it on every worker."
            )
