"""One bench, running: devices, agents and coordinator on one event loop, and the plant behind them."""

from __future__ import annotations

import asyncio
import math
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from hil import host
from hil.agent.agent import Agent
from hil.agent.setup import AgentSetup
from hil.allocator.hosting import GrantExchange, open_exchange
from hil.certificates.coverage import Departure
from hil.clock import Clock
from hil.coordinator.coordinator import Coordinator
from hil.devices.connect import Devices
from hil.emulator.emulator import FEW_INVERTERS, TURNS
from hil.emulator.plant_process import PlantProcess
from hil.emulator.scripted_plant import BUS_FAULTS, Plant, device_delay_s
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Bus
from hil.runs.agent_group import AgentGroup, all_of
from hil.runs.connections import Buses, open_devices
from hil.runs.equipment_plan import concerned
from hil.runs.lasting_faults import leftovers
from hil.runs.operations import Operations
from hil.runs.overload import OverloadWatch
from hil.runs.preflight import RunSetup
from hil.scenario.scenario import Dispatch, Event, Fault, InverterSwitch
from hil.telemetry.records import EventKind, Recorder, SafetyEvent
from hil.telemetry.summary import Summary
from hil.verdict.checks import settled_from_s
from hil.verdict.evidence import Evidence, Source
from hil.verdict.summarise import Ending, summarise

_SLOWING = ("late_replies", "lost_replies", "disconnect", "reboot")


