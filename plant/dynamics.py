"""The droop network in time, by classical Runge-Kutta, for one run or a batch of runs.

    θ' = ω − ω_ref     τx' = −x + λp(Pslow − P)     τy' = v0 − y + λq(Qslow − Q)
    ω = x + λp(Pset − Pslow)                        e = y + λq(Qset − Qslow)

For a filtered inverter, Pslow is Pset, so x is ω. For a direct one it is the nominal set-point, so that
x = λp(Pslow − Pf) and ω = λp(Pset − Pf). The source is e∠θ, and the terminal V = e∠θ − jX·I.
P + jQ = V·conj(I) comes from the full network solution; nothing is linearised. A `Source` of the grid is one
more such node, whose ω and e never move by themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from plant.grid import Grid
from plant.network import Complex, Network, Real
from plant.powerflow import equilibrium

LONGEST_STEP = 0.02
_STEP_TIMES_VOLTAGE_RATE = 0.4
_STEP_TIMES_SWING_RATE = 0.2
"""Shorter, since a swing is lightly damped and its error of phase adds up."""
_LOADS_IN_A_STEP = 3e-5
_LOADS_EXACTLY = 1e-10
"""Tolerances for the load currents, as shares of the mean load's: within the integration, and where a
caller may take differences."""
_UNWATCHED = np.empty((0, 0, 0))


class Simulator:
    """Starts at the droop equilibrium.

    Per-inverter arrays have shape (inverters,), or (inverters, runs) if `runs` is given. Callers set
    `p_set` and `q_set` in place, and may change `state`, `source_state`, `droop_p`, `droop_q` and `tau`;
    after that they call `refresh`. Angles turn with the first connected inverter.

    `terminal`, `angle`, `omega`, `v` and `power` are what can be measured. At a direct inverter they follow
    a change of set-point at once, while `state` never jumps.
    """

    def __init__(self, grid: Grid, runs: int | None = None, step: float | None = None) -> None:
        from plant import kernel

        self.grid, self.time, self._fixed_step = grid, 0.0, step
        self._kernel, self._units, self._runs = kernel, len(grid.inverters), runs or 1
        self._own: int | slice = 0 if runs is None else slice(None)
        """What a caller sees of the last axis."""
        point = equilibrium(grid)
        voltages = np.append(point.voltages, point.source_voltages)
        angles = np.angle(voltages)
        if grid.ties():
            first = voltages[[unit.connected for unit in grid.inverters].index(True)]
            angles = np.angle(voltages / first)
        omegas = [point.omega] * self._units + [source.omega for source in grid.sources]
        self._state = self._each(np.array([angles, omegas, np.abs(voltages)]))
        self.p_set, self.q_set, self.droop_p, self.droop_q, self.tau, self.v0, self._direct = (
            self._each(np.array([getattr(unit, name) for unit in grid.inverters], float))[..., self._own]
            for name in ("p_set", "q_set", "droop_p", "droop_q", "tau", "v0", "direct")
        )
        self._nominal = np.array([self.p_set, self.q_set])
        self._nodes = np.zeros((len(kernel.ROWS), *self._state.shape[1:]))
        self._rows = self._nodes[:, : self._units, self._own]
        self._internal = np.array([unit.internal_x for unit in grid.inverters] + [0.0] * len(grid.sources))
        self._any_direct = any(unit.direct for unit in grid.inverters)
        self._plain = not (self._any_direct or self._internal.any())
        self._currents, self._work = (
            np.zeros((2 * len(voltages), self._runs)),
            np.zeros((3, *self._state.shape)),
        )
        self._extremes, self._jumped = _UNWATCHED, False
        self._terminal: Real
        self._power: Complex
        self._point: Real
        self.unsettled = 0.0
        """The largest load current left unsettled so far. It is non-zero only at a voltage collapse."""
        self._build(None)
        self.refresh()

    @property
    def state(self) -> Real:
        """θ, x and y along the first axis. With filtered set-points and no internal reactance, `terminal`."""
        return self._state[:, : self._units, self._own]

    @state.setter
    def state(self, state: Real) -> None:
        self._state = self._state.copy()
        self.state[...] = state

    @property
    def source_state(self) -> Real:
        """The angle, ω and voltage of each of the grid's sources, along the first axis."""
        return self._state[:, self._units :, self._own]

    @property
    def terminal(self) -> Real:
        """The terminals' angle, ω and v along the first axis."""
        if self._plain:
            return self.state
        self._follow_direct()
        return self._terminal[..., self._own]

    @property
    def power(self) -> Complex:
        """P + jQ at the terminals."""
        self._follow_direct()
        return self._power[:, self._own]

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
        """Of the inverters' sources, behind the internal reactances."""
        return self._phasors()[: self._units, self._own]

    @property
    def source_voltages(self) -> Complex:
        """Of the grid's sources, in the same frame."""
        return self._phasors()[self._units :, self._own]

    def bus_voltages(self) -> Complex:
        """Of `network.reduction.buses`."""
        return self._at_buses()[:, self._own]

    def watch(self) -> Real:
        """An array that from now on holds the extremes after every step and every jump.

        Its shape is (9, inverters, runs): the lowest angle, ω and v, the highest of those, and the highest
        |I|, |P| and |Q|.
        """
        self._follow_direct()
        self._extremes = np.concatenate([self._terminal, self._terminal, np.zeros_like(self._terminal)])
        self._solve()
        return self._extremes

    def set_grid(self, grid: Grid, powers: Complex | None = None) -> None:
        """Changes loads, lines, sources and connections. Whatever joins is first synchronised to its bus.

        In a batch, `powers` of shape (loads, runs) gives each run its own loads.
        """
        before = self.grid
        for index, (old, new) in enumerate(zip(before.inverters, grid.inverters, strict=True)):
            if new.connected and not old.connected:
                self._synchronise(index, new.bus)
        retuned = list(before.sources)
        for index, (was, source) in enumerate(zip(before.sources, grid.sources, strict=True)):
            if source.connected and not was.connected:
                self._close_in_phase(index)
            if (source.omega, source.voltage) != (was.omega, was.voltage):
                self._state[1:, self._units + index] = [[source.omega], [source.voltage]]
                retuned[index] = replace(was, omega=source.omega, voltage=source.voltage)
        self.grid = grid
        if powers is None and grid != before and grid == replace(before, sources=tuple(retuned)):
            self._solve(_LOADS_EXACTLY)  # A ramp is many such steps, and none needs a new reduction.
        else:
            self._build(powers)
            self.refresh()

    def set_loads(self, powers: Complex) -> None:
        """Changes only what the loads draw, which is quicker than `set_grid`. `grid` keeps its own loads.

        It also takes in a change of `source_state`.
        """
        self._take_loads(powers.reshape(len(powers), self._runs))
        self._solve()

    def refresh(self) -> None:
        """Brings `power` and `step` up to date with the state and the parameters."""
        rate = self._connected / self.tau
        self._rows[self._kernel.GAIN_P :] = self.droop_p * rate, self.droop_q * rate, rate, self.v0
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
        if observe is None:
            self._integrate(count, h, _LOADS_IN_A_STEP)
            self.time = until
            return
        for left in reversed(range(count)):
            self._integrate(1, h, _LOADS_IN_A_STEP)
            self.time = until - left * h
            observe(self)

    def derivative(self, state: Real) -> Real:
        self._follow_set_points()
        kept = self._state, self._terminal, self._power, self._extremes
        solved = self._point.copy(), self._currents.copy()
        self.state, self._extremes = state, _UNWATCHED
        self._solve(_LOADS_EXACTLY)
        self._state, self._terminal, self._power, self._extremes = kept
        self._point, self._currents = solved
        return self._work[0, :, : self._units][..., self._own].copy()

    def _build(self, powers: Complex | None) -> None:
        grid = self.grid
        self.network = Network(grid)
        """Of `grid` as it is declared: with its own loads, and with its sources at rest."""
        self.connected = connected = [unit.connected for unit in grid.inverters]
        self._reference = connected.index(True) if any(connected) else 0
        self._connected = self._each(np.array(connected, float))[..., self._own]
        self._own_loads = np.array([load.power for load in grid.loads], complex)[:, None]
        self._is_power = np.array([load.model == "power" for load in grid.loads], bool)[:, None]
        self._select(self._is_power[:, 0])
        own = self._each(self._own_loads[:, 0])
        self._take_loads(own if powers is None else powers.reshape(own.shape))

    def _select(self, varying: NDArray[np.bool_]) -> None:
        """Only these loads can draw an extra current."""
        reduction, count = self.network.reduction, len(self._internal)
        fed = np.zeros((count, count + int(varying.sum())), complex)
        fed[: self._units] = np.hstack([reduction.y, reduction.y_g, reduction.h[:, varying]])
        loaded = np.hstack([reduction.a, reduction.a_g, -reduction.z[:, varying]])[varying]
        self._varying = varying
        self._to_currents, self._to_loads = (
            np.ascontiguousarray(np.hstack([_stacked(x[:, :count]), _stacked(x[:, count:])]))
            for x in (fed, loaded)
        )
        self._point = np.zeros((2 * fed.shape[1], self._runs))
        self._at_loads = np.zeros((2, 2 * len(loaded), self._runs))

    def _take_loads(self, powers: Complex) -> None:
        change, is_power = powers - self._own_loads, self._is_power
        if not self._varying.all():
            changed = change.any(axis=1)
            if (changed & ~self._varying).any():
                self._select(self._varying | changed)
            powers, change, is_power = powers[self._varying], change[self._varying], is_power[self._varying]
        constant = powers * is_power
        linear = change - constant
        self._loads = np.array([constant.real, -constant.imag, linear.real, -linear.imag])
        self._mean_load = float(np.abs(constant).sum() + np.abs(linear).sum()) / max(2 * linear.size, 1)

    def _follow_direct(self) -> None:
        if self._any_direct:
            self._follow_set_points()

    def _follow_set_points(self) -> None:
        """Callers write set-points in place, so a change can only be found by looking."""
        if self._taken != (self.p_set.tobytes(), self.q_set.tobytes()):
            self._take_set_points()
            if self._any_direct:
                self._solve()
                self._jumped = True

    def _take_set_points(self) -> None:
        rows, kernel = self._rows, self._kernel
        self._taken = self.p_set.tobytes(), self.q_set.tobytes()
        rows[kernel.P_SET], rows[kernel.Q_SET] = self.p_set, self.q_set
        if self._any_direct:
            rows[kernel.AT_ONCE_OMEGA] = self._direct * self.droop_p * (self.p_set - self._nominal[0])
            rows[kernel.AT_ONCE_E] = self._direct * self.droop_q * (self.q_set - self._nominal[1])

    def _solve(self, tolerance: float = _LOADS_IN_A_STEP) -> None:
        """Solves the network at the present state."""
        self._integrate(0, 0.0, tolerance)

    def _integrate(self, steps: int, h: float, tolerance: float) -> None:
        """It writes to new arrays, so what a caller has taken stays as it was."""
        if steps:
            self._state = self._state.copy()
        self._terminal = np.empty((3, self._units, self._runs))
        self._power = np.empty((self._units, self._runs), complex)
        unsettled = self._kernel.integrate(
            steps,
            h,
            tolerance * self._mean_load,
            self._state,
            self._terminal,
            self._power,
            self._point,
            self._currents,
            self._work,
            self._extremes,
            self._nodes,
            self._internal,
            self._reference,
            self._to_currents,
            self._to_loads,
            self._loads,
            self._at_loads,
        )
        if unsettled > self.unsettled:
            self.unsettled = unsettled

    def _sources(self) -> Real:
        """Every node's θ, ω and e."""
        self._follow_direct()
        sources = self._state.copy()
        sources[1:] += self._nodes[[self._kernel.AT_ONCE_OMEGA, self._kernel.AT_ONCE_E]]
        return sources

    def _phasors(self) -> Complex:
        angle, _, e = self._sources()
        return np.asarray(e * np.exp(1j * angle), complex)

    def _to_buses(self) -> Complex:
        return np.hstack([self.network.reduction.bus_a, self.network.reduction.bus_g])

    def _at_buses(self) -> Complex:
        unloaded = self._to_buses() @ self._phasors()
        real, imaginary = np.vsplit(self._point[len(self._currents) :], 2)
        return np.asarray(unloaded - self.network.reduction.bus_z[:, self._varying] @ (real + 1j * imaginary))

    def _bus_state(self, bus: int) -> Real | None:
        """Its angle, the frequency of the node that most sets it, and its voltage. None if it is dead."""
        if bus not in self.network.reduction.buses:
            return None
        row = self.network.reduction.buses.index(bus)
        voltage, nearest = self._at_buses()[row], abs(self._to_buses()[row]).argmax()
        angle, omega, _ = self._sources()[:, nearest]
        return np.array([angle + np.angle(voltage * np.exp(-1j * angle)), omega, np.abs(voltage)])

    def _synchronise(self, index: int, bus: int) -> None:
        if (wanted := self._bus_state(bus)) is not None:
            self._state[:, index] += wanted - self._sources()[:, index]

    def _close_in_phase(self, index: int) -> None:
        """With the source that already feeds its island, as at rest, or else with its bus."""
        bus = self.grid.sources[index].bus
        shifts, angles = self.grid.phase_shifts(bus), self._state[0, self._units :]
        for other, source in enumerate(self.grid.sources):
            if source.connected and source.bus in shifts:
                angles[index] = angles[other] - shifts[source.bus]
                return
        if (found := self._bus_state(bus)) is not None:
            angles[index] = found[0]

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
        return np.repeat(values[..., None], self._runs, axis=-1)


def _stacked(matrix: Complex) -> Real:
    """The real matrix that does the same to stacked real and imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
