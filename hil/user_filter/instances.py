"""Builds and calls the instances of a user's filter, and turns whatever goes wrong into a fault.

Run as a module, it does so for a parent process.
"""

from __future__ import annotations

import inspect
import os
import reprlib
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hil.child_process import ParentProcess, end_with_parent
from hil.errors import InputError
from hil.user_code import UserCode, describe
from hil.user_filter.interface import Answer, Call, InverterInfo, Measured

_TICKS_PER_PERIOD = 4
_MOST_OVERRUNS = 20
"""Each costs a period of real time, and a campaign has thousands of instances."""
_LARGEST_PU = 1e30
"""As for a command."""


class _Overrun(BaseException):
    """Not an `Exception`, so that the filter's own `except Exception` lets it through."""


def can_interrupt() -> bool:
    """Whether a call made on this thread can be interrupted when it overruns."""
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


class Instances:
    """Raises `InputError` if one cannot be built.

    Time that a busy host gives to other processes is not held against the filter. A timer ticks a few times
    in each period, and the ticks that pass while this process has no core arrive as one. So a call overruns
    if it lasts longer than the period, and has also seen a period's ticks or used a period of CPU time.
    """

    def __init__(self, code: UserCode, inverters: Sequence[InverterInfo]) -> None:
        build, self._period_s = code.load(), inverters[0].period_s
        self._instances = [_built(code, build, inverter) for inverter in inverters]
        self._began_s: float | None = None
        """Of the call under way."""
        self._ticks = self._overruns = 0
        self._cpu_s = 0.0
        """This thread's CPU time at the last tick."""

    def call(self, calls: Sequence[Call]) -> list[Answer]:
        with self._ticking():
            return [self._call(call) for call in calls]

    def _call(self, call: Call) -> Answer:
        if self._overruns >= _MOST_OVERRUNS:
            return f"was not called, since {_MOST_OVERRUNS} of its other instances overran the period"
        measured, cpu_s, began_s = Measured._make(call[1:7]), self._cpu_s, time.perf_counter()
        try:
            try:
                self._ticks, self._began_s = 0, began_s
                answer = _checked(self._instances[call[0]](measured, call[7], call[8]))
            finally:
                self._began_s = None
        except _Overrun as error:
            self._overruns += 1
            return describe(error, f"overran the period of {self._period_s:g} s, and was interrupted")
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return f"raised {describe(error)}"
        if (took_s := time.perf_counter() - began_s) > self._period_s and (
            self._ticks >= _TICKS_PER_PERIOD or time.thread_time() - cpu_s > self._period_s
        ):
            self._overruns += 1
            return f"overran the period of {self._period_s:g} s: a call took {took_s:.3g} s"
        return (
            f"{answer}\nIt was given {measured}, p_pu={call[7]}, q_pu={call[8]}"
            if isinstance(answer, str)
            else answer
        )

    @contextmanager
    def _ticking(self) -> Iterator[None]:
        """A timer that the caller had set, such as a test's time limit, rests meanwhile."""
        self._cpu_s = time.thread_time()
        if not can_interrupt():
            yield
            return
        tick_s = self._period_s / _TICKS_PER_PERIOD
        timer = signal.setitimer(signal.ITIMER_REAL, 0)
        handler = signal.signal(signal.SIGALRM, self._tick)
        signal.setitimer(signal.ITIMER_REAL, tick_s, tick_s)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, handler)
            signal.setitimer(signal.ITIMER_REAL, *timer)

    def _tick(self, *_: object) -> None:
        self._ticks, self._cpu_s = self._ticks + 1, time.thread_time()
        if (
            self._began_s is not None
            and self._ticks >= _TICKS_PER_PERIOD
            and time.perf_counter() - self._began_s > self._period_s
        ):
            raise _Overrun


def _built(code: UserCode, build: Any, inverter: InverterInfo) -> Any:
    try:
        instance = build(inverter)
    except (Exception, SystemExit) as error:
        raise InputError(f"{code}(inverter) failed for {inverter.name}: {describe(error)}") from None
    try:
        inspect.signature(instance).bind("measured", "p_pu", "q_pu")
    except TypeError:
        raise InputError(f"{code} needs the method __call__(self, measured, p_pu, q_pu)") from None
    except ValueError:  # Compiled code may have no signature to check.
        pass
    return instance


def _checked(returned: Any) -> Answer:
    try:
        p, q = returned
        if abs(p) < _LARGEST_PU and abs(q) < _LARGEST_PU:
            return float(p), float(q)
    except (TypeError, ValueError):
        pass
    return f"returned {reprlib.repr(returned)} in place of two finite numbers, P and Q"


def _serve(parent: ParentProcess) -> None:
    """The first message holds what to build, and is answered by None or an error. The others hold calls."""
    instances = None
    for message in parent:
        if instances:
            parent.send(instances.call(message))
            continue
        code, inverters, folders = message
        sys.path += [folder for folder in folders if folder not in sys.path]
        try:
            instances = Instances(code, inverters)
        except InputError as error:
            parent.send(error)
        else:
            parent.send(None)


if __name__ == "__main__":
    end_with_parent(os.getppid())
    _serve(ParentProcess())
