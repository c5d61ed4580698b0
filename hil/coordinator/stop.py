"""Sends the emergency stop, or its release, and sees who obeys."""

from __future__ import annotations

import asyncio
from collections.abc import Collection

from hil.clock import Clock
from hil.errors import BenchFailure
from hil.files.limits import LONGEST_PERIOD_S
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Message, encode
from hil.messaging.mqtt import MqttBus
from hil.messaging.topics import EVERY, Topics

_ANSWER_S = 5.0
_SETTLE_S = 0.3
_POLL_S = 0.02


async def set_stop(
    bench: str, broker: BrokerAddress, stop: bool, expected: Collection[str] = ()
) -> tuple[list[str], list[str]]:
    """Returns the agents that confirmed it, and those that did not: the expected, and any that seem alive."""
    await _send(Topics(bench).stop, broker, stop)
    try:
        return await _Answers(Topics(bench), broker, stop, expected).gather()
    except BenchFailure as failure:
        raise BenchFailure(f"the message was sent, but no answer can be heard: {failure}") from None


async def _send(topic: str, broker: BrokerAddress, stop: bool) -> None:
    """On a connection that needs no topic but this one."""
    bus, echoed = MqttBus(broker), asyncio.Event()
    bus.subscribe(topic, lambda echo: None if echo.retained else echoed.set())
    try:
        await bus.open()
        bus.publish(topic, encode({"stop": stop}), retain=True, confirm=True)
        await asyncio.wait_for(echoed.wait(), _ANSWER_S)
    except TimeoutError:
        # A broker drops a message that its access rules forbid, and does not say so.
        raise BenchFailure(
            f"the broker did not pass the message on: this user may not publish to {topic}"
        ) from None
    finally:
        await bus.close()


class _Answers:
    """An agent's status is its answer. Presence can be wrong, so it only ever adds to the wait."""

    def __init__(self, topics: Topics, broker: BrokerAddress, stop: bool, expected: Collection[str]) -> None:
        self._stop, self._expected = stop, set(expected)
        self._obeys: dict[str, bool] = {}
        self._periods_s: dict[str, float] = {}
        self._bus = MqttBus(broker)
        self._bus.subscribe(topics.of(EVERY, "status"), self._hear_status)
        self._bus.subscribe(topics.of(EVERY, "presence"), self._hear_presence)

    async def gather(self) -> tuple[list[str], list[str]]:
        clock = Clock()
        try:
            await self._bus.open()
            clock.start()
            # An agent confirms in its next cycle.
            while clock.now() < _ANSWER_S + 2 * max(self._periods_s.values(), default=0.0):
                await asyncio.sleep(_POLL_S)
                if clock.now() > _SETTLE_S and not self._silent():
                    break
        finally:
            await self._bus.close()
        return sorted(name for name, obeys in self._obeys.items() if obeys), self._silent()

    def _silent(self) -> list[str]:
        names = {*self._expected, *self._periods_s, *self._obeys}
        return sorted(name for name in names if not self._obeys.get(name))

    def _hear_status(self, message: Message) -> None:
        if not message.retained and (mode := message.fields().get("mode")):
            self._obeys[message.topic.split("/")[2]] = (mode == "stopped") == self._stop

    def _hear_presence(self, message: Message) -> None:
        name, fields = message.topic.split("/")[2], message.fields()
        if fields.get("state") == "online":
            period_s = fields.get("period_s")
            sound = isinstance(period_s, int | float) and 0 < period_s <= LONGEST_PERIOD_S
            self._periods_s[name] = fields["period_s"] if sound else 0.0
        elif fields.get("state") == "offline":
            self._periods_s.pop(name, None)
