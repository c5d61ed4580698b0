"""The modes of a grid at rest when the currents in its inductors are states, and not instant.

In a frame that turns at the frequency of the rest state, each branch obeys

    (X/ω0)·I' = ΔV − (R + jX)·I

The branches are the inverters' and sources' impedances, the lines, and each load and shunt as an impedance to
ground. The currents are written as combinations of current patterns that meet Kirchhoff's law, so the bus
voltages drop out. The patterns are the network's responses to each inverter at a few frequencies. They span
every loop of a small network; for a large one they are a projection that is exact at those frequencies.

Everything here is floating point: it is computed, and proves nothing.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from plant.grid import Grid, GridError, Inverter, Source
from plant.network import Complex, Real
from plant.powerflow import OperatingPoint, equilibrium
from plant.units import KINDS
from plant.units.genset import Genset
from plant.units.kind import Emf, Terminal

USUAL_R_PER_X = 1 / 15
"""Of a branch with no stated resistance."""
_STRAY = 1e-6
"""The inductance, as a share of its impedance, that a resistor or capacitor gets so that it has a state."""
_FREQUENCIES = (0.0, -1.0, 1.0, -0.5, 0.5, -2.0, 3.0)
"""Of the patterns, in the turning frame, as shares of ω0. At −1 the current is direct."""
_MOST_PATTERNS = 64
"""Beyond the first two frequencies, no more are taken than give this many patterns."""
_INDEPENDENT, _NUDGE = 1e-7, 1e-6
_TAKES_PART = 0.3
"""An inverter takes part in a mode if its current swings by this share of the largest swing."""
_MARGIN_STEP, _MOST_MARGIN = 1.5, 1e4


@dataclass(frozen=True)
class Mode:
    growth: float
    """In 1/s. The mode is unstable if this is positive."""
    omega: float
    """In rad/s, as it shows in P and Q."""
    inverters: tuple[str, ...]
    """Those that take part, the one with the largest swing of current first."""


class InductorModel:
    """The forming units' own equations and the branch currents, linearised at the equilibrium.

    The states are the real and imaginary parts of the currents, each unit's angle, and then its other states.
    Angles are from the first unit, or from the tied source. A following inverter is a constant current.
    Raises GridError if the grid has no equilibrium, or no unit forms it.
    """

    def __init__(self, grid: Grid, nominal_hz: float) -> None:
        point, self._omega0, self._tied = equilibrium(grid), math.tau * nominal_hz, bool(grid.ties())
        on = [index for index, unit in enumerate(grid.inverters) if unit.connected and unit.forms_grid]
        if not on:
            raise GridError("no unit forms the grid")
        self._units = units = [grid.inverters[index] for index in on]
        count, source = len(on), point.voltages[on]
        branches = _Branches(grid, point, units)
        patterns = branches.patterns(count)
        self._size = size = 2 * patterns.shape[1]
        inner, power = np.array([unit.internal_x for unit in units]), point.p[on] + 1j * point.q[on]
        terminal = source / (1 + 1j * inner * power.conj() / point.v[on] ** 2)
        at_rest = (power / terminal).conj()
        self._starts = [
            Terminal(Emf(cmath.phase(e), point.omega, abs(e)), v, i, s, 0.0)
            for e, v, i, s in zip(*(x.tolist() for x in (source, terminal, at_rest, power)), strict=True)
        ]

        # Each of these is a linear form in the currents, the angles and the EMFs' magnitudes.
        real, imaginary, angle, magnitude = np.split(
            np.eye(size + 2 * count), [size // 2, size, size + count]
        )
        weights = real + 1j * imaginary
        emf = source[:, None] * (1j * angle + magnitude / np.abs(source)[:, None])
        # The patterns are orthonormal in the inductors' energy, so no matrix is left in front of the rates.
        across = (
            patterns[:count].conj().T @ emf - (patterns.conj().T * branches.impedance) @ patterns @ weights
        )
        turning = -1j * (patterns.conj().T * branches.reactance) @ branches.resting(point, on)
        self._rates, self._turning = (
            self._omega0 * np.vstack([across.real, across.imag]),
            np.append(turning.real, turning.imag),
        )
        self._current = current = patterns[:count] @ weights
        voltage = emf - inner[:, None] * (1j * current + patterns[:count] @ across)
        moved = voltage * at_rest.conj()[:, None] + terminal[:, None] * current.conj()
        in_phase = (voltage * (terminal / np.abs(terminal)).conj()[:, None]).real
        self._measured = np.stack([moved.real, moved.imag, in_phase], axis=1)
        """By unit: its P, Q and voltage."""

    def eigenvalues(self, p_factor: float = 1.0, q_factor: float = 1.0) -> Complex:
        """In 1/s, with every P droop and every Q droop multiplied by these factors."""
        return np.asarray(np.linalg.eigvals(self._matrix(p_factor, q_factor)), complex)

    def stable(self, p_factor: float = 1.0, q_factor: float = 1.0) -> bool:
        return bool(self.eigenvalues(p_factor, q_factor).real.max() < 0)

    def least_damped(self) -> Mode:
        values, matrix = self.eigenvalues(), self._matrix(1.0, 1.0)
        worst = values[values.real.argmax()]
        # One step of inverse iteration gives the mode's shape.
        shifted = matrix - (worst + 1e-8 * (1 + abs(worst))) * np.eye(len(matrix))
        shape = np.linalg.solve(shifted, np.random.default_rng(0).normal(size=len(matrix)))
        swings = np.hypot(
            *(
                np.abs(self._current[:, : self._size] @ part[: self._size])
                for part in (shape.real, shape.imag)
            )
        )
        order = [k for k in np.argsort(-swings.round(12)) if swings[k] >= _TAKES_PART * swings.max()]
        return Mode(float(worst.real), abs(float(worst.imag)), tuple(self._units[k].name for k in order))

    def margin(self, with_q: bool) -> float:
        """The factor on every P droop, or on the Q droops too, at which stability first ends."""
        factor = 1.0
        while self.stable(factor * _MARGIN_STEP, factor * _MARGIN_STEP if with_q else 1.0):
            if (factor := factor * _MARGIN_STEP) > _MOST_MARGIN:
                return math.inf
        return self.boundary(factor, factor * _MARGIN_STEP, within=1.002, with_q=with_q)

    def boundary(self, stable: float, unstable: float, within: float, with_q: bool = True) -> float:
        """Bisects between two factors on the droop gains, and gives the largest that was found stable."""
        while unstable > stable * within:
            middle = math.sqrt(stable * unstable)
            holds = self.stable(middle, middle if with_q else 1.0)
            stable, unstable = (middle, unstable) if holds else (stable, middle)
        return stable

    def _matrix(self, p_factor: float, q_factor: float) -> Real:
        scaled = (replace(x, droop_p=x.droop_p * p_factor, droop_q=x.droop_q * q_factor) for x in self._units)
        own = [_linearised(unit, start) for unit, start in zip(scaled, self._starts, strict=True)]
        count, shared = len(own), self._size + len(own)
        ends = np.cumsum([shared, *(len(each) - 2 for each in own)])
        magnitudes, matrix = np.zeros((count, ends[-1])), np.zeros((ends[-1], ends[-1]))
        for k, each in enumerate(own):
            magnitudes[k, ends[k] : ends[k + 1]] = each[0, 3:]

        def in_states(forms: Real) -> Real:
            found = forms[..., shared:] @ magnitudes
            found[..., :shared] += forms[..., :shared]
            return np.asarray(found)

        measured = in_states(self._measured.reshape(3 * count, -1)).reshape(count, 3, -1)
        for k, each in enumerate(own):
            rows = [self._size + k, *range(ends[k], ends[k + 1])]
            matrix[rows] = each[1:, :3] @ measured[k]
            matrix[rows, ends[k] : ends[k + 1]] += each[1:, 3:]
        matrix[: self._size] = in_states(self._rates)
        if self._tied:
            return matrix
        frame = matrix[self._size].copy()
        matrix[:shared] += np.outer(np.append(self._turning, -np.ones(count)), frame)
        return np.delete(np.delete(matrix, self._size, axis=0), self._size, axis=1)


def _linearised(unit: Inverter, start: Terminal) -> Real:
    """Rows: the EMF's magnitude, and the rate of each state, the angle first.

    Columns: P, Q, the terminal voltage, and each state but the angle. States that never move are left out.
    """
    kind = next(kind for kind in KINDS if type(unit) is kind.unit)
    values = SimpleNamespace(**{name: unit.parameter(name) for name in kind.parameters})
    angle, *state = kind.start(values, kind.state(*[0.0] * len(kind.state._fields)), start)

    def answer(change: Real) -> Real:
        now = kind.state(angle, *(change[3:] + state).tolist())
        emf, voltage = kind.emf(values, now), start.voltage * (1 + change[2] / abs(start.voltage))
        at = Terminal(emf, voltage, start.current, start.power + complex(*change[:2]), 0.0)
        return np.array([emf.magnitude, *kind.slope(values, now, at)])

    slopes = np.array([answer(x) - answer(-x) for x in _NUDGE * np.eye(3 + len(state))]).T / (2 * _NUDGE)
    moving = slopes[2:].any(axis=1)
    return np.asarray(slopes[np.ix_(np.append([True] * 2, moving), np.append([True] * 3, moving))])


class _Branches:
    """The forming units come first, then the tied sources, the lines, and the branches to ground."""

    def __init__(self, grid: Grid, point: OperatingPoint, units: list[Inverter]) -> None:
        island = next(island for island in grid.islands() if units[0].bus in island)
        row = {bus: index for index, bus in enumerate(sorted(island))}
        self._ties = grid.ties()
        feeders: list[Inverter | Source] = [*units, *(grid.sources[index] for index in self._ties)]
        lines = [line for line in grid.lines if line.closed and line.start in row]
        grounded = [(x.bus, x.admittance) for x in grid.shunts]
        for line in lines:
            grounded += [(line.start, line.charging / 2 / abs(line.tap) ** 2), (line.end, line.charging / 2)]
        for load in grid.loads:
            if load.bus in row:
                scale = abs(point.bus_voltages[load.bus]) ** 2 if load.model == "power" else 1.0
                grounded.append((load.bus, load.power.conjugate() / scale))
        to_ground = np.zeros(len(row), complex)
        for bus, admittance in grounded:
            if bus in row:
                to_ground[row[bus]] += admittance
        # A bus that generates is a source of current. As a negative resistance it would be falsely unstable.
        to_ground[to_ground.real < 0] = 0
        loaded = np.flatnonzero(np.abs(to_ground) > 1e-12)

        impedance = np.append(
            [x.impedance for x in feeders] + [x.impedance for x in lines], 1 / to_ground[loaded]
        )
        # A machine's stator has a resistance, though the bench gives only its transient reactance.
        impedance[: len(units)] += [x.internal_x * USUAL_R_PER_X * isinstance(x, Genset) for x in units]
        unstated = impedance.real <= 0
        self.impedance = np.where(
            unstated, np.abs(impedance.imag) * USUAL_R_PER_X + 1j * impedance.imag, impedance
        )
        self.reactance = np.maximum(impedance.imag, _STRAY * np.abs(impedance))
        """ω0 times the inductance."""
        self._drop = np.zeros((len(impedance), len(row)), complex)
        """What the bus voltages add to each branch's ΔV."""
        self._drop[np.arange(len(feeders)), [row[x.bus] for x in feeders]] = -1
        for index, line in enumerate(lines, len(feeders)):
            self._drop[index, [row[line.start], row[line.end]]] = 1 / line.tap, -1
        self._drop[len(feeders) + len(lines) + np.arange(len(loaded)), loaded] = 1

    def resting(self, point: OperatingPoint, on: list[int]) -> Complex:
        """The branch currents at rest."""
        voltages = np.append(point.voltages[on], point.source_voltages[self._ties])
        return self._currents(0.0, voltages[:, None])[:, 0]

    def patterns(self, inverters: int) -> Complex:
        """Branch currents in columns, orthonormal in Σ X·|I|². There are none if no loop is closed."""
        frequencies = _FREQUENCIES[: max(_MOST_PATTERNS // inverters, 2)]
        root = np.sqrt(self.reactance)[:, None]
        weighted = root * np.hstack([self._currents(x, np.eye(inverters)) for x in frequencies])
        lengths = np.linalg.norm(weighted, axis=0)
        flows = lengths > _INDEPENDENT * 1e-2
        basis, sizes, _ = np.linalg.svd(weighted[:, flows] / lengths[flows], full_matrices=False)
        return np.asarray(basis[:, sizes > _INDEPENDENT] / root)

    def _currents(self, frequency: float, voltages: Complex | Real) -> Complex:
        """The branch currents for each column of `voltages`, which are those of the first feeders."""
        admittance = (1 / (self.impedance + 1j * frequency * self.reactance))[:, None]
        driven = np.zeros((len(admittance), voltages.shape[1]), complex)
        driven[: len(voltages)] = voltages
        into_buses = (self._drop * admittance.conj()).conj().T
        at_buses = np.linalg.solve(into_buses @ self._drop, -into_buses @ driven)
        return np.asarray(admittance * (driven + self._drop @ at_buses))
