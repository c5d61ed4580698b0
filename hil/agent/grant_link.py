"""Ties a `GrantClient` to its agent's cycle, and to whatever carries its messages."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from typing import Protocol

from filter import Law
from filter.pooled import Pooled
from hil.agent.clamp import Decision
from hil.agent.episodes import Episodes
from hil.agent.grant_client import GrantClient, RefusedGrant
from hil.agent.setup import AgentSetup
from hil.agent.supervisor import Supervisor
from hil.clock import Clock
from hil.messaging.bus import Bus
from hil.messaging.grants import Call, Grant, Listener, Request
from synthesis.check.proof import StateRange

_DEVICE_IS_WELL = frozenset(("broker", "coordinator", "stop", "user_filter"))
"""Any other fault puts in doubt which set-point the device holds."""


class GrantChannel(Protocol):
    def join(self, bus: Bus, listener: Listener) -> Callable[[Request], None]: ...


class GrantLink:
    def __init__(
        self, exchange: GrantChannel, bus: Bus, clock: Clock, supervisor: Supervisor, episodes: Episodes
    ) -> None:
        self._clock, self._supervisor, self._episodes = clock, supervisor, episodes
        self.client: GrantClient | None = None
        """None while the inverter is not connected."""
        self.proven: StateRange | None = None
        """Under the last grant."""
        self._may_hurry = True
        self._send = exchange.join(bus, self)
        supervisor.on_command = self._commanded

    def adopt(
        self, setup: AgentSetup, law: Law, written: tuple[float, float], settled: bool
    ) -> tuple[float, float]:
        """Returns the set-point that the law is to start from."""
        self.client, self.proven, self._name = None, setup.proven, setup.name
        if setup.certified and isinstance(law, Pooled):
            certificate, delay_s = setup.certified.certificate, setup.bench.problem.link.delay
            self.client = GrantClient(
                setup.inverter, certificate, delay_s, law, secrets.token_hex(6), settled
            )
            written = self.client.begin(self._clock.now(), *written)
            self._speak()
        return written

    def review(self, now: float, decision: Decision) -> tuple[Decision, list[str | None]]:
        """Notes the set-point before it is written. Says why the box held P or Q back, if it did."""
        causes = [decision.p_cause, decision.q_cause]
        details: list[str | None] = [None, None]
        if self.client:
            self.client.want(*self._supervisor.target)
            self.client.move(decision.p, decision.q)
            for channel in (0, 1):
                if causes[channel] == "box":
                    causes[channel], details[channel] = self.client.held_back(now, channel)
        return Decision(decision.p, decision.q, decision.bounds, causes[0], causes[1]), details

    def written(self, sent: bool) -> None:
        """Call it at the end of each cycle."""
        if self.client:
            confirmed = sent and _DEVICE_IS_WELL.issuperset(self._supervisor.faults)
            self.client.written(self._clock.now(), confirmed)
            self._may_hurry = True
            self._speak()

    def awaits(self, grant: Grant) -> bool:
        return self.client is not None and self.client.awaits(grant)

    def hear(self, message: Call | Grant, ranges: Mapping[str, StateRange]) -> bool:
        try:
            taken = self.client is not None and self.client.hear(self._clock.now(), message)
        except RefusedGrant as refusal:
            self.refuse(str(refusal))
            return False
        if taken:
            self.proven = ranges.get(self._name)
        self._speak()
        return taken

    def refuse(self, why: str) -> None:
        self._episodes.count(self._clock.now(), "refusal", "grant", f"a grant was refused: {why}", "grants")

    def _commanded(self) -> None:
        """The first command in a period asks for its room at once. A flood waits for the cycle."""
        if self._may_hurry:
            self._may_hurry = False
            self._speak()

    def _speak(self) -> None:
        if self.client:
            self.client.want(*self._supervisor.target)
            if request := self.client.request(self._clock.now()):
                self._send(request)
