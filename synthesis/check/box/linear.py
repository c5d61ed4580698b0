"""The linear part of the model: x' = A·x + B·w, signals = C·x + D·w.

x holds each inverter's deviations θ, ω and ν = (v²/v°² − 1)/2. In ν, shunts and nominal loads are exactly
linear. The inputs w hold all the rest (`remainder`), so the two together are the nonlinear model exactly.

    a branch     Δflow and Δloss (`circuit`) are their tangents, plus w_flow and w_loss
    a bus        ΔS into its branches + 2·ν·(what its shunts and nominal impedance loads take) + w_S = 0
    an inverter  τω' = −ω − λp·ΔP + w_p        τν' = −ν − (λq/v°)·ΔQ + w_q

A direct set-point passes its inverter's filter by: those two states are then only the filtered parts, and
the inverter's own ω and ν are each of them plus a further input.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.box.circuit import Circuit, Power
from synthesis.check.box.gains import peak_gains, responses
from synthesis.check.box.interval import EPSILON, TINY, Interval, around, exact, stack

DIRECTIONS = ((1, 0), (2, 1), (1, 1), (1, 2), (0, 1), (-1, 2), (-1, 1), (-2, 1))
"""Half a turn in the plane of P and Q. Each pair of neighbours has determinant 1."""
_MEMORY = 9.0
"""In time constants of the slowest mode."""


class Signals(NamedTuple):
    """Deviations from the start."""

    angle: Interval
    omega: Interval
    level: Interval
    """ν at every node."""
    omega_rate: Interval
    """τω', of the state."""
    level_rate: Interval
    """τν', of the state."""
    along: Interval
    """The terminals' ΔS − ν·S°, along each of `DIRECTIONS` in turn."""
    branch_drop: Interval
    """v₁°·ν₁ − v₂°·ν₂."""
    branch_angle: Interval
    branch_plus: Interval
    branch_minus: Interval
    """ν₁ + ν₂ ± k·Δθ, where k is the branch's `Linear.blend`."""


@dataclass(frozen=True)
class Linear:
    """The inputs are w_p and w_q by inverter, then w_S's two parts by bus, then w_flow and w_loss, then what
    is added to ω and to ν by direct inverter."""

    a: Interval
    b: Interval
    c: Interval
    d: Interval
    rows: tuple[slice, ...]
    """Of each of the `Signals`."""
    blend: Real
    """A positive number for each branch. Any is sound."""
    set_points: NDArray[np.intp]
    """The input that each inverter's P set-point enters, and then each Q set-point."""
    kind: Callable[..., Any] = Signals
    """What holds the signals. It starts with the same five as `Signals`."""

    def named(self, signals: Interval) -> Any:
        return self.kind(*(signals[rows] for rows in self.rows))


class Response:
    """Inputs within m ± r, which holds 0, keep the signals within (steady gain)·m ± (peak gain)·r."""

    def __init__(self, system: Linear, stepped: bool = False, memory: float | None = None) -> None:
        """If `stepped`, `steps` has the step responses from the set-points' inputs.

        `faded` are the peak gains from inputs more than `memory` seconds old. Any memory is sound.
        """
        self.memory = memory or _MEMORY / max(-float(np.linalg.eigvals(system.a.mid).real.max()), 1e-9)
        columns = system.set_points if stepped else system.set_points[:0]
        gains, self.faded, self.steps = responses(system.a, system.b, system.c, columns, self.memory)
        peak = (exact(gains) + system.d.size).hi
        steady = system.d - system.c @ system.a.solve(system.b)
        self.system, self.inputs = system, peak.shape[1]
        self._rounding = (self.inputs + 4) * EPSILON
        self.steady, self._steady, self.peak = steady, steady.mid, peak
        self._doubt = (exact(steady.size) * self._rounding + steady.radius).hi

    def __call__(self, inputs: Interval) -> Interval:
        mid = inputs.mid
        reach = self.peak @ inputs.radius + self._doubt @ np.abs(mid)
        return around(self._steady @ mid, reach * (1 + self._rounding) + TINY)


