"""Agents and their background tasks, from the first check to the safe set-point at the end."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from hil.agent.agent import Agent
from hil.clock import Clock, until_cancelled
from hil.devices.device import DeviceInfo
from hil.errors import BenchFailure
from hil.runs.agent_process import AgentProcess, AgentState
from hil.telemetry.summary import Commands
from hil.telemetry.user_filter import UserFiltering

_Value = TypeVar("_Value")


async def all_of(steps: Iterable[Awaitable[_Value]]) -> list[_Value]:
    """Lets every step end before the first error is raised, so that none is left half done."""
    values = []
    for outcome in await asyncio.gather(*steps, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        values.append(outcome)
    return values


class AgentGroup:
    def __init__(self, clock: Clock, end_s: float = math.inf) -> None:
        self.agents: dict[str, Agent] = {}
        self.processes: list[AgentProcess] = []
        """They hold the agents that do not fit into this process."""
        self.failures: list[str] = []
        self.bug: BaseException | None = None
        """An exception that nobody foresaw. It is raised once the inverters are safe."""
        self.switch_commanded = False
        self._clock, self.end_s = clock, end_s
        self._loops: list[asyncio.Task[None]] = []
        self._helpers: list[asyncio.Task[None]] = []
        self._halted = asyncio.Event()
        self.stop_heard: Callable[[], bool] = lambda: False
        """Whether a listener other than the agents has heard an emergency stop."""

    @property
    def halted(self) -> bool:
        return self._halted.is_set()

    @property
    def was_stopped(self) -> bool:
        """Whether an emergency stop stands, or has stood."""
        return self.stop_heard() or any(state.was_stopped for state in self.states().values())

    @property
    def in_doubt(self) -> list[str]:
        """The inverters that another controller may have."""
        return [name for name, agent in self.agents.items() if agent.control.in_doubt]

    @property
    def taken_over(self) -> bool:
        return any(agent.control.taken_over for agent in self.agents.values())

    def states(self) -> dict[str, AgentState]:
        """Of every agent, in this process or another."""
        own = ((name, agent.supervisor) for name, agent in self.agents.items())
        states = {name: AgentState(each.tally, each.faults, each.was_stopped) for name, each in own}
        return states | {name: state for process in self.processes for name, state in process.states.items()}

    def devices(self) -> dict[str, DeviceInfo]:
        """Once the agents are prepared."""
        own = {name: agent.device_info for name, agent in self.agents.items()}
        return own | {name: info for process in self.processes for name, info in process.devices.items()}

    def fault(self, cause: str, message: str) -> None:
        """Sends every inverter to its safe set-point for the rest of the run."""
        for agent in self.agents.values():
            agent.supervisor.fault(cause, message, math.inf)
        for process in self.processes:
            process.fault(cause, message)

    def start(self) -> None:
        self._loops = [self._watched(agent.run(self._going)) for agent in self.agents.values()]
        for process in self.processes:
            self.spawn(process.run(self._clock.zero, self.end_s))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs beside the agents until they stop. If it fails, they stop."""
        self._helpers.append(self._watched(work))

    def halt(self, reason: str | None = None) -> None:
        if reason and reason not in self.failures:
            self.failures.append(reason)
        self._halted.set()

    async def wait_until(self, time_s: float) -> None:
        """Returns early if the group is halted."""
        try:
            async with asyncio.timeout(None if math.isinf(time_s) else time_s - self._clock.now()):
                await self._halted.wait()
        except TimeoutError:
            return

    async def unless_halted(self, work: Coroutine[Any, Any, object]) -> bool:
        """Does `work`, but gives it up at a halt. Returns whether the group may go on."""
        doing, halting = asyncio.create_task(work), asyncio.create_task(self._halted.wait())
        try:
            await asyncio.wait((doing, halting), return_when=asyncio.FIRST_COMPLETED)
        finally:
            doing.cancel()
            halting.cancel()
            await asyncio.gather(doing, halting, return_exceptions=True)
        if not self.halted:
            doing.result()
        return not self.halted

    async def stop(self) -> None:
        """Ends the loops between two cycles, so that no request is cut short."""
        self.end_s = min(self.end_s, self._clock.now())
        for agent, loop in zip(self.agents.values(), self._loops, strict=False):
            if not self._going(agent.resting_until_s):
                loop.cancel()
        for task in self._helpers:
            task.cancel()
        stopping = (process.stop(self.end_s) for process in self.processes)
        ending = until_cancelled(self._helpers)
        await asyncio.gather(*self._loops, ending, *stopping, return_exceptions=True)

    async def leave(self) -> None:
        await self.stop()
        leaving: list[Agent | AgentProcess] = [*self.agents.values(), *self.processes]
        for outcome in await asyncio.gather(*(each.leave() for each in leaving), return_exceptions=True):
            if isinstance(outcome, BaseException):
                self.failed(outcome)
            elif outcome:
                self.failures.append(outcome)

    def commands(self) -> Commands:
        tallies = [state.tally for state in self.states().values()]
        return Commands(
            total=sum(tally.total for tally in tallies),
            modified=sum(tally.modified + tally.by_user_alone for tally in tallies),
            refused=sum(tally.refused for tally in tallies),
        )

    def user_filtering(self, name: str) -> UserFiltering:
        """For a run with the user filter `name`."""
        tallies = [agent.supervisor.tally for agent in self.agents.values()]
        return UserFiltering(
            name=name,
            modified=sum(tally.by_user for tally in tallies),
            modified_alone=sum(tally.by_user_alone for tally in tallies),
            inverters={name: agent.user.record for name, agent in self.agents.items() if agent.user},
        )

    def _going(self, time_s: float) -> bool:
        return time_s <= self.end_s + 1e-9

    def _watched(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.failed(error)

        task = asyncio.create_task(work)
        task.add_done_callback(ended)
        return task

    def failed(self, error: BaseException) -> None:
        # A caller's own code may go on for long before it notices the halt.
        if self._going(self._clock.now()) and not all(x.supervisor.faults for x in self.agents.values()):
            self.fault("bench", "another part of the bench has failed")
        if isinstance(error, BenchFailure):
            self.halt(str(error))
        else:
            self.bug = self.bug or error
            self.halt(f"an internal error stopped the run ({error!r})")
