"""Keeps an agent from arming beside one that has another filter or certificate.

A proof covers the inverters only together. An agent that is about to arm asks the others by its claim, and
those that differ answer. What the broker kept counts for nothing, since its agent may be long dead.
"""

from __future__ import annotations

import asyncio

from hil.agent.presence import Presence
from hil.agent.setup import AgentSetup
from hil.errors import InputError
from hil.messaging.bus import Bus, Message
from hil.messaging.topics import EVERY, Topics

_ANSWER_S = 2.0
"""How long an agent that the broker remembers as different gets to answer."""


class Peers:
    def __init__(self, setup: AgentSetup, bus: Bus, presence: Presence) -> None:
        self._name, self._presence = setup.name, presence
        digest = setup.certified.certificate.digest() if setup.certified else None
        self._own = {"filter": setup.filter, "certificate": digest, "armed": True}
        self._suspected = False
        self._conflict: str | None = None
        presence.describe(self._own)
        bus.subscribe(Topics(setup.bench.name).of(EVERY, "presence"), self._hear)

    async def wait_for_answers(self) -> None:
        """Call it after the claim."""
        if self._suspected and not self._conflict:
            await asyncio.sleep(_ANSWER_S)
        self.require_alike()

    def require_alike(self) -> None:
        if self._conflict:
            raise InputError(
                f"{self._name} cannot be armed: {self._conflict}. Give every agent the same --certificate"
            )

    def _hear(self, message: Message) -> None:
        peer, name = message.fields(), message.topic.split("/")[2]
        if name == self._name or peer.get("state") == "offline" or peer.get("armed") is not True:
            return
        if all(peer.get(key, own) == own for key, own in self._own.items()):
            return
        if message.retained:
            self._suspected = True
            return
        theirs, ours = str(peer.get("filter"))[:20], self._own["filter"]
        what = "another certificate" if theirs == ours else f"the filter {theirs!r}, and this one {ours!r}"
        if not self._conflict or self._presence.online:
            self._conflict = f"the agent of {name[:64]} has {what}"
            if peer.get("state") == "claiming":
                self._presence.say()
