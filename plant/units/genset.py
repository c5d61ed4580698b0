"""A diesel or gas set: a synchronous machine with its governor and exciter.

    swing      M·ω' = Pm − P
    governor   τ·Pm' = Pset + r − ω/λp − Pm         r' = −ω/(λp·Tr) if isochronous, else r = 0
    exciter    Te·Eq' = v0 + λq(Qset − Q) − V
    damper     Td·Ed' = Xd·Iq − Ed

The EMF e∠θ = (1 + ω/ω0)(Eq − jEd) in the rotor's frame stands behind the transient reactance. Under load it
falls behind the rotor by the angle z, as the quadrature-axis damper winding's current fades, and that damps
swings against other units. So that a proof can use them, Iq, e and θ are linear, about half load:

    e' = cos z·Eq' + sin z·Ed' + ω'/ω0        θ' = ω − (cos z·Ed' − sin z·Eq') − ω_ref

The engine's output has no bounds here, so the model ends at the set's least and most P.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from itertools import product
from typing import ClassVar, NamedTuple

from plant.grid import Grid, Inverter
from plant.units.kind import Emf, Kind, Terminal

_NO_DROOP = 1e-7
"""In rad/s at rated power: an isochronous set, as the power flow sees it."""
_USUAL_P, _USUAL_Q = 0.5, 0.2
"""The output about which the damper is linearised, as shares of rating."""


@dataclass(frozen=True, kw_only=True)
class Genset(Inverter):
    """`tau` is the governor's time constant, and `internal_x` the transient reactance."""

    noun: ClassVar[str] = "genset"
    inertia: float
    """M = 2H·rating/ω0."""
    nominal_omega: float
    exciter_tau: float
    damper_x: float
    damper_tau: float
    reset_rate: float = 0.0
    """1/Tr of an isochronous governor, whose `droop_p` is then only transient. 0 under droop."""

    @property
    def isochronous(self) -> bool:
        return self.reset_rate > 0

    def equation_values(self) -> dict[str, float]:
        """From e·Iq = P·cos z − Qe·sin z, where Qe = Q + X·|I|² is taken at the EMF."""
        x, damper_x = self.internal_x * self.rating, self.damper_x * self.rating
        current = complex(_USUAL_P, -_USUAL_Q)
        e, q_axis = 1 + 1j * x * current, 1 + 1j * (x + damper_x) * current
        z, size = cmath.phase(q_axis / e), abs(e)
        cos, sin, at_emf = math.cos(z), math.sin(z), e * current.conjugate()
        # Iq falls as Ed turns the EMF, which lowers the damper's gains and shortens its lag.
        feedback = 1 + damper_x * (at_emf.real * sin + at_emf.imag * cos) / (size**2 * cos)
        gain = self.damper_x / size / feedback
        return {
            "lag_cos": cos,
            "lag_sin": sin,
            "lag_by_p": gain * (cos - 2 * x * _USUAL_P * sin),
            "lag_by_q": gain * (1 + 2 * x * _USUAL_Q) * sin,
            "lag_tau": self.damper_tau / feedback,
        }

    def droop_equivalent(self, shift: complex = 0j) -> Inverter:
        droop_p = _NO_DROOP / self.rating if self.isochronous else self.droop_p
        return self.as_plain_droop(droop_p=droop_p, internal_x=0.0)

    def source_voltage(self, v: float, p: float, q: float) -> float:
        return v


def isochronous_tie(grid: Grid) -> str | None:
    """Words for an isochronous set that is tied to a source. Its power then drifts without end."""
    sets = [x for x in grid.inverters if isinstance(x, Genset) and x.isochronous and x.connected]
    for unit, source, island in product(sets, grid.sources, grid.islands() if sets else ()):
        if source.connected and {unit.bus, source.bus} <= island:
            return (
                f"the isochronous genset {unit.name} and source {source.name} would both hold the "
                "frequency, so nothing decides the set's power"
            )
    return None


class State(NamedTuple):
    angle: float
    omega: float
    e: float
    mechanical: float
    reset: float
    lag: float
    """Ed."""


class Parameters(NamedTuple):
    p_set: float
    q_set: float
    droop_p: float
    droop_q: float
    tau: float
    v0: float
    connected: float
    inertia: float
    nominal_omega: float
    exciter_tau: float
    lag_cos: float
    lag_sin: float
    lag_by_p: float
    lag_by_q: float
    lag_tau: float
    reset_rate: float
    internal_x: float


def emf(unit: Parameters, state: State) -> Emf:
    return Emf(state.angle, state.omega, state.e)


def slope(unit: Parameters, state: State, at: Terminal) -> State:
    p, q, on = at.power.real, at.power.imag, unit.connected
    lag = (unit.lag_by_p * p - unit.lag_by_q * q - state.lag) / unit.lag_tau
    field = on * (unit.v0 + unit.droop_q * (unit.q_set - q) - abs(at.voltage)) / unit.exciter_tau
    acceleration = on * (state.mechanical - p) / unit.inertia
    return State(
        angle=state.omega - (unit.lag_cos * lag - unit.lag_sin * field) - at.frame,
        omega=acceleration,
        e=unit.lag_cos * field + on * unit.lag_sin * lag + acceleration / unit.nominal_omega,
        mechanical=on * (unit.p_set + state.reset - state.omega / unit.droop_p - state.mechanical) / unit.tau,
        reset=-on * unit.reset_rate * state.omega / unit.droop_p,
        lag=lag,
    )


def start(unit: Parameters, state: State, at: Terminal) -> State:
    p, (angle, omega, e) = at.power.real, at.emf
    reset = p - unit.p_set + omega / unit.droop_p if unit.reset_rate else 0.0
    return State(angle, omega, e, p, reset, unit.lag_by_p * p - unit.lag_by_q * at.power.imag)


def rates(unit: Parameters) -> tuple[float, float, float]:
    governor = 1 / unit.tau + 2 * (unit.inertia * unit.droop_p * unit.tau) ** -0.5
    # The transient reactance is in every path to another unit, which bounds how fast the damper can act.
    damper = (1 + unit.lag_by_p / unit.internal_x) / unit.lag_tau
    return 1 / unit.inertia, unit.droop_q / unit.exciter_tau, governor + damper / 2 + 1 / unit.exciter_tau


KIND = Kind(Genset, State, Parameters._fields, emf, slope, start, rates)