def linearise(circuit: Circuit) -> Linear:
    """Each quantity is a matrix of linear forms in the unknowns: x, then w, then the buses' ν and θ."""
    count, buses, branches = len(circuit.units), len(circuit.bus_v.lo), len(circuit.first)
    passing = np.eye(count)[:, circuit.direct]
    direct = passing.shape[1]
    sizes = (count - 1, *[count] * 4, buses, buses, branches, branches, direct, direct, buses, buses)
    unknowns = np.split(np.eye(sum(sizes)), list(accumulate(sizes[:-1])))
    angle, slow_omega, slow_level, w_p, w_q, w_bus_p, w_bus_q, w_flow, w_loss = unknowns[:-4]
    w_omega, w_level, bus_level, bus_angle = unknowns[-4:]
    omega, own_level = slow_omega + passing @ w_omega, slow_level + passing @ w_level
    angle = np.vstack([np.zeros(sum(sizes)), angle])
    level, node_angle = np.vstack([own_level, bus_level]), np.vstack([angle, bus_angle])
    # Entries are small integers, so these sums are exact.
    level1, level2 = level[circuit.first], level[circuit.second]
    both, across = level1 + level2, node_angle[circuit.first] - node_angle[circuit.second]

    v1, v2, cos, sin = (x[:, None] for x in (circuit.v1, circuit.v2, circuit.cos, circuit.sin))
    drop = v1 * level1 - v2 * level2
    flow = v1 * v2 * (sin * both + cos * across) + w_flow
    loss = (v1 - v2) * drop + v1 * v2 * ((1 - cos) * both + sin * across) + w_loss
    (p, q), output = _into_branches(circuit, v1.square() * level1 - v2.square() * level2, flow, loss)
    balance = stack(
        taken[count:] + (shunt + load)[:, None] * (2 * bus_level) + rest
        for taken, shunt, load, rest in zip(
            (p, q), circuit.shunts, circuit.impedances, (w_bus_p, w_bus_q), strict=True
        )
    )

    droop_p, droop_q, tau = (exact(circuit.each(name)[:, None]) for name in ("droop_p", "droop_q", "tau"))
    omega_rate = w_p - slow_omega - droop_p * output.p
    level_rate = w_q - slow_level - droop_q / circuit.v[:, None] * output.q
    terminal = circuit.terminal
    p, q = (x - start[:, None] * level[terminal] for x, start in zip(output, circuit.output, strict=True))
    along = stack(p * x + q * y for x, y in DIRECTIONS)

    states, free = 3 * count - 1, sum(sizes[:-2])
    solved = -balance[:, free:].solve(balance[:, :free])

    def split(*parts: Interval | Real) -> tuple[Interval, Interval]:
        """Puts in the buses' solution, and gives the coefficients of x and of w."""
        forms = stack(parts)
        forms = forms[:, :free] + forms[:, free:] @ solved
        return forms[:, :states], forms[:, states:]

    a, b = split(omega[1:] - omega[0], omega_rate / tau, level_rate / tau)
    blend = _blend(circuit, a, b, *split(both, across))
    turn = exact(across) * blend[:, None]
    angle = node_angle[terminal] - node_angle[terminal[0]]
    signals = (angle, omega, level, omega_rate, level_rate, along, drop, across, both + turn, both - turn)
    edges = accumulate((len(exact(signal).lo) for signal in signals), initial=0)
    entries = [np.where(circuit.direct[:, None], passing @ x, y) for x, y in ((w_omega, w_p), (w_level, w_q))]
    set_points = np.vstack(entries).argmax(axis=1) - states
    return Linear(a, b, *split(*signals), tuple(slice(*pair) for pair in pairwise(edges)), blend, set_points)


def _blend(circuit: Circuit, a: Interval, b: Interval, c: Interval, d: Interval) -> Real:
    """The best k is the ratio of the peaks of ν₁ + ν₂ and Δθ. This takes them under typical inputs."""
    rating = circuit.each("rating")
    loads = stack(circuit.nominal("power")) + stack(circuit.impedances)
    typical = np.hstack([rating * circuit.each("droop_p"), rating * circuit.each("droop_q"), 2 * loads.size])
    used = np.flatnonzero(typical)
    level, angle = np.split((peak_gains(a, b[:, used], c) + d.size[:, used]) @ typical[used], 2)
    return np.asarray(np.clip(level / angle, 1e-3, 1e9))


def _into_branches(circuit: Circuit, fall: Interval, flow: Interval, loss: Interval) -> tuple[Power, Power]:
    """ΔS from each node into its branches, and from each terminal into its coupling.

    `fall` is the change of (v₁² − v₂²)/2.
    """
    count = len(circuit.units)
    nodes = np.eye(count + len(circuit.bus_v.lo))
    first, second = nodes[:, circuit.first], nodes[:, circuit.second]
    real, imag = (part[:, None] for part in circuit.series)
    parts = (real * fall + imag * flow, real * loss), (imag * fall - real * flow, imag * loss)
    return (
        Power(*((first - second) @ through + (first + second) @ lost for through, lost in parts)),
        Power(*(through[:count] + lost[:count] for through, lost in parts)),
    )
