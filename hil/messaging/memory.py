"""A broker inside the process, for the virtual clock. It carries the same bytes as MQTT does."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from hil.messaging.bus import Handler, Message, Routes

LATENCY_S = 1e-6
"""Above zero, so that a message sent at the instant of a control cycle is first seen by the next cycle."""


class MemoryBroker:
    def __init__(self) -> None:
        self.retained: dict[str, bytes] = {}
        self._clients: list[MemoryBus] = []
        self._subscribers: dict[str, list[tuple[MemoryBus, Handler]]] = {}
        self._waiting: list[Message] = []

    def client(self) -> MemoryBus:
        return MemoryBus(self)

    def join(self, client: MemoryBus) -> None:
        self._clients.append(client)
        self._subscribers.clear()

    def send(self, topic: str, payload: bytes, retain: bool) -> None:
        if retain:
            self.retained[topic] = payload
        if not self._waiting:
            asyncio.get_running_loop().call_later(LATENCY_S, self._deliver)
        self._waiting.append(Message(topic, payload))

    def _deliver(self) -> None:
        messages, self._waiting = self._waiting, []
        for message in messages:
            if message.topic not in self._subscribers:
                self._subscribers[message.topic] = [
                    (client, handler)
                    for client in self._clients
                    for handler in client.routes.handlers(message.topic)
                ]
            for client, handler in self._subscribers[message.topic]:
                if client.connected:
                    handler(message)


class MemoryBus:
    def __init__(self, broker: MemoryBroker) -> None:
        self.connected = False
        self.routes = Routes()
        self._broker = broker
        self._on_connect: list[Callable[[], None]] = []
        self._will: tuple[str, bytes] | None = None

    def subscribe(self, pattern: str, handler: Handler, *, may_flood: bool = False) -> None:
        self.routes.add(pattern, handler)

    def on_connect(self, action: Callable[[], None]) -> None:
        self._on_connect.append(action)

    def will(self, topic: str, payload: bytes) -> None:
        self._will = topic, payload

    async def open(self) -> None:
        self._broker.join(self)
        self.sever(False)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, confirm: bool = False) -> None:
        if self.connected:
            self._broker.send(topic, payload, retain)

    def sever(self, severed: bool) -> None:
        if severed:
            if self._will:
                self.publish(*self._will, retain=True)
            self.connected = False
        elif not self.connected:
            self.connected = True
            for topic, payload in list(self._broker.retained.items()):
                self.routes.deliver(Message(topic, payload, retained=True))
            for action in self._on_connect:
                action()

    async def close(self) -> None:
        self.connected = False
