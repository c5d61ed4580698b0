"""The user's own filter in a replay. It is called when an agent would have called it."""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.setup import AgentSetup
from hil.replay.recording import RecordedSample
from hil.user_filter.runner import Runner


class ReplayedUserFilter:
    def __init__(self, setup: AgentSetup, runner: Runner, number: int) -> None:
        """`number` is the inverter's place among the runner's instances."""
        self._setup, self._runner, self._number, self._was_dropped = setup, runner, number, False
        self.fault: str | None = None

    def apply(self, row: RecordedSample, time_s: float, measured: Measurement | None) -> tuple[float, float]:
        """Its answer to the row's command. Between two rows, the time and measurement are later ones."""
        unit = self._setup.inverter
        self._was_dropped = row.dropped or (self._was_dropped and row.command is None)
        if self.fault is None and (measured is None or self._was_dropped):
            return row.requested
        if self.fault is None and measured:
            v, omega, p, q, _ = measured
            current = row.current if measured is row.measured else None
            if current is None:
                current = math.hypot(p, q) / max(v, 1e-3) / unit.rating
            call = self._number, time_s, v, self._setup.bench.hertz(omega), p, q, current, *row.requested
            if not isinstance(answer := self._runner.call([call])[0], str):
                return answer
            self.fault = f"at {time_s:g} s the user filter {answer}"
        return unit.p_set, unit.q_set
