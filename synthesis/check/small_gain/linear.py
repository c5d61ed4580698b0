"""The linear part of the model: x' = A·x + B·w, signals = C·x + D·w.

x holds each inverter's deviations θ, ω and ν = (v²/v°² − 1)/2. In ν, shunts and nominal loads are exactly
linear. The inputs w hold all the rest (`remainder`), so the two together are the nonlinear model exactly.

    a branch     Δflow and Δloss (`circuit`) are their tangents, plus w_flow and w_loss
    a bus        ΔS into its branches + 2·ν·(what its shunts and nominal impedance loads take) + w_S = 0
    an inverter  τω' = −ω − λp·ΔP + w_p        τν' = −ν − (λq/v°)·ΔQ + w_q

A direct set-point passes its inverter's filter by: those two states are then only the filtered parts, and
the inverter's own ω and ν are each of them plus a further input.

A tied `[[source]]` has an angle as a state too. Its ω and ν are inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import EPSILON, TINY, Interval, above, around, exact, stack
from synthesis.check.small_gain.arcs import ArcChain
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.gains import peak_gains, responses
from synthesis.check.small_gain.sparse import Terms, blocks, by_blocks, stack_rows, terms

DIRECTIONS = ((1, 0), (2, 1), (1, 1), (1, 2), (0, 1), (-1, 2), (-1, 1), (-2, 1))
"""Half a turn in the plane of P and Q. Each pair of neighbours has determinant 1."""
MEMORY = 9.0
"""In time constants of the slowest mode."""
_Rows = TypeVar("_Rows", Interval, Terms)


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
    is added to ω and to ν by direct inverter, then a tied source's ω and ν."""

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
    kind: Callable[..., Any]
    """What holds the signals. It starts with the same five as `Signals`."""
    chain: ArcChain | None = None
    """Work on `a` that is already done. That on any other matrix is ignored."""

    def named(self, signals: Interval) -> Any:
        return self.kind(*(signals[rows] for rows in self.rows))


class LinearResponse:
    """Inputs within m ± r, which holds 0, keep the signals within (steady gain)·m ± (peak gain)·r."""

    def __init__(self, system: Linear, stepped: bool = False, memory: float | None = None) -> None:
        """If `stepped`, `steps` has the step responses from the set-points' inputs.

        `faded` are the peak gains from inputs more than `memory` seconds old. Any memory is sound.
        """
        self.chain = chain = (
            system.chain if system.chain and system.chain.a is system.a else ArcChain(system.a)
        )
        self.memory = memory or MEMORY / max(-float(chain.poles.real.max()), 1e-9)
        columns = system.set_points if stepped else system.set_points[:0]
        self.peak, self.faded, self.steps = responses(chain, system.b, system.c, columns, self.memory)
        settled = system.a.solve(system.b)

        def steady(rows: slice, columns: Any) -> Interval:
            return system.d[rows, columns] - system.c[rows] @ settled[:, columns]

        self.system, self.inputs, self.steady = system, self.peak.shape[1], by_blocks(self.peak.shape, steady)
        self._rounding, self._steady = (self.inputs + 4) * EPSILON, np.empty_like(self.peak)
        c_mid, s_mid, s_size = system.c.mid, settled.mid, settled.size
        left = np.hstack([np.abs(c_mid), system.c.radius])
        right = np.vstack([settled.radius + s_size * ((len(s_mid) + 4) * EPSILON), s_size])
        # |m| ≤ r, so the doubt in the steady gain may count as peak gain. That is then above |`_steady`| too.
        for rows in blocks(self.peak.shape, least=64):
            d, peak = system.d[rows], self.peak[rows]
            np.subtract(d.mid, c_mid[rows] @ s_mid, out=self._steady[rows])
            peak += above(left[rows], right)
            peak += d.size
            peak += d.hi - d.lo
            peak *= 1 + 8 * EPSILON

    def __call__(self, inputs: Interval) -> Interval:
        mid = inputs.mid
        radius = self.peak @ np.maximum(inputs.radius, np.abs(mid))
        return around(self._steady @ mid, radius * (1 + 3 * self._rounding) + TINY)