class Session:
    """Call `prepare`, then `start`, then `finish`; and `close` whatever happens."""

    def __init__(self, setup: RunSetup, broker: BrokerAddress | None) -> None:
        bench, scenario, kind = setup.bench, setup.scenario, setup.options.clock
        self._setup, self.clock, self._stack = setup, Clock(), AsyncExitStack()
        self.group = AgentGroup(self.clock, scenario.duration_s)
        self._outputs: list[Recorder] = []
        sources: dict[str, Source] = {
            name: "sampled" if setup.options.alone or name in bench.hardware else "simulated"
            for name in setup.inverters
        }
        self._evidence = Evidence(
            bench, self._outputs, settled_from_s(scenario), sources, scenario.expect.timed
        )
        self._crowded = kind == "real" and len(sources) > FEW_INVERTERS
        self._plant: Plant | PlantProcess | None = None
        if "simulated" in sources.values() and self._crowded and not host.WINDOWS:
            self._plant = PlantProcess(bench, self.clock, scenario.seed, self._evidence.observer())
        elif "simulated" in sources.values():
            self._plant = Plant(bench, self.clock, kind, scenario.seed, self._evidence.observer())
        self._new_buses = Buses(broker)
        self.bus = self._new_buses.for_coordinator()
        # With equipment, `_play` sends the dispatches too, since they may have to wait for a person.
        commands = replace(scenario, events=()) if setup.equipment else scenario
        self.coordinator = Coordinator(bench, commands, self.bus, self.clock, kind == "real")
        self.exchange: GrantExchange | None = None
        self._buses: dict[str, Bus] = {}
        self._upsets: list[Fault | InverterSwitch] = []
        self._outside: list[str] = []
        self._outages: dict[str, int] = {}
        self._operations = Operations(setup.equipment, setup.options.arm, self.group, self.clock)
        self.end_s = scenario.duration_s
        """Infinite until the last wait for a person is over, and then later by those waits."""
        self._waited_s, self._end_known = 0.0, asyncio.Event()
        self._overload = self._watch_pace() if kind == "real" else None

    async def prepare(self) -> None:
        """Connects and checks every inverter. Nothing is written to any."""
        setup, bench = self._setup, self._setup.bench
        pool = await self._stack.enter_async_context(Devices(bench.safety.device_timeout_s))
        devices = await open_devices(setup, self._plant, pool, self._stack)
        await self._operations.prepare(pool)
        self._stack.push_async_callback(self._operations.put_back)
        if setup.options.gateway:
            from hil.gateway.gateway import serve

            await self._stack.enter_async_context(
                serve(bench, self.coordinator.dispatcher, setup.options.gateway, self._master_silent)
            )
        alone = bool(setup.options.alone)
        self.exchange = await open_exchange(
            bench, setup.certified, self.clock, setup.options.clock, alone, self._stack
        )
        self._stack.push_async_callback(self.bus.close)
        self._stack.push_async_callback(self.group.leave)
        if not alone:
            await self.bus.open()
        # Many agents on one loop take turns, so that none waits behind all the others.
        turns = TURNS if self._crowded else 1
        for index, (name, device) in enumerate(devices.items()):
            phase_s = index % turns * bench.problem.link.period / turns
            delay_s = 0.0 if name in bench.hardware else device_delay_s(bench, setup.options.clock, name)
            agent_setup = AgentSetup(
                bench, name, setup.certified, setup.armed(name), delay_s, phase_s, apart=alone
            )
            self._buses[name] = self._new_buses.for_agent()
            self.group.agents[name] = Agent(
                agent_setup, device, self._buses[name], self.clock, self._evidence, self.exchange
            )
        await all_of(agent.prepare() for agent in self.group.agents.values())

    async def start(self, outputs: list[Recorder]) -> None:
        self._outputs += [*outputs, self._overload] if self._overload else outputs
        if self._plant and self._setup.bench.hardware:
            self._outputs.append(self._plant)
        staged = bool(self._setup.equipment)
        for event in () if staged else self._setup.scenario.events:
            self.schedule(event)
        if self._plant:
            await self._plant.ready()
        await all_of(agent.arm() for agent in self.group.agents.values())
        self.clock.start()
        if staged:
            self.group.spawn(self._play())
        else:
            self._end_known.set()
            for departure in self._setup.departures:
                self.depart(departure)
        if self._plant:
            self.group.spawn(self._plant.pump())
        self.group.start()
        self.group.spawn(self.coordinator.keep_alive())
        self.group.spawn(self.coordinator.command())

    async def play_out(self) -> None:
        """Returns at the scenario's end, or at a halt."""
        if not self._end_known.is_set():
            await self.group.unless_halted(self._end_known.wait())
        await self.group.wait_until(self.end_s)

    def schedule(self, event: Event) -> None:
        """Any event but a dispatch, which is the coordinator's to send."""
        if isinstance(event, Fault | InverterSwitch):
            self._upsets.append(event)
        if isinstance(event, Fault) and event.kind in BUS_FAULTS:
            self.group.spawn(self._outage(event))
        elif self._plant:
            self._plant.schedule(event)
        if (found := concerned(self._setup.equipment, event)) and found[0].layout:
            self._operations.order(*found, event.at_s)

    def depart(self, departure: Departure) -> None:
        self.group.spawn(self._depart(departure))

    async def finish(self) -> Summary:
        setup, group = self._setup, self.group
        end_s = min(self.clock.now(), self.end_s)
        await group.stop()
        overload = self._overload and self._overload.finding()
        losses = None
        try:
            if self._plant:
                found = await self._plant.finish(end_s)
                losses = None if self._evidence.unsolved else found
        except BenchFailure as failure:
            group.halt(str(failure))
        self._evidence.close()
        undelivered = self.coordinator.dispatcher.undelivered
        unfinished = (
            [] if group.halted else leftovers(setup, self._upsets, group, undelivered, end_s - self._waited_s)
        )
        await self.close()
        shadow = [name for name in setup.inverters if not setup.armed(name)]
        failures = [*group.failures, *unfinished]
        if overload and failures:  # It is their likely cause. By itself it costs no verdict.
            failures, overload = [overload, *failures], None
        if setup.scenario.coordinator == "losses" or setup.options.gateway:
            undelivered = []  # It commands until the end, so its last word is always on its way.
        slowed = sum(agent.supervisor.tally.slowed for agent in group.agents.values())
        ending = Ending(
            setup.filter,
            end_s,
            group.commands(),
            failures,
            self._outside,
            shadow,
            losses,
            undelivered,
            slowed=slowed,
            actions=self._operations.actions,
        )
        summary = summarise(setup.bench, setup.scenario.expect, self._evidence, ending)
        if overload:
            summary["sentence"] += f" {overload[0].upper()}{overload[1:]}."
        return summary

    async def close(self) -> None:
        await self._stack.aclose()

    async def _play(self) -> None:
        """Plays events as their time comes. While a person acts, the scenario waits and the agents go on."""
        scenario, items = self._setup.scenario, self._setup.equipment
        events = [event for event in scenario.events if event.at_s < scenario.duration_s]
        asks = sum(found[0].layout is None for event in events if (found := concerned(items, event)))
        self._move_end(math.inf if asks else 0.0)
        for step in sorted((*events, *self._setup.departures), key=lambda step: step.at_s):
            await self.clock.sleep_until(step.at_s + self._waited_s)
            due = replace(step, at_s=step.at_s + self._waited_s)
            if isinstance(due, Departure):
                await self._depart(due)
            elif isinstance(due, Dispatch):
                for name in due.inverters:
                    self.coordinator.dispatcher.send(name, due.p, due.q)
            else:
                if (found := concerned(items, due)) and found[0].layout is None:
                    await self._operations.ask(*found, due.at_s)
                    self._waited_s, asks = self.clock.now() - step.at_s, asks - 1
                    due = replace(due, at_s=self.clock.now())
                    self._move_end(math.inf if asks else self._waited_s)
                self.schedule(due)

    def _move_end(self, by_s: float) -> None:
        scenario = self._setup.scenario
        self.end_s = self.group.end_s = scenario.duration_s + by_s
        self._evidence.settle_from(settled_from_s(scenario) + by_s)
        if math.isfinite(by_s):
            self._end_known.set()

    def _watch_pace(self) -> OverloadWatch:
        setup = self._setup
        faults = (event for event in setup.scenario.events if isinstance(event, Fault))
        slowed = {name for fault in faults if fault.kind in _SLOWING for name in fault.inverters}
        return OverloadWatch(
            setup.bench.problem.link.period,
            len(setup.inverters),
            set() if setup.options.alone else {*setup.inverters} - {*setup.hardware} - slowed,
            isinstance(self._plant, PlantProcess),
            partial(self._note, "", "assumption", "host"),
        )

    def _note(self, inverter: str, kind: EventKind, cause: str, message: str) -> None:
        """Records an event of one instant."""
        event = SafetyEvent(inverter, kind, cause, message, self.clock.now())
        self._evidence.emit(event)
        self._evidence.emit(replace(event, end_s=event.start_s))

    def _master_silent(self, inverter: str, message: str) -> None:
        self._note(inverter, "fault", "coordinator", message)

    async def _depart(self, departure: Departure) -> None:
        await self.clock.sleep_until(departure.at_s)
        self._outside.append(f"at {departure.at_s:g} s, {departure.message}")
        self._note("", "assumption", departure.cause, departure.message)
        if departure.successor:
            bench, certified = departure.successor
            if self.exchange:
                self.exchange.adopt(bench, certified)
            for agent in self.group.agents.values():
                agent.adopt(replace(agent.setup, bench=bench, certified=certified))

    async def _outage(self, fault: Fault) -> None:
        """Outages may overlap: a link is cut while any of them lasts."""
        for change, at_s in ((1, fault.at_s), (-1, fault.at_s + fault.duration_s)):
            if math.isinf(at_s):
                return
            await self.clock.sleep_until(at_s)
            for name in fault.inverters if fault.kind == "broker" else ("",):
                self._outages[name] = self._outages.get(name, 0) + change
                if name:
                    self._buses[name].sever(self._outages[name] > 0)
                else:
                    self.coordinator.dispatcher.silent = self._outages[name] > 0
