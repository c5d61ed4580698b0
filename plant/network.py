"""Kron reduction of the network to the inverters' sources.

Every load stands in the admittance matrix as conj(S), what it is at 1 pu. Whatever it draws beyond
that (it has constant power, or it has changed) is an extra current d. With source voltages V:

    inverter currents    I = Y·V + H·d
    voltages at loads    U = A·V − Z·d
    extra currents       d = (conj(S)·w(U) − conj(S_nominal))·U

where w = 1 for an impedance and w = 1 / max(|U|, KNEE)² for constant power. An inverter's
terminal is at V − jX·I, where X is its internal reactance. The voltages G of the grid's own
`sources` add Yg·G to I and Ag·G to U.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plant.grid import KNEE, Grid, GridError, Inverter, Source

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

PLAIN_PASSES, DAMPED_PASSES, DAMPING = 8, 300, 0.7
"""Near a collapse, plain passes over the loads are slow or swing."""


@dataclass(frozen=True)
class Reduction:
    """Rows and columns follow `grid.inverters` and `grid.loads`; they are zero for what is off."""

    y: Complex
    h: Complex
    a: Complex
    z: Complex
    buses: tuple[int, ...]
    bus_a: Complex
    bus_z: Complex
    """Voltages of the live `buses` are bus_a·V + bus_g·G − bus_z·d."""
    y_g: Complex
    a_g: Complex
    bus_g: Complex
    """The columns of these three follow `grid.sources`."""


def reduce(grid: Grid) -> Reduction:
    buses = grid.live_buses()
    row = {bus: index for index, bus in enumerate(buses)}
    admittance = _bus_admittance(grid, row)
    feeders: list[Inverter | Source] = [*grid.inverters, *grid.sources]
    coupling = np.array([1 / unit.impedance if unit.connected else 0j for unit in feeders])
    feeds, count = np.zeros((len(buses), len(feeders)), complex), len(grid.inverters)
    for index, unit in enumerate(feeders):
        if unit.connected:
            feeds[row[unit.bus], index] = coupling[index]
            admittance[row[unit.bus], row[unit.bus]] += coupling[index]
    draws = np.zeros((len(buses), len(grid.loads)), complex)
    for index, load in enumerate(grid.loads):
        if load.bus in row:
            draws[row[load.bus], index] = 1
            admittance[row[load.bus], row[load.bus]] += load.power.conjugate()
    try:
        solved = np.linalg.solve(admittance, np.hstack([feeds, draws])).astype(np.complex128)
    except np.linalg.LinAlgError:
        raise GridError("the network's admittance matrix is singular: its impedances resonate") from None
    bus_a, bus_g, bus_z = np.hsplit(solved, [count, len(feeders)])
    coupling, feeds = coupling[:count], feeds[:, :count]
    return Reduction(
        y=np.diag(coupling) - feeds.T @ bus_a,
        h=feeds.T @ bus_z,
        a=draws.T @ bus_a,
        z=draws.T @ bus_z,
        buses=tuple(buses),
        bus_a=bus_a,
        bus_z=bus_z,
        y_g=-feeds.T @ bus_g,
        a_g=draws.T @ bus_g,
        bus_g=bus_g,
    )


def _bus_admittance(grid: Grid, row: dict[int, int]) -> Complex:
    admittance = np.zeros((len(row), len(row)), complex)
    for line in grid.lines:
        if line.closed and line.start in row:
            start, end, series = row[line.start], row[line.end], 1 / line.impedance
            admittance[start, start] += (series + line.charging / 2) / abs(line.tap) ** 2
            admittance[end, end] += series + line.charging / 2
            admittance[start, end] -= series / line.tap.conjugate()
            admittance[end, start] -= series / line.tap
    for shunt in grid.shunts:
        if shunt.bus in row:
            admittance[row[shunt.bus], row[shunt.bus]] += shunt.admittance
    return admittance


class Network:
    """Solves the loads for given source voltages by iteration, starting from the last solution.

    The iteration ends when no load's current changes by more than `tolerance` times that of the mean load.
    """

    def __init__(self, grid: Grid, tolerance: float = 1e-6) -> None:
        self.reduction = reduction = reduce(grid)
        self.sources: Complex = np.array(grid.source_voltages(), complex)
        """G, which a caller may replace."""
        self._internal = np.array([1j * unit.internal_x for unit in grid.inverters], complex)
        varying = np.array([load.model == "power" for load in grid.loads], bool)
        self._constant = np.array([load.power for load in grid.loads], complex).conj()[varying]
        self._enough = tolerance * float(np.abs(self._constant).sum()) / max(len(self._constant), 1)
        self._h, self._bus_z = reduction.h[:, varying], reduction.bus_z[:, varying]
        self._a, self._a_g = reduction.a[varying], reduction.a_g[varying]
        self._z = reduction.z[np.ix_(varying, varying)]
        self._extra: Complex = np.zeros(len(self._z), complex)

    def currents(self, voltages: Complex) -> Complex:
        """The currents that the inverters inject."""
        unloaded = self.reduction.y @ voltages + self.reduction.y_g @ self.sources
        return unloaded + self._h @ self._settle(voltages)

    def terminals(self, voltages: Complex, currents: Complex) -> Complex:
        """The voltages in front of the internal reactances. It is linear, so it serves for changes too."""
        drops: Complex = (self._internal if currents.ndim == 1 else self._internal[:, None]) * currents
        return voltages - drops

    def power(self, voltages: Complex) -> Complex:
        """P + jQ at the terminals."""
        currents = self.currents(voltages)
        return self.terminals(voltages, currents) * currents.conj()

    def bus_voltages(self, voltages: Complex) -> Complex:
        """Voltages of `reduction.buses`."""
        unloaded = self.reduction.bus_a @ voltages + self.reduction.bus_g @ self.sources
        return unloaded - self._bus_z @ self._settle(voltages)

    def response(self, voltages: Complex, moves: Complex) -> tuple[Complex, Complex]:
        """How currents and bus voltages follow, to first order, each column of `moves` of V."""
        extra = np.zeros((len(self._z), moves.shape[1]), complex)
        if extra.size:
            at_load = self._unloaded(voltages) - self._z @ self._settle(voltages)
            above = np.abs(at_load) > KNEE
            # δd = direct·δU + mirrored·conj(δU), with δU = A·δV − Z·δd; solved in real and imaginary parts.
            direct = (self._constant * (~above / KNEE**2 - 1))[:, None]
            mirrored = (above * -self._constant / np.where(above, at_load, 1).conj() ** 2)[:, None]

            def drawn(change: Complex) -> Real:
                current = direct * change + mirrored * change.conj()
                return np.vstack([current.real, current.imag])

            loop = np.eye(2 * len(extra)) + drawn(np.hstack([self._z, 1j * self._z]))
            real, imaginary = np.vsplit(np.linalg.solve(loop, drawn(self._a @ moves)), 2)
            extra = real + 1j * imaginary
        at_buses = self.reduction.bus_a @ moves - self._bus_z @ extra
        return self.reduction.y @ moves + self._h @ extra, at_buses

    def _unloaded(self, voltages: Complex) -> Complex:
        unloaded: Complex = self._a @ voltages + self._a_g @ self.sources
        return unloaded

    def _settle(self, voltages: Complex) -> Complex:
        unloaded = self._unloaded(voltages)
        for done in range(PLAIN_PASSES + DAMPED_PASSES):
            at_load = unloaded - self._z @ self._extra
            step = self._constant * (np.maximum(np.abs(at_load), KNEE) ** -2 - 1) * at_load - self._extra
            self._extra = self._extra + (1 if done < PLAIN_PASSES else DAMPING) * step
            if not np.abs(step).max(initial=0) > self._enough:
                break
        return self._extra
