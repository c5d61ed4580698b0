"""Where the instances of a user's filter run: in a child process, or in this one.

A child process can hang, crash or hold the interpreter's lock without touching an agent.
"""

from __future__ import annotations

import asyncio
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from contextlib import AsyncExitStack
from typing import Any, NamedTuple, Protocol, Self

from hil.child_process import ChildProcess
from hil.errors import InputError
from hil.user_code import UserCode
from hil.user_filter.instances import Instances, can_interrupt
from hil.user_filter.interface import Answer, Call, InverterInfo
from synthesis.problem import Problem

LONGEST_START_S = 120.0
LONGEST_SILENCE_S = 10.0
"""Where time is simulated: how much longer than a period for each call the process may take."""
_EXIT_S = 1.0
"""For the process to flush its files."""
_MOST_PROCESSES = 16
"""For one run. Further inverters share them."""


def read_user_filter(given: object) -> UserCode | None:
    """From FILE.py:CLASS, or the class itself."""
    return None if given is None else UserCode.of("--user-filter", given, "CLASS")


def inverter_info(problem: Problem, name: str) -> InverterInfo:
    unit, limits = problem.grid.inverters[problem.grid.index(name)], problem.limits.of(name)
    low_hz, high_hz = (round(problem.nominal_hz + omega / math.tau, 9) for omega in limits.omega)
    return InverterInfo(
        name=name,
        kind="genset" if unit.noun == "genset" else "forming" if unit.forms_grid else "following",
        rating_pu=unit.rating,
        p_set_pu=unit.p_set,
        q_set_pu=unit.q_set,
        p_range_pu=unit.p_range,
        q_range_pu=unit.q_range,
        droop_p_hz_per_pu=unit.droop_p / math.tau,
        droop_q_pu_per_pu=unit.droop_q,
        tau_s=unit.tau,
        direct_set_point=unit.direct,
        nominal_voltage_pu=unit.v0,
        nominal_frequency_hz=problem.nominal_hz,
        voltage_limits_pu=limits.voltage,
        frequency_limits_hz=(low_hz, high_hz),
        current_limit_pu=limits.current,
        period_s=problem.link.period,
        delay_s=problem.link.delay,
    )


class Runner(Protocol):
    def call(self, calls: Sequence[Call]) -> list[Answer]: ...


class FilterProcess:
    """One instance for each of `inverters`. As a context manager, it waits until they are built."""

    def __init__(self, code: UserCode, inverters: Sequence[InverterInfo]) -> None:
        self._code, self._period_s, portable = code, inverters[0].period_s, code.portable()
        self._child, self._lock = ChildProcess(Instances.__module__), threading.Lock()
        self._waiting: deque[tuple[Future[Any], int]] = deque()
        """Each with its number of calls."""
        self._lost: str | None = None
        self._start_s = time.monotonic()
        self._started = self._ask((portable, list(inverters), sys.path), 1)
        threading.Thread(target=self._read, daemon=True).start()

    def __enter__(self) -> Self:
        try:
            self.started(LONGEST_START_S)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def started(self, wait_s: float) -> bool:
        """Whether the instances are built by then. Raises `InputError` if they never will be."""
        if not wait([self._started], wait_s).done:
            if time.monotonic() - self._start_s < LONGEST_START_S:
                return False
            self._answer_all(f"took more than {LONGEST_START_S:g} s")
        if (error := self._started.result()) is not None:
            raise (
                error
                if isinstance(error, InputError)
                else InputError(f"at its start, {self._code} {error[0]}")
            )
        return True

    def submit(self, calls: Sequence[Call]) -> Future[list[Answer]]:
        """Never waits."""
        return self._ask(calls, len(calls))

    def call(self, calls: Sequence[Call]) -> list[Answer]:
        answers = self.submit(calls)
        try:
            return answers.result(LONGEST_SILENCE_S + len(calls) * self._period_s)
        except TimeoutError:
            self.abandon_overrun()
            return answers.result()

    def abandon_overrun(self) -> str:
        """Kills the process. Returns the fault that answers every call that waits, and every later one."""
        fault = f"overran the period of {self._period_s:g} s, and its process gave no answer and was killed"
        self._answer_all(fault)
        self._child.close()
        return fault

    def end_input(self) -> None:
        self._child.end_input()

    def close(self, wait_s: float = _EXIT_S) -> None:
        self._child.close(wait_s)
        self._child.process.wait()

    def _ask(self, message: object, count: int) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if self._lost:
                future.set_result([self._lost] * count)
            else:
                self._waiting.append((future, count))
                self._child.send(message)
        return future

    def _read(self) -> None:
        for answers in self._child:
            with self._lock:
                if self._waiting:
                    self._waiting.popleft()[0].set_result(answers)
        self._answer_all(f"lost its process, which ended with status {self._child.process.wait()}")

    def _answer_all(self, fault: str) -> None:
        with self._lock:
            self._lost = self._lost or fault
            while self._waiting:
                future, count = self._waiting.popleft()
                future.set_result([self._lost] * count)


def try_building(code: UserCode, problem: Problem) -> None:
    """Raises `InputError` now for what would fail after a long search."""
    with FilterProcess(code, [inverter_info(problem, unit.name) for unit in problem.grid.inverters]):
        pass


class Instance(NamedTuple):
    """Where one inverter's filter is."""

    name: str
    """Of the filter, as FILE.py:CLASS."""
    runner: Runner
    number: int
    """Among the runner's instances."""
    real_time_process: FilterProcess | None = None
    """The runner again, where it must be called without waiting."""


async def open_instances(
    code: UserCode, problem: Problem, names: Sequence[str], real_time: bool, stack: AsyncExitStack
) -> dict[str, Instance]:
    """For a run's agents. On the virtual clock, a class given as an object stays in the caller's process."""
    inverters = [inverter_info(problem, name) for name in names]
    if code.given is not None and not real_time and can_interrupt():
        here = Instances(code, inverters)
        return {name: Instance(str(code), here, number) for number, name in enumerate(names)}
    count, processes = min(len(names), _MOST_PROCESSES), list[FilterProcess]()
    stack.callback(_close_together, processes)
    for first in range(count):
        processes.append(FilterProcess(code, inverters[first::count]))
    for process in processes:
        while not process.started(0.02):  # noqa: ASYNC110 - no timer, or the virtual clock would run on
            await asyncio.sleep(0)
    return {
        name: Instance(str(code), process, number, process if real_time else None)
        for first, process in enumerate(processes)
        for number, name in enumerate(names[first::count])
    }


def _close_together(processes: Sequence[FilterProcess]) -> None:
    for process in processes:
        process.end_input()
    end_s = time.monotonic() + _EXIT_S
    for process in processes:
        process.close(max(end_s - time.monotonic(), 0.0))
