"""Decides what each inverter's box should be, and proves it. It knows nothing of messages.

The goal is the fair share of what is commanded, as if nobody held anything. Each box is cut back to the goal
at once, and grows towards it as the others give up their room. What is then left over is handed out as
spare room, so that a small command needs no grant, and an agent that loses its allocator is not left pinned.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Protocol

import numpy as np

from hil.allocator.boxes import hull, inside, meet
from plant.network import Real
from synthesis.check.proof import FalseCertificate
from synthesis.check.small_gain.loop import StateBounds

_SEARCH_S, _GROW_S, _SPARE_S = 0.1, 0.5, 0.5
"""The least time between two searches for a goal, for room towards it, and for spare room."""
_BUSY_SPARE_S = 2.0
"""The same for spare room, if the commands have changed since its last search."""
_STEADY_S = 0.05
"""Commands to several inverters arrive within this of each other. Spare room is not sought between them."""
_SPARES = ((0.1, 1.0), (0.1, 0.5), (0.1, 0.0), (0.04, 0.0), (0.015, 0.0))
"""The choices of spare room: a share of rating round each command, and a share of the certificate's box."""
_REMEMBERED = 16
"""Boxes that contain one of this many last refusals are not tried."""


class Shares(Protocol):
    """`synthesis.pool.Pool`."""

    room: Real
    fixed: Real

    def prove(self, boxes: Real) -> StateBounds: ...

    def share(self, wanted: Real, held: Real) -> tuple[Real, str | None]: ...


class Planner:
    def __init__(self, pool: Shares, rating: Real, reserved: Real) -> None:
        """`rating` is by set-point, and `reserved` is what the agents hold now."""
        self._pool, self._rating = pool, rating
        self.proven: Real | None = None
        """It contains all that is reserved, and `boxes`. While there is none, boxes only shrink."""
        self.state_bounds: StateBounds | None = None
        self.binds: str | None = None
        self.assured = True
        self._refused: deque[Real] = deque(maxlen=_REMEMBERED)
        if not self._prove(hull(pool.fixed, reserved)):
            self._prove(reserved)
        self.boxes = self._target = reserved if self.proven is None else self.proven
        self._need = self._goal = np.zeros_like(reserved)
        self._tried: Real | None = None
        self._goal_s = self._search_s = self._grow_s = self._spare_s = -math.inf
        self._spare, self._spared = 0, False

    @property
    def ceiling(self) -> Real:
        return np.where(self._goal == self._need, self._pool.room, self._goal)

    def plan(self, now: float, wanted: Real, reserved: Real, frozen: Real, confirmed: bool) -> None:
        """The `frozen` keep what they have reserved. `confirmed` says that the last boxes have been taken."""
        pool, kept = self._pool, np.where(frozen, reserved, 0.0)
        if self.proven is not None and not inside(reserved, self.proven):
            self.proven = self.state_bounds = None
        wanted = np.where(frozen, 0.0, np.clip(wanted, *pool.room))
        need = hull(kept, np.array([wanted, wanted]))
        if now >= self._search_s and not np.array_equal(need, self._need):
            self._aim(now, need, kept, reserved)
        elif self._spare_is_due(now):
            self._seek_spare(now, np.clip(wanted, *self._goal))
        else:
            self._grow(now, reserved, confirmed)
        self.boxes = meet(self._target, reserved if self.proven is None else self.proven)

    def _aim(self, now: float, need: Real, kept: Real, reserved: Real) -> None:
        self._need, self._goal_s, self._spared = need, now, False
        self.assured = inside(kept, self._pool.fixed)
        if (self.proven is not None and inside(need, self.proven)) or self._prove(hull(need, reserved)):
            self._goal, self.binds, self._target = need, None, hull(self.boxes, need)
        else:
            self._goal, self.binds = self._pool.share(need, kept)[:2]
            self._head_for(self._goal)
            self._search_s = now + _SEARCH_S

    def _head_for(self, target: Real) -> None:
        self._target, self._tried, self._grow_s = target, None, -math.inf

    def _grow(self, now: float, reserved: Real, confirmed: bool) -> None:
        if self.proven is not None and inside(self._target, self.proven):
            return
        freed = self._tried is None or not inside(self._tried, reserved)
        if not (confirmed and freed and now >= self._grow_s):
            return
        self._tried, self._grow_s = reserved, now + _GROW_S
        if inside(self._goal, self.boxes) or inside(reserved, self._goal):
            self._prove(hull(self._target, reserved))
        else:
            self._prove(self._pool.share(self._goal, reserved)[0])

    def _spare_is_due(self, now: float) -> bool:
        pause_s = _BUSY_SPARE_S if self._goal_s > self._spare_s else _SPARE_S
        if self._spared or self.binds or now < max(self._spare_s + pause_s, self._goal_s + _STEADY_S):
            return False
        return self.proven is not None and inside(self._goal, self.boxes)

    def _seek_spare(self, now: float, wanted: Real) -> None:
        """It starts one choice above the last that held, and climbs on from there at later calls."""
        pool = self._pool

        def spare(around: float, of_fixed: float) -> Real:
            near = meet(wanted + np.outer([-around, around], self._rating), pool.room)
            return hull(hull(self._goal, near), pool.fixed * of_fixed)

        self._spared = True
        if inside(spare(*_SPARES[-1]), pool.fixed):
            self._head_for(pool.fixed)
            return
        first, self._spare_s = max(self._spare - 1, 0), now
        for index in range(first, len(_SPARES)):
            self._spare, target = index, spare(*_SPARES[index])
            if (at_hand := inside(target, self.boxes)) or self._judged(target) is not None:
                self._head_for(self.boxes if at_hand else target)
                self._spared = not 0 < index == first
                return

    def _judged(self, boxes: Real) -> StateBounds | None:
        if not any(inside(refused, boxes) for refused in self._refused):
            try:
                return self._pool.prove(boxes)
            except FalseCertificate:
                self._refused.append(boxes)
        return None

    def _prove(self, boxes: Real) -> bool:
        if (bounds := self._judged(boxes)) is not None:
            self.proven, self.state_bounds = boxes, bounds
        return bounds is not None
