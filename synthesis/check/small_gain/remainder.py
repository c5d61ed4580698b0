"""All that the linear part leaves out, bounded over given ranges of the signals.

That is the set-points, the loads' steps, the start's mismatch, errors of λ and τ, and every nonlinear term.
Write e = v/v° − 1, so that ν = e + e²/2, and m = (1 + e₁)(1 + e₂) = 1 + ν₁ + ν₂ − (e₁ − e₂)²/2.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.grid import Source
from plant.network import Real
from synthesis.check.interval import Interval, Operand, around, between, exact, stack
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.linear import Linear, Signals
from synthesis.problem import LoadRange


@dataclass(frozen=True)
class Uncertainty:
    """What may vary."""

    p_set: Interval
    q_set: Interval
    """The set-points in force."""
    loads: Sequence[LoadRange]
    droop: float
    tau: float
    """The largest errors of λ and of τ, as shares."""
    sources: Sequence[Source] = ()
    """The one that the inverters are tied to, if any, for its ranges."""


class Dwelling(NamedTuple):
    """The steps of the loads that have a dwell, as parts of inputs of the linear part."""

    columns: NDArray[np.intp]
    steps: Interval
    """The range of each, which holds 0."""
    dwell: Real


class ErrorPaths(NamedTuple):
    """Each error of λ or τ feeds one signal back into one input, by a constant factor of at most its size."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    sizes: Real


def relative_voltage(level: Interval) -> Interval:
    """e, from ν."""
    return (1 + level * 2.0).sqrt() - 1


def sine_remainders(angle: Interval) -> tuple[Interval, Interval]:
    """1 − cos θ and sin θ − θ, by Taylor's theorem; the bounds hold at any angle."""
    square = angle.square()
    return (
        square * (0.5 - square * between(0, 0.0417)),
        square * angle * (square * between(0, 0.0084) - between(0.16666, 0.16667)),
    )


class ControlInputs:
    """What the set-points, and errors of λ and τ, add to the inverters' equations.

    The errors add `gain_error`·(`offsets` + ω or e) at the set-points' inputs, and `rate_error`·(τω' or τe')
    at w_p and w_q. If they are `traced`, the caller answers for those terms, taken with the linear signals.
    With `dwells`, the caller answers for `dwelling` too, which a call then leaves out.
    """

    def __init__(self, circuit: Circuit, freedom: Uncertainty, traced: bool, dwells: bool) -> None:
        pairs = list(zip(freedom.loads, circuit.nominal_ranges(), strict=True))
        self._free_loads = [still if dwells and allowed.dwell else allowed for allowed, still in pairs]
        self._dwelling_loads = [allowed if dwells and allowed.dwell else still for allowed, still in pairs]
        """Each load has its range in one of these two, and stands at nominal in the other."""
        self.dwelling = Dwelling(np.arange(0), exact(np.zeros(0)), np.zeros(0))
        self._circuit, self._count, self._traced = circuit, len(circuit.units), traced
        droop_p, droop_q, v0 = (exact(circuit.each(name)) for name in ("droop_p", "droop_q", "v0"))
        self._drives = (
            droop_p * (freedom.p_set - circuit.output.p) - circuit.omega,
            (v0 - circuit.v + droop_q * (freedom.q_set - circuit.output.q)) / circuit.v,
        )
        self.offsets: tuple[Interval, ...] = exact(np.full(self._count, circuit.omega)), 1 - v0 / circuit.v
        omega, voltage = (
            between(*np.reshape([getattr(tie, key) for tie in freedom.sources], (-1, 2)).T)
            for key in ("omega_range", "voltage_range")
        )
        self._tie_omega = omega - circuit.omega
        self._tie_voltage = voltage / circuit.bus_v[len(circuit.bus_v.lo) - circuit.tied :] - 1
        # With λ·(1 + d) and τ·(1 + t), a filtered inverter has (1 + t)·rate = (1 + d)·drive − offset, so rate
        # exceeds drive − offset by (rate·(d − t) + offset·d)/(1 + d). A direct one's filter has no λ in it.
        d, t = around(0.0, freedom.droop), around(0.0, freedom.tau)
        shared = d * ~circuit.direct
        self.gain_error, self.rate_error = d / (1 + d), (shared - t) / (1 + shared)

    def __call__(self, signals: Any) -> Interval:
        """The inputs of the linear part, in its order."""
        raise NotImplementedError

    def error_paths(self, system: Linear) -> ErrorPaths:
        count = self._count
        return ErrorPaths(
            np.hstack([rows.start + np.arange(count) for rows in system.rows[1:5]]),
            np.concatenate([system.set_points, np.arange(2 * count)]),
            np.concatenate([np.full(2 * count, self.gain_error.size), np.tile(self.rate_error.size, 2)]),
        )

    def _find_dwelling(self, first: int, buses: Sequence[int | None], steps: Mapping[str, Interval]) -> None:
        """From input `first` on, `buses` each have one for their loads' P, and then each one for Q.

        `steps` has, by load model, what `_dwelling_loads` add to those inputs.
        """
        loads = zip(self._circuit.grid.loads, self._dwelling_loads, strict=True)
        found = [
            (load.model, buses.index(load.bus) + offset, allowed.dwell)
            for load, allowed in loads
            if allowed.dwell and load.bus in buses
            for offset in (0, len(buses))
        ]
        if found:
            ranges = stack(steps[model][[row]] for model, row, _ in found)
            self.dwelling = Dwelling(
                np.array([first + row for _, row, _ in found]),
                between(np.minimum(ranges.lo, 0), np.maximum(ranges.hi, 0)),
                np.array([dwell for *_, dwell in found]),
            )

    def _inputs(
        self, channel: int, value: Interval, rate: Interval, drive: Operand = 0.0, lag: Operand = 0.0
    ) -> tuple[Interval, Interval]:
        """For P (channel 0) or Q: the input of each inverter's filter, and what passes a direct one's by.

        `drive` enters as a set-point does, and `lag` always enters the filter.
        """
        drive, direct = self._drives[channel] + drive, self._circuit.direct
        if not self._traced:
            drive += (value + self.offsets[channel]) * self.gain_error
            lag = rate * self.rate_error + lag
        return drive * ~direct + lag, drive[direct]


