"""The user's own filter in a batch: one instance for each connected inverter in each run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hil.campaign.envelope import Envelope
from hil.campaign.script import Mask
from hil.user_filter.runner import FilterProcess, inverter_info
from plant.network import Real
from synthesis.problem import Problem


class BatchUserFilter:
    """As in an agent, an instance is not called after its own fault, nor after another until commanded."""

    def __init__(self, problem: Problem, process: FilterProcess, runs: int) -> None:
        units = problem.grid.inverters
        self._problem, self._process = problem, process
        self._connected = np.array([[unit.connected] for unit in units]).repeat(runs, axis=1)
        self._numbers = self._connected.cumsum().reshape(-1, runs) - 1
        self._ratings = np.array([[unit.rating] for unit in units])
        self._nominal = np.array([[[unit.p_set] for unit in units], [[unit.q_set] for unit in units]])
        self._dropped, self._commanded = np.zeros((2, *self._connected.shape), bool)
        self.faulted = np.zeros_like(self._connected)
        """Shape (inverters, runs)."""
        self.first_fault: str | None = None

    def apply(self, time_s: float, seen: Real, commands: Real, called: Mask) -> Real:
        """Takes v, ω, P and Q. Commands stay as they are where it is not `called`, or has had a fault."""
        self._dropped |= ~called
        self._commanded |= (commands != self._nominal).any(axis=0)
        called = called & (self._commanded | ~self._dropped)
        (v, omega, p, q), where = seen, np.nonzero(called & self._connected & ~self.faulted)
        current = np.hypot(p, q) / np.maximum(v, 1e-3) / self._ratings
        hertz = self._problem.nominal_hz + omega / (2 * np.pi)
        columns = self._numbers, np.full_like(v, time_s), v, hertz, p, q, current, *commands
        answers = self._process.call(list(zip(*(each[where].tolist() for each in columns), strict=True)))
        for index, answer in enumerate(answers):
            if isinstance(answer, str):
                unit, run = where[0][index], where[1][index]
                name = self._problem.grid.inverters[unit].name
                self.first_fault = self.first_fault or f"at {time_s:g} s, {name}'s user filter {answer}"
                self.faulted[unit, run], answers[index] = True, tuple(commands[:, unit, run])
        filtered = commands.copy()
        filtered[:, where[0], where[1]] = np.array(answers).reshape(-1, 2).T
        return filtered


@contextmanager
def batch_user_filter(envelope: Envelope, runs: int) -> Iterator[BatchUserFilter | None]:
    """Each batch has a fresh process, so no state passes from one to the next."""
    if envelope.user_filter is None:
        yield None
        return
    problem = envelope.problem
    inverters = [inverter_info(problem, unit.name) for unit in problem.grid.inverters if unit.connected]
    with FilterProcess(envelope.user_filter, [each for each in inverters for _ in range(runs)]) as process:
        yield BatchUserFilter(problem, process, runs)
