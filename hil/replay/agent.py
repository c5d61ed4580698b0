"""One inverter's law, driven by a recording as an agent would drive it.

A law must be called once per period. So of a faster log only one row per period is used, and between
the rows of a slower one the law is stepped on interpolated measurements, under the earlier command.
"""

from __future__ import annotations

import math

from filter import Bounds, Measurement
from filter.pooled import Pooled
from hil.agent.charge_guard import guarded_request, with_charge_cause
from hil.agent.clamp import Decision, decide
from hil.agent.setup import AgentSetup
from hil.replay.charge_guard import ReplayedChargeGuard
from hil.replay.recording import RecordedSample
from hil.replay.user_filter import ReplayedUserFilter

_LONGEST_GAP = 500
"""Periods. After a longer gap the law starts afresh."""
_EARLY = 0.25 + 1e-6
"""The share of a period by which a row may come before its tick, so that jitter drops no row."""


class ReplayedAgent:
    def __init__(
        self,
        setup: AgentSetup,
        *,
        in_step: bool,
        granted: bool,
        user: ReplayedUserFilter | None = None,
        guard: ReplayedChargeGuard | None = None,
    ) -> None:
        """If `in_step`, the recording has a row for each period. If `granted`, it has the law's boxes."""
        self.skipped = self.interpolated = 0
        """Rows that fell between two ticks, and ticks that fell between two rows."""
        self._law, self._in_step, self._period = setup.law(), in_step, setup.bench.problem.link.period
        self._safe = self._written = setup.inverter.p_set, setup.inverter.q_set
        self._law.reset(*self._safe)
        self._has_ramp, self._granted = self._law.reach is not None, granted
        if in_step and setup.name in setup.bench.hardware:
            self._law.hold()
        self.user, self.guard = user, guard
        self._p_window: tuple[float, float] | None = None
        self.user_output: tuple[float, float] | None = None
        self._origin_s: float | None = None
        self._last: tuple[int, RecordedSample] | None = None

    def step(self, moment: RecordedSample) -> Decision | None:
        """None for a row that no cycle of an agent would have seen."""
        if self.guard:
            self.guard.see(moment)
        if not self._in_step:
            if self._origin_s is None:
                self._origin_s = moment.time_s
            tick = math.floor((moment.time_s - self._origin_s) / self._period + _EARLY)
            if self._last is not None:
                if tick <= self._last[0]:
                    self.skipped += 1
                    return None
                self._fill_gap(self._last[1], moment, tick - self._last[0])
            self._last = tick, moment
        if self._has_ramp and moment.dropped:
            self._law.reset(*self._safe)
        if self._granted and isinstance(self._law, Pooled):
            p, q = self._safe
            self._law.confine(moment.box or Bounds(p, p, q, q))
        self._p_window = self.guard.window(moment) if self.guard else None
        return self._decide(moment, 0, moment.measured)

    def _fill_gap(self, before: RecordedSample, after: RecordedSample, periods: int) -> None:
        """Steps the law through the periods between two rows."""
        self.interpolated += periods - 1
        if periods == 1:
            return
        if self._has_ramp:  # A ramp moves with time, and would take a reset for a drop to nominal.
            self._hold_row(before, periods)
            return
        if before.measured is None or after.measured is None or periods > _LONGEST_GAP:
            self._law.reset(*self._written)
            return
        ends = list(zip(before.measured, after.measured, strict=True))
        for step in range(1, periods):
            between = (None if None in (a, b) else a + (b - a) * step / periods for a, b in ends)
            self._decide(before, step, Measurement(*between))

    def _hold_row(self, before: RecordedSample, periods: int) -> None:
        """Steps the law with the earlier row's values, until nothing changes any more."""
        last = None
        for step in range(1, periods):
            decision = self._decide(before, step, before.measured)
            bounds = decision.bounds
            waiting = bounds is not None and (bounds.p_min, bounds.q_min) == (bounds.p_max, bounds.q_max)
            if decision == last and not waiting:
                return
            last = decision

    def _decide(self, row: RecordedSample, periods_later: int, measured: Measurement | None) -> Decision:
        asked = row.requested
        if self.user:
            time_s = row.time_s + periods_later * self._period
            asked = self.user_output = self.user.apply(row, time_s, measured)
            if self.user.fault and self._has_ramp:
                self._law.reset(*self._safe)
        guarded = guarded_request(asked, None if self.user and self.user.fault else self._p_window)
        decision = with_charge_cause(decide(self._law, measured, guarded, self._safe), asked, guarded)
        self._written = decision.p, decision.q
        return decision
