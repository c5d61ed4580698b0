"""Steady states: the droop equilibrium, and set-points that a bench leaves out.

At rest all inverters share one frequency, ω = λp(Pset − P), and each source is at v0 + λq(Qset − Q).
That holds for filtered and direct set-points alike. A connected `Source` sets that frequency.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from plant.grid import KNEE, Grid, GridError
from plant.network import Complex, Network, Real

_MOST_STEPS = 40
_LONGEST_MOVE = 0.5
_SOLVED = 1e-8
_ABOVE_LEAST = 0.2
_NONE_CONNECTED = "no inverter is connected"


@dataclass(frozen=True)
class OperatingPoint:
    """Arrays follow `grid.inverters`. `angle`, `v`, `p` and `q` are at the terminals.

    Angles are relative to the first connected inverter: `angle` to its terminal, and phasors to its source.
    Where the inverters are tied to a `Source`, phasors are relative to the first such source instead.
    """

    angle: Real
    omega: float
    v: Real
    p: Real
    q: Real
    bus_voltages: dict[int, complex]
    voltages: Complex
    """Of the sources, behind the internal reactances."""
    source_voltages: Complex
    """One for each of `grid.sources`, behind its impedance."""


def equilibrium(grid: Grid) -> OperatingPoint:
    """The state in which the grid rests under its nominal set-points."""
    return _solve(grid, (), ())


def complete_set_points(grid: Grid, free_p: Collection[str], free_q: Collection[str]) -> Grid:
    """Fills in the named inverters' set-points by a power flow.

    Those in `free_p` share what the others leave, by rating, at nominal frequency. Those in `free_q`
    hold their source at v0. Tied to a `Source`, which supplies the loads, they take what is nearest 0,
    and at least a fifth of their rating above their lowest P.
    """
    if grid.ties():
        ranges = np.array([(unit.p_range, unit.q_range) for unit in grid.inverters])
        # A genset keeps clear of its minimum load.
        least = [
            (0.0 if x.p_lowest is None else x.p_lowest + _ABOVE_LEAST * x.rating, 0.0) for x in grid.inverters
        ]
        p, q = np.clip(np.maximum(least, 0.0), ranges[..., 0], ranges[..., 1]).T
    else:
        grid, free_q = _with_shared_q(grid, free_q)
        point = _solve(grid, free_p, free_q)
        p, q = point.p, point.q
    inverters = tuple(
        replace(
            unit,
            p_set=float(p[index]) if unit.name in free_p else unit.p_set,
            q_set=float(q[index]) if unit.name in free_q else unit.q_set,
        )
        for index, unit in enumerate(grid.inverters)
    )
    return replace(grid, inverters=inverters)


def _with_shared_q(grid: Grid, free_q: Collection[str]) -> tuple[Grid, Collection[str]]:
    """Where several units regulate their terminals, they share the loads' Q by rating, and are not free.

    Holding each terminal at v0 would drive a large Q through the short lines between them.
    """
    forming = [unit for unit in grid.inverters if unit.connected and unit.forms_grid]
    regulating = [x for x in forming if x.name in free_q and x.internal_x > x.droop_equivalent().internal_x]
    if len(regulating) < 2:
        return grid, free_q
    given = sum(unit.q_set for unit in grid.inverters if unit.connected and unit.name not in free_q)
    left = sum(load.power.imag for load in grid.loads) - given
    rating = sum(unit.rating for unit in forming if unit.name in free_q)
    for unit in regulating:
        grid = grid.with_inverter(replace(unit, q_set=left * unit.rating / rating))
    return grid, set(free_q) - {unit.name for unit in regulating}


def losses(grid: Grid, voltages: Complex, source_voltages: Complex | None = None) -> float:
    """Active power lost in couplings, lines and shunts, but not in sources. Those are at rest by default."""
    network = Network(grid, tolerance=1e-12)
    if source_voltages is not None:
        network.sources = source_voltages
    supplied = float(network.power(voltages).real.sum())
    at_bus = dict(zip(network.reduction.buses, network.bus_voltages(voltages), strict=True))
    for source, voltage in zip(grid.sources, network.sources, strict=True):
        if source.connected:
            u = at_bus[source.bus]
            supplied += float((u * np.conj((voltage - u) / source.impedance)).real)
    drawn = 0.0
    for load in grid.loads:
        u = float(abs(at_bus.get(load.bus, 0.0)))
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
    """Units with curves or limiters are droop units with shifted set-points, and the shifts are sought."""
    if not grid.ties() and not any(unit.forms_grid for unit in grid.inverters if unit.connected):
        raise GridError(
            "nothing forms the grid" if any(x.connected for x in grid.inverters) else _NONE_CONNECTED
        )
    curved = [index for index, unit in enumerate(grid.inverters) if unit.connected and unit.has_curves]
    shifts = np.zeros(len(grid.inverters), complex)
    if not curved:
        return _solve_shifted(grid, shifts, free_p, free_q)
    from scipy.optimize import root

    def mismatch(parts: Real) -> Real:
        shifts[curved] = parts[0::2] + 1j * parts[1::2]
        at = _solve_shifted(grid, shifts, free_p, free_q)
        asked = [
            grid.inverters[i].shift_at_rest(at.omega, at.v[i], complex(at.p[i], at.q[i]), shifts[i])
            for i in curved
        ]
        return np.asarray((np.array(asked) - shifts[curved]).view(float))

    found = root(mismatch, np.zeros(2 * len(curved)), method="lm", options={"eps": 1e-12, "xtol": 1e-12}).x
    if not np.abs(mismatch(found)).max() < 10 * _SOLVED:
        raise GridError(
            "the power flow has no solution: within their limits, the units cannot carry these loads"
        )
    return _solve_shifted(grid, shifts, free_p, free_q)


def _solve_shifted(
    grid: Grid, shifts: Complex, free_p: Collection[str], free_q: Collection[str]
) -> OperatingPoint:
    further_x = np.array([unit.internal_x - unit.droop_equivalent().internal_x for unit in grid.inverters])
    grid = replace(
        grid,
        inverters=tuple(
            x.droop_equivalent(by) for x, by in zip(grid.inverters, shifts.tolist(), strict=True)
        ),
    )
    on = np.flatnonzero([unit.connected for unit in grid.inverters])
    units = [grid.inverters[index] for index in on]
    if not units:
        raise GridError(_NONE_CONNECTED)
    if sum(any(unit.bus in island for unit in units) for island in grid.islands()) > 1:
        raise GridError("the inverters stand on separate islands, which share no frequency")
    ties = [grid.sources[index] for index in grid.ties()]
    if other := next((source for source in ties if source.omega != ties[0].omega), None):
        raise GridError(f"sources {ties[0].name} and {other.name} are joined, but differ in frequency")
    network, count = Network(grid, tolerance=1e-13), len(on)
    rating, droop_p, droop_q, p_set, q_set, v0 = np.array(
        [(unit.rating, unit.droop_p, unit.droop_q, unit.p_set, unit.q_set, unit.v0) for unit in units]
    ).T
    shares = np.array([unit.name in free_p for unit in units])
    droop_q = droop_q * [unit.name not in free_q for unit in units]
    # The unknowns are a slack, the other angles, and the magnitudes. The slack stands in the place of
    # the first angle: the share of rating if any inverter takes one, and otherwise ω.
    # Tied to a source, ω is known and every angle is unknown.
    v_scale = np.maximum(droop_q * rating, 1.0)  # A unit with no droop holds its Q, and not its voltage.
    by_slack = shares * rating if shares.any() else -1 / droop_p

    def sources(unknowns: Real) -> Complex:
        voltages = np.array([unit.v0 for unit in grid.inverters], complex)
        angles = unknowns[:count] if ties else np.append(0.0, unknowns[1:count])
        voltages[on] = unknowns[count:] * np.exp(1j * angles)
        return voltages

    def mismatch(unknowns: Real) -> Real:
        power = network.power(sources(unknowns))[on]
        p = ~shares * p_set + by_slack * (ties[0].omega if ties else unknowns[0])
        v = v0 + droop_q * (q_set - power.imag)
        return np.concatenate([(p - power.real) / rating, (v - unknowns[count:]) / v_scale])

    def jacobian(unknowns: Real) -> Real:
        columns = np.append(on, on + len(grid.inverters))
        power = power_response(network, sources(unknowns))[0][np.ix_(on, columns)]
        matrix = -np.vstack([power.real / rating[:, None], power.imag * droop_q[:, None]])
        matrix[count:, count:] -= np.eye(count)
        matrix[count:] /= v_scale[:, None]
        if not ties:
            matrix[:, 0] = np.append(by_slack / rating, np.zeros(count))
        return matrix

    turns = grid.phase_shifts(ties[0].bus if ties else units[0].bus)
    start = np.concatenate([[turns[unit.bus] for unit in units], v0])
    found = _newton(mismatch, jacobian, start, slice(0 if ties else 1, None))
    if not np.abs(mismatch(found)).max() < _SOLVED or found[count:].min() <= 0:
        raise GridError("the power flow has no solution: the network cannot carry these loads and set-points")
    omega = ties[0].omega if ties else 0.0 if shares.any() else float(found[0])
    point = _point(grid, network, sources(found), omega)
    return replace(point, voltages=point.voltages + 1j * further_x * network.currents(point.voltages))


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
    return OperatingPoint(
        angle, omega, np.abs(terminals), power.real, power.imag, at_bus, voltages, network.sources
    )


def _newton(
    mismatch: Callable[[Real], Real], jacobian: Callable[[Real], Real], unknowns: Real, phasors: slice
) -> Real:
    """Goes on while the mismatch falls. Short steps of `phasors` keep it to the nearest solution."""
    error = mismatch(unknowns)
    for _ in range(_MOST_STEPS):
        try:
            step = np.linalg.solve(jacobian(unknowns), -error)
        except np.linalg.LinAlgError:
            break
        step /= max(1.0, np.abs(step[phasors]).max() / _LONGEST_MOVE)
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
