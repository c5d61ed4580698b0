"""Carries out what Python code asks of a running bench, and keeps a record of it so that the run repeats."""

from __future__ import annotations

import inspect
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from hil.errors import BenchFailure, InputError
from hil.files.output import write_file
from hil.messaging.address import BrokerAddress
from hil.messaging.memory import LATENCY_S
from hil.messaging.site import MeterReading, SwitchStatus
from hil.runs.equipment_plan import concerned
from hil.runs.lab_calls import LabFacts, Status
from hil.runs.lasting_faults import overdue
from hil.runs.preflight import RunSetup, known_inverter, known_name
from hil.runs.series import si_twins
from hil.runs.session import Session
from hil.scenario.scenario import Dispatch, Event, Fault, LoadStep, SwitchCommand
from hil.scenario.write_scenario import scenario_text
from hil.telemetry.text import warn_if_unwritten
from plant.grid import Load

_FIRST_STATUS_S = 30.0
_AFTER_CYCLE_S = 1e-5
"""A cycle at this very instant has already read its inverter, and must do so again in a repeat."""
_SWITCH = "source or named line"
_STATUS_KEYS = frozenset(field.name for field in fields(Status))


class Controls:
    """Call its methods on the session's event loop. The `READINGS` may be called from anywhere."""

    def __init__(self, setup: RunSetup, session: Session, broker: BrokerAddress | None) -> None:
        self.setup, self.session, base = setup, session, setup.bench.base
        self.real_time, url = setup.options.clock == "real", str(broker) if broker else None
        self.facts = LabFacts(
            tuple(setup.inverters), base.frequency_hz, base.power_va / 1e3, url, self.real_time
        )
        self._dispatcher = session.coordinator.dispatcher
        self._played: list[Event] = []
        self._switched: list[SwitchCommand] = []
        self._waited_until_s, self._ended = 0.0, False

    async def first_status(self) -> None:
        """Returns once every agent has reported, or raises `BenchFailure`."""
        clock, group = self.session.clock, self.session.group
        pause_s = 0.005 if self.real_time else 2 * LATENCY_S
        while not all(map(self._dispatcher.status, self.facts.inverters)):
            if group.halted or clock.now() > _FIRST_STATUS_S:
                raise BenchFailure("; ".join(group.failures) or "the agents' status does not arrive")
            await group.wait_until(clock.now() + pause_s)
            pause_s = 0.005

    async def call(self, name: str, arguments: tuple[object, ...]) -> Any:
        found = getattr(self, name)(*arguments)
        return await found if inspect.isawaitable(found) else found

    def time_s(self) -> float:
        return self.session.clock.now() if self.real_time else self._waited_until_s

    def finished(self) -> bool:
        reached_s = max(self.session.clock.now(), self._waited_until_s)
        return self._ended or self.session.group.halted or reached_s >= self.session.end_s - 1e-6

    def status(self, inverter: str) -> Status:
        bench = self.setup.bench
        name, grid = known_inverter(bench, inverter), bench.problem.grid
        said = {key: value for key, value in self._dispatcher.status(name).items() if key in _STATUS_KEYS}
        said["rating_pu"] = grid.inverters[grid.index(name)].rating
        reach_si = si_twins(bench, name, said["reach"]) if said.get("reach") else None
        return Status(**said, **si_twins(bench, name, said), reach_si=reach_si)

    def send(self, inverter: str, p: float | None, q: float | None) -> None:
        name = known_inverter(self.setup.bench, inverter)
        if not self._dispatcher.stopped:  # It discards the command then, and so must a repeat.
            self._played.append(Dispatch(self.time_s(), (name,), p, q))
        self._dispatcher.send(name, p, q)

    def set_load(self, bus: int, p: float | None, q: float | None) -> None:
        bench = self.setup.bench
        grid, at_s = bench.problem.grid, round(self.time_s() + _AFTER_CYCLE_S, 9)
        if not any(bus in island for island in grid.islands()):
            raise InputError(f"{bench.path} has no bus {bus!r}")
        loads = [load for load in grid.loads if load.bus == bus] or [Load(int(bus), 0j)]
        if len(loads) > 1:
            raise InputError(f"bus {bus} has loads of both models; step one of them in a scenario file")
        if p is None or q is None:
            standing = self.session.standing(loads[0], at_s)
            p, q = standing.real if p is None else p, standing.imag if q is None else q
        step = LoadStep(at_s, replace(loads[0], power=complex(p, q)))
        real = concerned(self.setup.equipment, step)
        if real and real[0].layout is None:
            raise InputError(f"a person operates {real[0].name}; step it in a scenario file, which asks them")
        if not real and len(bench.hardware) == len(bench.devices):
            raise InputError(
                "every inverter is hardware, and a real load cannot be switched from here "
                "unless the bench gives it a device and a map"
            )
        self._played.append(step)
        self.session.inject(step)

    def meter(self, name: str) -> MeterReading:
        meters = self.session.meters
        return meters.reading(known_name(self.setup.bench, "meter", name, meters.latest))

    def switch(self, name: str, closed: bool) -> None:
        commands = self.session.switch_commands
        name = known_name(self.setup.bench, _SWITCH, name, commands.switches)
        if commands.command(name, closed):
            at_s = round(self.time_s() + _AFTER_CYCLE_S, 9)
            self._switched.append(SwitchCommand(at_s, name, closed, recorded=True))

    def switch_status(self, name: str) -> SwitchStatus:
        commands = self.session.switch_commands
        return commands.status(known_name(self.setup.bench, _SWITCH, name, commands.switches))

    async def wait(self, seconds: float) -> None:
        session, until_s = self.session, round(self.time_s() + seconds, 9)
        await session.play_out(until_s)
        self._waited_until_s = min(until_s, session.end_s)
        await session.group.wait_until(self._waited_until_s + 2 * LATENCY_S)

    def end(self) -> None:
        """A command that never arrived, though no fault was in its way, costs the verdict."""
        self._ended = True
        sent_s = {event.inverters[0]: event.at_s for event in self._played if isinstance(event, Dispatch)}
        for event in self.setup.scenario.events:
            if isinstance(event, Fault):
                for name in self.facts.inverters if event.kind == "coordinator" else event.inverters:
                    sent_s.pop(name, None)
        lost = [
            name
            for name, at_s in sent_s.items()
            if name in self._dispatcher.undelivered
            and self._dispatcher.following(name)
            and overdue(self.setup, self.session.clock.now() - at_s)
        ]
        if lost and not self.session.group.halted:
            self.session.group.halt(f"the last command to {', '.join(lost)} never arrived")

    def keep_scenario(self, folder: Path, run_s: float) -> None:
        """Adds what was asked here to the folder's scenario, which then repeats the run with no Python."""
        setup, scenario = self.setup, self.setup.scenario
        commanded = any(isinstance(event, Dispatch) for event in self._played)
        external = scenario.coordinator == "external" and not self.real_time
        if not (self._played or self._switched or setup.open_ended or external):
            return
        events = sorted((*scenario.events, *self._played), key=lambda event: event.at_s)
        planned_s = setup.bench.problem.link.period if setup.open_ended else scenario.duration_s
        kept = replace(
            scenario,
            path=None,
            duration_s=max(
                run_s, planned_s, *(event.at_s for event in events), *(x.at_s for x in self._switched)
            ),
            switch_commands=tuple(sorted((*scenario.switch_commands, *self._switched), key=lambda x: x.at_s)),
            events=tuple(events),
            coordinator="scenario" if commanded or external else scenario.coordinator,
            includes=(),
            recorded=scenario.recorded.union(self._played),
        )
        with warn_if_unwritten():
            write_file(folder / "scenario.toml", scenario_text(kept, setup.bench))
