"""The coordinator's side of the protocol: who is there, what they report, and commands that arrive."""

from __future__ import annotations

import asyncio
import math
import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from hil.clock import Clock
from hil.messaging.bus import Bus, Message, encode, is_stop
from hil.messaging.topics import EVERY, Topics

HEARTBEAT_S = 0.25
_RESEND_S = 1.0
_FOLLOWING = ("active", "shadow")


@dataclass
class _AgentState:
    online: bool = False
    status: dict[str, Any] = field(default_factory=dict)
    heard_s: float = 0.0
    wanted: dict[str, float] = field(default_factory=dict)
    seq: int | None = None
    """Of the command that carried `wanted`; None until one has gone out."""
    sent_s: float = 0.0
    taken: bool = False
    on_stop: Callable[[], None] | None = None


def _is_stopped(agent: _AgentState) -> bool:
    return agent.status.get("mode") == "stopped"


class Dispatcher:
    """An agent drops its command at a fault, and a command can be lost. Either way it is sent anew.

    An emergency stop ends every command for good, so that nothing moves when the stop is cleared.
    """

    def __init__(self, bench: str, bus: Bus, clock: Clock, ttl_s: float) -> None:
        self.silent = False
        """Set by a scenario's fault: nothing is sent."""
        self.stopped = False
        """The stop topic says that an emergency stop stands."""
        self.stops = 0
        """How many times a stop has ended commands. Whoever keeps commands of its own watches this."""
        self._stopped_until_s, self._last_stop_payload = -math.inf, b""
        self._topics, self._bus, self._clock, self._ttl_s = Topics(bench), bus, clock, ttl_s
        self._source, self._seq = f"droopguard-{secrets.token_hex(4)}", 0
        self._agents: dict[str, _AgentState] = {}
        bus.subscribe(self._topics.of(EVERY, "presence"), self._hear_presence)
        bus.subscribe(self._topics.of(EVERY, "status"), self._hear_status)
        bus.subscribe(self._topics.stop, self._hear_stop)

    @property
    def online(self) -> set[str]:
        """The agents that have announced themselves, and have not left."""
        return {name for name, agent in self._agents.items() if agent.online}

    @property
    def undelivered(self) -> list[str]:
        """The inverters whose last command no status has shown."""
        return [name for name, agent in self._agents.items() if agent.wanted and not agent.taken]

    def status(self, name: str) -> dict[str, Any]:
        """The agent's last status; empty if there is none."""
        return self._agents[name].status if name in self._agents else {}

    def heard(self, name: str) -> bool:
        """Whether the agent's last status is recent."""
        agent = self._agents.get(name)
        return bool(agent and agent.status and self._clock.now() - agent.heard_s <= self._ttl_s)

    def following(self, name: str) -> bool:
        """Whether the agent said lately that it takes commands."""
        return self.heard(name) and self.status(name).get("mode") in _FOLLOWING

    def on_stop(self, name: str, action: Callable[[], None]) -> None:
        """Calls `action` whenever an emergency stop ends that inverter's command."""
        self._agents.setdefault(name, _AgentState()).on_stop = action

    def stopped_since(self, time_s: float) -> bool:
        """Whether an emergency stop has stood at any moment from `time_s` on."""
        return self.stopped or self._stopped_until_s >= time_s

    def send(self, name: str, p: float | None, q: float | None) -> None:
        """Under an emergency stop the command is discarded."""
        if self.stopped:
            return
        agent = self._agents.setdefault(name, _AgentState())
        agent.wanted.update({key: value for key, value in (("p_pu", p), ("q_pu", q)) if value is not None})
        agent.seq, agent.taken = None, False
        self._transmit(name, agent)

    async def keep_alive(self, timeout_s: float) -> None:
        """Sends heartbeats, often enough for agents that wait `timeout_s` for one.

        They begin with the first command, so a mere listener never hides the death of another coordinator.
        """
        while True:
            if self._seq and not self.silent:
                self._bus.publish(self._topics.coordinator, encode({"source": self._source}))
            await asyncio.sleep(min(HEARTBEAT_S, timeout_s / 4))

    def _transmit(self, name: str, agent: _AgentState) -> None:
        if self.silent or not self.following(name):
            return
        self._seq += 1
        agent.seq, agent.sent_s = self._seq, self._clock.now()
        command = {
            "source": self._source,
            "seq": self._seq,
            "token": agent.status.get("token"),
            **agent.wanted,
        }
        self._bus.publish(self._topics.of(name, "command"), encode(command))

    def _agent(self, message: Message) -> tuple[str, _AgentState]:
        name = message.topic.split("/")[2]
        return name, self._agents.setdefault(name, _AgentState())

    def _hear_presence(self, message: Message) -> None:
        if (state := message.fields().get("state")) != "claiming":
            self._agent(message)[1].online = state == "online"

    def _hear_stop(self, message: Message) -> None:
        was_stopped, self.stopped = self.stopped, is_stop(message)
        # A release that the broker kept, and that is new here, follows a stop that came during an outage.
        missed = message.retained and self._seq > 0 and message.payload != self._last_stop_payload
        self._last_stop_payload = message.payload
        if self.stopped or was_stopped or missed or any(map(_is_stopped, self._agents.values())):
            self._end_commands(self._agents.values())

    def _end_commands(self, contacts: Iterable[_AgentState]) -> None:
        self.stops, self._stopped_until_s = self.stops + 1, self._clock.now()
        for agent in contacts:
            agent.wanted, agent.seq = {}, None
            if agent.on_stop:
                agent.on_stop()

    def _hear_status(self, message: Message) -> None:
        name, agent = self._agent(message)
        before, was_stopped = agent.status.get("command"), _is_stopped(agent)
        agent.status, agent.heard_s = message.fields(), self._clock.now()
        if _is_stopped(agent) and not was_stopped:  # The agent may have heard a stop that was missed here.
            self._end_commands([agent])
        standing = agent.status.get("command")
        if not agent.wanted:
            return
        if standing is not None and standing == agent.seq:
            agent.taken = True
        elif standing is None and before is not None and before == agent.seq:
            agent.seq = None
        # A command that was taken and then replaced by another coordinator's is not fought over.
        lost = (standing is None or not agent.taken) and agent.heard_s - agent.sent_s > _RESEND_S
        if agent.seq is None or lost:
            self._transmit(name, agent)
