"""Announces the agent, and makes sure that it is the only one for its inverter.

An agent first publishes a claim. Whoever hears a rival of lower rank answers; whoever hears one of
higher rank gives way. One that is online outranks one that is claiming, and among equals the session
decides, so exactly one is left.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping

from hil.errors import BenchFailure
from hil.messaging.bus import Bus, Message, encode

_CLAIM_S = 0.1
_CLAIM_IF_TAKEN_S = 2.0


class Presence:
    def __init__(self, bus: Bus, topic: str, inverter: str, session: str) -> None:
        self._bus, self._topic, self._session = bus, topic, session
        self._fields: dict[str, object] = {"inverter": inverter, "session": session}
        self._state = "offline"
        self._seems_taken = self._outranked = False
        bus.subscribe(topic, self._hear)
        bus.will(topic, self._payload())
        bus.on_connect(self.say)

    async def claim(self) -> None:
        self._state = "claiming"
        self.say()
        await asyncio.sleep(_CLAIM_S)
        if self._seems_taken and not self._outranked:
            await asyncio.sleep(_CLAIM_IF_TAKEN_S)
        self.require_sole()

    @property
    def online(self) -> bool:
        return self._state == "online"

    def describe(self, description: Mapping[str, object]) -> None:
        self._fields.update(description)

    def announce(self, description: Mapping[str, object]) -> None:
        self.describe(description)
        self._state = "online"
        self.say()

    def withdraw(self) -> None:
        if self._state == "online" and not self._outranked:
            self._state = "offline"
            self._bus.publish(self._topic, self._payload(), retain=True, confirm=True)

    def require_sole(self) -> None:
        if self._outranked:
            raise BenchFailure(
                f"{self._fields['inverter']} already has an agent on this broker; stop that one first"
            )

    def _payload(self) -> bytes:
        return encode({**self._fields, "state": self._state})

    def say(self) -> None:
        if self._state != "offline":
            self._bus.publish(self._topic, self._payload(), retain=self._state == "online", confirm=True)

    def _hear(self, message: Message) -> None:
        rival = message.fields()
        session, state = rival.get("session"), rival.get("state")
        if not isinstance(session, str):
            return
        if session == self._session:
            # The broker may notice the death of an old connection only after the next is made.
            if state == "offline" and not message.retained:
                self.say()
        elif message.retained:
            # Its agent may be long dead, with a broker that sent no will.
            self._seems_taken = state == "online"
        elif state != "offline" and (state == "online", session) > (self._state == "online", self._session):
            self._outranked = True
        else:
            self.say()
