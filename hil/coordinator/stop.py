"""Sends the emergency stop, or its release, and sees who obeys."""

from __future__ import annotations

import asyncio
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from hil.clock import Clock
from hil.errors import BenchFailure
from hil.files.limits import LONGEST_PERIOD_S
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Message, stop_payload
from hil.messaging.mqtt import MqttBus
from hil.messaging.topics import EVERY, Topics

_ANSWER_S = 5.0
_SETTLE_S = 0.3
_POLL_S = 0.02


class StopResult(NamedTuple):
    """What is known after a stop, or its release, was sent."""

    echoed: bool
    """The broker passed the message back, so it has taken it."""
    obeying: list[str]
    disobeying: list[str]
    """Their last status shows the other state."""
    silent: list[str]
    """They are expected, or seem alive, but no status came."""
    unwritten: list[str]
    """Of those that obey a stop: their last write to the inverter failed."""
    deaf: str | None
    """Why no status could be heard at all."""
    shadow: Collection[str] = ()
    """They write nothing to their inverters."""


async def set_stop(
    bench: str, broker: BrokerAddress, stop: bool, expected: Collection[str] = ()
) -> StopResult:
    """Raises `BenchFailure` only if nothing was sent."""
    echoed = await _send(Topics(bench).stop, broker, stop)
    return await _Answers(Topics(bench), broker, stop, expected).gather(echoed)


async def _send(topic: str, broker: BrokerAddress, stop: bool, listen: bool = True) -> bool:
    """On a connection that needs no topic but this one. Returns whether the message came back.

    A broker drops a message that its access rules forbid without saying so, hence the wait for the echo.
    """
    bus, echoed = MqttBus(broker), asyncio.Event()
    payload = stop_payload(stop)

    def publish() -> None:
        bus.publish(topic, payload, retain=True, confirm=True)

    if listen:
        bus.subscribe(topic, lambda echo: echoed.set() if echo.payload == payload else None)
    try:
        await bus.open()
        publish()
        if stop:  # A release is never repeated, since it could undo a newer stop.
            bus.on_connect(publish)
        with suppress(TimeoutError):
            await asyncio.wait_for(echoed.wait(), _ANSWER_S if listen else 0)
    except BenchFailure as failure:
        if listen and "refuses a subscription" in str(failure):
            return await _send(topic, broker, stop, listen=False)
        raise BenchFailure(f"nothing was sent: {failure}") from None
    finally:
        await bus.close()
    return echoed.is_set()


class _Answers:
    """An agent's status is its answer. Presence can be wrong, so it only ever adds to the wait."""

    def __init__(self, topics: Topics, broker: BrokerAddress, stop: bool, expected: Collection[str]) -> None:
        self._stop, self._expected = stop, set(expected)
        self._obeys: dict[str, bool] = {}
        self._unwritten: set[str] = set()
        self._shadow: set[str] = set()
        self._periods_s: dict[str, float] = {}
        self._bus = MqttBus(broker)
        self._bus.subscribe(topics.of(EVERY, "status"), self._hear_status)
        self._bus.subscribe(topics.of(EVERY, "presence"), self._hear_presence)

    async def gather(self, echoed: bool) -> StopResult:
        clock, deaf = Clock(), None
        try:
            await self._bus.open()
            clock.start()
            # An agent confirms in its next cycle.
            while clock.now() < _ANSWER_S + 2 * max(self._periods_s.values(), default=0.0):
                await asyncio.sleep(_POLL_S)
                if clock.now() > _SETTLE_S and not (self._unconfirmed() or self._unwritten):
                    break
        except BenchFailure as failure:
            deaf = str(failure)
        finally:
            await self._bus.close()
        obeying, unconfirmed = sorted(filter(self._obeys.get, self._obeys)), self._unconfirmed()
        disobeying = [name for name in unconfirmed if name in self._obeys]
        silent = [name for name in unconfirmed if name not in self._obeys]
        return StopResult(echoed, obeying, disobeying, silent, sorted(self._unwritten), deaf, self._shadow)

    def _unconfirmed(self) -> list[str]:
        names = {*self._expected, *self._periods_s, *self._obeys}
        return sorted(name for name in names if not self._obeys.get(name))

    def _hear_status(self, message: Message) -> None:
        name, fields = message.topic.split("/")[2], message.fields()
        if not message.retained and (mode := fields.get("mode")):
            self._obeys[name] = (mode == "stopped") == self._stop
            self._unwritten.discard(name)
            if self._stop and mode == "stopped" and fields.get("p_applied_pu", 0.0) is None:
                self._unwritten.add(name)

    def _hear_presence(self, message: Message) -> None:
        name, fields = message.topic.split("/")[2], message.fields()
        if fields.get("state") == "online":
            period_s = fields.get("period_s")
            sound = isinstance(period_s, int | float) and 0 < period_s <= LONGEST_PERIOD_S
            self._periods_s[name] = fields["period_s"] if sound else 0.0
            (self._shadow.add if fields.get("armed") is False else self._shadow.discard)(name)
        elif fields.get("state") == "offline":
            self._periods_s.pop(name, None)


def doubts(result: StopResult, stop: bool) -> list[str]:
    """Sentences on what is known and what is not. There are none if everything was confirmed."""
    what, done = ("stop", "latched") if stop else ("release", "released")
    disobeying, silent, unwritten = map(", ".join, (result.disobeying, result.silent, result.unwritten))
    nobody = stop and not (result.obeying or disobeying)
    known, unknown = [], []
    if disobeying:
        known.append(f"by the last status, not {done}: {disobeying}")
    if result.deaf:
        unknown.append(f"whether any agent has {done}, since no status can be heard ({result.deaf})")
    elif silent or nobody:
        unknown.append(
            f"whether {silent or 'any agent'} {done}, since no status came. If one is running, check the "
            "bench's name and the broker"
        )
    if unwritten:
        known.append(f"latched, but the last write to the inverter failed: {unwritten}")
        unknown.append(f"whether the safe set-point is in force at {unwritten}, before its revert timer ends")
    if not result.echoed:
        likely = "this user may not publish to the stop topic"
        if not disobeying:
            likely = "the connection was lost, or this user may not read the stop topic"
            likely += "" if result.obeying else ", or may not publish to it"
        unknown.append(f"whether the broker has the {what}, since it did not pass it back. Likely, {likely}")
    elif known or unknown:
        known.insert(0, f"the broker has the {what}" + ", and keeps it for agents that connect later" * stop)
    return [*(f"Known: {each}." for each in known), *(f"Not known: {each}." for each in unknown)]
