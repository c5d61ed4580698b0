"""A grid in time, by classical Runge-Kutta, for one run or a batch of runs.

Each unit follows the equations of its kind (see `units`). Its terminal is at V = E − jX·I, and
P + jQ = V·conj(I) comes from the full network solution; nothing is linearised.
"""

from __future__ import annotations

import cmath
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from plant.batch import PARAMETERS, AllParameters, BatchNetwork, UnitArrays
from plant.grid import Grid, Line
from plant.network import Complex, Network, Real
from plant.powerflow import equilibrium
from plant.units import KINDS, USUAL_KINDS
from plant.units.kind import Emf, Terminal

LONGEST_STEP = 0.02
_STEP_TIMES_VOLTAGE_RATE = 0.4
_STEP_TIMES_SWING_RATE = 0.2
"""Shorter, since a swing is lightly damped and its error of phase adds up."""
_LOADS_IN_A_STEP = 3e-5
_LOADS_EXACTLY = 1e-10
"""Tolerances for the load currents, as shares of the mean load's: within the integration, and where a
caller may take differences."""
_UNWATCHED = np.empty((0, 0, 0))


class _Parameter:
    """One of `Simulator.parameters` as an attribute. An assignment copies into it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, plant: Simulator, owner: type) -> Real:
        return plant.parameters[self._name]

    def __set__(self, plant: Simulator, values: Real) -> None:
        plant.parameters[self._name][...] = values


class Simulator:
    """The plant. It starts at rest; callers set its inputs, `advance` it, and read it.

    Inputs: `p_set` and `q_set`, written in place; `set_loads`; `set_grid`. After a change of any other of
    `parameters`, or of `state` or `source_state`, call `refresh`.
    Readings: `terminal` (or its rows `angle`, `omega` and `v`), `power`, and `watch` for their extremes.

    Per-inverter arrays have shape (inverters,), or (inverters, runs) if `runs` is given.
    """

    p_set, q_set, v0 = _Parameter("p_set"), _Parameter("q_set"), _Parameter("v0")
    droop_p, droop_q, tau = _Parameter("droop_p"), _Parameter("droop_q"), _Parameter("tau")

    def __init__(self, grid: Grid, runs: int | None = None, step: float | None = None) -> None:
        from plant.kernel import integrate

        self.grid, self.time, self._fixed_step = grid, 0.0, step
        self._kernel, self._count, self._runs = integrate, len(grid.inverters), runs or 1
        self._own: int | slice = 0 if runs is None else slice(None)
        """What a caller sees of the last axis."""
        self._units = UnitArrays.of(grid, self._runs)
        self._further = bool(self._units.kinds.max() >= USUAL_KINDS) or None
        self.parameters: dict[str, Real] = dict(
            zip(PARAMETERS, self._units.parameters[:, : self._count, self._own], strict=True)
        )
        """The inverters' parameters, by the names that their kinds give them."""
        self._state = np.zeros(self._units.work.shape[1:])
        self._any_direct = any(unit.direct for unit in grid.inverters)
        self._extremes, self._jumped = _UNWATCHED, False
        self.unsettled = 0.0
        """The largest load current left unsettled so far. It is non-zero only at a voltage collapse."""
        self._start_at_rest()
        self._build(None)

    @property
    def state(self) -> Real:
        """Each inverter's `State` along the first axis: for droop, θ, x and y."""
        return self._state[:, : self._count, self._own]

    @state.setter
    def state(self, state: Real) -> None:
        self._state = self._state.copy()
        self.state[...] = state

    def state_of(self, index: int) -> Any:
        """One inverter's states, by their names."""
        state = KINDS[self._units.kinds[index]].state
        return state(*self._state[: len(state._fields), index, self._own])

    @property
    def source_state(self) -> Real:
        """The angle, ω and voltage of each of the grid's sources, along the first axis."""
        return self._state[:3, self._count :, self._own]

    @property
    def terminal(self) -> Real:
        """Angle, ω and v along the first axis. Angles turn with the first connected inverter."""
        self._follow_set_points()
        return self._terminal[..., self._own]

    @property
    def power(self) -> Complex:
        """P + jQ at the terminals."""
        self._follow_set_points()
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
        """The inverters' EMFs."""
        return self._solved().emfs()[: self._count, self._own]

    @property
    def source_voltages(self) -> Complex:
        """The EMFs of the grid's sources, in the same frame."""
        return self._solved().emfs()[self._count :, self._own]

    def bus_voltages(self) -> Complex:
        """Of `network.reduction.buses`."""
        return self._solved().bus_voltages()[:, self._own]

    def watch(self, signed: bool = False) -> Real:
        """An array that from now on holds the extremes after every step and every jump.

        Its shape is (9, inverters, runs): the lowest angle, ω and v, the highest of those, and the highest
        |I|, |P| and |Q|. `signed` adds four rows: the lowest P and Q, and the highest.
        """
        self._follow_set_points()
        powers = [np.array([self._power.real, self._power.imag])] * (2 * signed)
        self._extremes = np.concatenate(
            [self._terminal, self._terminal, np.zeros_like(self._terminal), *powers]
        )
        self._solve()
        return self._extremes

    def set_grid(self, grid: Grid, powers: Complex | None = None, in_phase: bool = False) -> None:
        """Changes loads, lines, sources and connections. Whatever joins is first synchronised to its bus.

        In a batch, `powers` of shape (loads, runs) gives each run its own loads. With `in_phase`, a line that
        joins two live islands closes with no angle across it, as behind an ideal synchronism check.
        """
        before = self.grid
        for was_line, line in zip(before.lines, grid.lines, strict=False):
            if in_phase and line.closed and not was_line.closed:
                self._close_line_in_phase(line)
        for index, (old, new) in enumerate(zip(before.inverters, grid.inverters, strict=True)):
            if new.connected and not old.connected and (at_bus := self.bus_state(new.bus)) is not None:
                for run, emf in enumerate(at_bus.T):
                    self._start(index, slice(run, run + 1), Emf(*emf), 0j)
        retuned = list(before.sources)
        for index, (was, source) in enumerate(zip(before.sources, grid.sources, strict=True)):
            if source.connected and not was.connected:
                self._close_source_in_phase(index)
            if (source.omega, source.voltage) != (was.omega, was.voltage):
                self._state[1:3, self._count + index] = [[source.omega], [source.voltage]]
                retuned[index] = replace(was, omega=source.omega, voltage=source.voltage)
        self.grid = grid
        if powers is None and grid != before and grid == replace(before, sources=tuple(retuned)):
            self._solve(_LOADS_EXACTLY)  # A ramp is many such steps, and none needs a new reduction.
        else:
            self._build(powers)

    def set_available(self, index: int, power: float | Real) -> None:
        """The most P that a following inverter's sun or wind gives from now on. `grid` keeps its own."""
        self.parameters["most_p"][index] = power

    def set_loads(self, powers: Complex) -> None:
        """Changes only what the loads draw, which is quicker than `set_grid`. `grid` keeps its own loads.

        It also takes in a change of `source_state`.
        """
        self._batch.set_loads(powers)
        self._solve()

    def refresh(self) -> None:
        """Brings the readings and `step` up to date with the state and the parameters."""
        self._solve(_LOADS_EXACTLY)
        self.step: float = self._fixed_step or self._stable_step()

    def forget(self) -> None:
        """Clears `unsettled`, and the loads' last currents, from which their next solution would start."""
        self._batch.arrays.point[...] = self.unsettled = 0.0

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
        count = self._steps_in(span)
        h = span / count
        if observe is None:
            self._integrate(count, h, _LOADS_IN_A_STEP)
            self.time = until
            return
        for left in reversed(range(count)):
            self._integrate(1, h, _LOADS_IN_A_STEP)
            self.time = until - left * h
            observe(self)

    def advance_in_rows(self, until: float) -> tuple[list[float], Real, Complex]:
        """As `advance`. Returns `time`, `terminal` and `power`, with a row for each call of `observe`."""
        span = until - self.time
        self._follow_set_points()
        count, first, self._jumped = self._steps_in(span), int(self._jumped), False
        h, rows = span / count, first + count
        terminals, powers = (
            np.empty((rows, *self._terminal.shape)),
            np.empty((rows, *self._power.shape), complex),
        )
        times = [until - left * h for left in reversed(range(rows))]
        if first:
            times[0], terminals[0], powers[0] = self.time, self._terminal, self._power
        self._fill(count, h, _LOADS_IN_A_STEP, terminals[first:], powers[first:])
        self.time = until
        return times, terminals[..., self._own], powers[..., self._own]

    def derivative(self, state: Real) -> Real:
        """The slope of `state` under the present inputs. The plant stays as it is."""
        self._follow_set_points()
        other = copy.copy(self)
        other._units, other._batch = self._units._replace(emfs=self._units.emfs.copy()), self._batch.copy()
        other.state, other._extremes = state, _UNWATCHED
        other._solve(_LOADS_EXACTLY)
        return self._units.work[0, :, : self._count][..., self._own].copy()

    def _start_at_rest(self) -> None:
        grid, point = self.grid, equilibrium(self.grid)
        emfs = np.append(point.voltages, point.source_voltages)
        if grid.ties():
            first = emfs[[unit.connected for unit in grid.inverters].index(True)]
            emfs *= abs(first) / first
        omegas = [point.omega] * self._count + [source.omega for source in grid.sources]
        powers = np.append(point.p + 1j * point.q, np.zeros(len(grid.sources)))
        squares = np.append(point.v, np.ones(len(grid.sources))) ** 2
        for node, (emf, omega, power) in enumerate(zip(emfs, omegas, powers, strict=True)):
            at_source = power + 1j * self._units.internal_x[node] * abs(power) ** 2 / squares[node]
            self._start(node, slice(None), Emf(cmath.phase(emf), omega, abs(emf)), np.conj(at_source / emf))

    def _start(self, node: int, runs: slice, emf: Emf, current: complex) -> None:
        """Gives the node the state that has this EMF and current, in runs whose parameters are alike."""
        kind, state = KINDS[self._units.kinds[node]], self._state[:, node, runs]
        unit = AllParameters(*self._units.parameters[:, node, runs][:, 0])
        voltage = cmath.rect(emf.magnitude, emf.angle) - 1j * self._units.internal_x[node] * current
        at, size = (
            Terminal(emf, voltage, current, voltage * current.conjugate(), emf.omega),
            len(kind.state._fields),
        )
        state[:size].T[...] = kind.start(unit, kind.state(*state[:size, 0]), at)

    def _build(self, powers: Complex | None) -> None:
        self.network = Network(self.grid)
        """Of `grid` as it is declared: with its own loads, and with its sources at rest."""
        self.connected = connected = [unit.connected for unit in self.grid.inverters]
        self.parameters["connected"].T[...] = connected
        self._units = self._units._replace(reference=connected.index(True) if any(connected) else 0)
        self._batch = BatchNetwork(self.grid, self.network.reduction, self._runs, powers)
        self.refresh()

    def _steps_in(self, span: float) -> int:
        return math.ceil(span / self.step - 1e-6) or 1

    def _set_points(self) -> bytes:
        return self.parameters["p_set"].tobytes() + self.parameters["q_set"].tobytes()

    def _follow_set_points(self) -> None:
        """Callers write set-points in place, and a direct one moves the readings at once."""
        if self._any_direct and self._solved_for != self._set_points():
            self._solve()
            self._jumped = True

    def _solved(self) -> BatchNetwork:
        self._follow_set_points()
        return self._batch

    def _solve(self, tolerance: float = _LOADS_IN_A_STEP) -> None:
        """Solves the network at the present state."""
        self._solved_for = self._any_direct and self._set_points()
        self._integrate(0, 0.0, tolerance)

    def _integrate(self, steps: int, h: float, tolerance: float) -> None:
        """It writes to new arrays, so what a caller has taken stays as it was."""
        shape = self._count, self._runs
        self._fill(steps, h, tolerance, np.empty((1, 3, *shape)), np.empty((1, *shape), complex))

    def _fill(self, steps: int, h: float, tolerance: float, terminals: Real, powers: Complex) -> None:
        if steps:
            self._state = self._state.copy()
        self._terminal: Real = terminals[-1]
        self._power: Complex = powers[-1]
        enough, network = tolerance * self._batch.mean_load, self._batch.arrays
        unsettled = self._kernel(
            steps,
            h,
            enough,
            self._state,
            self._units,
            network,
            terminals,
            powers,
            self._extremes,
            self._further,
        )
        if unsettled > self.unsettled:
            self.unsettled = unsettled

    def bus_state(self, bus: int) -> Real | None:
        """Its angle, the frequency of the node that most sets it, and its voltage. None if it is dead."""
        if bus not in self.network.reduction.buses:
            return None
        row, batch = self.network.reduction.buses.index(bus), self._solved()
        voltage = batch.bus_voltages()[row]
        angle, omega, _ = self._units.emfs[:, abs(batch.to_buses[row]).argmax()]
        return np.array([angle + np.angle(voltage * np.exp(-1j * angle)), omega, np.abs(voltage)])

    def _close_line_in_phase(self, line: Line) -> None:
        """Turns the island that does not hold the reference inverter."""
        start, end = self.bus_state(line.start), self.bus_state(line.end)
        island = self.grid.phase_shifts(line.end)
        if start is None or end is None or line.start in island:
            return
        angle = start[0] - cmath.phase(line.tap) - end[0]
        if self.grid.inverters[self._units.reference].bus in island:
            island, angle = self.grid.phase_shifts(line.start), -angle
        buses = [unit.bus for unit in self.grid.inverters] + [source.bus for source in self.grid.sources]
        self._state[0, np.isin(buses, list(island))] += angle
        self._solve()

    def _close_source_in_phase(self, index: int) -> None:
        """With the source that already feeds its island, as at rest, or else with its bus."""
        bus = self.grid.sources[index].bus
        shifts, angles = self.grid.phase_shifts(bus), self._state[0, self._count :]
        for other, source in enumerate(self.grid.sources):
            if source.connected and source.bus in shifts:
                angles[index] = angles[other] - shifts[source.bus]
                return
        if (found := self.bus_state(bus)) is not None:
            angles[index] = found[0]

    def _stable_step(self) -> float:
        """A step short beside the fastest swing mode and the fastest voltage mode."""
        coupling, rates = np.abs(self.network.reduction.y), np.zeros((3, self._count))
        for kind in set(self._units.kinds[: self._count]):
            nodes = np.flatnonzero(self._units.kinds == kind)
            for row, rate in enumerate(KINDS[kind].rates(AllParameters(*self._units.parameters[:, nodes]))):
                rates[row, nodes] = np.atleast_2d(rate).max(axis=1)
        by_p, by_q = (
            float(np.linalg.norm(each[:, None] * coupling * each, 2)) for each in np.sqrt(rates[:2])
        )
        swing, voltage = math.sqrt(by_p), by_q + float(rates[2].max())
        return min(LONGEST_STEP, 1 / max(swing / _STEP_TIMES_SWING_RATE, voltage / _STEP_TIMES_VOLTAGE_RATE))
