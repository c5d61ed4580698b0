"""A grid-following inverter: a current source that a phase-locked loop keeps in step with its terminal.

    PLL         θ' = (∠V − θ)/Tp − ω_ref        Tf·ω' = (∠V − θ)/Tp − ω
    current     τ·I' = conj(S/V) − I            in the PLL's frame
    S = min(min(Pset, available) + Δp, available) + j(Qset + Δq)

Δp and Δq follow IEEE 1547's frequency-watt and volt-var curves, each with its own lag, and are 0 where those
are off. Frequency-watt alone never takes P below 0. To the network the inverter is the EMF 1 + jX·I behind a
reactance X so large that the terminal voltage has no effect on I.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from plant.grid import KNEE, Inverter
from plant.units.kind import Emf, Kind, Terminal

UNLIMITED = 1e6
"""Per unit of its rating: its `internal_x`, its droop gains, and the power available if none is given."""
PLL_S, FREQUENCY_S = 0.02, 0.08
"""IEEE 1547 measures frequency over five cycles."""
_LAGS_TO_90_PERCENT = math.log(10)


@dataclass(frozen=True)
class VoltVar:
    """Q is linear between four points, and constant beyond them."""

    voltages: tuple[float, ...]
    powers: tuple[float, ...]
    response: float
    """The time to 90% of a step."""


@dataclass(frozen=True)
class FrequencyWatt:
    dead_band: float
    """In rad/s, on each side of nominal."""
    gain: float
    """Power for each rad/s beyond the dead band."""
    response: float


_NO_VOLT_VAR = VoltVar((0.0, 1.0, 2.0, 3.0), (0.0,) * 4, 1.0)
_NO_FREQUENCY_WATT = FrequencyWatt(0.0, 0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class FollowingInverter(Inverter):
    """Its power does not depend on frequency or voltage, so its droop gains are `UNLIMITED`."""

    forms_grid: ClassVar[bool] = False
    available: float | None = None
    """The most P that its sun or wind gives."""
    available_range: tuple[float, float] | None = None
    """What a certificate covers: any steps within it."""
    volt_var: VoltVar | None = None
    freq_watt: FrequencyWatt | None = None

    @property
    def has_curves(self) -> bool:
        return bool(self.volt_var or self.freq_watt)

    def equation_values(self) -> dict[str, float]:
        volt_var, freq_watt = self.volt_var or _NO_VOLT_VAR, self.freq_watt or _NO_FREQUENCY_WATT
        return {
            "most_p": UNLIMITED * self.rating if self.available is None else self.available,
            **{f"curve_v{k}": value for k, value in enumerate(volt_var.voltages, 1)},
            **{f"curve_q{k}": value for k, value in enumerate(volt_var.powers, 1)},
            "volt_var_rate": _LAGS_TO_90_PERCENT / volt_var.response,
            "dead_band": freq_watt.dead_band,
            "freq_watt_gain": freq_watt.gain,
            "freq_watt_rate": _LAGS_TO_90_PERCENT / freq_watt.response,
        }

    def droop_equivalent(self, shift: complex = 0j) -> Inverter:
        """Any reactance will do, since its P and Q are fixed. A usual one suits Newton's method."""
        p = self.p_set if self.available is None else min(self.p_set, self.available)
        return self.as_plain_droop(
            p_set=p + shift.real, q_set=self.q_set + shift.imag, internal_x=0.1 / self.rating
        )

    def shift_at_rest(self, omega: float, v: float, power: complex, shift: complex) -> complex:
        unit = Parameters(*map(self.parameter, Parameters._fields))
        p = _active_power(unit, _frequency_watt(unit, omega))
        return complex(p - min(unit.p_set, unit.most_p), _volt_var(unit, v))

    def source_voltage(self, v: float, p: float, q: float) -> float:
        return v


class State(NamedTuple):
    angle: float
    omega: float
    i_d: float
    i_q: float
    freq_watt_p: float
    volt_var_q: float


class Parameters(NamedTuple):
    p_set: float
    q_set: float
    tau: float
    connected: float
    internal_x: float
    most_p: float
    curve_v1: float
    curve_v2: float
    curve_v3: float
    curve_v4: float
    curve_q1: float
    curve_q2: float
    curve_q3: float
    curve_q4: float
    volt_var_rate: float
    dead_band: float
    freq_watt_gain: float
    freq_watt_rate: float


def _share(value: float, start: float, end: float) -> float:
    return min(max((value - start) / max(end - start, 1e-9), 0.0), 1.0)


def _volt_var(unit: Parameters, v: float) -> float:
    return (
        unit.curve_q1
        + (unit.curve_q2 - unit.curve_q1) * _share(v, unit.curve_v1, unit.curve_v2)
        + (unit.curve_q3 - unit.curve_q2) * _share(v, unit.curve_v2, unit.curve_v3)
        + (unit.curve_q4 - unit.curve_q3) * _share(v, unit.curve_v3, unit.curve_v4)
    )


def _frequency_watt(unit: Parameters, omega: float) -> float:
    """Δp, as far as the inverter can follow it."""
    beyond = omega - min(max(omega, -unit.dead_band), unit.dead_band)
    return _active_power(unit, -unit.freq_watt_gain * beyond) - min(unit.p_set, unit.most_p)


def _active_power(unit: Parameters, change: float) -> float:
    before = min(unit.p_set, unit.most_p)
    return min(max(before + change, min(before, 0.0)), unit.most_p)


def emf(unit: Parameters, state: State) -> Emf:
    x = unit.connected * unit.internal_x
    real, imaginary = 1 - x * state.i_q, x * state.i_d
    return Emf(state.angle + math.atan2(imaginary, real), state.omega, math.hypot(real, imaginary))


def slope(unit: Parameters, state: State, at: Terminal) -> State:
    voltage = at.voltage * complex(math.cos(state.angle), -math.sin(state.angle))
    turning, v = math.atan2(voltage.imag, voltage.real) / PLL_S, abs(voltage)
    power = complex(_active_power(unit, state.freq_watt_p), unit.q_set + state.volt_var_q)
    wanted = unit.connected * power.conjugate() * voltage / max(v, KNEE) ** 2
    return State(
        angle=turning - unit.connected * at.frame,
        omega=(turning - state.omega) / FREQUENCY_S,
        i_d=(wanted.real - state.i_d) / unit.tau,
        i_q=(wanted.imag - state.i_q) / unit.tau,
        freq_watt_p=unit.freq_watt_rate * (_frequency_watt(unit, state.omega) - state.freq_watt_p),
        volt_var_q=unit.volt_var_rate * (_volt_var(unit, v) - state.volt_var_q),
    )


def start(unit: Parameters, state: State, at: Terminal) -> State:
    omega = at.emf.omega
    angle = math.atan2(at.voltage.imag, at.voltage.real) - omega * PLL_S
    current = at.current * complex(math.cos(angle), -math.sin(angle))
    changes = _frequency_watt(unit, omega), _volt_var(unit, abs(at.voltage))
    return State(angle, omega, current.real, current.imag, *changes)


def rates(unit: Parameters) -> tuple[float, float, float]:
    return 0.0, 0.0, 1 / unit.tau + 0.5 / PLL_S


KIND = Kind(FollowingInverter, State, Parameters._fields, emf, slope, start, rates)
