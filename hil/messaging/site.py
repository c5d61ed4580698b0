"""What is said of meters and switches, and a coordinator's side of their topics."""

from __future__ import annotations

import secrets
import time
from dataclasses import dataclass
from typing import Any, Literal

from hil.messaging.bus import Bus, Message, encode
from hil.messaging.topics import EVERY, Topics

RefusalCause = Literal["stopped", "not_armed", "equipment", "scenario", "unsafe", "timeout", "unconfirmed"]
_MOST_NAMES = 1000


@dataclass(frozen=True)
class MeterReading:
    """A meter's last reading. None stands for what it did not measure."""

    time_s: float
    voltage_pu: float | None
    frequency_hz: float | None
    p_pu: float | None
    q_pu: float | None
    closed: bool | None
    """This and the next three are None at a bus."""
    slip_hz: float | None
    angle_deg: float | None
    voltage_difference_pu: float | None
    """These three are the meter's side of the switch less the far side. They are None if a side is dead."""
    voltage_v: float | None
    p_kw: float | None
    q_kvar: float | None
    voltage_difference_v: float | None = None


@dataclass(frozen=True)
class SwitchStatus:
    closed: bool | None
    """None while that is not known."""
    pending: bool | None
    """While a command waits: True if it is to close, and False if it is to open."""
    waiting_for: str | None
    refusal: str | None
    """Why the last command was refused, if it was."""
    refusal_cause: RefusalCause | None


class SiteClient:
    """Hears the meters and switches of a run, and commands the switches. Make it before the bus opens."""

    def __init__(self, bench: str, bus: Bus, fresh_s: float) -> None:
        self._topics, self._bus, self._fresh_s = Topics(bench), bus, fresh_s
        self._source, self._seq = f"droopguard-{secrets.token_hex(4)}", 0
        self._heard: dict[str, tuple[float, dict[str, Any]]] = {}
        for leaf in ("meter", "switch"):
            bus.subscribe(self._topics.of(EVERY, leaf), self._hear)

    def latest(self, name: str, leaf: Literal["meter", "switch"]) -> dict[str, Any]:
        """Empty unless it is fresh."""
        heard_s, fields = self._heard.get(self._topics.of(name, leaf), (0.0, {}))
        return fields if time.monotonic() - heard_s <= self._fresh_s else {}

    def command(self, name: str, closed: bool) -> bool:
        """False if it cannot be sent, since the switch has not been heard lately."""
        if not (self._bus.connected and (token := self.latest(name, "switch").get("token"))):
            return False
        self._seq += 1
        command = {"source": self._source, "seq": self._seq, "token": token, "closed": closed}
        self._bus.publish(self._topics.of(name, "switch-command"), encode(command), confirm=True)
        return True

    def _hear(self, message: Message) -> None:
        if not message.retained and (message.topic in self._heard or len(self._heard) < _MOST_NAMES):
            self._heard[message.topic] = time.monotonic(), message.fields()
