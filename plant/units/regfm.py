"""A droop inverter with the overload limiters or the terminal-voltage loop of WECC's model REGFM_A1.

The droop laws are those of `droop`, and give ω and the voltage reference. To each, a limiter adds

    min(0, kp·(highest − measured) + ∫ki·(highest − measured)) + max(0, the same with the lowest)

where each integral is kept to its term's sign. The voltage loop is a PI from the reference less the measured
terminal voltage to the EMF, which stays between 0 and its highest value. All measurements have the lag τ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from plant.grid import Inverter
from plant.units.kind import Emf, Kind, Terminal

CLAMP_S = 0.02
"""An integral nears its clamp with at least this time constant, which keeps the equations continuous."""
_AT_LIMIT = 1e-6
_FAR = 1e6


@dataclass(frozen=True)
class Limiter:
    """Per unit of the base power. Those of P give rad/s."""

    p_kp: float
    p_ki: float
    q_kp: float
    q_ki: float


@dataclass(frozen=True)
class VoltageLoop:
    kp: float
    ki: float
    highest_emf: float


STANDARD_LOOP = VoltageLoop(0.0, 5.86, 1.15)


@dataclass(frozen=True, kw_only=True)
class RegfmInverter(Inverter):
    """With a `limiter`, `p_limits` and `q_limits` are where that acts, and the model goes on past them."""

    limiter: Limiter | None = None
    voltage_loop: VoltageLoop | None = None

    @property
    def has_curves(self) -> bool:
        return self.limiter is not None

    def equation_values(self) -> dict[str, float]:
        limiter, loop = self.limiter or Limiter(0, 0, 0, 0), self.voltage_loop or VoltageLoop(0, 0, _FAR)
        ends = (min(max(end, -_FAR), _FAR) for end in (*self.p_limits, *self.q_limits))
        return {
            **dict(zip(("p_min", "p_max", "q_min", "q_max"), ends, strict=True)),
            **vars(limiter),
            "has_loop": self.voltage_loop is not None,
            "v_kp": loop.kp,
            "v_ki": loop.ki,
            "highest_emf": loop.highest_emf,
        }

    def droop_equivalent(self, shift: complex = 0j) -> Inverter:
        internal_x = 0.0 if self.voltage_loop else self.internal_x
        return self.as_plain_droop(
            p_set=self.p_set + shift.real, q_set=self.q_set + shift.imag, internal_x=internal_x
        )

    def shift_at_rest(self, omega: float, v: float, power: complex, shift: complex) -> complex:
        channels = (power.real, shift.real, self.p_limits), (power.imag, shift.imag, self.q_limits)
        return complex(*(min(0, by + high - x) + max(0, by + low - x) for x, by, (low, high) in channels))

    def source_voltage(self, v: float, p: float, q: float) -> float:
        return v if self.voltage_loop else super().source_voltage(v, p, q)

    def past_limiter(self, p: float, q: float) -> str | None:
        return None if self.limiter else super().past_limiter(p, q)


def voltage_loop_of(unit: Inverter) -> VoltageLoop | None:
    return unit.voltage_loop if isinstance(unit, RegfmInverter) else None


def with_voltage_loop(unit: Inverter, loop: VoltageLoop | None) -> Inverter:
    """Without a loop or a limiter, it is a plain droop inverter."""
    limiter = unit.limiter if isinstance(unit, RegfmInverter) else None
    plain = unit.as_plain_droop()
    return RegfmInverter(**vars(plain), limiter=limiter, voltage_loop=loop) if loop or limiter else plain


class State(NamedTuple):
    angle: float
    x: float
    y: float
    p: float
    q: float
    v: float
    v_integral: float
    p_max_integral: float
    p_min_integral: float
    q_max_integral: float
    q_min_integral: float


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
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    p_kp: float
    p_ki: float
    q_kp: float
    q_ki: float
    has_loop: float
    v_kp: float
    v_ki: float
    highest_emf: float


def _droop(unit: Parameters, state: State) -> tuple[float, float]:
    """ω and the voltage reference, before the limiters."""
    return (
        state.x + unit.direct * unit.droop_p * (unit.p_set - unit.p_nominal),
        state.y + unit.direct * unit.droop_q * (unit.q_set - unit.q_nominal),
    )


def _reference(unit: Parameters, state: State) -> float:
    down = min(0.0, unit.q_kp * (unit.q_max - state.q) + state.q_max_integral)
    up = max(0.0, unit.q_kp * (unit.q_min - state.q) + state.q_min_integral)
    return _droop(unit, state)[1] + down + up


def emf(unit: Parameters, state: State) -> Emf:
    down = min(0.0, unit.p_kp * (unit.p_max - state.p) + state.p_max_integral)
    up = max(0.0, unit.p_kp * (unit.p_min - state.p) + state.p_min_integral)
    reference = _reference(unit, state)
    looped = min(max(unit.v_kp * (reference - state.v) + state.v_integral, 0.0), unit.highest_emf)
    return Emf(state.angle, _droop(unit, state)[0] + down + up, looped if unit.has_loop else reference)


def slope(unit: Parameters, state: State, at: Terminal) -> State:
    p, q, on, rate = at.power.real, at.power.imag, unit.connected, unit.connected / unit.tau
    omega, reference = _droop(unit, state)
    error, integral = _reference(unit, state) - state.v, state.v_integral
    return State(
        angle=at.emf.omega - at.frame,
        x=rate * (unit.droop_p * (unit.p_set - p) - omega),
        y=rate * (unit.droop_q * (unit.q_set - q) + unit.v0 - reference),
        p=rate * (p - state.p),
        q=rate * (q - state.q),
        v=rate * (abs(at.voltage) - state.v),
        v_integral=on
        * min(max(unit.v_ki * error, -integral / CLAMP_S), (unit.highest_emf - integral) / CLAMP_S),
        p_max_integral=on * min(unit.p_ki * (unit.p_max - state.p), -state.p_max_integral / CLAMP_S),
        p_min_integral=on * max(unit.p_ki * (unit.p_min - state.p), -state.p_min_integral / CLAMP_S),
        q_max_integral=on * min(unit.q_ki * (unit.q_max - state.q), -state.q_max_integral / CLAMP_S),
        q_min_integral=on * max(unit.q_ki * (unit.q_min - state.q), -state.q_min_integral / CLAMP_S),
    )


def start(unit: Parameters, state: State, at: Terminal) -> State:
    """A limiter that holds its output at a limit makes up what the droop law lacks."""
    p, q, v = at.power.real, at.power.imag, abs(at.voltage)
    reference = v if unit.has_loop else at.emf.magnitude
    lacking_omega = at.emf.omega - unit.droop_p * (unit.p_set - p) if unit.p_ki else 0.0
    lacking_v = reference - unit.v0 - unit.droop_q * (unit.q_set - q) if unit.q_ki else 0.0
    p_max, p_min = (
        min(lacking_omega, 0) * (p > unit.p_max - _AT_LIMIT),
        max(lacking_omega, 0) * (p < unit.p_min + _AT_LIMIT),
    )
    q_max, q_min = (
        min(lacking_v, 0) * (q > unit.q_max - _AT_LIMIT),
        max(lacking_v, 0) * (q < unit.q_min + _AT_LIMIT),
    )
    direct_omega, direct_v = _droop(unit, State(*[0.0] * len(State._fields)))
    x, y = at.emf.omega - direct_omega - p_max - p_min, reference - direct_v - q_max - q_min
    return State(at.emf.angle, x, y, p, q, v, at.emf.magnitude, p_max, p_min, q_max, q_min)


def rates(unit: Parameters) -> tuple[float, float, float]:
    by_q = (unit.droop_q + unit.q_kp) * (1 - unit.has_loop + unit.v_kp) / unit.tau
    by_q += (unit.droop_q + unit.q_kp) * unit.v_ki
    return (
        (unit.droop_p + unit.p_kp) / unit.tau,
        by_q,
        (1 + unit.v_kp) / unit.tau + unit.v_ki + 0.25 / CLAMP_S,
    )


KIND = Kind(RegfmInverter, State, Parameters._fields, emf, slope, start, rates)
