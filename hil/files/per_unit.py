"""The base values of the per-unit system."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Base:
    """Turns per unit into SI at one inverter's terminal."""

    power_va: float
    voltage_v: float
    """Line to line."""
    frequency_hz: float

    @property
    def current_a(self) -> float:
        """In each phase."""
        return self.power_va / (math.sqrt(3) * self.voltage_v)
