"""The recent past of every inverter, in a fixed space, for the page's plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

MEASURED = ("voltage_pu", "frequency_hz", "current_pu", "p_pu", "q_pu", "soc_percent")
SET_POINTS = ("p_requested_pu", "p_applied_pu", "q_requested_pu", "q_applied_pu", "available_pu")
BOUNDS = ("p_min_pu", "p_max_pu", "q_min_pu", "q_max_pu")
CHANNELS = (*MEASURED, *SET_POINTS, *BOUNDS)

SPANS_S = (60, 600, 3600, 86400)
SLICES = 400
"""Each span is kept as this many slices of time, with the least and greatest value in each."""
MOST_DRAWN = 8
"""With more inverters than this, a plot shows the chosen one and the lowest and highest of all."""

_LONGEST_HOLD_S = 0.5

Values = NDArray[np.float32]


class _Ring:
    def __init__(self, span_s: float, inverters: int) -> None:
        self.slice_s, self.newest = span_s / SLICES, 0
        self.low: Values = np.full((SLICES, inverters, len(CHANNELS)), np.nan, np.float32)
        self.high = self.low.copy()

    def add(self, start_s: float, end_s: float, low: Values, high: Values) -> None:
        """The values stand for the time after `start_s`, up to `end_s`."""
        last = int(end_s / self.slice_s)
        for number in range(max(self.newest + 1, last + 1 - SLICES), last + 1):
            self.low[number % SLICES] = self.high[number % SLICES] = np.nan
        self.newest = max(self.newest, last)
        for number in range(min(int(start_s / self.slice_s) + 1, last), last + 1):
            place = number % SLICES
            np.fmin(self.low[place], low, out=self.low[place])
            np.fmax(self.high[place], high, out=self.high[place])


class History:
    """`add` each status as it comes, and `advance` at short intervals."""

    def __init__(self, inverters: int) -> None:
        self._rings = {span_s: _Ring(span_s, inverters) for span_s in SPANS_S}
        self._latest: Values = np.full((inverters, len(CHANNELS)), np.nan, np.float32)
        self._low, self._high = self._latest.copy(), self._latest.copy()
        self._time_s = 0.0

    def add(self, inverter: int, values: Sequence[float | None]) -> None:
        row = self._latest[inverter] = np.array(values, float).clip(-1e30, 1e30)
        self._low[inverter] = np.fmin(self._low[inverter], row)
        self._high[inverter] = np.fmax(self._high[inverter], row)

    def advance(self, time_s: float, fresh: Sequence[bool]) -> None:
        """An inverter with no new status keeps its last values while they are fresh, and then has a gap."""
        self._latest[np.logical_not(fresh)] = np.nan
        low, high = np.fmin(self._low, self._latest), np.fmax(self._high, self._latest)
        for ring in self._rings.values():
            ring.add(max(self._time_s, time_s - _LONGEST_HOLD_S), time_s, low, high)
        self._low[:] = self._high[:] = np.nan
        self._time_s = time_s

    def traces(self, span_s: int, chosen: int, first: int) -> dict[str, Any]:
        """The slices from number `first` on. Each has a row of least values and a row of greatest values.

        A row holds the CHANNELS of the chosen inverter. Then come the MEASURED channels of each inverter, or
        on a large bench their lowest and their highest values over all inverters.
        """
        ring = self._rings[span_s]
        first = min(max(first, ring.newest + 1 - SLICES, 0), ring.newest)
        places = np.arange(first, ring.newest + 1) % SLICES
        both = np.stack([ring.low[places], ring.high[places]], axis=1)
        every = both[..., : len(MEASURED)]
        if every.shape[2] > MOST_DRAWN:
            every = np.stack([np.fmin.reduce(every, axis=2), np.fmax.reduce(every, axis=2)], axis=2)
        rows = np.concatenate([both[:, :, chosen], every.reshape(len(places), 2, -1)], axis=2)
        return {
            "span_s": span_s,
            "chosen": chosen,
            "first": first,
            "last": ring.newest,
            "rows": np.ascontiguousarray(rows),
        }
