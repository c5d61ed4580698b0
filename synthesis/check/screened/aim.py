"""The worst that one linearised grid allows within given ranges of the inputs."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plant.network import Real
from synthesis.check.screened.histories import Moves, set_point_histories
from synthesis.check.screened.responses import Responses, output_of


class Worst(NamedTuple):
    """Each has an entry or a column for each output, measured from nominal."""

    corners: Real
    at_rest: Real
    swing: Real
    """How far the worst history takes it past its corner."""
    lasting: Real
    """The part of the swing that can last as long as a continuous limit may be passed."""


class Aim:
    def __init__(self, responses: Responses, burst: Real, rate: Real, error: Real) -> None:
        """The last three have an entry for each set-point, as in `Moves`."""
        self.responses, self._buckets = responses, np.array([burst, rate, error]).T.tolist()
        self._by_disturbances = output_of(responses.steps[len(burst) :], responses.disturbances).sum(axis=0)
        self._by_set_point = lru_cache(16 * len(burst))(self._worst_of_set_point)

    def worst(self, ranges: Real) -> Worst:
        """By a quick search. `ranges` has the shape (2, inputs)."""
        gains, boxes = self.responses.steps[..., -1], enumerate(ranges.T[: len(self._buckets)].tolist())
        corners = np.where(gains > 0, ranges[1, :, None], ranges[0, :, None])
        peak = sum((self._by_set_point(column, *box) for column, box in boxes), self._by_disturbances)
        at_rest = (gains * corners).sum(axis=0)
        swing = np.maximum(peak - at_rest, 0)
        return Worst(
            corners, at_rest, swing, np.minimum((ranges[1] - ranges[0]) @ self.responses.lasting, swing)
        )

    def histories(self, ranges: Real, rows: np.ndarray) -> Real:
        """Those outputs' worst histories by a thorough search, with the shape (inputs, outputs, ages)."""
        boxes = enumerate(ranges.T[: len(self._buckets)].tolist())
        set_points = [self._search(self.responses.steps[k, rows], k, *box, thorough=True) for k, box in boxes]
        return np.array([*set_points, *self.responses.disturbances[:, rows]])

    def _worst_of_set_point(self, column: int, low: float, high: float) -> Real:
        steps = self.responses.steps[column]
        return output_of(steps, self._search(steps, column, low, high, thorough=False))

    def _search(self, steps: Real, column: int, low: float, high: float, *, thorough: bool) -> Real:
        levels = np.empty_like(steps)
        set_point_histories(
            steps, self.responses.ages, Moves(low, high, *self._buckets[column]), thorough, levels
        )
        return levels
