"""Holds a scenario's load steps against each load's `dwell_s`."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence

from hil.scenario.scenario import LoadStep
from plant.grid import Load
from synthesis.problem import LoadRange

_ROUNDING_S = 1e-6


class DwellWatch:
    """Steps at one instant count as one. A step from Python may fall between those of the scenario."""

    def __init__(self, loads: Sequence[Load], ranges: Sequence[LoadRange]) -> None:
        self._dwell_s = {(x.bus, x.model): allowed.dwell for x, allowed in zip(loads, ranges, strict=True)}
        self._steps = {(load.bus, load.model): [(-math.inf, load.power)] for load in loads}

    def too_soon(self, step: LoadStep) -> str | None:
        """Words for a step that comes too near to another. None for any other."""
        load = step.load
        if not (dwell_s := self._dwell_s.get(key := (load.bus, load.model))):
            return None
        steps = self._steps[key]
        place = bisect_right(steps, step.at_s, key=lambda each: each[0])
        if load.power == steps[place - 1][1]:
            return None
        neighbours = steps[place - 1 : place + 1]
        steps.insert(place, (step.at_s, load.power))
        for (other_s, _), side in zip(neighbours, ("after", "before"), strict=False):
            if 0 < (gap_s := abs(step.at_s - other_s)) < dwell_s - _ROUNDING_S:
                return (
                    f"the load at bus {load.bus} steps {gap_s:.3g} s {side} its step at {other_s:g} s, but "
                    f"its dwell_s is {dwell_s:g}"
                )
        return None
