import itertools
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import threadpoolctl

import hil.workers
from hil.errors import BenchFailure, InputError
from hil.workers import workers
from synthesis.problem import NoCertificate
from tests.cluster import dask_cluster
from tests.ports import free_port
from tests.support import ROOT, wait_until


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.sockets
def test_results_keep_their_order_and_the_processes_end_afterwards():
    def slow_at_first(item):
        time.sleep(0.2 * (item == 0))
        return item, os.getpid()

    with workers() as mapper:
        items, pids = zip(*mapper(slow_at_first, range(20)), strict=True)
    assert items == tuple(range(20))
    assert os.getpid() not in pids
    assert not any(map(running, pids))


def test_a_single_item_starts_no_process():
    before = set(psutil.Process().children())
    with workers() as mapper:
        assert list(mapper(lambda _: os.getpid(), [0])) == [os.getpid()]
        assert list(mapper(str, [])) == []
        assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("items", [1, 2])
def test_linear_algebra_gets_one_thread(items, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")

    def threads(_):
        import numpy  # noqa: F401

        return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

    with threadpoolctl.threadpool_limits(2), workers() as mapper:
        assert list(mapper(threads, range(items))) == [{1}] * items


def test_items_are_drawn_only_as_they_are_needed():
    endless = itertools.count()
    with workers() as mapper:
        assert list(itertools.islice(mapper(abs, endless), 5)) == [0, 1, 2, 3, 4]
    assert next(endless) < 20


def test_the_functions_own_error_comes_through_and_the_pool_goes_on():
    def refuse(item):
        raise NoCertificate(f"not for {item}")

    with workers() as mapper:
        with pytest.raises(NoCertificate, match="not for 0"):
            list(mapper(refuse, range(3)))
        assert list(mapper(abs, [-1, -2])) == [1, 2]


def test_a_dead_worker_is_a_bench_failure():
    with workers() as mapper, pytest.raises(BenchFailure, match=r"worker process died \(SIGKILL\)"):
        list(mapper(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(4)))


def test_a_result_that_cannot_be_read_is_not_blamed_on_memory():
    class Unreadable:
        def __reduce__(self):
            return int, ("no number",)

    with workers() as mapper, pytest.raises(BenchFailure, match=r"send its result: ValueError.*no number"):
        list(mapper(lambda _: Unreadable(), range(2)))


_BUSY = """
import os, pathlib, signal, sys, time, loky
from hil.workers import workers
signal.signal(signal.SIGINT, signal.default_int_handler)
loky.cpu_count = lambda: 2
def wait(folder):
    pathlib.Path(folder, str(os.getpid())).touch()
    time.sleep(600)
try:
    with workers() as mapper:
        list(mapper(wait, [sys.argv[1]] * 9))
except KeyboardInterrupt:
    sys.exit(3)
"""


@pytest.mark.sockets
@pytest.mark.parametrize("ending", ["ctrl-c", "killed"])
def test_no_worker_outlives_its_parent(tmp_path, ending):
    command = [sys.executable, "-c", _BUSY, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, start_new_session=True) as parent:
        wait_until(lambda: len(os.listdir(tmp_path)) == 2, "two busy workers")
        if ending == "ctrl-c":
            os.killpg(parent.pid, signal.SIGINT)
            assert (parent.stderr.read(), parent.wait()) == (b"", 3)
        else:
            parent.kill()
    wait_until(lambda: not any(running(int(pid)) for pid in os.listdir(tmp_path)), "the workers to end")


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"), workers("tcp://127.0.0.1:1"):
        pass


@pytest.mark.parametrize("address", ["", "localhost", "http://127.0.0.1:1", "tcp://127.0.0.1:port", "tcp://"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="--scheduler"), workers(address):
        pass


@pytest.mark.sockets
def test_a_scheduler_that_is_not_there_is_a_bench_failure(monkeypatch):
    monkeypatch.setattr(hil.workers, "CONNECT_S", 0.5)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(BenchFailure, match=f"no Dask scheduler answers at {address}"), workers(address):
        pass


@pytest.mark.sockets
def test_a_cluster_without_workers_or_scheduler_is_not_waited_for_for_ever(tmp_path, monkeypatch):
    with dask_cluster(tmp_path, workers=0) as cluster, workers(cluster.address) as mapper:
        monkeypatch.setattr(hil.workers, "NO_WORKER_S", 0.5)
        with pytest.raises(BenchFailure, match="no worker"):
            list(mapper(abs, [1]))
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        with pytest.raises(BenchFailure, match="was lost"):
            list(mapper(abs, [1]))


@pytest.mark.sockets
def test_a_cluster_hands_on_errors_and_must_have_this_release(tmp_path, monkeypatch):
    def refuse(item):
        raise NoCertificate(f"not for {item}")

    with dask_cluster(tmp_path, workers=1) as cluster:
        with workers(cluster.address) as mapper:
            assert list(mapper(len, [(abs, -1), {"a": 1}])) == [2, 1]
            with pytest.raises(NoCertificate, match="not for 0"):
                list(mapper(refuse, range(3)))
        monkeypatch.setattr(hil.workers, "_release", lambda: "99")
        with workers(cluster.address) as mapper, pytest.raises(BenchFailure, match="Install droopguard 99"):
            list(mapper(abs, [1]))
