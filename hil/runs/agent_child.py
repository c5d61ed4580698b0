"""The process of an `AgentProcess`. If the run's own process ends, its agents leave the safe set-points."""

from __future__ import annotations

import asyncio
import os
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hil.agent.agent import Agent
from hil.agent.prediction import refusal
from hil.avoid_stalls import without_stalls
from hil.child_process import ParentProcess
from hil.clock import Clock
from hil.devices.connect import Devices
from hil.errors import BenchFailure, InputError
from hil.host import run_loop
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Bus
from hil.messaging.grants import Listener, Request
from hil.messaging.mqtt import MqttBus
from hil.runs.agent_group import AgentGroup, all_of
from hil.runs.agent_process import AgentNews
from hil.runs.connections import open_device
from hil.telemetry.records import SafetyEvent, Sample


class _Agents:
    """To its agents it is the recorder and the way to the allocator."""

    def __init__(self, parent: ParentProcess) -> None:
        self._parent, self.clock = parent, Clock()
        self.group = AgentGroup(self.clock)
        self.buses: dict[str, Bus] = {}
        self._listeners: list[Listener] = []
        self._records: list[Sample | SafetyEvent | Request] = []
        self._failures_told = 0

    def sample(self, sample: Sample) -> None:
        self._records.append(sample)

    def event(self, event: SafetyEvent) -> None:
        self._records.append(event)

    def join(self, bus: Bus, listener: Listener) -> Callable[[Request], None]:
        self._listeners.append(listener)
        return self._records.append

    def report(self, *answers: Any) -> None:
        failures, self._failures_told = self.group.failures[self._failures_told :], len(self.group.failures)
        self._parent.send((AgentNews(self._records, self.group.states(), failures), *answers))
        self._records.clear()

    async def keep_reporting(self, every_s: float) -> None:
        while True:
            await asyncio.sleep(every_s)
            self.report()

    async def carry_out(self, request: tuple[Any, ...]) -> None:
        group, agents = self.group, self.group.agents
        match request:
            case ("prepare",):
                refused = refusal(await all_of(agent.prepare() for agent in agents.values()))
                self.report(refused or {name: agent.device_info for name, agent in agents.items()})
            case ("arm",):
                await all_of(agent.arm() for agent in agents.values())
                self.report(None)
            case "start", zero, end_s:
                self.clock.start(zero)
                group.end_s = end_s
                group.start()
                group.spawn(self.keep_reporting(next(iter(agents.values())).setup.bench.problem.link.period))
            case "grant", message, ranges:
                for listener in self._listeners:
                    listener.hear(message, ranges)
            case "fault", cause, message:
                group.fault(cause, message)
            case "sever", name, severed:
                self.buses[name].sever(severed)
            case "stop", end_s:
                group.end_s = end_s
                await group.stop()
                self.report(None)
            case ("leave",):
                await group.leave()
                agents.clear()
                self.report(None)


async def _serve(parent: ParentProcess) -> None:
    requests, own = aiter(parent), _Agents(parent)
    setups, urls, address, has_allocator = await anext(requests)
    named = BrokerAddress.parse(address) if isinstance(address, str) else None
    async with Devices(setups[0].bench.safety.device_timeout_s) as pool:
        for setup in setups:
            bus = own.buses[setup.name] = MqttBus(named or address)
            device, exchange = open_device(setup, urls, pool), own if has_allocator else None
            own.group.agents[setup.name] = Agent(
                replace(setup, broker=named), device, bus, own.clock, own, exchange
            )
        try:
            with without_stalls():
                async for request in requests:
                    try:
                        await own.carry_out(request)
                    except (BenchFailure, InputError) as error:  # Only a question can raise these.
                        own.report(error)
                    if own.group.bug and request == ("leave",):
                        traceback.print_exception(own.group.bug)
        finally:
            await own.group.leave()
    os._exit(0)


if __name__ == "__main__":
    run_loop(_serve(ParentProcess(survives_parent=True)))
