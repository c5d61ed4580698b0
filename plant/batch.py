"""The arrays in which `kernel` holds a batch. Nodes are the inverters, followed by the grid's sources."""

from __future__ import annotations

import copy
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant.grid import Grid, Inverter, Source
from plant.network import Complex, Real, Reduction
from plant.units import KINDS

PARAMETERS = tuple(dict.fromkeys(name for kind in KINDS for name in kind.parameters))
AllParameters: Any = namedtuple("AllParameters", PARAMETERS)  # type: ignore[misc]
"""Stands in for each kind's `Parameters`. Outside the compiled code, one class serves all."""


class UnitArrays(NamedTuple):
    kinds: NDArray[np.intp]
    """Each node's index in `KINDS`."""
    internal_x: Real
    reference: int
    """The node with which the frame turns."""
    parameters: Real
    emfs: Real
    work: Real
    """The shapes of these three end in (nodes, runs). `work` holds three arrays of the state's shape."""

    @staticmethod
    def of(grid: Grid, runs: int) -> UnitArrays:
        units: list[Inverter | Source] = [*grid.inverters, *grid.sources]
        index = {kind.unit: position for position, kind in enumerate(KINDS)}
        kinds = np.array([index[type(unit)] for unit in units])
        parameters = np.zeros((len(PARAMETERS), len(units), runs))
        for node, unit in enumerate(units):
            values = unit.equation_values() if isinstance(unit, Inverter) else {}
            for name in KINDS[kinds[node]].parameters:
                parameters[PARAMETERS.index(name), node] = (
                    values[name] if name in values else getattr(unit, name)
                )
        internal_x = np.array([getattr(unit, "internal_x", 0) for unit in units], float)
        states, each = max(len(KINDS[kind].state._fields) for kind in kinds), parameters.shape[1:]
        return UnitArrays(
            kinds, internal_x, 0, parameters, np.zeros((3, *each)), np.zeros((3, states, *each))
        )


class NetworkArrays(NamedTuple):
    """Complex values are stacked, all real parts before all imaginary."""

    to_currents: Real
    to_loads: Real
    loads: Real
    """conj(S) of each varying load: its part of constant power, then its change as an impedance."""
    point: Real
    """The nodes' EMFs, then the varying loads' extra currents (see `network`)."""
    currents: Real
    """to_currents · point."""
    at_loads: Real
    """to_loads · point, and room for a copy."""


class BatchNetwork:
    """A reduced network in which each run has its own loads."""

    def __init__(self, grid: Grid, reduction: Reduction, runs: int, powers: Complex | None) -> None:
        self._reduction, self._runs = reduction, runs
        self.to_buses = np.hstack([reduction.bus_a, reduction.bus_g])
        self._own_loads = np.array([load.power for load in grid.loads], complex)[:, None]
        self._is_power = np.array([load.model == "power" for load in grid.loads], bool)[:, None]
        self._select(self._is_power[:, 0])
        self.set_loads(self._own_loads.repeat(runs, axis=1) if powers is None else powers)

    def set_loads(self, powers: Complex) -> None:
        powers = powers.reshape(len(powers), self._runs)
        change, is_power = powers - self._own_loads, self._is_power
        if not self._varying.all():
            changed = change.any(axis=1)
            if (changed & ~self._varying).any():
                self._select(self._varying | changed)
            powers, change, is_power = powers[self._varying], change[self._varying], is_power[self._varying]
        constant = powers * is_power
        linear = change - constant
        self.arrays.loads[...] = constant.real, -constant.imag, linear.real, -linear.imag
        self.mean_load = float(np.abs(constant).sum() + np.abs(linear).sum()) / max(2 * linear.size, 1)

    def copy(self) -> BatchNetwork:
        """One that can be solved without disturbing this one."""
        other, arrays = copy.copy(self), self.arrays
        other.arrays = arrays._replace(point=arrays.point.copy(), currents=arrays.currents.copy())
        return other

    def emfs(self) -> Complex:
        return _unstacked(self.arrays.point[: len(self.arrays.currents)])

    def bus_voltages(self) -> Complex:
        extra = _unstacked(self.arrays.point[len(self.arrays.currents) :])
        return np.asarray(self.to_buses @ self.emfs() - self._reduction.bus_z[:, self._varying] @ extra)

    def _select(self, varying: NDArray[np.bool_]) -> None:
        """Only these loads can draw an extra current."""
        reduction, nodes, loads = self._reduction, self.to_buses.shape[1], int(varying.sum())
        fed = np.zeros((nodes, nodes + loads), complex)
        fed[: len(reduction.y)] = np.hstack([reduction.y, reduction.y_g, reduction.h[:, varying]])
        loaded = np.hstack([reduction.a, reduction.a_g, -reduction.z[:, varying]])[varying]
        matrices = (np.hstack([_stacked(x[:, :nodes]), _stacked(x[:, nodes:])]) for x in (fed, loaded))
        shapes = (4, loads), (2 * (nodes + loads),), (2 * nodes,), (2, 2 * loads)
        self._varying = varying
        self.arrays = NetworkArrays(
            *map(np.ascontiguousarray, matrices), *(np.zeros((*shape, self._runs)) for shape in shapes)
        )


def _stacked(matrix: Complex) -> Real:
    """The real matrix that does the same to stacked real and imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _unstacked(parts: Real) -> Complex:
    real, imaginary = np.vsplit(parts, 2)
    return np.asarray(real + 1j * imaginary)
