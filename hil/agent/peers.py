"""What agents that run apart must know of each other, since a proof covers the inverters only together.

None arms beside one that has another filter or certificate. An agent that is about to arm asks the others by
its claim, and those that differ answer. What the broker kept counts for nothing there, since its agent may be
long dead. Each agent also says when its inverter has left the grid, or has joined it against the bench.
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
_ODD, _LONGEST_WORDS = "out_of_topology", 200


class Peers:
    def __init__(self, setup: AgentSetup, bus: Bus, presence: Presence) -> None:
        self._name, self._presence, self._inverters = setup.name, presence, setup.bench.hardware
        digest = setup.certified.certificate.digest() if setup.certified else None
        self._own = {"filter": setup.filter, "certificate": digest, "armed": True}
        self._suspected = False
        self._conflict: str | None = None
        self._odd: dict[str, str] = {}
        """By inverter: how it differs from the bench's topology."""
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

    def out_of_topology(self, own: str | None) -> str | None:
        """Tells the others what is wrong with this inverter, if anything. Returns that of any inverter."""
        if own != self._odd.get(self._name):
            self._presence.describe({_ODD: own})
            self._presence.say()
            self._note(self._name, own)
        return next(iter(self._odd.values()), None)

    def _note(self, name: str, odd: object) -> None:
        if isinstance(odd, str):
            self._odd[name] = odd[:_LONGEST_WORDS]
        else:
            self._odd.pop(name, None)

    def _hear(self, message: Message) -> None:
        peer, name = message.fields(), message.topic.split("/")[2]
        # What an agent said last stands after its end, until the inverter's next agent is online.
        if name != self._name and name in self._inverters and peer.get("state") == "online":
            self._note(name, peer.get(_ODD))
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
