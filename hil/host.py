"""What differs between operating systems: the event loop, signals and child processes.

The Windows branches follow Python's documentation, and have not been run on Windows.
"""

from __future__ import annotations

import asyncio
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from functools import cache
from typing import IO, Any, TypeVar

from hil.errors import InputError

WINDOWS = sys.platform == "win32"

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]

_NEW_PROCESS_GROUP, _BELOW_NORMAL_PRIORITY = 0x200, 0x4000
_STALL_S = 0.05

_Value = TypeVar("_Value")


class PreciseSelectorLoop(asyncio.SelectorEventLoop):
    """Windows' default loop cannot watch aiomqtt's sockets, and before Python 3.13 its clock ticks only
    every 15.6 ms. This one has no pipes or subprocesses there.
    """

    # asyncio may run a timer early by this much.
    _clock_resolution: float

    def __init__(self, selector: Any = None) -> None:
        super().__init__(selector)
        self._clock_resolution = 1e-9

    def time(self) -> float:
        return time.perf_counter()


class _Timer:
    """libuv counts whole milliseconds, and may fire a timer early. This timer never fires early.

    After a stall the sockets are read first, or a time-out would overtake a reply that is already there.
    """

    __slots__ = ("_args", "_call_later", "_callback", "_context", "_handle", "_stalled", "_when")

    def __init__(
        self,
        call_later: Callable[..., asyncio.Handle],
        when: float,
        callback: Callable[..., object],
        args: tuple[object, ...],
        context: Context | None,
    ) -> None:
        self._call_later, self._when, self._context, self._stalled = call_later, when, context, False
        self._callback, self._args = callback, args
        self._set(when - time.monotonic())

    def when(self) -> float:
        return self._when

    def cancel(self) -> None:
        self._handle.cancel()

    def cancelled(self) -> bool:
        return self._handle.cancelled()

    def _set(self, left_s: float) -> None:
        wait_s = math.ceil(min(max(left_s, 0.0), 86400.0) * 1e3) / 1e3
        self._handle = self._call_later(wait_s, self._fire, context=self._context)

    def _fire(self) -> None:
        left_s = self._when - time.monotonic()
        if left_s > 0:
            self._set(left_s)
        elif left_s < -_STALL_S and not self._stalled:
            self._stalled = True
            self._set(1e-3)
        else:
            self._callback(*self._args)


@cache
def _uvloop_class() -> Callable[[], asyncio.AbstractEventLoop]:
    """uvloop, with asyncio's clock and timers. A request over a socket costs it far less."""
    import uvloop

    class PreciseUvloop(uvloop.Loop):
        time = staticmethod(time.monotonic)

        def call_at(  # type: ignore[override]
            self, when: float, callback: Any, *args: Any, context: Context | None = None
        ) -> Any:
            return _Timer(super().call_later, when, callback, args, context)

        def call_later(  # type: ignore[override]
            self, delay: float, callback: Any, *args: Any, context: Context | None = None
        ) -> Any:
            return _Timer(super().call_later, self.time() + delay, callback, args, context)

    return PreciseUvloop


def new_loop() -> asyncio.AbstractEventLoop:
    """A loop on the real clock."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.winmm.timeBeginPeriod(1)  # Waits end within 1 ms, until this process exits.
    return PreciseSelectorLoop() if WINDOWS else _uvloop_class()()


def run_loop(work: Coroutine[Any, Any, _Value]) -> _Value:
    """In place of `asyncio.run`."""
    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(work)


def start_module(
    module: str, *words: str, errors: IO[Any] | None = None, background: bool = False
) -> subprocess.Popen[bytes]:
    """Runs a module, with pipes in and out, where Ctrl-C does not reach it. `background` is low priority."""
    flags = _NEW_PROCESS_GROUP | (_BELOW_NORMAL_PRIORITY if background else 0)
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *words],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=errors,
        start_new_session=not WINDOWS,
        creationflags=flags if WINDOWS else 0,
    )
    if background and not WINDOWS:
        with suppress(OSError):  # Not every system lets it be set.
            os.setpriority(os.PRIO_PROCESS, process.pid, min(os.nice(0) + 10, 19))
    return process


def suspended_s() -> float:
    """How long this computer has been asleep in all. Linux's monotonic clock leaves that time out."""
    if sys.platform != "linux":
        return 0.0
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


def allow_all_open_files() -> None:
    """Raises this process's limit on open files, often 1,024, to the most that the system allows it."""
    if sys.platform != "win32":
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(ValueError, OSError):  # Not every system allows the hard limit that it states.
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def refuse_on_windows(what: str, instead: str) -> None:
    if WINDOWS:
        raise InputError(f"{what} cannot work on Windows. {instead}")
