"""Tells a master's cyclic rewriting of a register from a new command."""

from __future__ import annotations

from typing import NamedTuple

_TIMES = 3
"""A write is cyclic once it has come this many times in a row."""
_LONGEST_CYCLE_S = 120.0
_CYCLES_MISSED = 3


class _Series(NamedTuple):
    data: bytes
    times: int
    last_s: float
    ends_s: float


class Repeats:
    """A series of equal writes ends with a pause of three of its cycles, and at least `least_pause_s`."""

    def __init__(self, least_pause_s: float) -> None:
        self._least_pause_s = least_pause_s
        self._series: dict[int, _Series] = {}

    def is_cyclic(self, address: int, data: bytes, now: float) -> bool:
        """Notes a write, and says whether it only continues a series."""
        series = self._series.get(address)
        if series is None or series.data != data or now > series.ends_s:
            self._series[address] = _Series(data, 1, now, now + _LONGEST_CYCLE_S)
            return False
        pause_s = max(_CYCLES_MISSED * (now - series.last_s), self._least_pause_s)
        self._series[address] = _Series(data, series.times + 1, now, now + pause_s)
        return series.times >= _TIMES
