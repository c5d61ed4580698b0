"""The seam between a client and the broker."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import orjson
from paho.mqtt.matcher import MQTTMatcher

from hil.messaging.topics import FORMAT

_TOPICS_REMEMBERED = 1024


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    """The broker kept it from before this client subscribed."""

    def fields(self) -> dict[str, Any]:
        """The payload as a JSON object; empty if it is anything else."""
        try:
            found = orjson.loads(self.payload)
        except orjson.JSONDecodeError:
            return {}
        return found if isinstance(found, dict) else {}


Handler = Callable[[Message], None]


def encode(fields: Mapping[str, object]) -> bytes:
    return orjson.dumps({"format": FORMAT, **fields}, option=orjson.OPT_SERIALIZE_NUMPY)


def stop_payload(stop: bool) -> bytes:
    """Each is unlike the last, so a client that was away can tell that it has missed a stop."""
    return encode({"stop": stop, "id": secrets.token_hex(4)})


def is_stop(message: Message) -> bool:
    """On the stop topic, anything but a plain release is an emergency stop."""
    return message.fields().get("stop") is not False


class Bus(Protocol):
    """Set up with `subscribe`, `on_connect` and `will`, then `open`. It reconnects by itself."""

    @property
    def connected(self) -> bool: ...

    def subscribe(self, pattern: str, handler: Handler, *, may_flood: bool = False) -> None:
        """The backlog of a topic that `may_flood` must not delay the others."""

    def on_connect(self, action: Callable[[], None]) -> None:
        """Calls `action` each time the subscriptions are in place."""

    def will(self, topic: str, payload: bytes) -> None:
        """What the broker is to publish, retained, if this client vanishes."""

    async def open(self) -> None:
        """Raises `BenchFailure` if the first connection fails."""

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, confirm: bool = False) -> None:
        """Never waits. Without a connection, the message is dropped. `confirm` asks for QoS 1."""

    def sever(self, severed: bool) -> None:
        """Cuts the connection and keeps it cut, or lets it come back: a scenario's fault."""

    async def close(self) -> None:
        """Sends what is waiting, then disconnects."""


class Routes:
    """Hands a message to the handlers whose pattern it matches, and to no other."""

    def __init__(self) -> None:
        self.patterns: list[str] = []
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self.handlers = lru_cache(_TOPICS_REMEMBERED)(self._matching)

    def add(self, pattern: str, handler: Handler) -> None:
        self.patterns.append(pattern)
        self._matcher[pattern] = handler
        self.handlers.cache_clear()

    def deliver(self, message: Message) -> None:
        for handler in self.handlers(message.topic):
            handler(message)

    def _matching(self, topic: str) -> tuple[Handler, ...]:
        return tuple(self._matcher.iter_match(topic))
