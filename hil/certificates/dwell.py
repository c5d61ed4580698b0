"""Holds a scenario's load steps against each load's `dwell_s`."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.scenario.scenario import LoadStep
from plant.grid import Load
from synthesis.problem import LoadRange

_ROUNDING_S = 1e-6


class DwellWatch:
    """Takes load steps in order of time. Steps at one instant count as one."""

    def __init__(self, loads: Sequence[Load], ranges: Sequence[LoadRange]) -> None:
        self._dwell_s = {(x.bus, x.model): allowed.dwell for x, allowed in zip(loads, ranges, strict=True)}
        self._last = {(load.bus, load.model): (-math.inf, load.power) for load in loads}

    def too_soon(self, step: LoadStep) -> str | None:
        """Words for a step that comes too soon after the one before. None for any other."""
        load = step.load
        if not (dwell_s := self._dwell_s.get(key := (load.bus, load.model))):
            return None
        before_s, power = self._last[key]
        if load.power == power:
            return None
        self._last[key] = step.at_s, load.power
        if not 0 < step.at_s - before_s < dwell_s - _ROUNDING_S:
            return None
        return (
            f"the load at bus {load.bus} steps {step.at_s - before_s:.3g} s after its step at "
            f"{before_s:g} s, but its dwell_s is {dwell_s:g}"
        )
