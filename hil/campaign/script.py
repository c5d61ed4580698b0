"""One hostile run as a table of levels.

A level goes from −100 to 100: 0 is the bench's own value, and ±100 are the ends of what the
`Envelope` allows. So any table stays inside the envelope, and a table of zeros is a quiet run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from plant.grid import Grid
from plant.network import Real
from plant.units.following import FollowingInverter

FULL = 100
Levels = NDArray[np.int8]
Mask = NDArray[np.bool_]

LOST, CUT_OFF = FULL, -FULL
"""The levels of a dropout. An agent that loses its reading writes the safe set-point at once. One that is
killed or cut off writes nothing, so its last set-point stays until the device's revert timer ends."""

DELAY_LEVELS = (-FULL, 0, FULL)
"""None, the declared delay and the longest. Each further one would split the steps of the whole batch."""


def weather_dependent(grid: Grid) -> dict[int, tuple[float, float, float]]:
    """The lowest, nominal and highest available power of each inverter for which it varies, by index."""
    return {
        index: (span[0], unit.available or 0.0, span[1])
        for index, unit in enumerate(grid.inverters)
        if isinstance(unit, FollowingInverter) and unit.connected
        if (span := unit.available_range) and span[0] < span[1]
    }


@dataclass(frozen=True)
class Columns:
    """Where each signal stands in a script. Within a group, inverters and loads are in the grid's order."""

    inverters: int
    loads: int
    """What steps by itself: the grid's loads, the sources that it is tied to, and its `weather_dependent`."""

    @staticmethod
    def of(grid: Grid) -> Columns:
        return Columns(len(grid.inverters), len(grid.loads) + len(grid.ties()) + len(weather_dependent(grid)))

    @cached_property
    def commands(self) -> slice:
        """All Pset, then all Qset."""
        return slice(0, 2 * self.inverters)

    @cached_property
    def demands(self) -> slice:
        """All loads' P, then all loads' Q. A source has its ω in the place of P, and its voltage of Q.

        A following inverter has its available power in the place of P, and nothing in that of Q.
        """
        return slice(self.commands.stop, self.commands.stop + 2 * self.loads)

    @cached_property
    def offsets(self) -> slice:
        """Sensor errors: all of v, then of ω, of P and of Q."""
        return slice(self.demands.stop, self.demands.stop + 4 * self.inverters)

    @cached_property
    def undelayed(self) -> slice:
        """Above 0, that tick's write has no delay, so it lands together with the late ones before it."""
        return slice(self.offsets.stop, self.offsets.stop + self.inverters)

    @cached_property
    def dropouts(self) -> slice:
        """0, `LOST` or `CUT_OFF`."""
        return slice(self.undelayed.stop, self.count)

    @cached_property
    def count(self) -> int:
        return 8 * self.inverters + 2 * self.loads


@dataclass(frozen=True)
class Script:
    attack: str
    ancestor: int
    """The number of the fresh run from which it descends."""
    signals: Levels
    """Shape (ticks, columns). A tick sees its row's commands and sensor errors; its row's loads step
    just after it has read, which is the worst moment. No command or dropout can reach tick 0."""
    traits: Levels
    """Shape (4, inverters): each inverter's true λp, λq, τ and delay, for the whole run."""
    feedback: Real | None = None
    """Shape (2, 3): gains by which the commands answer the plant's state (see `feedback`)."""
