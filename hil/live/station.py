"""The state of the page that all its tabs share, and the operator's actions on it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from hil.bench.bench import Bench
from hil.clock import Clock
from hil.live.agents import Agents, role
from hil.live.event_log import EventLog
from hil.live.manual import ManualCommands, read_power
from hil.live.meters import MetersAndSwitches
from hil.live.notes import NoteSender
from hil.live.refusal import ActionRefused
from hil.live.run_state import RunState
from hil.live.stop import EmergencyStop
from hil.messaging.bus import Bus, Message
from hil.messaging.topics import EVERY, Topics
from hil.telemetry.rows import parse_event

_ATTENDED_S = 1.5


class Station:
    """Subscribes on `bus`, which the caller then opens. Call `tick` several times a second."""

    def __init__(self, bench: Bench, bus: Bus, answer: Callable[[int], None] | None = None) -> None:
        """`answer` tells a run that its prompt was confirmed. `watch` has no run, and gives None."""
        self.bench, self.clock = bench, Clock()
        self.run: RunState | None = None
        topics = Topics(bench.name)
        self.agents, self.log = Agents(bench, bus), EventLog()
        self.stop = EmergencyStop(topics.stop, bus, self.agents)
        self._site = MetersAndSwitches(bench, bus, self.agents.stale_s)
        self._manual = ManualCommands(bench, bus, self.agents)
        self._notes = NoteSender(topics, bus, self.agents, self.log, self.clock)
        self._bus, self._answer, self._attended_s = bus, answer, -math.inf
        if answer is None:
            self.clock.start()
            bus.subscribe(topics.of(EVERY, "event"), self._hear_event, may_flood=True)

    def follow(self, run: RunState) -> None:
        self.run, self._manual.owner = run, run.commanded_by
        if run.zero_s is not None:
            self.clock.start(run.zero_s)
        for agent in self.agents:
            agent.role, agent.filter = role(agent.hardware, run.armed), run.filter

    def attended(self) -> None:
        """A tab is showing the page. Set-points typed by hand stand only while one is."""
        self._attended_s = time.monotonic()

    def tick(self) -> dict[str, Any]:
        """Returns what every tab shows now."""
        agents = self.agents
        self.stop.repeat()
        if time.monotonic() - self._attended_s < _ATTENDED_S:
            self._manual.keep_alive()
        agents.history.advance(self.clock.now(), [agents.fresh(agent) is not None for agent in agents])
        return {
            "monotonic_s": time.monotonic(),
            "time_s": self.clock.now(),
            "broker": self._bus.connected,
            "run": self.run,
            "inverters": [agents.row(agent) for agent in agents],
            "meters": self._site.rows(),
            "switches": self.run.switches if self.run else self._site.switch_states(),
            "switch_commands": self._site.waiting_commands(),
            "stop": self.stop.state(),
            "manual_obstacle": self._manual_obstacle(),
            "counts": self.log.counts,
        }

    def press_stop(self) -> str:
        self.stop.press()
        self._notes.send("action", "The emergency stop was pressed on the live page.")
        return ""

    def clear_stop(self, number: int) -> str:
        self.stop.clear(number)
        self._notes.send("action", "The emergency stop was cleared on the live page.")
        return ""

    def confirm_prompt(self, number: int) -> str:
        if self.stop.active:
            raise ActionRefused("The emergency stop is latched. Operate nothing.")
        if not (self._answer and self.run and self.run.prompt and self.run.prompt[0] == number):
            raise ActionRefused("That request is no longer waiting.")
        self._answer(number)
        return ""

    async def add_note(self, text: str) -> str:
        if not text.strip():
            raise ActionRefused("The note is empty.")
        return await self._notes.record(text.strip())

    async def send_set_point(self, inverter: str, p: str, q: str, units: Literal["si", "pu"]) -> str:
        if obstacle := self._manual_obstacle():
            raise ActionRefused(obstacle)
        if inverter not in self.agents.by_name:
            raise ActionRefused("The bench has no such inverter.")
        typed = read_power("P", p), read_power("Q", q)
        if typed == (None, None):
            raise ActionRefused("Type P, Q or both.")
        scale, names = (
            (self.bench.base.power_va / 1000, ("kW", "kvar")) if units == "si" else (1, ("pu", "pu"))
        )
        p_pu, q_pu = (None if value is None else value / scale for value in typed)
        await self._manual.send(self.agents.by_name[inverter], p_pu, q_pu)
        asked = " and ".join(
            f"{power} {value:g} {unit}"
            for power, value, unit in zip("PQ", typed, names, strict=True)
            if value is not None
        )
        self._notes.send("action", f"{inverter} was asked by hand for {asked}.")
        return f"{inverter} took the command: {asked}."

    def _manual_obstacle(self) -> str | None:
        return "The emergency stop is latched." if self.stop.active else self._manual.obstacle()

    def _hear_event(self, message: Message) -> None:
        if (agent := self.agents.sender(message)) and not message.retained:
            with suppress(ValueError):
                event = parse_event(message.payload)
                # An event can come before the first status of its agent, which gives the agent's time zero.
                sent_s = event.start_s if event.end_s is None else event.end_s
                if self.agents.fresh(agent):
                    sent_s = time.monotonic() - agent.zero_s
                self.log.add_event(event, self.clock.now() - sent_s)
