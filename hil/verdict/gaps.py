"""The time in which an inverter was not seen."""

from __future__ import annotations

NO_GAP_PERIODS = 1.5
"""Between two readings that are at most this many periods apart, none is missing."""


class Gaps:
    """A gap runs from one reading to the next, or to either end of the run."""

    def __init__(self, period_s: float) -> None:
        self.readings = 0
        self.unseen_s = self.longest_s = 0.0
        """What the gaps lasted beyond one period, together; and the longest."""
        self.lost_s = 0.0
        """The part of `unseen_s` in gaps where a reading failed, and the loop was not merely late."""
        self._period_s, self._failed = period_s, False
        self.last_s = 0.0
        self._values: object = None
        self._changed = 0.0, 0.0, 0.0

    def read(self, time_s: float, values: object = None) -> bool:
        """Returns whether the values changed."""
        self.until(time_s)
        self.readings += 1
        if changed := values != self._values:
            self._values, self._changed = values, (time_s, self.unseen_s, self.lost_s)
        return changed

    def failed(self) -> None:
        self._failed = True

    def froze(self) -> None:
        """The device froze, so the readings since its values last changed count as missing."""
        self.last_s, self.unseen_s, self.lost_s = self._changed

    def until(self, time_s: float) -> None:
        gap_s = time_s - self.last_s
        self.longest_s = max(self.longest_s, gap_s)
        if gap_s > NO_GAP_PERIODS * self._period_s:
            self.unseen_s += gap_s - self._period_s
            self.lost_s += self._failed * (gap_s - self._period_s)
        self.last_s, self._failed = max(time_s, self.last_s), False
