"""Kron reduction in ball arithmetic. Each ball contains the exact value for the bench's numbers.

The symbols are those of `plant.network`: I = Y·V + H·d and U = A·V − Z·d.
"""

from __future__ import annotations

from dataclasses import dataclass

from flint import acb, acb_mat

from plant.grid import Grid
from synthesis.check.proof import FalseCertificate


@dataclass(frozen=True)
class BallReduction:
    y: acb_mat
    h: acb_mat
    a: acb_mat
    z: acb_mat


def ball(value: complex) -> acb:
    return acb(value.real, value.imag)


def wiring(grid: Grid, row: dict[int, int]) -> acb_mat:
    """The admittance matrix of the lines and shunts, with each live bus in its `row`."""
    matrix = acb_mat(len(row), len(row))
    for line in grid.lines:
        if line.closed and line.start in row:
            start, end = row[line.start], row[line.end]
            series, tap = 1 / ball(line.impedance), ball(line.tap)
            own = series + ball(line.charging) / 2
            matrix[start, start] += own / (tap * tap.conjugate())
            matrix[end, end] += own
            matrix[start, end] -= series / tap.conjugate()
            matrix[end, start] -= series / tap
    for shunt in grid.shunts:
        if shunt.bus in row:
            matrix[row[shunt.bus], row[shunt.bus]] += ball(shunt.admittance)
    return matrix


def reduce(grid: Grid, admittances: tuple[complex, ...] | None = None) -> BallReduction:
    """Loads stand in the matrix as `admittances`; by default as conj(S), what they are at 1 pu."""
    row = {bus: index for index, bus in enumerate(grid.live_buses())}
    units, loads = len(grid.inverters), len(grid.loads)
    matrix = wiring(grid, row)
    couplings, feeds, draws = acb_mat(units, units), acb_mat(len(row), units), acb_mat(len(row), loads)
    for index, unit in enumerate(grid.inverters):
        if unit.connected:
            couplings[index, index] = feeds[row[unit.bus], index] = 1 / ball(unit.coupling)
            matrix[row[unit.bus], row[unit.bus]] += couplings[index, index]
    for index, load in enumerate(grid.loads):
        if load.bus in row:
            draws[row[load.bus], index] = 1
            standing = load.power.conjugate() if admittances is None else admittances[index]
            matrix[row[load.bus], row[load.bus]] += ball(standing)
    try:
        bus_a, bus_z = matrix.solve(feeds), matrix.solve(draws)
    except ZeroDivisionError:
        raise FalseCertificate("the network's admittance matrix cannot be shown to be invertible") from None
    into_units, into_loads = feeds.transpose(), draws.transpose()
    return BallReduction(
        couplings - into_units * bus_a, into_units * bus_z, into_loads * bus_a, into_loads * bus_z
    )
