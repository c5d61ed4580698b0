"""A grid-forming inverter under droop.

    θ' = ω − ω_ref     τω' = −ω + λp(Pset − P)     τe' = v0 − e + λq(Qset − Q)

A direct set-point also moves ω and e at once, by λp and λq times its distance from nominal. The states
x and y are ω and e without that part, so they never jump.
"""

from __future__ import annotations

from typing import NamedTuple

from plant.grid import Inverter
from plant.units.kind import Emf, Kind, Terminal


class State(NamedTuple):
    angle: float
    x: float
    y: float


class Parameters(NamedTuple):
    p_set: float
    q_set: float
    droop_p: float
    droop_q: float
    tau: float
    v0: float
    direct: float
    connected: float
    p_nominal: float
    q_nominal: float


def emf(unit: Parameters, state: State) -> Emf:
    return Emf(
        angle=state.angle,
        omega=state.x + unit.direct * unit.droop_p * (unit.p_set - unit.p_nominal),
        magnitude=state.y + unit.direct * unit.droop_q * (unit.q_set - unit.q_nominal),
    )


def slope(unit: Parameters, state: State, at: Terminal) -> State:
    rate = unit.connected / unit.tau
    return State(
        angle=at.emf.omega - at.frame,
        x=rate * (unit.droop_p * (unit.p_set - at.power.real) - at.emf.omega),
        y=rate * (unit.droop_q * (unit.q_set - at.power.imag) + unit.v0 - at.emf.magnitude),
    )


def start(unit: Parameters, state: State, at: Terminal) -> State:
    direct_part = emf(unit, State(0.0, 0.0, 0.0))
    return State(at.emf.angle, at.emf.omega - direct_part.omega, at.emf.magnitude - direct_part.magnitude)


def rates(unit: Parameters) -> tuple[float, float, float]:
    return unit.droop_p / unit.tau, unit.droop_q / unit.tau, 1 / unit.tau


KIND = Kind(Inverter, State, Parameters._fields, emf, slope, start, rates)
