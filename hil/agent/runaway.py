"""Notices when the filter's feedback may be making things worse."""

from __future__ import annotations

import math

from hil.agent.setup import AgentSetup

_SETTLING_TAUS = 10
_BACK_INSIDE = 0.9
"""Of the current limit, so that noise at the limit does not count as a swing."""


class RunawayWatch:
    def __init__(self, setup: AgentSetup) -> None:
        self.settling_s = _SETTLING_TAUS * setup.inverter.tau
        """How long a swing takes to die down once nothing drives it."""
        self._feedback = setup.armed and setup.feedback
        self._limit = setup.bench.problem.limits.of(setup.name).current
        self._over_s, self._came_back = -math.inf, False

    def add(self, now: float, current: float, misled: bool) -> str | None:
        """Returns a fault's message, if any. `misled` says that the law acts on a model known to be wrong."""
        if not self._feedback:
            return None
        again = False
        if current > self._limit:
            again = self._came_back and now - self._over_s < self.settling_s
            self._over_s, self._came_back = now, False
        elif current < _BACK_INSIDE * self._limit:
            self._came_back = True
        if again:
            return (
                "the current swings past its limit again, so the filter is bypassed: check the link's delay"
            )
        if misled:
            return "the filter has to act, but the inverter does not follow its droop law, so it is bypassed"
        return None
