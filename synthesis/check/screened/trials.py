"""The nonlinear plant as the judge uses it: a batch at rest, its linearisation, and a replay of histories.

Inputs are measured from nominal: every Pset, every Qset, and then each disturbance that has a range. Errors
are every λp, every λq and every τ, from −1 to 1 of their tolerances. The run is the last axis of both.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from plant.dynamics import Simulator
from plant.grid import Grid
from plant.network import Real
from plant.units.following import FollowingInverter
from synthesis.problem import Problem

ANGLE, OMEGA, VOLTAGE, ACTIVE_CURRENT, REACTIVE_CURRENT, P, Q = SIGNALS = range(7)
"""The rows of signals, each by inverter. The currents are P/v and Q/v."""

_NUDGE = 1e-4
_AT_REST, _MOST_ITERATIONS = 1e-5, 25
_FIRST_TIME_STEP, _GROWTH, _MOST_TIME_STEPS = 0.02, 2.5, 40
"""Of the implicit Euler steps that find a state of rest where a dead band or a limiter acts."""
_COLLAPSED = 1e-3
_RUNS_AT_ONCE = 8
"""Batches are padded to a multiple of this, so that a few simulators serve them all."""


class NoRest(ArithmeticError):
    """The grid has no stable steady state near enough to the nominal one, or the loads' voltage collapses."""

    def __str__(self) -> str:
        return "in simulation the grid finds no stable state of rest near its nominal one"


