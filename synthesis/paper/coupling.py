"""Splits the Kron-reduced network into subsystems, and bounds what they do to each other.

Inverter i carries Y_ii·V_i + N_i, where N_i = Σ Y_ik·V_k + H·d comes from its neighbours and the loads.
One polygon holds N_i, so each inverter's programs have the same size in any network. These are floats;
`synthesis.check.paper.network` derives the bounds again, and proves them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from plant.grid import KNEE
from plant.network import Complex, Real, reduce
from plant.powerflow import OperatingPoint
from synthesis.paper.outline import Outline, corners
from synthesis.paper.subsystem import ANGLE, OMEGA, VOLTAGE, Subsystem, Surroundings, room
from synthesis.problem import NoCertificate, Problem

_OCTAGON = np.exp(2j * np.pi * np.arange(8) / 8)
_LOAD_PASSES = 5


class Coupling:
    """Covers `load_share` of the way from each nominal load to the edges of its range."""

    def __init__(self, problem: Problem, point: OperatingPoint, load_share: float) -> None:
        grid = problem.grid
        self.load_share, self._by_norm = load_share, problem.paper.neighbours == "norm"
        on = np.flatnonzero([unit.connected for unit in grid.inverters])
        live = np.flatnonzero([load.bus in point.bus_voltages for load in grid.loads])
        # A constant-power load stays out of the matrix: all its current counts as d.
        standing = tuple(replace(load, power=0j) if load.model == "power" else load for load in grid.loads)
        reduction = reduce(replace(grid, loads=standing))
        turn, self._v = np.exp(1j * point.angle[on]), point.v[on]
        y = reduction.y[np.ix_(on, on)] * turn / turn[:, None]
        h = reduction.h[np.ix_(on, live)] / turn[:, None]
        self._own = y.diagonal().copy()
        self._y, self._h = y - np.diag(self._own), np.abs(h)
        self._loads = _Loads(problem, point, live, load_share)
        a, z = reduction.a[np.ix_(live, on)], reduction.z[np.ix_(live, live)]
        self._a, self._z = np.abs(a), np.abs(z)
        self._offset = np.abs(a @ point.voltages[on] - z @ self._loads.current - self._loads.voltage)
        self._middle = self._y @ self._v + h @ self._loads.current
        self._most = problem.limits.current * np.array([grid.inverters[index].rating for index in on])
        rest = (point.p[on] - 1j * point.q[on]) / self._v - self._own * self._v
        self.subsystems = [
            Subsystem(
                grid.inverters[index],
                place == 0,
                np.array([point.angle[index], point.omega, point.v[index]]),
                complex(self._own[place]),
                complex(rest[place]),
                room(problem, point, index),
            )
            for place, index in enumerate(on.tolist())
        ]

    def surroundings(self, outlines: Sequence[Outline]) -> list[Surroundings]:
        """What each inverter meets while all stay within their outlines."""
        scale = np.array([outline.scale for outline in outlines])
        scaled = np.array([outline.corners for outline in outlines])
        angle, v = scaled.real * scale[:, [ANGLE]], self._v[:, None] + scaled.imag * scale[:, [VOLTAGE]]
        voltages = np.asarray(v * np.exp(1j * angle), complex)
        turn, rise = np.abs(angle - np.roll(angle, 1, axis=1)), np.abs(v - np.roll(v, 1, axis=1))
        # A straight side in angle and voltage is a curve in V; `sag` bounds its distance from the chord.
        sag = ((v.max(axis=1, keepdims=True) * turn + 2 * rise) * turn).max(axis=1) / 8
        polygons = self._polygons(voltages - self._v[:, None], sag, np.abs(angle).max(axis=1))
        carried = np.abs((self._own[:, None] * voltages)[:, :, None] + polygons[:, None, :]).max(axis=(1, 2))
        currents = (carried + np.abs(self._own) * sag) / self._most
        low, high = outlines[0].extent[OMEGA]
        return [
            Surroundings(each, (low, high), share) for each, share in zip(polygons, currents, strict=True)
        ]

    def _polygons(self, swings: Complex, sag: Real, widest_angle: Real) -> Complex:
        radius = np.abs(swings).max(axis=1) + sag
        discs = self._h @ self._load_swings(radius) + np.abs(self._y) @ (radius if self._by_norm else sag)

        def support(normals: Complex) -> Real:
            if self._by_norm:
                return np.broadcast_to(discs[:, None], normals.shape)
            along = normals.conj()[:, :, None, None] * self._y[:, None, :, None] * swings
            return np.asarray(along.real.max(axis=3).sum(axis=2) + discs[:, None])

        # The sides follow the shape of the set: its axes lie along and across the neighbours' pull.
        frame = np.exp(1j * np.angle(self._y @ self._v))[:, None]
        pad = 1e-4 * self._most[:, None]
        axes = support(frame * _OCTAGON[::2]) + pad
        normals = _OCTAGON.real / (axes[:, [0]] + axes[:, [2]]) + 1j * _OCTAGON.imag / (
            axes[:, [1]] + axes[:, [3]]
        )
        normals *= frame / np.abs(normals)
        offsets, remainder = 1.001 * support(normals) + pad, np.zeros_like(pad)
        for _ in range(6):
            polygons: Complex = self._middle[:, None] + corners(normals, offsets + remainder)
            remainder = 1.001 * (np.abs(polygons).max(axis=1) * widest_angle**3 / 6)[:, None]
        return polygons

    def _load_swings(self, radius: Real) -> Real:
        """How far each load's current d can lie from its middle."""
        loads, pushed = self._loads, self._a @ radius + self._offset
        feedback = (self._z @ loads.steepest).max(initial=0.0)
        if feedback >= 0.99:
            raise NoCertificate(
                "the loads are too heavy for their lines: their voltages cannot be bounded. "
                "Lower the constant-power loads, or model them as impedances"
            )
        swing = np.full_like(pushed, (pushed + self._z @ loads.largest_step).max(initial=0) / (1 - feedback))
        for _ in range(_LOAD_PASSES):
            swing = pushed + self._z @ loads.current_swing(swing)
        return loads.current_swing(swing)


class _Loads:
    """Each live load as a disc of powers, about its voltage at the operating point."""

    def __init__(self, problem: Problem, point: OperatingPoint, live: np.ndarray, share: float) -> None:
        loads = [problem.grid.loads[index] for index in live]
        ranges = [problem.load_ranges[index] for index in live]
        nominal = np.array([load.power for load in loads], complex)
        low, high = (np.array([complex(each.p[end], each.q[end]) for each in ranges]) for end in (0, 1))
        middle = nominal + share * ((low + high) / 2 - nominal)
        self._constant = np.array([load.model == "power" for load in loads], bool)
        self.voltage = np.array([point.bus_voltages[load.bus] for load in loads], complex)
        self._level, self._spread = np.abs(self.voltage), share * np.abs(high - low) / 2
        power = np.where(self._constant, middle, middle - nominal)
        self._size = np.abs(power)
        self.current = power.conj() * self.voltage / np.where(self._constant, self._level**2, 1.0)
        self.steepest = np.where(self._constant, self._size / (KNEE * self._level), self._size + self._spread)
        self.largest_step = self._spread * np.where(self._constant, 1 / KNEE, self._level)

    def current_swing(self, voltage_swing: Real) -> Real:
        lowest = np.maximum(self._level - voltage_swing, KNEE)
        as_power = (self._size * voltage_swing / self._level + self._spread) / lowest
        as_impedance = self._size * voltage_swing + self._spread * (self._level + voltage_swing)
        return np.asarray(np.where(self._constant, as_power, as_impedance))
