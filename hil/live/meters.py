"""What the page knows of a run's meters and named switches, from their topics."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

import msgspec

from hil.bench.bench import Bench
from hil.live.switches import SwitchState
from hil.messaging.bus import Bus, Message
from hil.messaging.topics import EVERY, Topics


class _Reading(msgspec.Struct):
    voltage_pu: float | None = None
    frequency_hz: float | None = None
    p_pu: float | None = None
    q_pu: float | None = None
    slip_hz: float | None = None
    angle_deg: float | None = None
    closed: bool | None = None
    pending: bool | None = None
    waiting_for: str | None = None


class MetersAndSwitches:
    def __init__(self, bench: Bench, bus: Bus, stale_s: float) -> None:
        topics, self._stale_s = Topics(bench.name), stale_s
        self._meters = [topics.of(meter.name, "meter") for meter in bench.meters]
        self._switches = {
            topics.of(name, "switch"): f"line:{bench.line_names[name]}"
            if name in bench.line_names
            else f"source:{name}"
            for name in bench.switch_names
        }
        self._heard: dict[str, tuple[float, _Reading]] = {}
        for leaf in ("meter", "switch") if self._meters or self._switches else ():
            bus.subscribe(topics.of(EVERY, leaf), self._hear, may_flood=True)

    def rows(self) -> list[dict[str, Any] | None]:
        """For each meter of the bench; None until it is heard."""
        now, heard = time.monotonic(), map(self._heard.get, self._meters)
        return [last and msgspec.structs.asdict(last[1]) | {"age_s": now - last[0]} for last in heard]

    def switch_states(self) -> dict[str, SwitchState]:
        found: dict[str, SwitchState] = {}
        for topic, key in self._switches.items():
            if last := self._heard.get(topic):
                fresh = time.monotonic() - last[0] <= self._stale_s
                found[key] = (last[1].closed, "as the run reports it") if fresh else (None, "no longer heard")
        return found

    def waiting_commands(self) -> dict[str, str]:
        """Words for each switch that may operate at any moment."""
        heard = ((key, self._heard.get(topic)) for topic, key in self._switches.items())
        return {
            key: f"It is to {'close' if last[1].pending else 'open'}, and waits for {last[1].waiting_for}"
            for key, last in heard
            if last and last[1].pending is not None
        }

    def _hear(self, message: Message) -> None:
        if not message.retained and (message.topic in self._switches or message.topic in self._meters):
            with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                self._heard[message.topic] = (
                    time.monotonic(),
                    msgspec.json.decode(message.payload, type=_Reading),
                )
