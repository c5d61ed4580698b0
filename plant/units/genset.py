"""A diesel or gas set: a synchronous machine with its governor and exciter.

    swing      M·ω' = Pm − P
    governor   τ·Pm' = Pset + r − ω/λp − Pm         r' = −ω/(λp·Tr) if isochronous, else r = 0
    exciter    Te·e' = v0 + λq(Qset − Q) − V
    damper     Td·z' = Xd·P − z                      θ' = ω − z' − ω_ref

The EMF e∠θ stands behind the transient reactance. Under load it falls behind the rotor by z, as the
quadrature-axis damper winding's current fades, and that damps swings against other units. The engine's output
has no bounds here, so the model ends at the set's least and most P.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from plant.grid import Inverter
from plant.units.kind import Emf, Kind, Terminal

_NO_DROOP = 1e-7
"""In rad/s at rated power: an isochronous set, as the power flow sees it."""


@dataclass(frozen=True, kw_only=True)
class Genset(Inverter):
    """`tau` is the governor's time constant, and `internal_x` the transient reactance."""

    noun: ClassVar[str] = "genset"
    inertia: float
    """M = 2H·rating/ω0."""
    exciter_tau: float
    damper_x: float
    damper_tau: float
    reset_rate: float = 0.0
    """1/Tr of an isochronous governor, whose `droop_p` is then only transient. 0 under droop."""

    @property
    def isochronous(self) -> bool:
        return self.reset_rate > 0

    def droop_equivalent(self, shift: complex = 0j) -> Inverter:
        droop_p = _NO_DROOP / self.rating if self.isochronous else self.droop_p
        return self.as_plain_droop(droop_p=droop_p, internal_x=0.0)

    def source_voltage(self, v: float, p: float, q: float) -> float:
        return v


class State(NamedTuple):
    angle: float
    omega: float
    e: float
    mechanical: float
    reset: float
    lag: float


class Parameters(NamedTuple):
    p_set: float
    q_set: float
    droop_p: float
    droop_q: float
    tau: float
    v0: float
    connected: float
    inertia: float
    exciter_tau: float
    damper_x: float
    damper_tau: float
    reset_rate: float
    internal_x: float


def emf(unit: Parameters, state: State) -> Emf:
    return Emf(state.angle, state.omega, state.e)


def slope(unit: Parameters, state: State, at: Terminal) -> State:
    p, q, on = at.power.real, at.power.imag, unit.connected
    lag = (unit.damper_x * p - state.lag) / unit.damper_tau
    return State(
        angle=state.omega - lag - at.frame,
        omega=on * (state.mechanical - p) / unit.inertia,
        e=on * (unit.v0 + unit.droop_q * (unit.q_set - q) - abs(at.voltage)) / unit.exciter_tau,
        mechanical=on * (unit.p_set + state.reset - state.omega / unit.droop_p - state.mechanical) / unit.tau,
        reset=-on * unit.reset_rate * state.omega / unit.droop_p,
        lag=lag,
    )


def start(unit: Parameters, state: State, at: Terminal) -> State:
    p, (angle, omega, e) = at.power.real, at.emf
    reset = p - unit.p_set + omega / unit.droop_p if unit.reset_rate else 0.0
    return State(angle, omega, e, p, reset, unit.damper_x * p)


def rates(unit: Parameters) -> tuple[float, float, float]:
    governor = 1 / unit.tau + 2 * (unit.inertia * unit.droop_p * unit.tau) ** -0.5
    # The transient reactance is in every path to another unit, which bounds how fast the damper can act.
    damper = (1 + unit.damper_x / unit.internal_x) / unit.damper_tau
    return 1 / unit.inertia, unit.droop_q / unit.exciter_tau, governor + damper / 2 + 1 / unit.exciter_tau


KIND = Kind(Genset, State, Parameters._fields, emf, slope, start, rates)
