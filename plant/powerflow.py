"""Steady states: the droop equilibrium, and set-points that a bench leaves out.

At rest all inverters share one frequency, ω = λp(Pset − P), and each source is at v0 + λq(Qset − Q).
That holds for filtered and direct set-points alike.
"""

from __future__ import annotations

import cmath
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from plant.grid import KNEE, Grid, GridError
from plant.network import Complex, Network, Real

_MOST_STEPS = 40
_LONGEST_MOVE = 0.5
_SOLVED = 1e-8


@dataclass(frozen=True)
class OperatingPoint:
    """Arrays follow `grid.inverters`. `angle`, `v`, `p` and `q` are at the terminals.

    Angles are relative to the first connected inverter: `angle` to its terminal, and phasors to its source.
    """

    angle: Real
    omega: float
    v: Real
    p: Real
    q: Real
    bus_voltages: dict[int, complex]
    voltages: Complex
    """Of the sources, behind the internal reactances."""


def equilibrium(grid: Grid) -> OperatingPoint:
    """The state in which the grid rests under its nominal set-points."""
    return _solve(grid, (), ())


def complete_set_points(grid: Grid, free_p: Collection[str], free_q: Collection[str]) -> Grid:
    """Fills in the named inverters' set-points by a power flow.

    Those in `free_p` share what the others leave, by rating, at nominal frequency. Those in `free_q`
    hold their source at v0.
    """
    point = _solve(grid, free_p, free_q)
    inverters = tuple(
        replace(
            unit,
            p_set=float(point.p[index]) if unit.name in free_p else unit.p_set,
            q_set=float(point.q[index]) if unit.name in free_q else unit.q_set,
        )
        for index, unit in enumerate(grid.inverters)
    )
    return replace(grid, inverters=inverters)


def losses(grid: Grid, voltages: Complex) -> float:
    """Active power lost in couplings, lines and shunts at these source voltages."""
    network = Network(grid, tolerance=1e-12)
    supplied = float(network.power(voltages).real.sum())
    level = dict(zip(network.reduction.buses, np.abs(network.bus_voltages(voltages)), strict=True))
    drawn = 0.0
    for load in grid.loads:
        u = float(level.get(load.bus, 0.0))
        drawn += load.power.real * (u / max(u, KNEE) if load.model == "power" else u) ** 2
    return supplied - drawn


def power_response(network: Network, voltages: Complex) -> tuple[Complex, Complex]:
    """Derivatives of P + jQ and of the bus voltages, by each source's angle and then by each magnitude."""
    return terminal_response(network, voltages)[1:]


def terminal_response(network: Network, voltages: Complex) -> tuple[Complex, Complex, Complex]:
    """Derivatives of the terminal voltages, followed by those of `power_response`."""
    moves = np.hstack([np.diag(1j * voltages), np.diag(voltages / np.abs(voltages))])
    flows, at_buses = network.response(voltages, moves)
    currents, at_terminals = network.currents(voltages), network.terminals(moves, flows)
    terminals = network.terminals(voltages, currents)
    return at_terminals, at_terminals * currents.conj()[:, None] + terminals[:, None] * flows.conj(), at_buses


