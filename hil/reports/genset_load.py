"""Which of a genset's readings count against its minimum load. The rule is that of the verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.agent.arming import FEEDING_CURRENT
from hil.agent.limits import LoadingUp, minimum_load
from hil.bench.bench import Bench
from hil.telemetry.records import SafetyEvent, Sample
from plant.grid import Inverter


class GensetLoad:
    def __init__(self, unit: Inverter, minimum: float, events: Sequence[SafetyEvent]) -> None:
        self.minimum, self.rating = minimum, unit.rating
        self._connected, self._loading_up = unit.connected, LoadingUp(unit)
        own = (event for event in events if (event.inverter, event.cause) == (unit.name, "not_running"))
        self._stops_s = sorted({event.start_s for event in own} | {math.inf}, reverse=True)

    def judged(self, sample: Sample) -> float | None:
        """The sample's P, unless the set is off the grid or still has time to load up. Call it in order."""
        while self._stops_s[-1] <= sample.time_s:
            self._stops_s.pop()
            self._loading_up.off_grid = True
        if sample.p_pu is None:
            return None
        on_grid = self._connected or (sample.current_pu or 0.0) > FEEDING_CURRENT
        return self._loading_up.judged(sample.time_s, sample.p_pu if on_grid else None)


def genset_loads(bench: Bench, events: Sequence[SafetyEvent]) -> dict[str, GensetLoad]:
    return {
        unit.name: GensetLoad(unit, minimum, events)
        for unit in bench.problem.grid.inverters
        if (minimum := minimum_load(unit)) is not None
    }
