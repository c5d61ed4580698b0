"""The page's emergency stop, and what each inverter has confirmed."""

from __future__ import annotations

import time
from typing import Any

from hil.live.agents import Agents, AgentState
from hil.live.refusal import ActionRefused
from hil.messaging.bus import Bus, Message, is_stop, stop_payload

_REPEAT_S = 0.5
_ECHO_S = 2.0
_HARMLESS_FAULTS = {"stop", "coordinator"}
"""Under any other fault, the device may not hold what was written to it."""


class EmergencyStop:
    """A stop is sent again and again until the broker passes it on. A release is sent once."""

    def __init__(self, topic: str, bus: Bus, agents: Agents) -> None:
        self._topic, self._bus, self._agents = topic, bus, agents
        self._ordered = False
        self._number = 0
        """Counts the stops, so that a release confirmed for one stop cannot clear a later one."""
        self._pressed_s: float | None = None
        """When the button was pressed, until the broker has passed the stop on."""
        self._sent_s = 0.0
        bus.subscribe(topic, self._hear)

    @property
    def active(self) -> bool:
        """Agents stay latched even if the broker restarts and forgets the stop."""
        statuses = map(self._agents.fresh, self._agents)
        return self._ordered or any(status and status.mode == "stopped" for status in statuses)

    def press(self) -> None:
        self._ordered, self._number = True, self._number + 1
        self._pressed_s = self._pressed_s or time.monotonic()
        self._send()

    def repeat(self) -> None:
        if self._pressed_s and time.monotonic() - self._sent_s > _REPEAT_S:
            self._send()

    def clear(self, number: int) -> None:
        if number != self._number:
            raise ActionRefused("The stop was pressed again meanwhile, so it was not cleared.")
        if not self._bus.connected:
            raise ActionRefused("The broker cannot be reached, so the stop was not cleared.")
        self._pressed_s = None
        self._bus.publish(self._topic, stop_payload(False), retain=True, confirm=True)

    def state(self) -> dict[str, Any] | None:
        if not self.active:
            return None
        problem = None
        if self._pressed_s and not self._bus.connected:
            problem = "The broker cannot be reached. The stop will be sent as soon as it can."
        elif self._pressed_s and time.monotonic() - self._pressed_s > _ECHO_S:
            problem = f"The broker has not passed the stop on. This login may not publish to {self._topic}."
        answers = [self._answer(agent) for agent in self._agents]
        return {"number": self._number, "problem": problem, "answers": answers}

    def _answer(self, agent: AgentState) -> tuple[bool, str]:
        """Whether the inverter has confirmed the stop, and the words for that."""
        status = self._agents.fresh(agent)
        if status is None:
            return False, "no agent" if agent.offline or agent.status is None else "no answer"
        if status.mode != "stopped":
            return False, "not stopped"
        if status.p_applied_pu is None:
            return False, "latched, but the write failed"
        if faults := [fault for fault in status.faults if fault not in _HARMLESS_FAULTS]:
            return False, f"latched, but with a fault: {', '.join(faults)}"
        return True, "confirmed (shadow: nothing is written)" if agent.role == "shadow" else "confirmed"

    def _send(self) -> None:
        self._sent_s = time.monotonic()
        self._bus.publish(self._topic, stop_payload(True), retain=True, confirm=True)

    def _hear(self, message: Message) -> None:
        if is_stop(message):
            self._ordered, self._number = True, self._number + 1
            if not message.retained:
                self._pressed_s = None
        elif self._pressed_s is None:
            self._ordered = False
