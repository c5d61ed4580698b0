"""What the page knows of each agent, from its status and presence on the broker."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from hil.bench.bench import Bench
from hil.live.history import BOUNDS, CHANNELS, MEASURED, SET_POINTS, History
from hil.messaging.bus import Bus, Message
from hil.messaging.topics import EVERY, Topics
from hil.telemetry.records import SLOWED, Mode

Role = Literal["emulated", "shadow", "armed"]

_FRESH_S = 0.5
_DELIVERY_S = 0.4
"""What a status may take to reach the screen."""
_DRIFT = 1e-3
"""The most by which the clock of an agent's host is taken to run slow, in seconds a second."""
_REASONS = {
    SLOWED: "slowed by the ramp",
    "user_filter": "changed by the user filter",
    "box": "cut to the filter's bounds",
    "charge": "cut: the state of charge is near an end of its range",
    "switching": "held for a switching",
    "uncertified": "set aside: the bench has no certificate in this state",
    "range": "cut to the inverter's set-point range",
    "allocator": "held back: no allocator answers",
    "safe_set": "set aside: the state is outside the certificate's safe set",
    "no_measurement": "set aside: there is no measurement",
}


class StatusMessage(msgspec.Struct):
    """The keys of a status message that the page uses."""

    time_s: float
    token: str
    mode: Mode
    faults: list[str]
    command: int | None
    voltage_pu: float | None
    frequency_hz: float | None
    current_pu: float | None
    p_pu: float | None
    q_pu: float | None
    p_requested_pu: float
    q_requested_pu: float
    p_applied_pu: float | None
    q_applied_pu: float | None
    p_limited_by: str | None
    q_limited_by: str | None
    missed: int
    reach: dict[str, float | None] | None = None
    binds: str | None = None
    soc_percent: float | None = None
    available_pu: float | None = None

    def why(self) -> str:
        """Why what was applied is not what was asked for; empty if it is."""
        if self.p_applied_pu is None:
            return f"The write failed ({', '.join(self.faults) or 'no fault yet'})"
        if self.faults:
            fault = "emergency stop" if self.mode == "stopped" else f"fault ({', '.join(self.faults)})"
            return f"Safe set-point: {fault}"
        reasons: dict[str, list[str]] = {}
        for power, cause in (("P", self.p_limited_by), ("Q", self.q_limited_by)):
            if cause:
                words = _REASONS.get(cause, f"cut by the {cause} bound")
                reasons.setdefault(
                    f"{words}: {self.binds}" if cause == "box" and self.binds else words, []
                ).append(power)
        return "; ".join(f"{' and '.join(powers)} {words}" for words, powers in reasons.items())[:400]


@dataclass
class AgentState:
    name: str
    number: int
    hardware: bool
    role: Role | None = None
    """None until it is known whether the agent may write."""
    filter: str | None = None
    offline: bool = False
    status: StatusMessage | None = None
    zero_s: float = math.inf
    """The agent's time zero on this host's monotonic clock, from the status that arrived soonest."""
    measured_s: float = -math.inf
    """When the last status was measured, on that clock. A status that was held up counts as old."""


class Agents:
    def __init__(self, bench: Bench, bus: Bus) -> None:
        self.by_name = {
            name: AgentState(name, number, name in bench.hardware)
            for number, name in enumerate(bench.devices)
        }
        self.history = History(len(self.by_name))
        self.interval_s = max(bench.problem.link.period, bench.safety.status_period_s)
        """The longest time between two statuses of a healthy agent."""
        self.stale_s = max(_FRESH_S, self.interval_s + _DELIVERY_S)
        self._decoder = msgspec.json.Decoder(StatusMessage)
        bus.subscribe(Topics(bench.name).of(EVERY, "status"), self._hear_status, may_flood=True)
        bus.subscribe(Topics(bench.name).of(EVERY, "presence"), self._hear_presence)

    def __iter__(self) -> Iterator[AgentState]:
        return iter(self.by_name.values())

    def sender(self, message: Message) -> AgentState | None:
        return self.by_name.get(message.topic.split("/")[2])

    def fresh(self, agent: AgentState) -> StatusMessage | None:
        """Its last status, unless that is too old to be trusted."""
        return agent.status if time.monotonic() - agent.measured_s <= self.stale_s else None

    def row(self, agent: AgentState) -> dict[str, Any]:
        """For the page's table."""
        row: dict[str, Any] = {"role": agent.role, "filter": agent.filter, "offline": agent.offline}
        if status := agent.status:
            row |= {key: getattr(status, key) for key in (*MEASURED, *SET_POINTS, "mode", "missed")}
            row |= {"why": status.why(), "age_s": time.monotonic() - agent.measured_s}
        return row

    def _hear_status(self, message: Message) -> None:
        agent, now = self.sender(message), time.monotonic()
        if agent is None or message.retained:
            return
        try:
            status = self._decoder.decode(message.payload)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return  # The inverter's row turns stale.
        before, agent.status = agent.status, status
        if before is None or before.token.partition(":")[0] != status.token.partition(":")[0]:
            agent.zero_s = now - status.time_s
        else:
            drift_s = _DRIFT * max(status.time_s - before.time_s, 0.0)
            agent.zero_s = min(agent.zero_s + drift_s, now - status.time_s)
        agent.measured_s, agent.offline = agent.zero_s + status.time_s, False
        reach = status.reach or {}
        values = [reach.get(key) if key in BOUNDS else getattr(status, key) for key in CHANNELS]
        self.history.add(agent.number, values)

    def _hear_presence(self, message: Message) -> None:
        agent, fields = self.sender(message), message.fields()
        if agent and fields.get("state") in ("online", "offline"):
            agent.offline = fields["state"] == "offline"
            if not agent.offline:
                agent.filter = str(fields["filter"])[:40] if "filter" in fields else None
                # `agent --device` makes hardware of an inverter that the bench calls emulated.
                agent.role = role(bool(fields.get("hardware", agent.hardware)), bool(fields.get("armed")))


def role(hardware: bool, armed: bool) -> Role:
    return "emulated" if not hardware else "armed" if armed else "shadow"
