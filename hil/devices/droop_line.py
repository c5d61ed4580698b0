"""For inverters that take a frequency and a voltage in place of P and Q. The two are the same command:

    f = f0 + λp·Pset / 2π        V = v0 + λq·Qset

if the inverter holds what was written at no output, and droops from there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.files.per_unit import Base


class Droop(NamedTuple):
    """The bench's λp in rad/s per pu, and its λq and v0 in per unit."""

    p: float
    q: float
    v0: float


class DroopLine(NamedTuple):
    """What a set-point's register holds, in Hz or V, against the set-point in W or var."""

    at_zero: float = 0.0
    slope: float = 1.0

    def held(self, power: float) -> float:
        return self.at_zero + self.slope * power

    def power(self, held: float) -> float:
        return (held - self.at_zero) / self.slope


def lines(base: Base, droop: Droop, from_nominal: bool) -> tuple[DroopLine, DroopLine]:
    """The frequency's line and the voltage's. With `from_nominal`, the registers hold differences."""
    return (
        DroopLine(0.0 if from_nominal else base.frequency_hz, droop.p / math.tau / base.power_va),
        DroopLine((droop.v0 - from_nominal) * base.voltage_v, droop.q * base.voltage_v / base.power_va),
    )
