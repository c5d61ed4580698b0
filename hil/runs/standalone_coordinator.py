"""A coordinator as a process of its own: that of a scenario, or the gateway."""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from hil.bench.bench import Bench
from hil.clock import Clock
from hil.coordinator.coordinator import Coordinator
from hil.coordinator.dispatcher import Dispatcher
from hil.devices.url import Socket
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.messaging.mqtt import MqttBus
from hil.runs.agent_group import AgentGroup
from hil.runs.site_topics import site_client
from hil.scenario.scenario import Dispatch, Scenario
from hil.signals import on_signals

_POLL_S = 0.02
_LAST_WORD_S = 2.0


async def coordinate(
    bench: Bench,
    scenario: Scenario,
    broker: BrokerAddress,
    wait_s: float,
    repeat: bool,
    say: Callable[[str], None],
) -> None:
    async with _connected(bench, scenario, broker, endless=repeat) as (coordinator, group, clock):
        say(f"Waiting for the agents of {bench.name} at {broker}")
        await _gather(bench, scenario, coordinator.dispatcher, group, clock, wait_s)
        clock.start()
        group.spawn(_report_comings(coordinator.dispatcher, say))
        for lap in itertools.count() if repeat else (0,):
            if group.halted:
                break
            if lap == 0 or scenario.coordinator == "scenario":
                group.spawn(coordinator.command(lap * scenario.duration_s))
            await group.wait_until((lap + 1) * scenario.duration_s)
        await _last_word(coordinator.dispatcher, group, clock)
    say("The scenario is played. The agents and the emulator give the verdict.")


async def relay(bench: Bench, broker: BrokerAddress, where: Socket, say: Callable[[str], None]) -> None:
    """Serves the gateway until a signal, and then ends its commands."""
    from hil.gateway.gateway import serve

    scenario = Scenario(None, math.inf, coordinator="external")
    async with _connected(bench, scenario, broker, endless=True) as (coordinator, group, clock):
        dispatcher = coordinator.dispatcher
        async with (
            site_client(bench, MqttBus(broker)) as site,
            serve(bench, dispatcher, where, lambda name, what: say(f"{name}: {what}"), site) as urls,
        ):
            for name, url in urls.items():
                say(f"{name}: {url}")
            group.spawn(_report_comings(dispatcher, say))
            await group.wait_until(math.inf)
        # An agent that does not follow commands has dropped its own already.
        await _until(lambda: not any(map(dispatcher.following, dispatcher.undelivered)), clock, _LAST_WORD_S)


@asynccontextmanager
async def _connected(
    bench: Bench, scenario: Scenario, broker: BrokerAddress, endless: bool
) -> AsyncIterator[tuple[Coordinator, AgentGroup, Clock]]:
    """A signal halts the group, which is a failure unless the work is `endless`."""
    clock, bus = Clock(), MqttBus(broker)
    group, coordinator = AgentGroup(clock), Coordinator(bench, scenario, bus, clock, real_time=True)
    with on_signals(lambda name: group.halt(None if endless else f"{name} stopped the scenario")):
        try:
            await bus.open()
            clock.start()
            group.spawn(coordinator.keep_alive())
            yield coordinator, group, clock
        finally:
            await group.stop()
            await bus.close()
    if group.bug:
        raise group.bug
    if group.failures:
        raise BenchFailure("; ".join(group.failures))


async def _last_word(dispatcher: Dispatcher, group: AgentGroup, clock: Clock) -> None:
    if not await _until(lambda: group.halted or not dispatcher.undelivered, clock, _LAST_WORD_S):
        group.halt(f"the last command to {', '.join(dispatcher.undelivered)} was never taken")


async def _gather(
    bench: Bench, scenario: Scenario, dispatcher: Dispatcher, group: AgentGroup, clock: Clock, wait_s: float
) -> None:
    """Waits for the agents that the scenario commands; the loss minimiser starts with the first."""
    wanted = {name for event in scenario.events if isinstance(event, Dispatch) for name in event.inverters}
    wanted &= {unit.name for unit in bench.problem.grid.inverters if unit.connected}

    def present() -> set[str]:
        return {name for name in dispatcher.online if dispatcher.status(name)}

    if not await _until(lambda: group.halted or (bool(present()) and wanted <= present()), clock, wait_s):
        absent = sorted(wanted - present()) or bench.devices
        group.halt(f"after {wait_s:g} s there is no agent for {', '.join(absent)}")


async def _until(condition: Callable[[], bool], clock: Clock, most_s: float) -> bool:
    """False if time ran out."""
    end_s = clock.now() + most_s
    while not condition():
        if clock.now() > end_s:
            return False
        await asyncio.sleep(_POLL_S)
    return True


async def _report_comings(dispatcher: Dispatcher, say: Callable[[str], None]) -> None:
    known: set[str] = set()
    while True:
        online = dispatcher.online
        for name in sorted(online ^ known):
            say(f"{name} is {'online' if name in online else 'offline'}")
        known = online
        await asyncio.sleep(5 * _POLL_S)