def _solve(grid: Grid, free_p: Collection[str], free_q: Collection[str]) -> OperatingPoint:
    on = np.flatnonzero([unit.connected for unit in grid.inverters])
    units = [grid.inverters[index] for index in on]
    if not units:
        raise GridError("no inverter is connected")
    if sum(any(unit.bus in island for unit in units) for island in grid.islands()) > 1:
        raise GridError("the inverters stand on separate islands, which share no frequency")
    network, count = Network(grid, tolerance=1e-13), len(on)
    rating, droop_p, droop_q, p_set, q_set, v0 = np.array(
        [(unit.rating, unit.droop_p, unit.droop_q, unit.p_set, unit.q_set, unit.v0) for unit in units]
    ).T
    shares = np.array([unit.name in free_p for unit in units])
    droop_q = droop_q * [unit.name not in free_q for unit in units]
    # The unknowns are a slack, the other angles, and the magnitudes. The slack stands in the place of
    # the first angle: the share of rating if any inverter takes one, and otherwise ω.
    by_slack = shares * rating if shares.any() else -1 / droop_p

    def sources(unknowns: Real) -> Complex:
        voltages = np.array([unit.v0 for unit in grid.inverters], complex)
        voltages[on] = unknowns[count:] * np.exp(1j * np.append(0.0, unknowns[1:count]))
        return voltages

    def mismatch(unknowns: Real) -> Real:
        power = network.power(sources(unknowns))[on]
        p = ~shares * p_set + by_slack * unknowns[0]
        v = v0 + droop_q * (q_set - power.imag)
        return np.concatenate([(p - power.real) / rating, v - unknowns[count:]])

    def jacobian(unknowns: Real) -> Real:
        columns = np.append(on, on + len(grid.inverters))
        power = power_response(network, sources(unknowns))[0][np.ix_(on, columns)]
        matrix = -np.vstack([power.real / rating[:, None], power.imag * droop_q[:, None]])
        matrix[count:, count:] -= np.eye(count)
        matrix[:, 0] = np.append(by_slack / rating, np.zeros(count))
        return matrix

    shifts = _phase_shifts(grid, units[0].bus)
    found = _newton(mismatch, jacobian, np.concatenate([[shifts[unit.bus] for unit in units], v0]))
    if not np.abs(mismatch(found)).max() < _SOLVED or found[count:].min() <= 0:
        raise GridError("the power flow has no solution: the network cannot carry these loads and set-points")
    return _point(grid, network, sources(found), 0.0 if shares.any() else float(found[0]))


def _point(grid: Grid, network: Network, voltages: Complex, omega: float) -> OperatingPoint:
    at_bus = dict(zip(network.reduction.buses, map(complex, network.bus_voltages(voltages)), strict=True))
    for load in grid.loads:
        if load.model == "power" and load.power and abs(at_bus.get(load.bus, 1.0)) <= KNEE:
            raise GridError(
                f"the power flow has no solution: the voltage collapses under the load at bus {load.bus}"
            )
    currents = network.currents(voltages)
    terminals = network.terminals(voltages, currents)
    power, on = terminals * currents.conj(), np.array([unit.connected for unit in grid.inverters])
    angle = np.angle(terminals) - on * np.angle(terminals[on.argmax()])
    return OperatingPoint(angle, omega, np.abs(terminals), power.real, power.imag, at_bus, voltages)


def _phase_shifts(grid: Grid, reference: int) -> dict[int, float]:
    """The angle that transformers alone put between the reference bus and each bus of its island."""
    neighbours: dict[int, list[tuple[int, float]]] = {}
    for line in grid.lines:
        if line.closed:
            neighbours.setdefault(line.start, []).append((line.end, -cmath.phase(line.tap)))
            neighbours.setdefault(line.end, []).append((line.start, cmath.phase(line.tap)))
    shifts, reached = {reference: 0.0}, [reference]
    for bus in reached:
        for other, shift in neighbours.get(bus, ()):
            if other not in shifts:
                shifts[other] = shifts[bus] + shift
                reached.append(other)
    return shifts


def _newton(mismatch: Callable[[Real], Real], jacobian: Callable[[Real], Real], unknowns: Real) -> Real:
    """Goes on while the mismatch falls. Short steps keep it to the solution nearest the start."""
    error = mismatch(unknowns)
    for _ in range(_MOST_STEPS):
        try:
            step = np.linalg.solve(jacobian(unknowns), -error)
        except np.linalg.LinAlgError:
            break
        step /= max(1.0, np.abs(step[1:]).max() / _LONGEST_MOVE)
        size = np.linalg.norm(error)
        for share in (1.0,) if size < _SOLVED else (1.0, 0.5, 0.25, 0.1, 0.02):
            error = mismatch(unknowns + share * step)
            if np.linalg.norm(error) < size:
                unknowns = unknowns + share * step
                break
        else:
            break
        if size < _SOLVED:
            break
    return unknowns
