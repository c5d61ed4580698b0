"""The grid at rest, to first order in its set-points: what the loss minimiser plans with."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.grid import Grid
from plant.network import Complex, Network, Real
from plant.powerflow import equilibrium, terminal_response


class Affine(NamedTuple):
    """value + slope·change. The change is of every Pset and then every Qset, as shares of rating."""

    value: Real
    slope: Real


@dataclass(frozen=True)
class RestModel:
    omega: Affine
    angle: Affine
    v: Affine
    p: Affine
    q: Affine
    load_v: Affine
    """For each of the grid's loads."""
    dissipation: Affine
    """Its squares add up to the losses."""


def rest_model(grid: Grid) -> RestModel:
    """Every inverter of `grid` must be connected, and every load fed."""
    grid = _as_droop_inverters(grid)
    point, network, count = equilibrium(grid), Network(grid, tolerance=1e-10), len(grid.inverters)
    rating, droop_p, droop_q = np.array([(x.rating, x.droop_p, x.droop_q) for x in grid.inverters]).T
    at_terminals, power, at_buses = terminal_response(network, point.voltages)

    # δP + δω/λp = δPset and δQ + δe/λq = δQset. On an island the first angle is fixed, and δω takes
    # its place. A tie fixes ω.
    balance = np.vstack([power.real, power.imag])
    balance[count:, count:] += np.diag(1 / droop_q)
    if not (tied := grid.ties()):
        balance[:, 0] = np.append(1 / droop_p, np.zeros(count))
    moves, fixed = np.linalg.solve(balance, np.diag(np.tile(rating, 2))), np.zeros((1, 2 * count))
    omega, moves = (fixed, moves) if tied else (moves[:1], np.vstack([fixed, moves[1:]]))

    row = {bus: index for index, bus in enumerate(network.reduction.buses)}
    # The first column of these is the value, and the others are the slope.
    powers = np.column_stack([point.p + 1j * point.q, power @ moves])
    buses = np.column_stack([[point.bus_voltages[bus] for bus in row], at_buses @ moves])
    resting = network.terminals(point.voltages, network.currents(point.voltages))
    terminals = np.column_stack([resting, at_terminals @ moves])
    turned = terminals[:, 1:] / resting[:, None]
    at_loads = buses[[row[load.bus] for load in grid.loads]]
    roots = _loss_roots(grid, terminals, dict(zip(row, buses, strict=True)))
    return RestModel(
        omega=Affine(np.array([point.omega]), omega),
        angle=Affine(point.angle, turned.imag - turned.imag[0]),
        v=Affine(point.v, turned.real * point.v[:, None]),
        p=_split(powers.real),
        q=_split(powers.imag),
        load_v=_split((at_loads * np.exp(-1j * np.angle(at_loads[:, :1]))).real),
        # The triangular factor has the same sum of squares, in far fewer rows.
        dissipation=_split(np.asarray(np.linalg.qr(np.vstack([roots.real, roots.imag]), mode="r"))),
    )


def _as_droop_inverters(grid: Grid) -> Grid:
    """It rests as `grid` does. Curves and limiters stay where they are at that rest."""
    point = equilibrium(grid) if any(unit.has_curves for unit in grid.inverters) else None
    for index, unit in enumerate(grid.inverters):
        plain = unit.droop_equivalent()
        if point and unit.has_curves:
            v, p, q = (float(each[index]) for each in (point.v, point.p, point.q))
            q_set = q + (plain.source_voltage(v, p, q) - plain.v0) / plain.droop_q
            plain = replace(plain, p_set=p + point.omega / plain.droop_p, q_set=q_set)
        grid = grid.with_inverter(plain)
    return grid


def _loss_roots(grid: Grid, terminals: Complex, buses: dict[int, Complex]) -> Complex:
    """√r·I for every series resistance, and √g·V for every conductance."""
    parts = [
        (unit.coupling.real, (terminal - buses[unit.bus]) / unit.coupling)
        for unit, terminal in zip(grid.inverters, terminals, strict=True)
    ]
    for line in grid.lines:
        if line.closed and line.start in buses:
            start, end = buses[line.start] / line.tap, buses[line.end]
            parts.append((line.impedance.real, (start - end) / line.impedance))
            parts += [(line.charging.real / 2, start), (line.charging.real / 2, end)]
    parts += [(shunt.admittance.real, buses[shunt.bus]) for shunt in grid.shunts if shunt.bus in buses]
    return np.array([math.sqrt(max(weight, 0.0)) * phasor for weight, phasor in parts], complex)


def _split(columns: NDArray[np.floating]) -> Affine:
    return Affine(np.asarray(columns[:, 0], float), np.asarray(columns[:, 1:], float))