class Remainder(ControlInputs):
    def __init__(
        self, circuit: Circuit, freedom: Uncertainty, blend: Real, traced: bool, dwells: bool
    ) -> None:
        super().__init__(circuit, freedom, traced, dwells)
        self._blend = blend
        power, impedance = (circuit.loads(self._free_loads, x) for x in ("power", "impedance"))
        nominal = stack(circuit.impedances)
        taken = stack(part[self._count :] for part in circuit.taken)
        self._standing = taken + stack(circuit.shunts) + stack(power) + nominal
        self._impedance_step = stack(impedance) - nominal
        steps = {
            model: stack(circuit.loads(self._dwelling_loads, model)) - stack(circuit.nominal(model))
            for model in ("power", "impedance")
            if dwells
        }
        self._dwelling_impedance = steps.get("impedance")
        terminals = [None] * (len(circuit.bus_v.lo) - circuit.tied - len(circuit.buses))
        balanced = {model: step[circuit.balanced] for model, step in steps.items()}
        self._find_dwelling(2 * self._count, [*circuit.buses, *terminals], balanced)

    def __call__(self, signals: Signals) -> Interval:
        e, bus_level = relative_voltage(signals.level), signals.level[self._count :]
        buses = self._standing + self._impedance_step * (1 + stack([bus_level, bus_level]) * 2.0)
        if self._dwelling_impedance is not None:
            buses += self._dwelling_impedance * (stack([bus_level, bus_level]) * 2.0)
        w_p, w_omega = self._inputs(0, signals.omega, signals.omega_rate)
        w_q, w_level = self._reactive(signals, e[: self._count])
        tie = self._tie_omega, ((1 + self._tie_voltage).square() - 1) * 0.5
        return stack(
            [w_p, w_q, buses[self._circuit.balanced], *self._branches(signals, e), w_omega, w_level, *tie]
        )

    def _reactive(self, signals: Signals, e: Interval) -> tuple[Interval, Interval]:
        """τν' = (1 + e)·τe', so w_q = (v0 − v° + λq·(Qset − Q°))/v° + e²/2 + e·τe'.

        A direct inverter's state is the filtered part of e itself, so it has no last term.
        """
        bow, lagging = e.square() * 0.5, e * ~self._circuit.direct
        rate = signals.level_rate / (1 + lagging)
        if self._traced:  # The caller takes ν for e, and τν' for τe'.
            return self._inputs(
                1, e, rate, bow * (1 - self.gain_error), rate * lagging * (1 - self.rate_error)
            )
        return self._inputs(1, e, rate, bow, rate * lagging)

    def _branches(self, signals: Signals, e: Interval) -> tuple[Interval, Interval]:
        """w_flow and w_loss, in terms that are all small on a stiff branch, whose admittance is large."""
        circuit, angle = self._circuit, signals.branch_angle
        e1, e2, cos, sin = e[circuit.first], e[circuit.second], circuit.cos, circuit.sin
        gap, product = circuit.v1 - circuit.v2, circuit.v1 * circuit.v2
        # The change of v₁ − v₂, and how far that is from its tangent.
        widening = (signals.branch_drop + gap * e1 * e2 * 0.5) / (1 + (e1 + e2) * 0.5)
        off_tangent = (gap * e1 * e2 - widening * (e1 + e2)) * 0.5
        bend = ((widening - gap * e2) / circuit.v1).square() * -0.5
        both = signals.level[circuit.first] + signals.level[circuit.second]
        # The leading term is (ν₁ + ν₂)·Δθ. A difference of squares knows that the two seldom peak together.
        squares = (signals.branch_plus.square() - signals.branch_minus.square()) / (4 * self._blend)
        stiffening, m = (both * angle).meet(squares) + bend * angle, 1 + both + bend
        versine, lag = sine_remainders(angle)
        flow = sin * bend + cos * stiffening + m * (cos * lag - sin * versine)
        loss = (1 - cos) * bend + sin * stiffening + m * (cos * versine + sin * lag)
        return product * flow, product * loss + gap * off_tangent + widening.square() * 0.5
