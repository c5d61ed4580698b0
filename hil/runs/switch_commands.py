"""Operates the switch of a source, or of a named line, at a controller's command.

It takes the steps of a scenario's confirmed switching: simulate, hold the set-points, operate, and only then
change the certificate. To close, the synchronism check must allow it too. While that is still far off, the
set-points are not held, so that the controller can bring the two sides together.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from hil.bench.bench import Bench
from hil.certificates.coverage import Departure
from hil.clock import Clock
from hil.equipment.layout import Setting
from hil.equipment.spec import MeterSpec
from hil.errors import BenchFailure, InputError
from hil.messaging.site import RefusalCause, SwitchStatus
from hil.runs.agent_group import AgentGroup
from hil.runs.closing_angle import bearable_angle_deg
from hil.runs.equipment_plan import Item, concerned
from hil.runs.meters import Meters
from hil.runs.operations import Operations
from hil.runs.preflight import RunSetup
from hil.runs.switch_preparation import SwitchPreparation, settling_s
from hil.runs.switch_simulation import Switching
from hil.runs.switch_states import SwitchStates
from hil.runs.synchronism import outlook
from hil.runs.topology import Topology
from hil.scenario.scenario import Event, LineSwitch, SourceStep
from hil.telemetry.summary import SwitchRecord
from plant.grid import Grid
from synthesis.stability import stability

PATIENCE_S = 60.0
_HOLD_WITHIN_S = 5.0
"""The set-points are held once closing is this near, beside the time that they need to settle."""
_POLL_S = 0.05
_REPEAT_S = 5.0
"""A refusal for the same reason is recorded again only after this long."""
_MOST_RECORDS = 1000
_Value = TypeVar("_Value")


class RunParts(NamedTuple):
    group: AgentGroup
    clock: Clock
    operations: Operations
    states: SwitchStates
    meters: Meters
    topology: Topology
    confirmed: Callable[[Event, Departure | None], None]
    """Takes a switching that has happened, and what it means for the certificate."""
    refused: Callable[[str], None]


class _Refused(Exception):
    def __init__(self, cause: RefusalCause, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


@dataclass
class _Command:
    switch: MeterSpec
    record: SwitchRecord
    waiting_for: str = "its turn"
    task: asyncio.Task[None] | None = None
    operating: bool = False
    """From here on it cannot be taken back."""


def commanded_switches(bench: Bench) -> dict[str, MeterSpec]:
    """By name, each as the place of a meter."""
    sources = {x.name: MeterSpec(x.name, "source", x.name, bench.base) for x in bench.problem.grid.sources}
    return sources | {name: MeterSpec(name, "line", at, bench.base) for name, at in bench.line_names.items()}


class SwitchCommands:
    def __init__(self, setup: RunSetup, parts: RunParts) -> None:
        self.switches = {} if setup.options.alone else commanded_switches(setup.bench)
        self.records: list[SwitchRecord] = []
        self._setup, self._bench, self._parts, self._clock = setup, setup.bench, parts, parts.clock
        self._real_time = setup.options.clock == "real"
        self._preparation = SwitchPreparation(parts.group, parts.clock, self._real_time)
        self._one_at_a_time = asyncio.Lock()
        self._pending: dict[str, _Command] = {}
        self._refusals: dict[str, tuple[RefusalCause, str]] = {}
        self._recorded: dict[str, tuple[str, float]] = {}
        """For each switch, the last refusal that was recorded, and when."""
        self._breaches: dict[tuple[Grid, Grid], str | None] = {}
        self._unconfirmed: str | None = None
        self._required: list[SwitchRecord] = []

    def status(self, name: str) -> SwitchStatus:
        pending, (cause, refusal) = self._pending.get(name), self._refusals.get(name, (None, None))
        wanted, waiting_for = (pending.record["closed"], pending.waiting_for) if pending else (None, None)
        return SwitchStatus(self._closed(self.switches[name]), wanted, waiting_for, refusal, cause)

    def command(self, name: str, closed: bool, required: bool = False) -> bool:
        """Returns at once; False if it changes nothing. It takes back an opposite one that waits.

        A command that is `required` is a step of the scenario, so the run cannot pass without it.
        """
        taken = self._take(name, closed)
        if required and (pending := self._pending.get(name)):
            self._required.append(pending.record)
        return taken

    def not_carried_out(self) -> list[str]:
        """For each switch, the scenario's first command that was refused or still waits."""
        undone = {x["name"]: x for x in reversed(self._required) if x["done_s"] is None}
        return [
            f"the scenario's command at {x['asked_s']:.6g} s to {'close' if x['closed'] else 'open'} {name} "
            "was not carried out"
            for name, x in undone.items()
        ]

    def _take(self, name: str, closed: bool) -> bool:
        switch, earlier = self.switches[name], self._pending.get(name)
        if earlier and earlier.record["closed"] == closed:
            return False
        if earlier and not earlier.operating:
            earlier.record["refusal"] = "the opposite command took it back"
            del self._pending[name]
            if earlier.task:
                earlier.task.cancel()
        if name not in self._pending and self._closed(switch) == closed:
            self._refusals.pop(name, None)
            return earlier is not None
        record = SwitchRecord(name=name, closed=closed, asked_s=self._clock.now(), done_s=None, refusal=None)
        command = self._pending[name] = _Command(switch, record)
        self._refusals.pop(name, None)
        if len(self.records) < _MOST_RECORDS:
            self.records.append(record)
        self._parts.group.switch_commanded = True
        self._parts.group.spawn(self._carry_out(command))
        return True

    def words(self) -> str:
        """For the verdict's sentence: what became of the commands that were not carried out."""
        said = [
            f" The command to {name} still waited for {x.waiting_for}." for name, x in self._pending.items()
        ]
        said += [
            f" The last command to {name} was refused: {reason}."
            for name, (_, reason) in self._refusals.items()
        ]
        return "".join(said)

    async def _carry_out(self, command: _Command) -> None:
        name, command.task = command.switch.name, asyncio.current_task()
        try:
            if self._pending.get(name) is command:
                async with asyncio.timeout(PATIENCE_S) as patience:
                    while not await self._attempt(command, patience):  # noqa: ASYNC110
                        await asyncio.sleep(_POLL_S)
        except TimeoutError:
            self._refuse(
                command, "timeout", f"after {PATIENCE_S:g} s it still waited for {command.waiting_for}"
            )
        except _Refused as refusal:
            self._refuse(command, refusal.cause, str(refusal))
        finally:
            if self._pending.get(name) is command:
                del self._pending[name]

    async def _attempt(self, command: _Command, patience: asyncio.Timeout) -> bool:
        """False if the time has not come. The set-points are then free again."""
        switch, closed, parts = command.switch, command.record["closed"], self._parts
        event = _event(switch, closed, self._clock.now())
        equipment = self._permitted(event)
        if closed:
            found = outlook(await parts.meters.across(switch), self._bench.synchronism)
            if found.wait_s > _HOLD_WITHIN_S + settling_s(self._bench):
                command.waiting_for = f"the synchronism check: {found.obstacle}"
                return False
        async with self._one_at_a_time:
            if self._closed(switch) != closed:
                changes, switching = (
                    parts.topology.changes,
                    Switching.of(self._bench, parts.topology.now(), event),
                )
                departure = await self._plan(command, switching, event)
                try:
                    await self._hold(command, switching, departure)
                    angle = await self._synchronise(command, switching, patience) if closed else 0.0
                    self._permitted(event)
                    moved = self._setup.certified and not self._preparation.still_prepared(self._bench)
                    if angle is None or moved or parts.topology.changes != changes:
                        return False
                    patience.reschedule(None)
                    await self._operate(command, equipment, departure, angle)
                finally:
                    if self._unconfirmed:
                        self._preparation.hold_safe()
                    else:
                        self._preparation.release()
        command.record["done_s"] = self._clock.now()
        return True

    def _permitted(self, event: LineSwitch | SourceStep) -> tuple[Item, Setting] | None:
        """Raises `_Refused`. Gives the real equipment, if there is any."""
        setup = self._setup
        if self._parts.group.was_stopped:
            raise _Refused("stopped", "there was an emergency stop, and no switch moves after one")
        if self._parts.operations.run_is_over:
            raise _Refused("stopped", "the run was over")
        if self._unconfirmed:
            raise _Refused("unconfirmed", f"it is not known how {self._unconfirmed} stands")
        if setup.switchings:
            raise _Refused(
                "scenario", "the scenario has events of its own for a switch with a device or operator"
            )
        if not self._bench.hardware:
            return None
        if not setup.options.arm:
            raise _Refused("not_armed", "the bench has hardware, and the run is not armed")
        try:
            equipment = concerned(setup.equipment, event)
        except InputError as error:
            raise _Refused("equipment", str(error).rstrip(".")) from None
        if equipment is None:
            raise _Refused("equipment", "the bench has hardware, and gives this switch no device or operator")
        return equipment

    async def _plan(self, command: _Command, switching: Switching, event: Event) -> Departure | None:
        command.waiting_for = "the simulation of the switching"
        if self._setup.certified or self._setup.options.arm:
            # The simulation takes line currents as instant, so it cannot show this.
            problem = replace(self._bench.problem, grid=switching.after)
            if unstable := (await self._compute(partial(stability, problem))).refusal:
                raise _Refused("unsafe", f"after it, {unstable.rstrip('.')}")
        if self._setup.certified is None:
            return None
        if (key := (switching.before, switching.after)) not in self._breaches:
            self._breaches = {key: await self._compute(switching.breach_at_safe_set_points)}
        if breach := self._breaches[key]:
            raise _Refused("unsafe", f"in simulation it breaks a limit even at the safe set-points: {breach}")
        command.waiting_for = "a certificate for the new topology"
        return await self._parts.topology.departure(event)

    async def _hold(self, command: _Command, switching: Switching, departure: Departure | None) -> None:
        if self._setup.certified:
            command.waiting_for = "the inverters to rest at set-points that the switching bears"
            successor = departure.successor[1] if departure and departure.successor else None
            try:
                await self._preparation.prepare(switching, successor)
            except BenchFailure as failure:
                raise _Refused("unsafe", str(failure)) from None

    async def _synchronise(
        self, command: _Command, switching: Switching, patience: asyncio.Timeout
    ) -> float | None:
        """Returns the angle in degrees when it may close, or None if that will not be in time."""
        window, parts = self._bench.synchronism, self._parts
        if (await parts.meters.across(command.switch)).angle_deg is not None:
            set_points = {name: agent.control.written for name, agent in parts.group.agents.items()}
            widest = await self._compute(partial(bearable_angle_deg, switching, set_points, window.angle_deg))
            window = replace(window, angle_deg=widest)
        while not parts.group.was_stopped:
            across = await parts.meters.across(command.switch)
            wait_s, obstacle = outlook(across, window)
            if not wait_s:
                return (across.angle_deg or 0.0) + 360 * (across.slip_hz or 0.0) * (
                    self._clock.now() - across.time_s
                )
            command.waiting_for = f"the synchronism check: {obstacle}"
            if wait_s > (patience.when() or 0.0) - asyncio.get_running_loop().time():
                return None
            await asyncio.sleep(min(wait_s, _POLL_S))
        return None

    async def _operate(
        self,
        command: _Command,
        equipment: tuple[Item, Setting] | None,
        departure: Departure | None,
        angle: float,
    ) -> None:
        command.operating, command.waiting_for = True, "its contact to confirm"
        for agent in self._parts.group.agents.values() if departure else ():
            agent.expect_switching()
        if equipment:
            self._unconfirmed = command.switch.name
            outcome = await self._parts.operations.operate(*equipment, self._clock.now())
            if outcome != "unknown":
                self._unconfirmed = None
            if outcome != "confirmed":
                raise _Refused("stopped", "an emergency stop came before it had confirmed")
        event = _event(command.switch, command.record["closed"], self._clock.now())
        if isinstance(event, SourceStep) and angle and not equipment:
            event = replace(event, phase=-math.radians(angle))  # Else the emulator would close it in phase.
        self._parts.confirmed(event, departure and replace(departure, at_s=event.at_s))

    def _refuse(self, command: _Command, cause: RefusalCause, reason: str) -> None:
        name, record, now = command.switch.name, command.record, self._clock.now()
        record["refusal"], self._refusals[name] = reason, (cause, reason)
        last, last_s = self._recorded.get(name, ("", 0.0))
        if reason != last or now - last_s > _REPEAT_S:
            self._recorded[name] = reason, now
            self._parts.refused(f"{name} was not {'closed' if record['closed'] else 'opened'}: {reason}")
        elif self.records and self.records[-1] is record:
            self.records.pop()

    def _closed(self, switch: MeterSpec) -> bool | None:
        """A switch that has not been read or operated counts as the bench has it."""
        grid, known = self._bench.problem.grid, self._parts.states.at(self._clock.now())
        if (key := f"{switch.kind}:{switch.place}") in known:
            return known[key][0]
        place = switch.place
        return (
            grid.sources[grid.source_index(place)].connected
            if isinstance(place, str)
            else grid.lines[place].closed
        )

    def _compute(self, work: Callable[[], _Value]) -> Awaitable[_Value]:
        async def here() -> _Value:
            return work()

        return asyncio.to_thread(work) if self._real_time else here()


def _event(switch: MeterSpec, closed: bool, at_s: float) -> LineSwitch | SourceStep:
    place = switch.place
    return SourceStep(at_s, place, closed) if isinstance(place, str) else LineSwitch(at_s, place, closed)