class Forms:
    """Linear forms in the unknowns: the states, then the inputs, then some that a balance fixes."""

    def __init__(self, circuit: Circuit, inputs: Sequence[int], fixed: Sequence[int]) -> None:
        """`inputs` are the sizes of those between w_q and the ones of direct inverters."""
        count, tied, passing = len(circuit.units), circuit.tied, np.eye(len(circuit.units))[:, circuit.direct]
        sizes = (count + tied - 1, *[count] * 4, *inputs, *[passing.shape[1]] * 2, tied, tied, *fixed)
        parts = np.split(np.eye(sum(sizes)), list(accumulate(sizes[:-1])))
        own, self.fixed = parts[: -len(fixed)], parts[-len(fixed) :]
        angle, slow_omega, slow_level, w_p, w_q, *self.inputs, w_omega, w_level, tie_omega, tie_level = own
        self.angle = np.vstack([np.zeros(sum(sizes)), angle])
        self.omega = np.vstack([slow_omega + passing @ w_omega, tie_omega])
        self.level = np.vstack([slow_level + passing @ w_level, tie_level])
        """These three are by inverter, and then of a tied source."""
        self._circuit, self._pulls = circuit, (w_p - slow_omega, w_q - slow_level)
        self._states, self._free = sum(sizes[:3]), sum(sizes) - sum(fixed)
        self._solved = exact(np.zeros((0, self._free)))
        entries = (
            np.where(circuit.direct[:, None], passing @ x, y) for x, y in ((w_omega, w_p), (w_level, w_q))
        )
        self.set_points = np.vstack(list(entries))

    def settle(self, balance: Interval) -> None:
        """The forms of `balance` are 0."""
        if len(balance.lo):
            self._solved = -balance[:, self._free :].solve(balance[:, : self._free])

    def split(self, *parts: Interval | Terms | Real) -> tuple[Interval, Interval]:
        """Puts in what the balance fixes, and gives the coefficients of the states and of the inputs."""
        dense = [part for part in parts if not isinstance(part, Terms)]
        if len(dense) < len(parts):
            listed, states = stack_rows(parts), self._states
            c, d = (listed.substituted(self._solved, x) for x in (slice(states), slice(states, None)))
            return c[:, :], d
        forms = stack(dense)
        forms = forms[:, : self._free] + forms[:, self._free :] @ self._solved
        return forms[:, : self._states], forms[:, self._states :]

    def rates(self, output: tuple[_Rows, _Rows]) -> tuple[_Rows, _Rows]:
        """τω' and τν', from each inverter's ΔP and ΔQ."""
        circuit, (of_omega, of_level), (p, q) = self._circuit, self._pulls, output
        droop_p, droop_q = (exact(circuit.each(name)[:, None]) for name in ("droop_p", "droop_q"))
        return of_omega - p * droop_p, of_level - q * (droop_q / circuit.v[:, None])

    def motion(self, rates: tuple[_Rows, _Rows]) -> tuple[Interval, Interval]:
        """A and B."""
        tau = self._circuit.each("tau")[:, None]
        a, b = self.split(self.omega[1:] - self.omega[0], *(rate / tau for rate in rates))
        return a, b[:, :]

    def system(
        self,
        motion: tuple[Interval, Interval],
        signals: Sequence[Interval | Terms | Real],
        blend: Real,
        kind: Callable[..., Any],
    ) -> Linear:
        heights = (len(x.lo) if isinstance(x, Interval) else x.shape[0] for x in signals)
        rows = tuple(starmap(slice, pairwise(accumulate(heights, initial=0))))
        set_points = self.set_points.argmax(axis=1) - self._states
        return Linear(*motion, *self.split(*signals), rows, blend, set_points, kind)


def linearise(circuit: Circuit) -> Linear:
    """The balance fixes the buses' ν and θ."""
    count, branches = len(circuit.units), len(circuit.first)
    buses = len(circuit.bus_v.lo) - circuit.tied
    forms = Forms(circuit, (buses, buses, branches, branches), (buses, buses))
    w_bus_p, w_bus_q, w_flow, w_loss, bus_level, bus_angle = map(terms, (*forms.inputs, *forms.fixed))
    level = stack_rows([forms.level[:count], bus_level, forms.level[count:]])
    node_angle = stack_rows([forms.angle[:count], bus_angle, forms.angle[count:]])
    level1, level2 = level[circuit.first], level[circuit.second]
    both, across = level1 + level2, node_angle[circuit.first] - node_angle[circuit.second]

    v1, v2, cos, sin = circuit.v1, circuit.v2, circuit.cos, circuit.sin
    drop = level1 * v1 - level2 * v2
    flow = (both * sin + across * cos) * (v1 * v2) + w_flow
    loss = drop * (v1 - v2) + (both * (1 - cos) + across * sin) * (v1 * v2) + w_loss
    taken, output = _into_branches(circuit, level1 * v1.square() - level2 * v2.square(), flow, loss)
    forms.settle(
        stack_rows(
            part[count : count + buses] + bus_level * ((shunt + load)[:buses] * 2.0) + rest
            for part, shunt, load, rest in zip(
                taken, circuit.shunts, circuit.impedances, (w_bus_p, w_bus_q), strict=True
            )
        ).dense()
    )

    terminal, rates = circuit.terminal, forms.rates(output)
    p, q = (x - level[terminal] * start for x, start in zip(output, circuit.output, strict=True))
    along = stack_rows(p * x + q * y for x, y in DIRECTIONS)
    a, b = forms.motion(rates)
    chain = ArcChain(a)
    blend = _blend(circuit, chain, b, *forms.split(both, across))
    turn, angle = across * blend, node_angle[terminal] - node_angle[np.full(count, terminal[0])]
    signals = (angle, forms.omega[:count], level, *rates, along, drop, across, both + turn, both - turn)
    return replace(forms.system((a, b), signals, blend, Signals), chain=chain)


def _blend(circuit: Circuit, chain: ArcChain, b: Interval, c: Interval, d: Interval) -> Real:
    """The best k is the ratio of the peaks of ν₁ + ν₂ and Δθ. This takes them under typical inputs."""
    rating = circuit.each("rating")
    loads = (stack(circuit.nominal("power")) + stack(circuit.impedances))[circuit.balanced]
    typical = np.hstack([rating * circuit.each("droop_p"), rating * circuit.each("droop_q"), 2 * loads.size])
    used = np.flatnonzero(typical)
    level, angle = np.split((peak_gains(chain, b[:, used], c) + d[:, used].size) @ typical[used], 2)
    return np.asarray(np.clip(level / angle, 1e-3, 1e9))


def _into_branches(
    circuit: Circuit, fall: Terms, flow: Terms, loss: Terms
) -> tuple[list[Terms], tuple[Terms, Terms]]:
    """ΔP and ΔQ from each node into its branches, and from each terminal into its coupling.

    `fall` is the change of (v₁² − v₂²)/2.
    """
    count, (real, imag) = len(circuit.units), circuit.series
    nodes = count + len(circuit.bus_v.lo)
    parts = (fall * real + flow * imag, loss * real), (fall * imag - flow * real, loss * imag)
    p, q = ((through + lost)[:count].merged() for through, lost in parts)
    return [
        (lost + through).sent(circuit.first, nodes) + (lost - through).sent(circuit.second, nodes)
        for through, lost in parts
    ], (p, q)
