"""A kind of unit for `test_units`: a current source that lags its set-points, and counts its energy.

τI' = conj((Pset + jQset) / V) − I

A current source is the EMF 1 + jX·I behind a very large reactance X.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

from plant.grid import Inverter
from plant.units.kind import Emf, Kind

EFFICIENCY = 1.0


@dataclass(frozen=True)
class Toy(Inverter):
    internal_x: float = 1e6
    capacity: float = 1.0

    def droop_equivalent(self, shift=0j):
        fixed = {"droop_p": math.inf, "droop_q": 1e4, "internal_x": 0.0}
        return Inverter(**{key: value for key, value in vars(self).items() if key != "capacity"} | fixed)


class State(NamedTuple):
    angle: float
    real: float
    imag: float
    share_used: float


def wanted_current(unit, voltage):
    return (complex(unit.p_set, unit.q_set) / voltage).conjugate()


def emf(unit, state):
    real, imag = 1 - unit.internal_x * state.imag, unit.internal_x * state.real
    return Emf(state.angle + math.atan2(imag, real), 0.0, math.hypot(real, imag))


def slope(unit, state, at):
    change = (
        wanted_current(unit, at.voltage * cmath.exp(-1j * state.angle)) - complex(state.real, state.imag)
    ) / unit.tau
    return State(0.0, change.real, change.imag, at.power.real / EFFICIENCY / unit.capacity)


KIND = Kind(
    unit=Toy,
    state=State,
    parameters=("p_set", "q_set", "tau", "internal_x", "capacity"),
    emf=emf,
    slope=slope,
    start=lambda unit, state, at: State(0.0, at.current.real, at.current.imag, state.share_used),
    rates=lambda unit: (0.0, 0.0, 1 / unit.tau),
)
