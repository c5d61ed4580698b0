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

_PLAIN_PASSES = 8
_DAMPED_PASSES = 300
_DAMPING = 0.7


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

    Voltages have shape (inverters,). With `powers` of shape (loads, runs), which then replace the
    grid's loads, they have shape (inverters, runs). The iteration ends when no load's current changes
    by more than `tolerance` times that of the mean load.
    """

    def __init__(self, grid: Grid, powers: Complex | None = None, tolerance: float = 1e-6) -> None:
        self.reduction = reduce(grid)
        self.tolerance = tolerance
        self._internal = np.array([1j * unit.internal_x for unit in grid.inverters], complex)
        self.worst_residual = 0.0
        """The largest load current left unsettled. It is non-zero only at a voltage collapse."""
        self._nominal = np.array([load.power for load in grid.loads], complex)
        self._is_power = np.array([load.model == "power" for load in grid.loads], bool)
        powers = self._nominal if powers is None else powers
        self.sources: Complex = np.array(grid.source_voltages(), complex)
        """G, which a caller may replace. It has a column for each run if the voltages have."""
        if powers.ndim > 1:
            self.sources = np.repeat(self.sources[:, None], powers.shape[1], axis=1)
        self._select(self._is_power, powers.shape[1:])
        self.set_powers(powers)

    def set_powers(self, powers: Complex) -> None:
        """Changes what the loads draw at 1 pu of voltage, with no new reduction."""
        column = (slice(None), *[None] * (powers.ndim - 1))
        nominal, is_power = self._nominal[column], self._is_power[column]
        if not self._varying.all():
            changed = (powers != nominal).any(axis=tuple(range(1, powers.ndim)))
            if (changed & ~self._varying).any():
                self._select(self._varying | changed, powers.shape[1:])
        self._constant = (powers * is_power).conj()[self._varying]
        self._linear = (powers - nominal).conj()[self._varying] - self._constant
        size = np.abs(self._constant) + np.abs(self._linear)
        self._mean_load = float(size.mean()) / 2 if size.size else 0.0

    def currents(self, voltages: Complex, tolerance: float | None = None) -> Complex:
        """The currents that the inverters inject."""
        currents: Complex = self.reduction.y.dot(voltages)
        if self.sources.size:
            currents += self.reduction.y_g.dot(self.sources)
        if self.extra.size:
            currents += self._h.dot(self._settle(voltages, tolerance or self.tolerance))
        return currents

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
        extra = self._settle(voltages, self.tolerance) if self.extra.size else self.extra
        unloaded = self.reduction.bus_a @ voltages + self.reduction.bus_g @ self.sources
        return unloaded - self.reduction.bus_z[:, self._varying] @ extra

    def response(self, voltages: Complex, moves: Complex) -> tuple[Complex, Complex]:
        """How currents and bus voltages follow, to first order, each column of `moves` of one run's V."""
        extra = np.zeros((len(self.extra), moves.shape[1]), complex)
        if self.extra.size:
            at_load = self._unloaded(voltages) - self._z @ self._settle(voltages, self.tolerance)
            above = np.abs(at_load) > KNEE
            # δd = direct·δU + mirrored·conj(δU), with δU = A·δV − Z·δd; solved in real and imaginary parts.
            direct = (self._linear + ~above * self._constant / KNEE**2)[:, None]
            mirrored = (above * -self._constant / np.where(above, at_load, 1).conj() ** 2)[:, None]

            def drawn(change: Complex) -> Real:
                current = direct * change + mirrored * change.conj()
                return np.vstack([current.real, current.imag])

            loop = np.eye(2 * len(extra)) + drawn(np.hstack([self._z, 1j * self._z]))
            real, imaginary = np.vsplit(np.linalg.solve(loop, drawn(self._a @ moves)), 2)
            extra = real + 1j * imaginary
        at_buses = self.reduction.bus_a @ moves - self.reduction.bus_z[:, self._varying] @ extra
        return self.reduction.y @ moves + self._h @ extra, at_buses

    def _select(self, varying: NDArray[np.bool_], runs: tuple[int, ...]) -> None:
        """Only these loads can draw an extra current."""
        self._varying = varying
        self._h = np.ascontiguousarray(self.reduction.h[:, varying])
        self._a = np.ascontiguousarray(self.reduction.a[varying])
        self._a_g = np.ascontiguousarray(self.reduction.a_g[varying])
        self._z = np.ascontiguousarray(self.reduction.z[np.ix_(varying, varying)])
        self.extra: Complex = np.zeros((len(self._z), *runs), complex)
        """The last solution for d. The next solve starts from it, so a caller may put a better guess here."""

    def _unloaded(self, voltages: Complex) -> Complex:
        unloaded: Complex = self._a.dot(voltages)
        if self.sources.size:
            unloaded += self._a_g.dot(self.sources)
        return unloaded

    def _settle(self, voltages: Complex, tolerance: float) -> Complex:
        unloaded, extra, enough = self._unloaded(voltages), self.extra, tolerance * self._mean_load
        for _ in range(_PLAIN_PASSES):
            previous, extra = extra, _extra(unloaded - self._z.dot(extra), self._constant, self._linear)
            change = np.abs(extra - previous)
            if change.max() <= enough:
                break
        else:
            runs = ... if extra.ndim == 1 else (slice(None), change.max(axis=0) > enough)
            constant, linear = self._constant[runs], self._linear[runs]
            extra[runs] = self._damped(unloaded[runs], extra[runs], constant, linear, enough)
        self.extra = extra
        return extra

    def _damped(
        self, unloaded: Complex, extra: Complex, constant: Complex, linear: Complex, enough: float
    ) -> Complex:
        """For the few runs that are near a collapse, where plain passes are slow or swing."""
        if not extra.size:
            return extra
        for _ in range(_DAMPED_PASSES):
            step = _extra(unloaded - self._z.dot(extra), constant, linear) - extra
            extra = extra + _DAMPING * step
            change = float(np.abs(step).max())
            if not change > enough:
                return extra
        self.worst_residual = max(self.worst_residual, change)
        return extra


def _extra(at_load: Complex, constant: Complex, linear: Complex) -> Complex:
    level = np.maximum(np.abs(at_load), KNEE)
    extra: Complex = constant * np.reciprocal(level * level)
    extra += linear
    extra *= at_load
    return extra
