"""The nonlinear plant as the judge uses it: a batch at rest, its linearisation, and a replay of histories.

Inputs are measured from nominal: every Pset, every Qset, and then each disturbance that has a range. Errors
are every λp, every λq and every τ, from −1 to 1 of their tolerances. The run is the last axis of both.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from plant.dynamics import Simulator
from plant.network import Real
from synthesis.problem import Problem

ANGLE, OMEGA, VOLTAGE, ACTIVE_CURRENT, REACTIVE_CURRENT, P, Q = SIGNALS = range(7)
"""The rows of signals, each by inverter. The currents are P/v and Q/v."""

_NUDGE = 1e-4
_AT_REST, _MOST_ITERATIONS = 1e-5, 25
_COLLAPSED = 1e-3
_RUNS_AT_ONCE = 8
"""Batches are padded to a multiple of this, so that a few simulators serve them all."""


class NoRest(ArithmeticError):
    """The grid has no steady state near enough to the nominal one, or the loads' voltage collapses."""

    def __str__(self) -> str:
        return "in simulation the grid comes near a loss of synchronism or a collapse of voltage"


class Trials:
    def __init__(self, problem: Problem) -> None:
        grid, tolerance = problem.grid, problem.tolerance
        self.units = units = tuple(unit for unit in grid.inverters if unit.connected)
        sources = tuple(grid.sources[index] for index in grid.ties())
        self._grid = replace(grid, inverters=units, sources=sources)
        loads = list(zip(grid.loads, problem.load_ranges, strict=True))
        # Joined sources share one frequency, since they would otherwise slip past each other.
        omegas = np.array([source.omega_range for source in sources] or [(0.0, 0.0)])
        rows = [
            *((load.power.real, *allowed.p, allowed.dwell) for load, allowed in loads),
            *((load.power.imag, *allowed.q, allowed.dwell) for load, allowed in loads),
            (sources[0].omega if sources else 0.0, omegas[:, 0].max(), omegas[:, 1].min(), 0.0),
            *((source.voltage, *source.voltage_range, 0.0) for source in sources),
        ]
        self._undisturbed, low, high, dwell = np.array(rows).T
        self._varying = high > low
        self.disturbances = np.array([low - self._undisturbed, high - self._undisturbed, dwell]).T[
            self._varying
        ]
        """A row for each: its lowest and highest value, and its dwell."""
        self.input_count = 2 * len(units) + len(self.disturbances)
        self._set_points = np.array([(unit.p_set, unit.q_set) for unit in units]).T[..., None]
        self._gains = np.array([(unit.droop_p, unit.droop_q, unit.tau) for unit in units]).T[..., None]
        self._tolerances = np.array([tolerance.droop, tolerance.droop, tolerance.tau])[:, None, None]
        plant = Simulator(self._grid, 1)
        self._nominal_state = np.vstack([plant.state.reshape(-1, 1), plant.source_state[0]])
        self.nominal: Real = _signals(plant)[..., 0]
        plant.tau *= 1 - tolerance.tau
        plant.refresh()
        self.step = plant.step
        self._plants = lru_cache(8)(self._plant)
        self._moving = np.ones(len(self._nominal_state), bool)
        slopes = self.linearise(np.zeros(3 * len(units)))[0]
        self._moving[:] = slopes.any(axis=1)  # The reference's angle stands still, as do unused states.
        self._inverse = np.linalg.pinv(slopes[self._moving][:, : len(slopes)][:, self._moving])

    def linearise(self, errors: Real) -> tuple[Real, Real]:
        """[A B] and [C D] at the nominal state, by central differences. C has a row for each signal."""
        states = int(self._moving.sum())
        nudges = _NUDGE * np.kron([1, -1], np.eye(states + self.input_count))
        state = self._nominal_state.repeat(nudges.shape[1], axis=1)
        state[self._moving] += nudges[:states]
        plant = self._prepared(nudges[states:], errors[:, None], watched=False)
        slopes = self._slopes(plant, _padded(state))[self._moving]
        both = np.vstack([slopes, _signals(plant).reshape(-1, slopes.shape[1])])[:, : nudges.shape[1]]
        above, below = np.hsplit(both, 2)
        return (above - below)[:states] / (2 * _NUDGE), (above - below)[states:] / (2 * _NUDGE)

    def rest(self, inputs: Real, errors: Real, guess: Real | None = None) -> tuple[Real, Real]:
        """The signals and the state at rest. Raises `NoRest`."""
        plant, runs = self._prepared(inputs, errors, watched=False), inputs.shape[1]
        state = self._settle(plant, self._nominal_state.repeat(runs, axis=1) if guess is None else guess)
        return _signals(plant)[..., :runs], state[:, :runs]

    def replay(self, levels: Real, ages: Real, errors: Real, beyond: float) -> Real:
        """Plays histories of shape (ages, inputs, runs) from rest, and goes on for `beyond` seconds.

        Returns the extremes of `Simulator.watch`. Raises `NoRest`.
        """
        runs, levels = levels.shape[2], _padded(levels)
        plant, set_points = self._prepared(levels[-1], _padded(errors), watched=True), 2 * len(self.units)
        self._settle(plant, self._nominal_state.repeat(runs, axis=1))
        extremes, changes = plant.watch(), (levels[:-1] != levels[1:]).any(axis=2)
        moments, disturbed = np.flatnonzero(changes.any(axis=1))[::-1], changes[:, set_points:].any(axis=1)
        plant.time = -ages[moments[0]] if len(moments) else beyond
        for k in moments:
            plant.advance(-ages[k])
            self._apply(plant, levels[k], disturbed[k])
        plant.advance(beyond)
        if plant.unsettled > _COLLAPSED or not np.isfinite(extremes).all():
            raise NoRest
        return extremes[..., :runs]

    def _plant(self, runs: int, watched: bool) -> Simulator:
        """Once watched, a simulator takes extremes at every solution, so the two uses have one each."""
        plant, varied = Simulator(self._grid, runs, self.step), np.zeros((self.input_count, runs))
        varied[2 * len(self.units) :] = _NUDGE
        self._apply(plant, varied, True)  # A load's first change makes the simulator rebuild its matrices.
        return plant

    def _prepared(self, inputs: Real, errors: Real, watched: bool) -> Simulator:
        """Nothing is left of its last use, so the same trial always gives the same digits."""
        errors = _padded(np.broadcast_to(errors, (len(errors), inputs.shape[1])))
        plant = self._plants(errors.shape[1], watched)
        factors = 1 + self._tolerances * errors.reshape(3, len(self.units), -1)
        plant.droop_p, plant.droop_q, plant.tau = self._gains * factors
        _put(plant, self._nominal_state)
        plant.forget()
        self._apply(plant, _padded(inputs), True)
        return plant

    def _apply(self, plant: Simulator, inputs: Real, disturbed: bool) -> None:
        count, loads = len(self.units), len(self._grid.loads)
        plant.p_set, plant.q_set = self._set_points + inputs[: 2 * count].reshape(2, count, -1)
        if disturbed:
            now = self._undisturbed[:, None].repeat(inputs.shape[1], axis=1)
            now[self._varying] += inputs[2 * count :]
            plant.source_state[1], plant.source_state[2] = now[2 * loads], now[2 * loads + 1 :]
            plant.set_loads(now[:loads] + 1j * now[loads : 2 * loads])

    def _settle(self, plant: Simulator, guess: Real) -> Real:
        """Newton's method with the nominal Jacobian. It fails where the grid is much less stiff than that."""
        state = _padded(guess)
        for _ in range(_MOST_ITERATIONS):
            change = self._inverse @ self._slopes(plant, state)[self._moving]
            if (size := np.abs(change).max()) < _AT_REST and plant.unsettled <= _COLLAPSED:
                return state
            if not size < 1e3:
                break
            state[self._moving] -= change
        raise NoRest

    def _slopes(self, plant: Simulator, state: Real) -> Real:
        _put(plant, state)
        plant.refresh()
        slopes = plant.derivative(plant.state).reshape(-1, state.shape[1])
        return np.vstack([slopes, plant.source_state[1] - plant.omega[0]])


def _put(plant: Simulator, state: Real) -> None:
    """`state` is the inverters' states, followed by the sources' angles."""
    own = len(state) - plant.source_state.shape[1]
    plant.state[...] = state[:own].reshape(*plant.state.shape[:2], -1)
    plant.source_state[0] = state[own:]


def _signals(plant: Simulator) -> Real:
    (angle, omega, v), p, q = plant.terminal, plant.power.real, plant.power.imag
    return np.array([angle, omega, v, p / v, q / v, p, q])


def _padded(values: Real) -> Real:
    runs = values.shape[-1]
    return values.take(np.arange(runs + -runs % _RUNS_AT_ONCE), axis=-1, mode="clip")
