"""Plays a scenario whose events operate equipment. While it waits for that, the agents go on.

The scenario stands still for a person, for a switching, and for a device that has not confirmed its last
step. Later events and the end then come later. The certificate changes when a contact confirms, never because
the time for it has come.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from hil.certificates.coverage import Departure
from hil.clock import Clock
from hil.coordinator.coordinator import Coordinator
from hil.emulator.microgrid import changed
from hil.equipment.layout import CLOSED, Setting
from hil.runs.agent_group import AgentGroup
from hil.runs.equipment_plan import Item, concerned
from hil.runs.operations import Operations, Outcome
from hil.runs.preflight import RunSetup
from hil.runs.switch_preparation import SwitchPreparation, settling_s
from hil.runs.switch_simulation import Switching
from hil.scenario.scenario import Dispatch, Event, Fault, LineSwitch, LoadStep, SourceStep

_POLL_S = 0.02
_Step = TypeVar("_Step", bound=Event | Departure)


class SessionCalls(NamedTuple):
    emulate: Callable[[Event], None]
    """Hands an event to the emulated plant or to the message buses."""
    depart: Callable[[Departure], None]
    """Records what the certificate no longer covers, and gives the agents the next one."""
    move_end: Callable[[float], None]
    """Takes how much later than planned the run ends: infinity while that is not known."""
    delay_windows: Callable[[float, float], None]
    """Takes a time of the scenario, and how late all that follows it is: infinity during a wait."""


class ScenarioPlayer:
    def __init__(
        self,
        setup: RunSetup,
        group: AgentGroup,
        clock: Clock,
        operations: Operations,
        coordinator: Coordinator,
        session: SessionCalls,
    ) -> None:
        self._setup, self._group, self._clock, self._operations = setup, group, clock, operations
        self._coordinator, self._session = coordinator, session
        self._preparation = SwitchPreparation(group, clock, setup.options.clock == "real")
        self._after_switching = {
            each.event: each for each in setup.departures if each.event in setup.switchings
        }
        self._guarded = setup.certified is not None and all(map(setup.armed, setup.inverters))
        self._waited_s = 0.0
        self._series_offsets_s: dict[float | None, float] = {}
        self._last_step_s: dict[Item, float] = {}
        self._grid = setup.bench.problem.grid
        """With the loads and sources as they were last set, and the switches as they have confirmed."""
        self._on_plan = True
        """Every switching so far was confirmed, so the certificates that were prepared fit the bench."""

    async def play(self) -> None:
        setup, at_s = self._setup, 0.0
        self._session.move_end(math.inf)
        departures = [each for each in setup.departures if each.event not in setup.switchings]
        for step in sorted((*setup.scenario.events, *departures), key=lambda step: step.at_s):
            if step.at_s > at_s:
                await self._clock.sleep_until((at_s := step.at_s) + self._waited_s)
            if isinstance(step, Dispatch):
                offset_s = self._series_offsets_s.setdefault(step.series_s, self._waited_s)
                self._coordinator.send(step, offset_s)
            elif isinstance(step, Departure):
                if not self._group.was_stopped and (self._on_plan or step.event is None):
                    self._session.depart(self._late(step))
            else:
                self._session.delay_windows(at_s, math.inf)
                if step in setup.switchings:
                    assert isinstance(step, LineSwitch | SourceStep)
                    await self._switch(step)
                else:
                    await self._step(step)
                self._session.delay_windows(at_s, self._waited_s)
        await self._until_idle(None)
        if self._clock.now() > setup.scenario.duration_s + self._waited_s:
            self._waited_since(at_s)
        self._session.move_end(self._waited_s)

    @property
    def waited_s(self) -> float:
        """How far the scenario is behind the clock."""
        return self._waited_s

    def note(self, event: Event) -> None:
        """Takes every change of the grid that is made, also from outside the scenario."""
        if not isinstance(event, Dispatch | Fault):
            self._grid = changed(self._grid, event)

    async def obstacle_to_putting_back(self, item: Item) -> str | None:
        """For the end of a run. Waits until the grid has settled, and says why a switch may not go back."""
        bench, place, closed = self._setup.bench, item.spec.place, bool(item.start.get(CLOSED))
        if isinstance(place, tuple):
            self.note(LoadStep(0, next(x for x in bench.problem.grid.loads if (x.bus, x.model) == place)))
            return None
        back = LineSwitch(0, place, closed) if isinstance(place, int) else SourceStep(0, place, closed)
        switching = Switching.of(bench, self._grid, back)
        if self._guarded and switching.after != switching.before:
            await asyncio.sleep(settling_s(bench))
            if breach := switching.breach_at_safe_set_points():
                return f"in simulation {breach}"
        self.note(back)
        return None

    async def _step(self, event: Event) -> None:
        """Any event but a dispatch, or a switching by confirmation."""
        if found := concerned(self._setup.equipment, event):
            item, setting = found
            series_s = getattr(event, "series_s", None)
            if item.layout is None:
                await self._operations.operate(item, setting, event.at_s + self._waited_s)
                self._waited_since(event.at_s)
            else:
                if series_s is None and self._operations.busy(item):
                    await self._until_idle(item)
                    # The step before was late. It still stands for as long as the scenario says.
                    await asyncio.sleep(event.at_s - self._last_step_s.get(item, event.at_s))
                    self._waited_since(event.at_s)
                self._operations.order(item, setting, event.at_s + self._waited_s, series_s)
            self._last_step_s[item] = event.at_s
        if isinstance(event, Fault) or not self._group.was_stopped:
            self._session.emulate(self._late(event))

    async def _switch(self, event: LineSwitch | SourceStep) -> None:
        """A source takes its new voltage and frequency while its switch is open."""
        item, setting = concerned(self._setup.equipment, event) or (None, {})
        values = {key: value for key, value in setting.items() if key != CLOSED and item and item.layout}
        switching = {key: value for key, value in setting.items() if key not in values}
        planned_s = event.at_s + self._waited_s
        await self._until_idle(None)
        if item and values and setting[CLOSED]:
            await self._operations.operate(item, values, planned_s)
        outcome = await self._operate_switch(event, item, switching, planned_s)
        self._on_plan &= outcome == "confirmed"
        if item and values and not setting[CLOSED]:
            await self._operations.operate(item, values, planned_s)
        self._waited_since(event.at_s)

    async def _operate_switch(
        self, event: LineSwitch | SourceStep, item: Item | None, setting: Setting, planned_s: float
    ) -> Outcome:
        """`item` is None in a rehearsal, where the emulator's switch confirms at once."""
        if not self._on_plan and not self._group.was_stopped:
            return "untouched"
        departure, agents = self._after_switching.get(event), self._group.agents.values()
        if self._guarded and self._on_plan:
            successor = departure.successor[1] if departure and departure.successor else None
            await self._preparation.prepare(Switching.of(self._setup.bench, self._grid, event), successor)
            for agent in agents:
                agent.expect_switching()
        outcome: Outcome = "untouched" if self._group.was_stopped else "confirmed"
        if item:
            outcome = await self._operations.operate(item, setting, planned_s)
        now = self._clock.now()
        if outcome == "confirmed":
            in_phase = replace(event, in_phase=True) if isinstance(event, LineSwitch) else event
            self._session.emulate(replace(in_phase, at_s=now))
            if departure:
                self._session.depart(replace(departure, at_s=now))
        if outcome == "unknown":
            self._preparation.hold_safe()
        elif self._on_plan:
            self._preparation.release()
        return outcome

    async def _until_idle(self, item: Item | None) -> None:
        while self._operations.busy(item):  # noqa: ASYNC110 - several devices, each with its own task
            await asyncio.sleep(_POLL_S)

    def _waited_since(self, at_s: float) -> None:
        self._waited_s = max(self._waited_s, self._clock.now() - at_s)

    def _late(self, step: _Step) -> _Step:
        return replace(step, at_s=step.at_s + self._waited_s)
