"""Keeps a campaign's loads to their `dwell_s`."""

from __future__ import annotations

import math

import numpy as np

from hil.campaign.script import FULL, Columns, Levels
from plant.network import Real
from synthesis.problem import Problem


class Dwells:
    def __init__(self, problem: Problem) -> None:
        columns, period = Columns.of(problem.grid), problem.link.period
        self._loads = [
            (columns.demands.start + index + np.array([0, columns.loads]), math.ceil(x.dwell / period - 1e-9))
            for index, x in enumerate(problem.load_ranges)
            if x.dwell > period
        ]
        """The columns of P and Q, and the dwell in ticks, of each load that cannot step at every tick."""
        self.longest = max((ticks for _, ticks in self._loads), default=0)

    def enforce(self, signals: Levels) -> None:
        """Delays each step that comes too soon. `signals` has the shape (ticks, columns, runs)."""
        for both, ticks in self._loads:
            levels = signals[:, both]
            standing, free_at = np.zeros_like(levels[0]), np.zeros(signals.shape[-1], int)
            for tick, wanted in enumerate(levels):
                steps = (wanted != standing).any(axis=0) & (tick >= free_at)
                standing, free_at[steps] = np.where(steps, wanted, standing), tick + ticks
                levels[tick] = standing
            signals[:, both] = levels

    def aim(self, signals: Levels, response: Real) -> None:
        """Gives each such load the one step after which the output with this pulse response ends highest."""
        for both, _ in self._loads:
            steps = response[:, both].cumsum(axis=0)
            age = int((np.abs(steps) + np.abs(steps[-1] - steps)).sum(axis=1).argmax())
            signals[:, both] = np.where(steps[-1] > steps[age], FULL, -FULL)
            signals[-1 - age :, both] = np.where(steps[age] > 0, FULL, -FULL)
