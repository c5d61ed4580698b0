"""Where independent pieces of work run: on all local cores, or on a Dask cluster.

Either way the results come in the order of the items, and only a few items are under way at a time,
so memory does not grow with their number.
"""

from __future__ import annotations

import gc
import os
import re
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager
from importlib import metadata
from itertools import chain, islice
from multiprocessing import resource_tracker
from typing import Any

from hil.child_process import end_with_parent
from hil.errors import BenchFailure, InputError
from hil.host import WINDOWS
from hil.threads import ONE_THREAD
from synthesis.work import Mapper

CONNECT_S = 10.0
"""How long a scheduler may take to answer."""
NO_WORKER_S = 60.0
"""How long a cluster may be without any worker."""

_ITEMS_PER_WORKER = 3


@contextmanager
def workers(scheduler: str | None = None) -> Iterator[Mapper]:
    """Gives a `map` over all local cores, or over the Dask scheduler at that address.

    An exception of the function is raised as it is; a lost worker or scheduler raises `BenchFailure`.
    """
    with closing(_LocalCores() if scheduler is None else _Cluster(scheduler)) as place:
        yield place.map


class _LocalCores:
    """Starts its processes when it is first given more than one item."""

    def __init__(self) -> None:
        self._pool: Any = None

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        import loky

        rest = iter(items)
        first = list(islice(rest, 2))
        cores = loky.cpu_count()
        if len(first) < 2 or cores < 2:
            yield from (_on_one_thread(function, item) for item in chain(first, rest))
            return
        if self._pool is None:
            self._pool = loky.ProcessPoolExecutor(
                cores, initializer=_set_up_worker, initargs=(os.getpid(),), env=ONE_THREAD
            )
        futures = (self._submit(function, item) for item in chain(first, rest))
        try:
            for future in _prefetched(futures, lambda: cores):
                yield future.result()
        except BrokenExecutor as error:
            raise BenchFailure(f"a worker process {_what_happened(error)}") from error

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def _submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        """Blocks Ctrl-C meanwhile, so that it cannot reach a worker that is still starting."""
        if WINDOWS:
            return self._pool.submit(function, item)
        resource_tracker.ensure_running()  # If it started below, it would unblock Ctrl-C.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self._pool.submit(function, item)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Cluster:
    """Dask itself gives a dead worker's items to the others."""

    def __init__(self, address: str) -> None:
        if not address.startswith(("tcp://", "tls://")):
            raise InputError(f"--scheduler is {address!r}; give an address such as tcp://host:8786")
        try:
            import distributed
        except ImportError:
            raise InputError(
                '--scheduler needs Dask, which is not installed. Install the extra: pip install ".[dask]"'
            ) from None
        self._address, self._dask, self._checked = address, distributed, False
        gc.collect()  # A client that failed earlier deadlocks Dask if it is collected while this one starts.
        try:
            self._client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"--scheduler {address} cannot be used: {error}") from None
        except OSError as error:
            raise BenchFailure(
                f"no Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
            ) from None

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        futures = (self._client.submit(_Call(function, item), pure=False) for item in items)
        try:
            if not self._checked:
                self._require_this_release()
            for future in _prefetched(futures, lambda: max(self._threads(), 1)):
                yield self._result(future)
        except self._dask.KilledWorker as error:
            raise BenchFailure(f"one piece of work killed several Dask workers in turn: {error}") from None
        except (CancelledError, OSError) as error:
            raise BenchFailure(f"the Dask scheduler at {self._address} was lost ({error!r})") from None

    def close(self) -> None:
        self._client.close()

    def _require_this_release(self) -> None:
        """Another release would give other results, and say nothing."""
        ours, ask = _release(), (metadata.version, "droopguard")
        found = self._client.run(*ask, on_error="return")
        try:
            found[self._address] = self._client.run_on_scheduler(*ask)
        except metadata.PackageNotFoundError as error:
            found[self._address] = error
        for where, theirs in found.items():
            if isinstance(theirs, str | metadata.PackageNotFoundError) and theirs != ours:
                has = f"droopguard {theirs}" if isinstance(theirs, str) else "no droopguard"
                raise BenchFailure(
                    f"Dask at {where} has {has}. Install droopguard {ours} on all of the cluster."
                )
        self._checked = True

    def _threads(self) -> int:
        if self._client.status != "running":
            raise ConnectionError("the connection is closed")
        return sum(self._client.nthreads().values())

    def _result(self, future: Any) -> Any:
        had_worker_s = time.monotonic()
        while True:
            try:
                return future.result(timeout=1.0)
            except TimeoutError:
                if future.status == "error":
                    raise
            if self._threads():
                had_worker_s = time.monotonic()
            elif time.monotonic() - had_worker_s > NO_WORKER_S:
                raise BenchFailure(
                    f"the Dask scheduler at {self._address} has had no worker for {NO_WORKER_S:g} s. "
                    f"Start some with `dask worker {self._address}`, where droopguard is installed."
                )


class _Call:
    """Hides an item from Dask, which would search it for tasks and keys."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self._function, self._item = function, item

    def __call__(self) -> Any:
        return _on_one_thread(self._function, self._item)


def _what_happened(error: BrokenExecutor) -> str:
    if error.__cause__ is not None:
        last_line = str(error.__cause__).strip('"\n').splitlines()[-1]
        return f"could not read its work or send its result: {last_line}"
    signals = "".join(f" ({name})" for name in set(re.findall(r"SIG[A-Z]+", str(error))))
    return (
        f"died{signals}, so the work is incomplete. If memory ran out, "
        "set LOKY_MAX_CPU_COUNT to use fewer processes."
    )


def _release() -> str:
    return metadata.version("droopguard")


def _prefetched(futures: Iterator[Any], width: Callable[[], int]) -> Iterator[Any]:
    """Hands on the futures in order, having started enough later ones to keep `width` workers busy."""
    started: deque[Any] = deque()
    while True:
        started.extend(islice(futures, max(_ITEMS_PER_WORKER * width() - len(started), 0)))
        if not started:
            return
        yield started.popleft()


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    """Threads would only slow small matrices down, and may change the last digits."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(item)


def _set_up_worker(parent: int) -> None:
    """Leaves Ctrl-C to the parent, and ends this worker if the parent is killed outright."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent(parent)
