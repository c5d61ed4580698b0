"""The `ramp` filter: a wide fixed box, in which a token bucket slows the moves of P, and another those of Q.

A bucket holds `step`, gains `rate` each second, and pays for every move. After a drop to the safe set-point
the law holds still until the grid has settled. Time is counted in commits, so a late cycle earns nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from filter.law import Arithmetic, Bounds, Edge, Law, Measurement, Value


class Ramp(Law):
    reach: Bounds

    def __init__(self, data: Mapping[str, Any], inverter_name: str, arithmetic: Arithmetic) -> None:
        entry = data["inverters"][inverter_name]
        self.reach = Bounds(*map(float, entry["p"]), *map(float, entry["q"]))
        """How far the set-points may go in the end."""
        self._arithmetic = arithmetic
        self._step, self._refill = float(entry["step"]), entry["rate"] * data["period_s"]
        self._wait = math.ceil(data["wait_s"] / data["period_s"])
        self._safe: tuple[Value, Value] | None = None
        self._p = self._q = self._travelled = self._waiting = 0.0
        self._p_tokens = self._q_tokens = self._step

    def reset(self, p_set: Value, q_set: Value) -> None:
        """Any reset but the first is a drop."""
        if self._safe is None:
            self._p, self._q = p_set, q_set
        self._safe = p_set, q_set
        self.drop(True)

    def drop(self, dropped: Value) -> None:
        """Where `dropped`, the set-points jumped to those of the last `reset`."""
        assert self._safe is not None
        where, (p, q) = self._arithmetic.where, self._safe
        had_moved = self._travelled + abs(self._p - p) + abs(self._q - q) > 0
        self._waiting = where(dropped & had_moved, self._wait, self._waiting)
        self._travelled = where(dropped, 0.0, self._travelled)
        self._p, self._q = where(dropped, p, self._p), where(dropped, q, self._q)

    def hold(self) -> None:
        """Waits as after a drop, since an agent before this one may just have made one."""
        self._waiting = self._wait

    def bounds(self, measured: Measurement) -> Bounds:
        reach = self.reach
        return Bounds(
            *self._side(self._p, self._p_tokens, reach.p_min, reach.p_max),
            *self._side(self._q, self._q_tokens, reach.q_min, reach.q_max),
        )

    def commit(self, p_set: Value, q_set: Value) -> None:
        minimum, maximum = self._arithmetic.minimum, self._arithmetic.maximum
        p_move, q_move = abs(p_set - self._p), abs(q_set - self._q)
        self._p_tokens = minimum(maximum(self._p_tokens - p_move, 0.0) + self._refill, self._step)
        self._q_tokens = minimum(maximum(self._q_tokens - q_move, 0.0) + self._refill, self._step)
        self._p, self._q, self._travelled = p_set, q_set, self._travelled + p_move + q_move
        self._waiting = maximum(self._waiting - 1, 0)

    def cause(self, edge: Edge) -> str:
        """A command is cut by the "box", or only slowed by the "ramp"."""
        now = self.bounds(Measurement(1.0, 0.0, 0.0, 0.0))
        return "box" if getattr(now, edge) == getattr(self.reach, edge) else "ramp"

    def _side(self, value: Value, tokens: Value, least: float, most: float) -> tuple[Value, Value]:
        minimum, maximum = self._arithmetic.minimum, self._arithmetic.maximum
        room = self._arithmetic.where(self._waiting > 0, 0.0, tokens)
        return minimum(maximum(value - room, least), most), maximum(minimum(value + room, most), least)
