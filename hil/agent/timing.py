"""Watches the assumption that each measurement is acted on in time."""

from __future__ import annotations

from hil.agent.episodes import Episodes
from hil.agent.setup import AgentSetup

_SHORTEST_GRACE_S = 0.25
_LONGEST_BREACH_S = 1.0
_ROUNDING_S = 1e-6


class TimingWatch:
    """A late cycle is a broken assumption. A long gap, or lateness that does not end, is a fault."""

    def __init__(self, setup: AgentSetup, episodes: Episodes) -> None:
        link = setup.bench.problem.link
        self._episodes, self._period, self._delay = episodes, link.period, setup.longest_delay_s
        self._device_delay_s = setup.device_delay_s
        self.grace_s = max(_SHORTEST_GRACE_S, 2 * (link.period + link.delay))
        self._longest_breach_s = max(_LONGEST_BREACH_S, self.grace_s)
        self._due_s: float | None = None
        self._in_time_s = 0.0

    def forget(self) -> None:
        self._due_s = None

    def add(self, due_s: float, written_s: float) -> str | None:
        """Takes when a cycle was due, and the end of its write. Returns a fault's message, if any."""
        if self._due_s is None:
            self._due_s = self._in_time_s = due_s
        # Counted from the cycle before, so that a cycle that was skipped counts too.
        held = written_s - self._due_s
        self._due_s = due_s
        overheld, taken = held - self._period, written_s - due_s
        delay = (overheld if overheld > taken else taken) + self._device_delay_s
        if self._delay is not None and delay > self._delay + _ROUNDING_S:
            message = f"a set-point came later than the {self._delay * 1e3:.3g} ms that the filter counts on"
            self._episodes.note(written_s, "assumption", "timing", message, delay * 1e3, "ms")
        else:
            self._in_time_s = written_s
        if held > self.grace_s:
            return f"deadlines were missed: {held:.2f} s passed without a fresh set-point"
        if written_s - self._in_time_s > self._longest_breach_s:
            return "every cycle outlasts the certified delay; measure the link with the commission command"
        return None
