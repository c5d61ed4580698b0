"""How long one inverter stays past the level of each timed limit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from hil.scenario.scenario import TimedLimit
from hil.verdict.gaps import NO_GAP_PERIODS

_PLACES = {"voltage_pu": 0, "frequency_hz": 1, "current_pu": 2}
_BRIDGED_PERIODS, _BRIDGED_SHARE = 3.5, 0.1
"""A stretch spans lost readings only if the gap is within these many periods and this share of its limit."""


class Stretch(NamedTuple):
    length_s: float = 0.0
    start_s: float | None = None
    """None if there was no such stretch."""


class LevelRecord(NamedTuple):
    """What is known so far of one inverter and one level."""

    seen: Stretch = Stretch()
    """The longest stretch that the evidence shows."""
    possible: Stretch = Stretch()
    """The longest that it does not rule out. The plant's true state leaves room for no other than `seen`."""
    past_since_s: float | None = None
    """When the stretch that is still going on was first seen."""
    clear_s: float = 0.0
    """The last reading on the right side of the level."""


class Stretches:
    """Takes readings every `period_s`, or with None the plant's true state at every step."""

    def __init__(self, limits: Sequence[TimedLimit], period_s: float | None) -> None:
        self.records = dict.fromkeys(limits, LevelRecord())
        self._period_s, self._last_s, self._past_any_level = period_s, 0.0, False
        self._kept = dict(self.records), 0.0
        self._inner = [[-math.inf, math.inf] for _ in _PLACES]
        """For each quantity, the band in which it is past no level."""
        for limit in limits:
            band = self._inner[_PLACES[limit.quantity]]
            if limit.side == "below":
                band[0] = max(band[0], limit.level)
            else:
                band[1] = min(band[1], limit.level)

    def past_no_level(self, v: float, hertz: float, current: float) -> bool:
        (v_low, v_high), (f_low, f_high), (i_low, i_high) = self._inner
        return v_low <= v <= v_high and f_low <= hertz <= f_high and i_low <= current <= i_high

    def add(self, time_s: float, v: float, hertz: float, current: float) -> None:
        past = not self.past_no_level(v, hertz, current)
        if past or self._past_any_level or self._period_s is not None:
            for limit, record in self.records.items():
                value = (v, hertz, current)[_PLACES[limit.quantity]]
                beyond = value < limit.level if limit.side == "below" else value > limit.level
                self.records[limit] = (
                    self._past(limit, record, time_s) if beyond else self._clear(record, time_s)
                )
        self._past_any_level, self._last_s = past, time_s

    def unplugged(self, time_s: float) -> None:
        """Limits do not apply to an inverter that is off the grid."""
        if self._past_any_level:
            self.records = {limit: self._clear(record, time_s) for limit, record in self.records.items()}
            self._past_any_level = False

    def keep(self) -> None:
        """The last reading differed from the one before, so it was a real one."""
        self._kept = dict(self.records), self._last_s

    def froze(self) -> None:
        """The device froze, so the readings since the last `keep` count as missing."""
        self.records, self._last_s = dict(self._kept[0]), self._kept[1]

    def until(self, end_s: float) -> None:
        """Counts the time up to the end of the run. A stretch that is going on is not ended by this."""
        for limit, record in self.records.items():
            self.records[limit] = record._replace(possible=self._possible(record, end_s))

    def _past(self, limit: TimedLimit, record: LevelRecord, time_s: float) -> LevelRecord:
        since_s = record.past_since_s
        if since_s is None or not self._bridges(time_s - self._last_s, limit):
            since_s = time_s
        return LevelRecord(_longer(record.seen, since_s, time_s), record.possible, since_s, record.clear_s)

    def _bridges(self, gap_s: float, limit: TimedLimit) -> bool:
        if self._period_s is None or gap_s <= NO_GAP_PERIODS * self._period_s:
            return True
        return gap_s <= min(_BRIDGED_PERIODS * self._period_s, _BRIDGED_SHARE * limit.seconds)

    def _clear(self, record: LevelRecord, time_s: float) -> LevelRecord:
        seen = record.seen
        if self._period_s is None and record.past_since_s is not None:
            seen = _longer(seen, record.past_since_s, time_s)
        return LevelRecord(seen, self._possible(record, time_s), None, time_s)

    def _possible(self, record: LevelRecord, time_s: float) -> Stretch:
        return record.possible if self._period_s is None else _longer(record.possible, record.clear_s, time_s)


def _longer(stretch: Stretch, start_s: float, end_s: float) -> Stretch:
    if stretch.start_s is None or end_s - start_s > stretch.length_s + 1e-9:
        return Stretch(end_s - start_s, start_s)
    return stretch
