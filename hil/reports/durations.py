"""Percentiles of any number of durations, in a fixed space."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_EDGES_S = 1e-6 * 1.01 ** np.arange(2100)


class DurationHistogram:
    def __init__(self) -> None:
        self.longest_s = 0.0
        self._counts = np.zeros(len(_EDGES_S), np.int64)

    def add(self, durations_s: NDArray[np.float64]) -> None:
        known = durations_s[~np.isnan(durations_s)]
        self.longest_s = float(known.max(initial=self.longest_s))
        self._counts += np.bincount(np.searchsorted(_EDGES_S[:-1], known), minlength=len(_EDGES_S))

    def percentile_s(self, percent: float) -> float:
        """Rounded up, by 1% at most."""
        place = np.searchsorted(self._counts.cumsum(), self._counts.sum() * percent / 100)
        return min(float(_EDGES_S[place]), self.longest_s)
