"""The base values of the per-unit system."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Base:
    """Turns per unit into SI at one inverter's terminal."""

    power_va: float
    voltage_v: float
    """Line to line; with one phase, between its two conductors."""
    frequency_hz: float
    phases: int = 3
    """3 or 1."""

    @property
    def current_a(self) -> float:
        """In each phase."""
        return self.power_va / (math.sqrt(self.phases) * self.voltage_v)
