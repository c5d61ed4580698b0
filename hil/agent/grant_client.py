"""The agent's side of the `pooled` protocol. It has no clock and no socket: each call is told the time.

What it reports as held covers its box, and every set-point until a later write has landed and the grid has
settled. That can only shrink until it takes another grant, so any report is true however late it arrives.
"""

from __future__ import annotations

import math
from collections import deque
from functools import reduce

from filter import Bounds, Certificate
from filter.pooled import Pooled
from hil.messaging.grants import REPEAT_S, SILENT_S, Box, Call, Grant, Request
from plant.grid import Inverter

_ANYWHERE = Box(-math.inf, math.inf, -math.inf, math.inf)
_SHRINKING_S = 0.1
"""How often it says that it holds less."""
_ROUNDING = 1e-9
"""It asks for this much more, so that nominal plus the box is not a last digit short of the command."""


class RefusedGrant(Exception):
    """The message says why."""


class GrantClient:
    def __init__(
        self,
        unit: Inverter,
        certificate: Certificate,
        delay_s: float,
        law: Pooled,
        session: str,
        settled: bool,
    ) -> None:
        """Unless `settled`, an earlier agent may have left the set-point anywhere."""
        self._unit, self._law, self._session, self._digest = unit, law, session, certificate.digest()
        self._linger_s = float(certificate.data["settle_s"]) + delay_s
        entry = certificate.data["inverters"][unit.name]
        self._fixed = Bounds(*entry["p"], *entry["q"])
        self._epoch, self._number, self._serial = session, 0, 0
        self._grant: Grant | None = None
        self._missing: tuple[str, ...] = ()
        self._wanted = self._at = 0.0, 0.0
        self._replaced = None if settled else _ANYWHERE
        """The set-points that no write is yet known to have replaced, but for the last."""
        self._settling: deque[tuple[float, Box]] = deque()
        self._stuck = False
        self._said: object = None
        self._said_held: Box | None = None
        self._said_s = self._looked_s = self._heard_s = 0.0
        self._confine(Box())

    def begin(self, now: float, p: float, q: float) -> tuple[float, float]:
        """Starts from the nearest set-point in the certificate's own box: nominal, but for a new topology."""
        fixed, unit, self._heard_s = self._fixed, self._unit, now
        p, q = min(max(p, fixed.p_min), fixed.p_max), min(max(q, fixed.q_min), fixed.q_max)
        self._at = p - unit.p_set, q - unit.q_set
        self._confine(_reaching(*self._at))
        return p, q

    def want(self, p: float, q: float) -> None:
        unit = self._unit
        p, q = (x + math.copysign(_ROUNDING, x) if x else 0.0 for x in (p - unit.p_set, q - unit.q_set))
        self._wanted = p, q

    def move(self, p: float, q: float) -> None:
        """Call this before the set-point is written."""
        p, q = p - self._unit.p_set, q - self._unit.q_set
        if (p, q) != self._at:
            left = _reaching(*self._at)
            self._replaced = left.hull(self._replaced or left)
            # The law keeps it within these, but for the rounding of the subtraction.
            p_min, p_max, q_min, q_max = left.hull(self._box)
            self._at = min(max(p, p_min), p_max), min(max(q, q_min), q_max)

    def written(self, now: float, confirmed: bool) -> None:
        """While writes are in doubt, the device may hold any set-point that has not yet been given up."""
        self._stuck, settling = not confirmed, self._settling
        if confirmed:
            if self._replaced:
                settling.append((now + self._linger_s, self._replaced))
            self._replaced = None
            while settling and settling[0][0] < now:
                settling.popleft()
        elif settling:
            self._replaced = reduce(Box.hull, (box for _, box in settling), self._replaced or Box())
            settling.clear()

    def awaits(self, grant: Grant) -> bool:
        return (grant.certificate, grant.epoch) == (self._digest, self._epoch) and grant.number > self._number

    def hear(self, now: float, message: Call | Grant) -> bool:
        """Whether it took a new grant. The caller must have had the grant's boxes proven."""
        name = self._unit.name
        if message.certificate != self._digest:
            raise RefusedGrant("the allocator has another certificate; give both the same --certificate")
        if isinstance(message, Call):
            self._heard_s, self._missing = now, message.missing
            if message.leaving.get(name) == self._epoch:
                self._epoch, self._number, self._grant = message.epoch, 0, None
            return False
        if message.epoch != self._epoch:
            return False
        self._heard_s, self._missing = now, ()
        if not self.awaits(message):
            return False
        allocation = message.allocations.get(name)
        if allocation is None or not allocation.box.holds(Box()):
            raise RefusedGrant("it gives no box that holds the nominal set-point")
        if allocation.proven and not allocation.proven.holds(allocation.box.hull(self._held())):
            raise RefusedGrant("its proven boxes leave out the box that it gives, or what this agent holds")
        self._number, self._grant = message.number, message
        self._confine(allocation.box if allocation.proven else allocation.box.meet(self._box))
        return True

    def request(self, now: float) -> Request | None:
        """None while there is nothing to say."""
        news = self._wanted, self._epoch, self._number, self._stuck
        same = news == self._said and now < self._said_s + REPEAT_S
        if same and now < self._looked_s + _SHRINKING_S - _ROUNDING:
            return None
        held, self._looked_s = self._held(), now
        if same and held == self._said_held:
            return None
        self._said, self._said_held, self._said_s, self._serial = news, held, now, self._serial + 1
        return Request(
            certificate=self._digest,
            inverter=self._unit.name,
            session=self._session,
            serial=self._serial,
            epoch=self._epoch,
            number=self._number,
            wanted=self._wanted,
            held=None if held == _ANYWHERE else held,
            stuck=self._stuck,
        )

    def held_back(self, now: float, channel: int) -> tuple[str, str | None]:
        """Why P (0) or Q (1) is at the edge of the box and short of its command: a cause, and words."""
        if now - self._heard_s > SILENT_S:
            return "allocator", "no allocator answers; start one with the allocator command"
        if self._missing:
            return "allocator", f"the allocator waits for the agent of {', '.join(self._missing)}"
        if self._held() == _ANYWHERE:
            return "ramp", (
                f"the agent holds the safe set-point for its first {self._linger_s:.3g} s, since an earlier "
                "controller may have left the grid swinging"
            )
        if self._grant is not None:
            low, high = self._grant.allocations[self._unit.name].ceiling[2 * channel :][:2]
            if not low <= self._wanted[channel] <= high:
                return "box", self._grant.binds
        return "ramp", None

    def reach_and_binds(self, now: float) -> tuple[Bounds, str | None]:
        """How far a command can be sure to go in the end, and the limit that binds."""
        grant, box = self._grant, self._box.about(self._unit)
        if grant is None or now - self._heard_s > SILENT_S:
            return box, None
        return Bounds(*Box(*box[:4]).hull(Box(*self._fixed[:4]))) if grant.assured else box, grant.binds

    def _held(self) -> Box:
        held = self._box.hull(_reaching(*self._at)).hull(self._replaced or self._box)
        if not self._settling:
            return held
        p_min, p_max, q_min, q_max = zip(held, *(box for _, box in self._settling), strict=True)
        return Box(min(p_min), max(p_max), min(q_min), max(q_max))

    def _confine(self, box: Box) -> None:
        self._box = box
        self._law.confine(box.about(self._unit))


def _reaching(p: float, q: float) -> Box:
    return Box(min(p, 0.0), max(p, 0.0), min(q, 0.0), max(q, 0.0))
