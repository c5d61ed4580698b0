"""The droop network in time, by classical Runge-Kutta, for one run or a batch of runs.

    θ' = ω − ω_ref     τx' = −x + λp(Pslow − P)     τy' = v0 − y + λq(Qslow − Q)
    ω = x + λp(Pset − Pslow)                        e = y + λq(Qset − Qslow)

For a filtered inverter, Pslow is Pset, so x is ω. For a direct one it is the nominal set-point, so that
x = λp(Pslow − Pf) and ω = λp(Pset − Pf). The source is e∠θ, and the terminal V = e∠θ − jX·I.
P + jQ = V·conj(I) comes from the full network solution; nothing is linearised.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from plant.grid import Grid
from plant.network import Complex, Network, Real
from plant.powerflow import equilibrium

LONGEST_STEP = 0.02
_STEP_TIMES_VOLTAGE_RATE = 0.4
_STEP_TIMES_SWING_RATE = 0.2
"""Shorter, since a swing is lightly damped and its error of phase adds up."""
_LOADS_IN_A_STEP = 3e-5
_LOADS_EXACTLY = 1e-10
"""Tolerances for the load currents: within the integration, and where a caller may take differences."""


class Simulator:
    """Starts at the droop equilibrium.

    Per-inverter arrays have shape (inverters,), or (inverters, runs) if `runs` is given. Callers set
    `p_set` and `q_set` in place, and may replace `state`, `droop_p`, `droop_q` and `tau`; after that
    they call `refresh`. Angles turn with the first connected inverter.

    `terminal`, `angle`, `omega`, `v` and `power` are what can be measured. At a direct inverter they follow
    a change of set-point at once, while `state` never jumps.
    """

    def __init__(self, grid: Grid, runs: int | None = None, step: float | None = None) -> None:
        self.grid, self.time, self._runs, self._fixed_step = grid, 0.0, runs, step
        point = equilibrium(grid)
        at_rest = np.angle(point.voltages), np.full_like(point.v, point.omega), np.abs(point.voltages)
        self.state = np.stack([self._each(x) for x in at_rest])
        """θ, x and y along the first axis. With filtered set-points and no internal reactance, `terminal`."""
        self.p_set, self.q_set, self.droop_p, self.droop_q, self.tau, self.v0 = (
            self._each(np.array([getattr(unit, name) for unit in grid.inverters], float))
            for name in ("p_set", "q_set", "droop_p", "droop_q", "tau", "v0")
        )
        self._nominal = np.array([self.p_set, self.q_set])
        self._direct = self._each(np.array([unit.direct for unit in grid.inverters], float))
        self._any_direct = any(unit.direct for unit in grid.inverters)
        self._any_internal = any(unit.internal_x for unit in grid.inverters)
        self._jumped = False
        self._terminal: Real | None = None
        self.set_grid(grid)

    @property
    def terminal(self) -> Real:
        """The terminals' angle, ω and v along the first axis."""
        if not (self._any_direct or self._any_internal):
            return self.state
        self._follow_set_points()
        if self._terminal is None:
            self._terminal = self._sources(self.state)
            if self._any_internal:
                share = self._at_terminals / _phasors(self._terminal[0], self._terminal[2])
                turn = np.angle(share)
                self._terminal[0] += turn - turn[self._reference]
                self._terminal[2] = np.abs(self._at_terminals)
        return self._terminal

    @property
    def power(self) -> Complex:
        """P + jQ at the terminals."""
        self._follow_set_points()
        return self._present_power

    @property
    def angle(self) -> Real:
        return self.terminal[0]  # type: ignore[no-any-return]

    @property
    def omega(self) -> Real:
        return self.terminal[1]  # type: ignore[no-any-return]

    @property
    def v(self) -> Real:
        return self.terminal[2]  # type: ignore[no-any-return]

    @property
    def voltages(self) -> Complex:
        """Of the sources, behind the internal reactances."""
        self._follow_set_points()
        angle, _, e = self._sources(self.state)
        return _phasors(angle, e)

    def set_grid(self, grid: Grid, powers: Complex | None = None) -> None:
        """Changes loads, lines and connections; an inverter that joins is first synchronised to its bus.

        In a batch, `powers` of shape (loads, runs) gives each run its own loads.
        """
        for index, (old, new) in enumerate(zip(self.grid.inverters, grid.inverters, strict=True)):
            if new.connected and not old.connected:
                self._synchronise(index, new.bus)
        if powers is None and self._runs is not None:
            powers = self._each(np.array([load.power for load in grid.loads], complex))
        self.grid = grid
        self.network: Network = Network(grid, powers, _LOADS_IN_A_STEP)
        connected = [unit.connected for unit in grid.inverters]
        self._reference: int = connected.index(True) if any(connected) else 0
        self._connected = self._each(np.array(connected, float))
        self.refresh()

    def set_loads(self, powers: Complex) -> None:
        """Changes only what the loads draw, which is quicker than `set_grid`. `grid` keeps its own loads."""
        self.network.set_powers(powers)
        self._solve()

    def refresh(self) -> None:
        """Brings `power` and `step` up to date with the state and the parameters."""
        self._rate = self._connected / self.tau
        self._gain_p, self._gain_q = self.droop_p * self._rate, self.droop_q * self._rate
        self._take_set_points()
        self._solve(_LOADS_EXACTLY)
        self.step: float = self._fixed_step or self._stable_step()

    def advance(self, until: float, observe: Callable[[Simulator], None] | None = None) -> None:
        """Integrates to the time `until` in equal steps, and calls `observe` after each.

        If a direct set-point has changed, `observe` is first called for the instant after the jump.
        """
        span = until - self.time
        if span <= 1e-12:
            return
        self._follow_set_points()
        if self._jumped and observe is not None:
            observe(self)
        self._jumped = False
        count = math.ceil(span / self.step - 1e-6) or 1
        h = span / count
        for left in reversed(range(count)):
            self._runge_kutta(h)
            self.time = until - left * h
            if observe is not None:
                observe(self)

    def derivative(self, state: Real) -> Real:
        self._follow_set_points()
        return self._slope(state, self._power(state, _LOADS_EXACTLY))

    def _follow_set_points(self) -> None:
        """Callers write set-points in place, so a change can only be found by looking."""
        if self._any_direct and self._taken != (self.p_set.tobytes(), self.q_set.tobytes()):
            self._take_set_points()
            self._solve()
            self._jumped = True

    def _take_set_points(self) -> None:
        self._taken = self.p_set.tobytes(), self.q_set.tobytes()
        self._at_once = np.zeros_like(self.state)
        """What direct set-points add to the state to give the sources' θ, ω and e."""
        self._at_once[1] = self._direct * self.droop_p * (self.p_set - self._nominal[0])
        self._at_once[2] = self._direct * self.droop_q * (self.q_set - self._nominal[1])

    def _sources(self, state: Real) -> Real:
        sources: Real = state + self._at_once
        return sources

    def _solve(self, tolerance: float | None = None) -> None:
        """Solves the network at the present state."""
        self._at_terminals, currents = self._flow(self.state, tolerance)
        self._present_power: Complex = self._at_terminals * currents.conj()
        self._terminal = None

    def _runge_kutta(self, h: float) -> None:
        state, network, extra = self.state, self.network, self.network.extra
        k1 = self._slope(state, self._present_power)
        stage = state + h / 2 * k1
        k2 = self._slope(stage, self._power(stage))
        stage = state + h / 2 * k2
        k3 = self._slope(stage, self._power(stage))
        if extra.size:  # The loads will move as far in the second half of the step as in the first.
            network.extra = network.extra + (network.extra - extra)
        stage = state + h * k3
        k4 = self._slope(stage, self._power(stage))
        k2 += k3
        k1 += k4
        self.state = state + h / 6 * (k1 + k2 + k2)
        self._solve()

    def _power(self, state: Real, tolerance: float | None = None) -> Complex:
        terminals, currents = self._flow(state, tolerance)
        return terminals * currents.conj()

    def _flow(self, state: Real, tolerance: float | None) -> tuple[Complex, Complex]:
        """Voltages and currents at the terminals."""
        voltages = _phasors(state[0], state[2] + self._at_once[2] if self._any_direct else state[2])
        currents = self.network.currents(voltages, tolerance)
        return self.network.terminals(voltages, currents) if self._any_internal else voltages, currents

    def _slope(self, state: Real, power: Complex) -> Real:
        slope = np.empty_like(state)
        if self._any_direct:  # In terms of ω and e, x and y have the slopes of a filtered inverter.
            state = self._sources(state)
        omega = state[1]
        np.subtract(omega, omega[self._reference], slope[0])
        np.subtract(self._gain_p * (self.p_set - power.real), self._rate * omega, slope[1])
        np.add(self._gain_q * (self.q_set - power.imag), self._rate * (self.v0 - state[2]), slope[2])
        return slope

    def _synchronise(self, index: int, bus: int) -> None:
        """Gives an inverter the voltage of `bus`, and the frequency of the inverter that most sets it."""
        reduction = self.network.reduction
        if bus in reduction.buses:
            row = reduction.buses.index(bus)
            voltages, nearest = self.voltages, abs(reduction.bus_a[row]).argmax()
            voltage = self.network.bus_voltages(voltages)[row]
            angle, omega, _ = self._sources(self.state)[:, nearest]
            source = np.array([angle + np.angle(voltage / voltages[nearest]), omega, np.abs(voltage)])
            self.state[:, index] = source - self._at_once[:, index]

    def _stable_step(self) -> float:
        """A step short beside the fastest swing mode and the fastest voltage mode."""
        coupling = np.abs(self.network.reduction.y)

        def fastest(gain: Real) -> float:
            scale = np.sqrt(gain.reshape(len(coupling), -1).max(axis=1))
            return float(np.linalg.norm(scale[:, None] * coupling * scale, 2))

        swing = math.sqrt(fastest(self.droop_p / self.tau))
        voltage = fastest(self.droop_q / self.tau) + float((1 / self.tau).max())
        return min(LONGEST_STEP, 1 / max(swing / _STEP_TIMES_SWING_RATE, voltage / _STEP_TIMES_VOLTAGE_RATE))

    def _each(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if self._runs is None else np.repeat(values[:, None], self._runs, axis=1)


def _phasors(angle: Real, v: Real) -> Complex:
    if angle.ndim == 1:
        return np.asarray(v * np.exp(1j * angle), complex)
    # The half-angle identities are exact, and on long arrays one tangent is far quicker than exp.
    tangent = np.tan(0.5 * angle)
    scaled = (v + v) / (1 + tangent * tangent)
    voltages = np.empty(angle.shape, complex)
    np.subtract(scaled, v, voltages.real)
    np.multiply(scaled, tangent, voltages.imag)
    return voltages
