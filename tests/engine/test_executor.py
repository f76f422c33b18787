import os
import signal
import socket
import threading
import time
import weakref

import numpy as np
import pytest
from distributed.comm import CommClosedError

import gmmf
from gmmf.engine.parallel.executor import Executor
from tests.engine import runs


def test_results_come_in_order_and_few_items_are_taken_ahead():
    taken, received = [], []

    def items():
        for item in range(50):
            taken.append(item)
            yield item

    def receive(result):
        assert result == -len(received)
        assert len(taken) <= len(received) + 6
        received.append(result)

    def work(item):
        time.sleep(0.05 * (item == 7))  # The others must wait for it, and not pile up.
        return -item

    with Executor(2) as executor:
        executor.stream(work, items(), receive)
    assert len(taken) == len(received) == 50


def test_the_workers_work_at_once():
    meeting = threading.Barrier(3, timeout=20)
    with Executor(3) as executor:
        assert sorted(executor.map(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


def test_an_error_does_not_wait_for_an_earlier_item():
    release = threading.Event()

    def work(item):
        return 1 / item if item == 0 else release.wait(20)

    start = time.monotonic()
    with pytest.raises(ZeroDivisionError), Executor(2) as executor:
        executor.map(work, [1, 0, 1])
    assert time.monotonic() - start < 10
    release.set()


def test_ctrl_c_does_not_wait_for_the_items_under_way():
    release, started = threading.Event(), []

    def work(item):
        started.append(item)
        if item == 1:
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(20)

    start, handler = time.monotonic(), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), Executor(2) as executor:
        executor.map(work, range(50))
    signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - start < 10 and sorted(started) == [0, 1]
    release.set()


def test_a_result_is_freed_once_it_has_been_received():
    received = []

    def receive(result):
        assert not any(earlier() is not None for earlier in received[:-2])
        received.append(weakref.ref(result))

    with Executor(2) as executor:
        executor.stream(np.zeros, range(30), receive)


def test_an_error_reaches_the_caller():
    with Executor(2) as executor, pytest.raises(ZeroDivisionError):
        list(executor.map(lambda item: 1 / item, [2, 1, 0, 3]))


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 1.5}, {"workers": 1, "scheduler": "tcp://x"}]
)
def test_a_bad_choice_of_workers_is_refused(options):
    with pytest.raises(gmmf.GmmfError, match="workers"):
        Executor(**options)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr("gmmf.engine.parallel.executor.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=address), Executor(scheduler=address):
            pass


@pytest.mark.xdist_group("cluster")
def test_a_cluster_gives_the_local_numbers_though_a_worker_is_killed(cluster, tmp_path):
    frame = runs.table([40] * 64)
    expected = gmmf.filter(frame, runs.model())
    victims = [cluster.workers[0].pid]

    def kill_one(done, _):
        if done and victims:
            os.kill(victims.pop(), 9)

    with Executor(scheduler=cluster.scheduler_address) as executor:
        held = executor.persist(list, [(len, "not a task"), {"a": 1}])
        data = runs.csv(frame, tmp_path / "in.csv")
        runs.run(runs.model(), data, tmp_path / "out.nc", scheduler=executor.scheduler, progress=kill_one)
        assert executor.map_persisted(len, [(each, ()) for each in held], list) == [2, 1]
        own = {"q": {"value": 1, "fit": True, "min": 0, "per": "trajectory"}}
        free = gmmf.Model(**runs.model().fields | {"parameters": runs.model().parameters | own})
        assert gmmf.fit(frame, free, scheduler=executor.scheduler) == gmmf.fit(frame, free)
    with (
        pytest.raises(ConnectionError, match="stopped answering"),
        Executor(scheduler=executor.scheduler),
    ):
        raise CommClosedError
    assert not victims
    runs.assert_same_numbers(tmp_path / "out.nc", expected)


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize(("need", "most"), [(1, 9), (9 * 10**8, 2), (10**10, 1)])
def test_no_more_items_are_under_way_than_memory_holds(need, most):
    received, under_way = [], []

    def items():
        for item in range(20):
            under_way.append(item + 1 - len(received))
            yield item

    with Executor(4) as executor:
        executor.stream(abs, items(), received.append, [need] * 20)
    assert (received, max(under_way)) == (list(range(20)), most)
