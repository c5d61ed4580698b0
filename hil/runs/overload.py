"""Notices when this host cannot keep the agents' pace, and works out what would fit on it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection

from hil.telemetry.records import SafetyEvent, Sample

_FIRST_LOOK_S = 2.0
_MOST_MISSED = 0.02
_FEWEST_MISSED = 5
_BUSY = 0.6
"""The share of one core above which the agents' own work is taken for the cause."""
_ROOM = 0.6
"""Deadlines hold only while the work is this far below what a saturated host gets done."""


class OverloadWatch:
    """A recorder. It calls `warn` once, as soon as too many deadlines are missed.

    An inverter that is not `prompt` may be slow by itself. Its misses count only after a cycle that was short
    enough, or while this thread is busy. `apart` says that the plant has a process, which may be what lags.
    """

    def __init__(
        self,
        period_s: float,
        inverters: int,
        prompt: Collection[str],
        apart: bool,
        warn: Callable[[str], None],
        cpu_s: Callable[[], float] = time.thread_time,
    ) -> None:
        self._period_s, self._inverters, self._prompt, self._apart = period_s, inverters, prompt, apart
        self._warn: Callable[[str], None] | None = warn
        self._cpu_s, self._first_cpu_s = cpu_s, 0.0
        self._cycles = self._missed = self._doubtful = self._longest = 0
        self._slow: set[str] = set()
        self._now_s, self._look_s = 0.0, _FIRST_LOOK_S

    def sample(self, sample: Sample) -> None:
        if not self._cycles:
            self._first_cpu_s = self._cpu_s()
        self._cycles += 1
        self._now_s = sample.time_s
        if sample.inverter in self._slow:
            self._slow.remove(sample.inverter)
            self._doubtful += sample.missed
        elif sample.missed:
            self._missed += sample.missed
            self._longest = max(self._longest, sample.missed)
        if sample.cycle_s > self._period_s / 2 and sample.inverter not in self._prompt:
            self._slow.add(sample.inverter)
        if self._warn and self._now_s >= self._look_s:
            self._look_s = self._now_s + 1
            if finding := self.finding():
                warn, self._warn = self._warn, None
                warn(finding)

    def event(self, event: SafetyEvent) -> None:
        """Only samples tell of deadlines."""

    def finding(self) -> str | None:
        """Of the run so far."""
        elapsed_s = max(self._now_s, self._period_s)
        busy = (self._cpu_s() - self._first_cpu_s) / elapsed_s > _BUSY
        missed = self._missed + (self._doubtful if busy else 0)
        share = min(missed / (self._inverters * elapsed_s / self._period_s), 1.0)
        if missed < _FEWEST_MISSED or share < _MOST_MISSED:
            return None
        if busy or self._apart:
            cycles_per_s = _ROOM * self._cycles / elapsed_s
            fit = math.floor(cycles_per_s * self._period_s)
            cure = f"period_s = {_rounded_up(self._inverters / cycles_per_s):g} would fit"
            cure = f"About {fit} inverters at this period, or {cure}" if fit else cure
        else:
            held_s = (self._longest + 1) * self._period_s
            cure = (
                f"Other work held it up for as long as {held_s * 1e3:.0f} ms. An idle host, "
                f"or period_s = {_rounded_up(held_s):g} would fit"
            )
        return f"this host cannot keep up: {share:.0%} of the deadlines were missed. {cure}"


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step - 1e-9) * step