class Trials:
    def __init__(self, problem: Problem, variant: Grid | None = None) -> None:
        """A `variant` of `self.grid` is simulated in its place. There, available power acts as Pset does."""
        grid, tolerance = problem.grid, problem.tolerance
        units = tuple(unit for unit in grid.inverters if unit.connected)
        sources = tuple(grid.sources[index] for index in grid.ties())
        self.grid = variant or replace(grid, inverters=units, sources=sources)
        """It has only what is connected."""
        available = {
            index: (unit.available, *unit.available_range, 0.0)
            for index, unit in enumerate(units)
            if isinstance(unit, FollowingInverter) and unit.available_range
        }
        self._weather_dependent, self._is_variant = list(available), variant is not None
        self.units = units = self.grid.inverters
        self._kinked = any(unit.has_curves for unit in units)
        loads = list(zip(grid.loads, problem.load_ranges, strict=True))
        # Joined sources share one frequency, since they would otherwise slip past each other.
        omegas = np.array([source.omega_range for source in sources] or [(0.0, 0.0)])
        rows = [
            *((load.power.real, *allowed.p, allowed.dwell) for load, allowed in loads),
            *((load.power.imag, *allowed.q, allowed.dwell) for load, allowed in loads),
            (sources[0].omega if sources else 0.0, omegas[:, 0].max(), omegas[:, 1].min(), 0.0),
            *((source.voltage, *source.voltage_range, 0.0) for source in sources),
            *available.values(),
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
        plant = Simulator(self.grid, 1)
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

    def with_own_simulators(self) -> Trials:
        """A copy that another thread can use at the same time."""
        other = copy.copy(self)
        other._plants = lru_cache(8)(other._plant)
        return other

    def linearise(self, errors: Real) -> tuple[Real, Real]:
        """[A B] and [C D] at the nominal state, by central differences. C has a row for each signal."""
        states = int(self._moving.sum())
        nudges = _NUDGE * np.kron([1, -1], np.eye(states + self.input_count))
        state = self._nominal_state.repeat(nudges.shape[1], axis=1)
        state[self._moving] += nudges[:states]
        plant = self._prepared(nudges[states:], errors[:, None], "rest")
        slopes = self._slopes(plant, _padded(state))[self._moving]
        both = np.vstack([slopes, _signals(plant).reshape(-1, slopes.shape[1])])[:, : nudges.shape[1]]
        above, below = np.hsplit(both, 2)
        return (above - below)[:states] / (2 * _NUDGE), (above - below)[states:] / (2 * _NUDGE)

    def rest(self, inputs: Real, errors: Real, guess: Real | None = None) -> tuple[Real, Real]:
        """The signals and the state at rest. Raises `NoRest`."""
        runs = inputs.shape[1]
        plant, state = self._at_rest(inputs, errors, guess, "rest")
        return _signals(plant)[..., :runs], state[:, :runs]

    def replay(self, levels: Real, ages: Real, errors: Real, beyond: float) -> Real:
        """Plays histories of shape (ages, inputs, runs) from rest, and goes on for `beyond` seconds.

        Returns the extremes of `Simulator.watch`. Raises `NoRest`.
        """
        runs, levels = levels.shape[2], _padded(levels)
        plant, set_points = self._at_rest(levels[-1], _padded(errors), None, "replay")[0], 2 * len(self.units)
        extremes, changes = plant.watch(signed=True), (levels[:-1] != levels[1:]).any(axis=2)
        moments, disturbed = np.flatnonzero(changes.any(axis=1))[::-1], changes[:, set_points:].any(axis=1)
        plant.time = -ages[moments[0]] if len(moments) else beyond
        for k in moments:
            plant.advance(-ages[k])
            self._apply(plant, levels[k], disturbed[k])
        plant.advance(beyond)
        if plant.unsettled > _COLLAPSED or not np.isfinite(extremes).all():
            raise NoRest
        return extremes[..., :runs]

    def _plant(self, runs: int, use: str) -> Simulator:
        """Each `use` has its own, since a simulator that is watched takes extremes at every solution."""
        plant, varied = Simulator(self.grid, runs, self.step), np.zeros((self.input_count, runs))
        varied[2 * len(self.units) :] = _NUDGE
        self._apply(plant, varied, True)  # A load's first change makes the simulator rebuild its matrices.
        return plant

    def _prepared(self, inputs: Real, errors: Real, use: str) -> Simulator:
        """Nothing is left of its last use, so the same trial always gives the same digits."""
        errors = _padded(np.broadcast_to(errors, (len(errors), inputs.shape[1])))
        plant = self._plants(errors.shape[1], use)
        factors = 1 + self._tolerances * errors.reshape(3, len(self.units), -1)
        plant.droop_p, plant.droop_q, plant.tau = self._gains * factors
        _put(plant, self._nominal_state)
        plant.forget()
        self._apply(plant, _padded(inputs), True)
        return plant

    def _apply(self, plant: Simulator, inputs: Real, disturbed: bool) -> None:
        count, loads = len(self.units), len(self.grid.loads)
        plant.p_set, plant.q_set = self._set_points + inputs[: 2 * count].reshape(2, count, -1)
        if disturbed or self._is_variant:
            moves = np.zeros((len(self._undisturbed), inputs.shape[1]))
            moves[self._varying] = inputs[2 * count :]
            now, first = self._undisturbed[:, None] + moves, len(moves) - len(self._weather_dependent)
            for row, index in enumerate(self._weather_dependent, first):
                if self._is_variant:
                    plant.p_set[index] += moves[row]
                else:
                    plant.set_available(index, now[row])
            plant.source_state[1], plant.source_state[2] = now[2 * loads], now[2 * loads + 1 : first]
            plant.set_loads(now[:loads] + 1j * now[loads : 2 * loads])

    def _at_rest(self, inputs: Real, errors: Real, guess: Real | None, use: str) -> tuple[Simulator, Real]:
        """Newton's method with the nominal Jacobian. It fails where the grid is much less stiff than that."""
        plant = self._prepared(inputs, errors, use)
        guess = _padded(self._nominal_state.repeat(inputs.shape[1], axis=1) if guess is None else guess)
        state = guess.copy()
        for _ in range(_MOST_ITERATIONS // (3 if self._kinked else 1)):
            change = self._inverse @ self._slopes(plant, state)[self._moving]
            if (sizes := np.abs(change).max(axis=0)).max() < _AT_REST and plant.unsettled <= _COLLAPSED:
                return plant, state
            if not sizes.max() < 1e3:
                break
            state[self._moving] -= change
        if not self._kinked:
            raise NoRest
        left = _padded(np.flatnonzero(~(sizes < _AT_REST)))
        given = (_padded(inputs)[:, left], _padded(errors)[:, left], guess[:, left])
        state[:, left] = self._rest_past_kinks(*given, must_attract=use == "replay")
        plant.forget()
        self._slopes(plant, state)
        return plant, state

    def _rest_past_kinks(self, inputs: Real, errors: Real, state: Real, must_attract: bool) -> Real:
        """Implicit Euler steps that grow until they are Newton's, each with every run's own Jacobian."""
        count, runs = int(self._moving.sum()), inputs.shape[1]
        plant = self._prepared(inputs.repeat(count + 1, axis=1), errors.repeat(count + 1, axis=1), "slopes")
        nudges, time_step = np.tile(np.eye(count, count + 1) * _NUDGE / 10, runs), _FIRST_TIME_STEP
        for _ in range(_MOST_TIME_STEPS):
            nudged = state.repeat(count + 1, axis=1)
            nudged[self._moving] += nudges
            slopes = self._slopes(plant, nudged)[self._moving].reshape(count, runs, -1).swapaxes(0, 1)
            if not np.isfinite(slopes).all():
                break
            jacobians = (slopes[..., :-1] - slopes[..., -1:]) / (_NUDGE / 10)
            change = np.linalg.solve(np.eye(count) / time_step - jacobians, slopes[..., -1:])[..., 0].T
            state[self._moving] += change / np.maximum(np.abs(change).max(axis=0), 1.0)
            if time_step > 10 and np.abs(change).max() < _AT_REST and plant.unsettled <= _COLLAPSED:
                if must_attract and np.linalg.eigvals(jacobians).real.max() > 1e-3:
                    break
                return state
            time_step = min(time_step * _GROWTH, 1e3)
        raise NoRest

    def _slopes(self, plant: Simulator, state: Real) -> Real:
        _put(plant, state)
        plant.refresh()
        slopes = plant.derivative(plant.state)
        # Angles are taken from the first unit's own, which under a genset's or a PLL's laws leaves the frame.
        turning = slopes[0, 0].copy()
        slopes[0] -= turning
        return np.vstack([*slopes, plant.source_state[1] - plant.omega[0] - turning])


def _put(plant: Simulator, state: Real) -> None:
    """`state` is the inverters' states, followed by the sources' angles."""
    own = len(state) - plant.source_state.shape[1]
    plant.state[...] = state[:own].reshape(*plant.state.shape[:2], -1)
    plant.source_state[0] = state[own:]


def _signals(plant: Simulator) -> Real:
    (angle, omega, v), p, q = plant.terminal, plant.power.real, plant.power.imag
    return np.array([angle, omega, v, p / v, q / v, p, q])


def _padded(values: np.ndarray) -> np.ndarray:
    runs = values.shape[-1]
    return values.take(np.arange(runs + -runs % _RUNS_AT_ONCE), axis=-1, mode="clip")
