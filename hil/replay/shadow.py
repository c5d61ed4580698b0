"""One inverter's law, driven by a recording as an agent would drive it.

A law must be called once per period. So of a faster log only one row per period is used, and between
the rows of a slower one the law is stepped on straight-line measurements, under the earlier command.
"""

from __future__ import annotations

import math

from filter import Bounds, Measurement
from filter.pooled import Pooled
from hil.agent.clamp import Decision, decide
from hil.agent.setup import AgentSetup
from hil.replay.recording import Moment

_MOST_BRIDGED = 500
"""Periods. After a longer gap the law starts afresh."""
_EARLY = 0.25 + 1e-6
"""The share of a period by which a row may come before its tick, so that jitter drops no row."""


class Shadow:
    def __init__(self, setup: AgentSetup, *, in_step: bool, granted: bool) -> None:
        """If `granted`, a pooled law follows the recording's boxes."""
        self.skipped = self.bridged = 0
        """Rows that fell between two ticks, and ticks that fell between two rows."""
        self._law, self._in_step, self._period = setup.law(), in_step, setup.bench.problem.link.period
        self._safe = self._written = setup.inverter.p_set, setup.inverter.q_set
        self._law.reset(*self._safe)
        self._slows, self._granted = self._law.reach is not None, granted
        if in_step and setup.name in setup.bench.hardware:
            self._law.hold()
        self._origin_s: float | None = None
        self._last: tuple[int, Moment] | None = None

    def step(self, moment: Moment) -> Decision | None:
        """None for a row that no tick would have seen."""
        if not self._in_step:
            if self._origin_s is None:
                self._origin_s = moment.time_s
            tick = math.floor((moment.time_s - self._origin_s) / self._period + _EARLY)
            if self._last is not None:
                if tick <= self._last[0]:
                    self.skipped += 1
                    return None
                self._bridge(self._last[1], moment, tick - self._last[0])
            self._last = tick, moment
        if self._slows and moment.dropped:
            self._law.reset(*self._safe)
        if self._granted and isinstance(self._law, Pooled):
            p, q = self._safe
            self._law.confine(moment.box or Bounds(p, p, q, q))
        return self._decide(moment.measured, moment.requested)

    def _bridge(self, before: Moment, after: Moment, periods: int) -> None:
        self.bridged += periods - 1
        if periods == 1:
            return
        if self._slows:  # It follows time, and would take a fresh start for a drop to nominal.
            self._carry_on(before, periods - 1)
            return
        if before.measured is None or after.measured is None or periods > _MOST_BRIDGED:
            self._law.reset(*self._written)
            return
        ends = list(zip(before.measured, after.measured, strict=True))
        for step in range(1, periods):
            between = (None if None in (a, b) else a + (b - a) * step / periods for a, b in ends)
            self._decide(Measurement(*between), before.requested)

    def _carry_on(self, before: Moment, periods: int) -> None:
        """Steps the law under the earlier row until nothing changes any more."""
        last = None
        for _ in range(periods):
            decision = self._decide(before.measured, before.requested)
            bounds = decision.bounds
            waiting = bounds is not None and (bounds.p_min, bounds.q_min) == (bounds.p_max, bounds.q_max)
            if decision == last and not waiting:
                return
            last = decision

    def _decide(self, measured: Measurement | None, requested: tuple[float, float]) -> Decision:
        decision = decide(self._law, measured, requested, self._safe)
        self._written = decision.p, decision.q
        return decision
