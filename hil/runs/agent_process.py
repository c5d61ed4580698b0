"""Some of a large run's agents, in a process of their own. `agent_child` is the other end."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from hil import host
from hil.agent.setup import AgentSetup
from hil.agent.supervisor import CommandCounts
from hil.allocator.hosting import GrantExchange
from hil.child_process import AnsweringChild
from hil.devices.device import DeviceInfo
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.messaging.grants import Call, Grant, Request
from hil.messaging.memory import MemoryBroker
from hil.runs.preflight import RunSetup
from hil.telemetry.records import Recorder, SafetyEvent, Sample
from synthesis.check.proof import StateRange

CYCLES_PER_PROCESS = 2000
"""In a second. That is about half of a core, which leaves room for a command to every inverter at once."""


class AgentState(NamedTuple):
    """What a run needs to know of an agent, wherever that runs."""

    tally: CommandCounts
    faults: Mapping[str, tuple[str, float]]
    was_stopped: bool


class AgentNews(NamedTuple):
    """From the child, since its last."""

    records: list[Sample | SafetyEvent | Request]
    states: dict[str, AgentState]
    failures: list[str]


def by_process(setup: RunSetup) -> list[list[str]]:
    """The inverters whose agents stay in the run's own process, and then those of each further process.

    All stay wherever the run must read or hold them in one instant: for hardware, and for a switching.
    """
    names, bench, options = setup.inverters, setup.bench, setup.options
    switched = bench.problem.grid.sources or bench.line_names or any(x.topology for x in setup.departures)
    together = bench.hardware or setup.equipment or switched or options.user_filter or host.WINDOWS
    if together or options.clock != "real":
        return [names]
    wanted = math.ceil(len(names) / bench.problem.link.period / CYCLES_PER_PROCESS)
    size = math.ceil(len(names) / min(wanted, os.cpu_count() or 1))
    return [names[start : start + size] for start in range(0, len(names), size)]


class AgentProcess:
    """`failed` is told of each failure among its agents. Call `leave` whatever happens."""

    def __init__(
        self,
        setups: Sequence[AgentSetup],
        urls: Mapping[str, str],
        broker: BrokerAddress,
        recorder: Recorder,
        exchange: GrantExchange | None,
        failed: Callable[[BenchFailure], None],
    ) -> None:
        self.states = {each.name: AgentState(CommandCounts(), {}, False) for each in setups}
        """At most a period old."""
        self.devices: dict[str, DeviceInfo] = {}
        self._recorder, self._failed = recorder, failed
        self._child = AnsweringChild("hil.runs.agent_child", "a process of agents", self._take)
        # The login and the TLS settings of a user's broker are read from the environment again.
        address = str(broker) if setups[0].broker else broker
        self._child.send(([replace(each, broker=None) for each in setups], urls, address, bool(exchange)))
        self._ask_for_room = exchange and exchange.join(MemoryBroker().client(), self)

    async def prepare(self) -> None:
        """Raises the refusal to arm, if there is one."""
        self.devices = await self._child.ask("prepare")

    async def arm(self) -> None:
        await self._child.ask("arm")

    async def run(self, zero: float | None, end_s: float) -> None:
        """Raises `BenchFailure` if the process ends."""
        self._child.send(("start", zero, end_s))
        await self._child.until_lost()

    def fault(self, cause: str, message: str) -> None:
        self._child.send(("fault", cause, message))

    def sever(self, name: str, severed: bool) -> None:
        self._child.send(("sever", name, severed))

    async def stop(self, end_s: float) -> None:
        await self._child.ask("stop", end_s)

    async def leave(self) -> None:
        try:
            await self._child.ask("leave")
        finally:
            await self._child.end()

    def awaits(self, grant: Grant) -> bool:
        return False

    def hear(self, message: Call | Grant, ranges: Mapping[str, StateRange]) -> bool:
        """The agents of the run's own process take each grant too, so it is recorded without these."""
        self._child.send(("grant", message, ranges))
        return False

    def refuse(self, why: str) -> None:
        """Only grants that come through a broker are refused on their way."""

    def _take(self, news: AgentNews) -> None:
        self.states |= news.states
        for record in news.records:
            if isinstance(record, Sample):
                self._recorder.sample(record)
            elif isinstance(record, SafetyEvent):
                self._recorder.event(record)
            elif self._ask_for_room:
                self._ask_for_room(record)
        for failure in news.failures:
            self._failed(BenchFailure(failure))
