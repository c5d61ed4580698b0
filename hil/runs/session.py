"""One bench, running: devices, agents and coordinator on one event loop, and the plant behind them."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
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
from hil.devices.device import Device
from hil.emulator.emulator import FEW_INVERTERS, TURNS
from hil.emulator.plant_process import PlantProcess
from hil.emulator.scripted_plant import BUS_FAULTS, ScriptedPlant, device_delay_s
from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.runs.agent_group import AgentGroup
from hil.runs.agent_process import AgentProcess, by_process
from hil.runs.bench_arming import BenchArming
from hil.runs.connections import Buses, device_urls, open_device
from hil.runs.equipment_plan import concerned
from hil.runs.lasting_faults import leftovers
from hil.runs.meters import Meters
from hil.runs.operations import Operations
from hil.runs.overload import OverloadWatch
from hil.runs.preflight import RunSetup
from hil.runs.scenario_player import ScenarioPlayer, SessionCalls
from hil.runs.site_topics import SiteTopics, site_client
from hil.runs.switch_commands import RunParts, SwitchCommands
from hil.runs.switch_states import SwitchStates
from hil.runs.topology import Topology
from hil.scenario.scenario import Event, Fault, InverterSwitch, LoadStep
from hil.telemetry.records import EventKind, Recorder, SafetyEvent
from hil.telemetry.summary import Summary
from hil.user_filter.runner import Instance, open_instances
from hil.verdict.checks import settled_from_s
from hil.verdict.evidence import Evidence
from hil.verdict.summarise import Ending, summarise
from hil.verdict.trace import Source
from plant.grid import Load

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
            bench, self._outputs, settled_from_s(scenario), sources, scenario.expect.timed, scenario
        )
        self._many_inverters = kind == "real" and len(sources) > FEW_INVERTERS
        self._plant: ScriptedPlant | PlantProcess | None = None
        if "simulated" in sources.values() and self._many_inverters and not host.WINDOWS:
            self._plant = PlantProcess(bench, self.clock, scenario.seed, self._evidence.observe)
        elif "simulated" in sources.values():
            self._plant = ScriptedPlant(bench, self.clock, kind, scenario.seed, self._evidence.observe)
        self._broker, self._new_buses = broker, Buses(broker)
        self.bus = self._new_buses.for_coordinator()
        # The player sends the dispatches too, since they may have to wait for equipment.
        operates = setup.equipment and not setup.options.alone
        self._waits = bool(operates or (setup.switchings and setup.certified))
        commands = replace(scenario, events=()) if self._waits else scenario
        self.coordinator = Coordinator(bench, commands, self.bus, self.clock, kind == "real")
        self.exchange: GrantExchange | None = None
        self._sever: dict[str, Callable[[bool], None]] = {}
        """For each agent, what cuts it off from the broker."""
        self._upsets: list[Fault | InverterSwitch] = []
        self._load_steps: list[LoadStep] = []
        self._outside: list[str] = []
        self._outages: dict[str, int] = {}
        self.group.stop_heard = lambda: self.coordinator.dispatcher.stops > 0
        self._operations = Operations(bench, setup.equipment, setup.options.arm, self.group, self.clock)
        self.prompts, self.switches = self._operations.prompts, SwitchStates(setup, self._operations)
        calls = SessionCalls(
            self._emulate, self._take_departure, self._move_end, self._evidence.performance.delay
        )
        self._player = ScenarioPlayer(
            setup, self.group, self.clock, self._operations, self.coordinator, calls
        )
        self._topology = Topology(bench, setup.certified, self.clock, kind == "real")
        self.meters = Meters(
            bench,
            () if setup.options.alone else bench.meters,
            self._plant,
            self.switches,
            self.group,
            self.clock,
            partial(self.record_instant, "", "fault", "meter"),
            self._evidence.performance.froze,
        )
        self.meters.outputs.append(self._evidence.performance.meter)
        self._refuse_switching = partial(self.record_instant, "", "refusal", "switch")
        self.switch_commands = SwitchCommands(
            setup,
            RunParts(
                self.group,
                self.clock,
                self._operations,
                self.switches,
                self.meters,
                self._topology,
                self._switched,
                self._refuse_switching,
            ),
        )
        self._arming = BenchArming(setup, self.group, self._operations)
        self.arming_notes: list[str] = []
        """What `prepare` found of the hardware, as lines for the user."""
        self.end_s = scenario.duration_s
        """Infinite until the last wait for equipment is over, and then later by those waits."""
        self._waited_s, self._end_known = 0.0, asyncio.Event()
        self._overload = self._watch_pace() if kind == "real" else None

    async def prepare(self) -> None:
        """Connects and checks every inverter. Nothing is written to any."""
        setup, bench = self._setup, self._setup.bench
        users = {}
        if code := setup.options.user_filter:  # First, so that it is closed after the inverters are safe.
            real = setup.options.clock == "real"
            users = await open_instances(code, bench.problem, setup.inverters, real, self._stack)
        pool = await self._stack.enter_async_context(Devices(bench.safety.device_timeout_s))
        urls = await device_urls(setup, self._plant, self._stack) if setup.options.clock == "real" else {}
        odd_equipment = await self._operations.prepare(pool)
        await self.meters.prepare(pool)
        if odd_equipment and setup.options.arm:
            raise BenchFailure("; ".join(odd_equipment))
        self._stack.push_async_callback(self.bus.close)  # It listens for a stop until all is put back.
        self._stack.push_async_callback(self._operations.put_back, self._player.obstacle_to_putting_back)
        if setup.options.gateway:
            from hil.gateway.gateway import serve

            site = await self._stack.enter_async_context(
                site_client(bench, self._new_buses.for_coordinator())
            )
            await self._stack.enter_async_context(
                serve(bench, self.coordinator.dispatcher, setup.options.gateway, self._master_silent, site)
            )
        alone = bool(setup.options.alone)
        self.exchange = await open_exchange(
            bench, setup.certified, self.clock, setup.options.clock, alone, self._stack
        )
        self._stack.push_async_callback(self.group.leave)
        if not alone:
            await self.bus.open()
        self._add_agents(pool, urls, users)
        self.arming_notes = await self._arming.check(odd_equipment)

    async def start(self, outputs: list[Recorder]) -> None:
        self._outputs += [*outputs, self._overload] if self._overload else outputs
        if self._plant and self._setup.bench.hardware:
            self._outputs.append(self._plant)
        for event in () if self._waits else self._setup.scenario.events:
            self.schedule(event)
        if self._plant:
            await self._plant.ready()
        await self._arming.arm()
        self.clock.start()
        self._operations.watch()
        if len(self._setup.hardware) > 1 and self._setup.certified:
            self.group.spawn(self._arming.watch_inverters())
        if self._waits:
            self.group.spawn(self._player.play())
        else:
            self._end_known.set()
            for departure in self._setup.departures:
                self.depart(departure)
        if self._plant:
            self.group.spawn(self._plant.keep_advancing())
        self.group.start()
        self._start_site()
        self.group.spawn(self.coordinator.keep_alive())
        self.group.spawn(self.coordinator.command())

    async def play_out(self, until_s: float = math.inf) -> None:
        """Returns at the scenario's end, at a halt, or at `until_s` if that comes first."""
        if not self._end_known.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(None if math.isinf(until_s) else until_s - self.clock.now()):
                    await self.group.unless_halted(self._end_known.wait())
        await self.group.wait_until(min(until_s, self.end_s))

    def schedule(self, event: Event) -> None:
        """Any event but a dispatch, which is the coordinator's to send."""
        self._emulate(event)
        if (found := concerned(self._setup.equipment, event)) and found[0].layout:
            self._operations.order(*found, event.at_s)

    def inject(self, event: Event) -> None:
        """As `schedule`, for an event that is not in the scenario."""
        self._evidence.performance.unplanned(event)
        self.schedule(event)
        if departure := self._setup.coverage and self._setup.coverage.after(event):
            self.depart(departure)

    def standing(self, load: Load, at_s: float) -> complex:
        """What one of the bench's loads has been set to by that time."""
        steps = (
            x for x in reversed(self._load_steps) if (x.load.bus, x.load.model) == (load.bus, load.model)
        )
        past = (step for step in steps if step.at_s <= at_s)
        return max(past, key=lambda step: step.at_s, default=LoadStep(0, load)).load.power

    def fail(self, cause: str, message: str) -> None:
        """Records a fault of the whole bench and ends the run, which leaves the safe set-points."""
        self.record_instant("", "fault", cause, message)
        self.group.halt(message)

    def depart(self, departure: Departure) -> None:
        async def on_time() -> None:
            if departure.topology:
                await self.clock.sleep_until(departure.at_s - self._setup.bench.problem.link.period / 2)
                for agent in self.group.agents.values():
                    agent.expect_switching()
            await self.clock.sleep_until(departure.at_s)
            self._take_departure(departure)

        self.group.spawn(on_time())

    async def finish(self) -> Summary:
        setup, group = self._setup, self.group
        end_s = min(self.clock.now(), self.end_s)
        about_switches, not_switched = self.switch_commands.words(), self.switch_commands.not_carried_out()
        await group.stop()
        if changed := await self._operations.look_once():
            group.halt(changed)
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
        failures = [*group.failures, *unfinished, *not_switched]
        if group.was_stopped and not any("emergency stop" in failure for failure in unfinished):
            failures.insert(0, "an emergency stop came during the run")
        if overload and failures:  # It is their likely cause. By itself it costs no verdict.
            failures, overload = [overload, *failures], None
        if setup.scenario.coordinator == "losses" or setup.options.gateway or setup.options.controller:
            undelivered = []  # It commands until the end, so its last word is always on its way.
        slowed = sum(state.tally.slowed for state in group.states().values())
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
            user_filter=group.user_filtering(str(code)) if (code := setup.options.user_filter) else None,
            actions=self._operations.actions,
        )
        summary = summarise(setup.bench, setup.scenario.expect, self._evidence, ending)
        if records := self.switch_commands.records:
            summary["switch_commands"] = records
            summary["sentence"] += about_switches
        if skipped := self._operations.skipped:
            summary["skipped_steps"] = skipped
            summary["sentence"] += (
                f" Slow equipment skipped {skipped} of the steps of its ramps and profiles."
            )
        if overload:
            summary["sentence"] += f" {overload[0].upper()}{overload[1:]}."
        return summary

    async def close(self) -> None:
        await self._stack.aclose()

    def _add_agents(self, pool: Devices, urls: Mapping[str, str], users: Mapping[str, Instance]) -> None:
        own, *further = ([self._agent_setup(name) for name in names] for names in by_process(self._setup))
        for setup in own:
            name, bus = setup.name, self._new_buses.for_agent()
            if isinstance(self._plant, ScriptedPlant) and self._setup.options.clock == "virtual":
                device: Device = self._plant.emulator.device(name, fine=setup.needs_angle)
            else:
                device = open_device(setup, urls, pool)
            self._sever[name] = bus.sever
            self.group.agents[name] = Agent(
                setup, device, bus, self.clock, self._evidence, self.exchange, users.get(name)
            )
        for setups in further:
            assert self._broker
            process = AgentProcess(
                setups, urls, self._broker, self._evidence, self.exchange, self.group.failed
            )
            self._sever |= {setup.name: partial(process.sever, setup.name) for setup in setups}
            self.group.processes.append(process)

    def _agent_setup(self, name: str) -> AgentSetup:
        setup, bench, options = self._setup, self._setup.bench, self._setup.options
        # Many agents on one loop take turns, so that none waits behind all the others.
        turns = TURNS if self._many_inverters else 1
        return AgentSetup(
            bench,
            name,
            setup.certified,
            setup.armed(name),
            device_delay_s=0.0 if name in bench.hardware else device_delay_s(bench, options.clock, name),
            phase_s=setup.inverters.index(name) % turns * bench.problem.link.period / turns,
            apart=bool(options.alone),
            broker=options.broker,
        )

    def _start_site(self) -> None:
        setup, commands = self._setup, self.switch_commands
        self.meters.start()
        if setup.scenario.switch_commands:
            self.group.spawn(self._play_switch_commands())
        if setup.options.clock == "real" and (self.meters.latest or commands.switches):
            bus = self._new_buses.for_agent()
            self.group.spawn(
                SiteTopics(setup, bus, self.clock, self.meters, commands, self._refuse_switching).serve()
            )

    async def _play_switch_commands(self) -> None:
        for at_s, name, closed, recorded in self._setup.scenario.switch_commands:
            while self.clock.now() < at_s + self._player.waited_s - 1e-9:
                await self.clock.sleep_until(at_s + self._player.waited_s)
            self.switch_commands.command(name, closed, required=not recorded)

    def _switched(self, event: Event, departure: Departure | None) -> None:
        """A switch has followed a command."""
        self._topology.as_planned = False
        self._evidence.performance.unplanned(event)
        self._emulate(event)
        if departure:
            self._follow(departure)

    def _emulate(self, event: Event) -> None:
        if self._waits:
            self._player.note(event)
        if self.switch_commands.switches:
            self._topology.note(event)
        if isinstance(event, Fault | InverterSwitch):
            self._upsets.append(event)
        elif isinstance(event, LoadStep):
            self._load_steps.append(event)
        if isinstance(event, Fault) and event.kind in BUS_FAULTS:
            self.group.spawn(self._outage(event))
        elif self._plant:
            self._plant.schedule(event)
            self.switches.emulate(event)

    def _move_end(self, by_s: float) -> None:
        scenario = self._setup.scenario
        self.end_s = self.group.end_s = scenario.duration_s + by_s
        self._evidence.settle_from(settled_from_s(scenario) + by_s)
        if math.isfinite(by_s):
            self._waited_s = by_s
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
            partial(self.record_instant, "", "assumption", "host"),
        )

    def record_instant(self, inverter: str, kind: EventKind, cause: str, message: str) -> None:
        """Records an event of one instant."""
        event = SafetyEvent(inverter, kind, cause, message, self.clock.now())
        self._evidence.emit(event)
        self._evidence.emit(replace(event, end_s=event.start_s))

    def _master_silent(self, inverter: str, message: str) -> None:
        self.record_instant(inverter, "fault", "coordinator", message)

    def _take_departure(self, departure: Departure) -> None:
        """For one found before the run. After a commanded switching, its certificate no longer fits."""
        if departure.topology and not self._topology.as_planned:
            self.group.spawn(self._topology.replan(departure, self._follow))
        else:
            self._follow(departure)

    def _follow(self, departure: Departure) -> None:
        self._outside.append(f"at {departure.at_s:g} s, {departure.message}")
        self.record_instant("", "assumption", departure.cause, departure.message)
        if departure.topology is None:
            return
        self._topology.follow(departure)
        if self.exchange and departure.successor:
            self.exchange.adopt(*departure.successor)
        elif self.exchange:
            self.exchange.suspend()
        for agent in self.group.agents.values():
            certified = departure.successor[1] if departure.successor else agent.setup.certified
            covered = departure.successor is not None
            agent.adopt(replace(agent.setup, bench=departure.topology, certified=certified, covered=covered))

    async def _outage(self, fault: Fault) -> None:
        """Outages may overlap: a link is cut while any of them lasts."""
        for change, at_s in ((1, fault.at_s), (-1, fault.at_s + fault.duration_s)):
            if math.isinf(at_s):
                return
            await self.clock.sleep_until(at_s)
            for name in fault.inverters if fault.kind == "broker" else ("",):
                self._outages[name] = self._outages.get(name, 0) + change
                if name:
                    self._sever[name](self._outages[name] > 0)
                else:
                    self.coordinator.dispatcher.silent = self._outages[name] > 0
