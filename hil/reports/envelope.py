"""The least and greatest value of each trace in each slice of time. It keeps peaks in a fixed space."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


class MinMaxSeries:
    """A slice is one period long at first. Whenever the run outgrows the slices, pairs of them merge."""

    def __init__(self, inverters: int, channels: int, slices: int, period_s: float) -> None:
        self._period_s = period_s
        self._halvings = 0
        self._used = 1
        shape = (slices + slices % 2, inverters, channels)
        self._low: NDArray[np.float32] = np.full(shape, np.nan, np.float32)
        self._high = self._low.copy()

    @property
    def slice_s(self) -> float:
        return float(self._period_s * 2**self._halvings)

    @property
    def low(self) -> NDArray[np.float32]:
        """By slice, inverter and channel. NaN where there is no value."""
        return self._low[: self._used]

    @property
    def high(self) -> NDArray[np.float32]:
        return self._high[: self._used]

    def add(self, time_s: NDArray[np.float64], inverter: list[int], values: NDArray[np.float64]) -> None:
        """`values` has a row of channels for each time."""
        self.cover(float(time_s.max()))
        place: Any = (self._slices(time_s).astype(np.intp), inverter)
        narrow = values.clip(-1e30, 1e30).astype(np.float32)
        np.fmin.at(self._low, place, narrow)
        np.fmax.at(self._high, place, narrow)

    def cover(self, time_s: float) -> None:
        while self._slices(np.array(time_s)) >= len(self._low):
            empty = np.full_like(self._low[::2], np.nan)
            self._low = np.concatenate([np.fmin(self._low[::2], self._low[1::2]), empty])
            self._high = np.concatenate([np.fmax(self._high[::2], self._high[1::2]), empty])
            self._halvings += 1
            self._used = (self._used + 1) // 2
        self._used = max(self._used, int(self._slices(np.array(time_s))) + 1)

    def slice_at(self, time_s: float) -> int:
        return int(min(float(self._slices(np.array(time_s))), self._used - 1))

    def _slices(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        # A quarter of a period keeps a sample on its own tick, whichever way its time was rounded.
        return np.asarray(np.floor((time_s.clip(0, 1e12) + self._period_s / 4) / self.slice_s))
