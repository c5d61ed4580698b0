"""The allocator's side of the `pooled` protocol. It has no clock and no socket: each call is told the time.

It grants only in an epoch that every agent has joined. To start an epoch, it sends each agent the epoch that
the agent last reported. An agent that has since moved to another epoch refuses, and one that joins takes no
other epoch's grants. So once all have joined, no earlier epoch can give anyone more, and what each agent
reported as it joined bounds what it holds.

An inverter's reservation is what its agent last said that it holds, with the boxes of all later grants.
Timers decide only when to speak, and which of two allocators yields.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import reduce

import msgspec
import numpy as np

from filter import Certificate
from hil.allocator.boxes import joined, split
from hil.allocator.planner import Planner, Shares
from hil.messaging.grants import REPEAT_S, SILENT_S, Allocation, Box, Call, Grant, Request
from synthesis.check.proof import StateRange
from synthesis.check.small_gain.boxes import ranges
from synthesis.problem import Problem

_CONFIRM_S = 0.25
"""How long growth waits for agents to take a smaller box. After that it makes do with what is free."""


@dataclass
class _Account:
    """One inverter, in the present epoch."""

    last: Request
    held: Box
    heard_s: float
    unconfirmed: dict[Box, int] = field(default_factory=dict)
    """The boxes that it may have taken since, each with the number of the last grant that gave it."""

    def update(self, now: float, request: Request, held: Box) -> None:
        self.last, self.held, self.heard_s = request, held, now
        self.unconfirmed = {box: n for box, n in self.unconfirmed.items() if n > request.number}

    def reserved(self) -> Box:
        return reduce(Box.hull, self.unconfirmed, self.held)


class Allocator:
    def __init__(self, problem: Problem, certificate: Certificate, pool: Shares, name: str) -> None:
        """`name` must differ from that of every other allocator, past or present."""
        units = [unit for unit in problem.grid.inverters if unit.connected]
        self._names, self._rating = [x.name for x in units], np.tile([x.rating for x in units], 2)
        self._pool, self._digest, self._name = pool, certificate.digest(), name
        self._silent_s = max(SILENT_S, 3 * (problem.link.period + problem.link.delay))
        self._heard: dict[str, tuple[Request, float]] = {}
        self._strangers: dict[str, float] = {}
        self._epochs = 0
        self._call: Call | None = None
        self._accounts: dict[str, _Account] = {}
        self._planner: Planner | None = None
        self._said: Call | Grant | None = None
        self._said_s = self._granted_s = self._rival_s = -math.inf
        self._ready_s = self._born_s = math.inf
        self.state = "starting"
        """In words, for its log."""

    def hear(self, now: float, message: Request | Call | Grant) -> None:
        if not isinstance(message, Request):
            self._hear_allocator(now, message)
        elif message.inverter in self._names and message.certificate != self._digest:
            self._strangers[message.inverter] = now
        elif message.inverter in self._names:
            self._hear_agent(now, message)

    def tick(self, now: float) -> Call | Grant | None:
        """What to send now, if anything. It may take as long as a few proofs."""
        self._born_s = min(self._born_s, now)
        present = {x: said for x, (said, at_s) in self._heard.items() if now - at_s <= self._silent_s}
        ready = len(present) == len(self._names) and all(said.held for said in present.values())
        self._ready_s = min(self._ready_s, now) if ready else math.inf
        if ready and self._may_call(now, present):
            self._open(present)
        message: Call | Grant | None
        if len(self._accounts) == len(self._names):
            message = self._grant(now)
            self.state = "granting"
        elif now - self._rival_s <= SILENT_S:
            message, self.state = None, "standing by, as another allocator is at work"
        else:
            message = self._waiting(now, present)
        if message is None or (message == self._said and now < self._said_s + REPEAT_S):
            return None
        self._said, self._said_s = message, now
        return message

    def ranges(self) -> dict[str, StateRange]:
        """Where each inverter is proven to stay under the last grant."""
        bounds = self._planner.state_bounds if self._planner else None
        return dict(zip(self._names, ranges(bounds), strict=True)) if bounds else {}

    def _hear_allocator(self, now: float, message: Call | Grant) -> None:
        if message.allocator == self._name or message.certificate != self._digest:
            return
        calling = self._call is not None and self._planner is None
        if isinstance(message, Grant) or (
            message.leaving and not (calling and self._name < message.allocator)
        ):
            self._rival_s = now
            if calling:
                self._close()

    def _hear_agent(self, now: float, request: Request) -> None:
        name, call = request.inverter, self._call
        before = self._heard.get(name)
        if before and before[0].session == request.session and request.serial <= before[0].serial:
            return
        self._heard[name] = request, now
        if call is None:
            return
        if request.epoch == call.epoch and request.held:
            account = self._accounts.setdefault(name, _Account(request, request.held, now))
            if request.serial > account.last.serial:
                account.update(now, request, request.held)
        elif request.epoch not in (request.session, call.leaving[name]) and not self._own(request.epoch):
            self._close()  # Another allocator has won this agent.

    def _own(self, epoch: str) -> bool:
        return epoch.rpartition(".")[0] == self._name

    def _may_call(self, now: float, present: dict[str, Request]) -> bool:
        call = self._call
        # A call stands while all can still answer it. A restarted agent needs a new one.
        if call and all(said.epoch in (call.epoch, call.leaving[x]) for x, said in present.items()):
            return False
        foreign = any(said.epoch != said.session and not self._own(said.epoch) for said in present.values())
        return now - max(self._rival_s, self._ready_s if foreign else -math.inf) > SILENT_S

    def _open(self, present: dict[str, Request]) -> None:
        self._close()
        self._epochs += 1
        leaving = {name: said.epoch for name, said in present.items()}
        epoch = f"{self._name}.{self._epochs}"
        self._call = Call(certificate=self._digest, allocator=self._name, epoch=epoch, leaving=leaving)

    def _close(self) -> None:
        self._call, self._accounts, self._planner = None, {}, None

    def _waiting(self, now: float, present: dict[str, Request]) -> Call:
        missing = tuple(name for name in self._names if name not in present)
        strange = [x for x in missing if now - self._strangers.get(x, -math.inf) <= self._silent_s]
        self.state = "waiting for the agents to join, or for an earlier controller's set-points to settle"
        if strange:
            self.state = f"waiting: the agent of {', '.join(strange)} has another certificate"
        elif missing:
            self.state = f"waiting for the agent of {', '.join(missing)}"
        call = self._call or Call(certificate=self._digest, allocator=self._name, epoch="", leaving={})
        # An agent is not called missing before it has had the time to speak.
        return msgspec.structs.replace(call, missing=missing if now > self._born_s + SILENT_S else ())

    def _grant(self, now: float) -> Grant:
        assert self._call is not None
        accounts = [self._accounts[name] for name in self._names]
        reserved = joined(account.reserved() for account in accounts)
        planner = self._planner = self._planner or Planner(self._pool, self._rating, reserved)
        last = self._said if isinstance(self._said, Grant) and self._said.epoch == self._call.epoch else None
        frozen = [x.last.stuck or now - x.heard_s > self._silent_s for x in accounts]
        taken = all(still or not x.unconfirmed for x, still in zip(accounts, frozen, strict=True))
        wanted = np.array([account.last.wanted for account in accounts]).T.ravel()
        planner.plan(now, wanted, reserved, np.tile(frozen, 2), taken or now > self._granted_s + _CONFIRM_S)
        proven = [None] * len(accounts) if planner.proven is None else split(planner.proven)
        allocations = list(map(Allocation, proven, split(planner.boxes), split(planner.ceiling)))
        grant = Grant(
            certificate=self._digest,
            allocator=self._name,
            epoch=self._call.epoch,
            number=last.number if last else 0,
            allocations=dict(zip(self._names, allocations, strict=True)),
            binds=planner.binds,
            assured=planner.assured,
        )
        if grant == last:
            return grant
        self._granted_s = now
        for account, allocation in zip(accounts, allocations, strict=True):
            account.unconfirmed[allocation.box] = grant.number + 1
        return msgspec.structs.replace(grant, number=grant.number + 1)
