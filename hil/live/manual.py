"""Set-points typed by hand. Each is an ordinary command to the agent, so the filter acts on it."""

from __future__ import annotations

import asyncio
import math
import re
import secrets
import time

from hil.bench.bench import Bench
from hil.live.agents import Agents, AgentState
from hil.live.refusal import ActionRefused
from hil.messaging.bus import Bus, Message, encode
from hil.messaging.topics import Topics

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_ANSWER_S = 3.0
_POLL_S = 0.02


def read_power(label: str, text: str) -> float | None:
    """None for an empty field, which leaves that set-point as it stands."""
    text = text.strip().replace("−", "-")
    if not text:
        return None
    if not _NUMBER.fullmatch(text) or abs(float(text)) > 1e12:
        raise ActionRefused(f"{label} must be a number such as 12.5, with a decimal point and no unit.")
    return float(text)


class ManualCommands:
    """A command is sent once. If a fault or a stop drops it, only the operator sends it again."""

    def __init__(self, bench: Bench, bus: Bus, agents: Agents) -> None:
        self.owner: str | None = None
        """Who commands in this run, if it is known beforehand: for example "the scenario"."""
        self._topics, self._bus, self._agents = Topics(bench.name), bus, agents
        self._timeout_s = bench.safety.coordinator_timeout_s
        self._source, self._seq = f"page-{secrets.token_hex(4)}", 0
        self._own: dict[str, set[int]] = {name: set() for name in agents.by_name}
        """By inverter: the `seq` of each command from here that stands or is on its way."""
        self._other_heard_s = -math.inf
        bus.subscribe(self._topics.coordinator, self._hear_heartbeat)

    def obstacle(self) -> str | None:
        """Why no set-point may be typed now."""
        if self.owner:
            return f"In this run {self.owner} gives the commands."
        if time.monotonic() - self._other_heard_s < self._timeout_s or False in self._standing():
            return "Another coordinator is giving commands."
        return None

    def keep_alive(self) -> None:
        """A heartbeat from here must never hide the death of another coordinator."""
        if self._standing() == {True}:
            self._bus.publish(self._topics.coordinator, encode({"source": self._source}))

    async def send(self, agent: AgentState, p_pu: float | None, q_pu: float | None) -> None:
        """Returns once the agent shows the command as standing."""
        if obstacle := self.obstacle():
            raise ActionRefused(obstacle)
        status = self._agents.fresh(agent)
        if status is None or not self._bus.connected:
            raise ActionRefused(f"Nothing was sent: the agent of {agent.name} is not being heard.")
        self._seq = seq = self._seq + 1
        own = self._own[agent.name]
        own.add(seq)
        powers = {key: value for key, value in (("p_pu", p_pu), ("q_pu", q_pu)) if value is not None}
        command = {"source": self._source, "seq": seq, "token": status.token, **powers}
        self._bus.publish(self._topics.of(agent.name, "command"), encode(command))
        end_s = time.monotonic() + _ANSWER_S + 2 * self._agents.interval_s
        while agent.status and agent.status.command != seq:
            if time.monotonic() > end_s:
                cause = f"it has the fault {', '.join(agent.status.faults)}" if agent.status.faults else None
                raise ActionRefused(f"{agent.name} did not confirm the command: {cause or 'see the events'}.")
            await asyncio.sleep(_POLL_S)
        own -= {earlier for earlier in own if earlier < seq}

    def _standing(self) -> set[bool]:
        """For the commands that stand: whether each came from here."""
        return {
            agent.status.command in self._own[agent.name]
            for agent in self._agents
            if agent.status
            and agent.status.command is not None
            and time.monotonic() - agent.measured_s < self._timeout_s
        }

    def _hear_heartbeat(self, message: Message) -> None:
        if not message.retained and message.fields().get("source") != self._source:
            self._other_heard_s = time.monotonic()
