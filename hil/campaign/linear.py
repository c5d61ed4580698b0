"""The unfiltered plant, linearised at its equilibrium: x' = Ax + Bu, y = Cx + Du.

u is the set-points, loads and sources, and y is every inverter's v, ω, P and Q. Attacks take from it the
swing modes, and the sequence that drives one output furthest: the sign of its pulse response, reversed.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from hil.campaign.envelope import split_demands
from hil.campaign.script import Columns, weather_dependent
from plant.dynamics import Simulator
from plant.network import Real
from plant.units.following import FollowingInverter
from synthesis.problem import Problem

_NUDGE = 1e-3
_TIME_CONSTANTS = 5
_LONGEST_MEMORY = 1000


class Linearised:
    def __init__(self, problem: Problem) -> None:
        slopes, outputs = _jacobians(problem)
        states, period = len(slopes), problem.link.period
        held = expm(np.vstack([slopes, np.zeros((slopes.shape[1] - states, slopes.shape[1]))]) * period)
        self._phi, self._gamma = held[:states, :states], held[:states, states:]
        self._c, self._d = outputs[..., :states], outputs[..., states:]
        self.flows: Real = np.angle(Simulator(problem.grid).power)
        """The direction of each inverter's P + jQ at rest."""
        rates, shapes = np.linalg.eig(slopes[:, :states])
        swings = rates.imag > 1e-6
        self.swing_rates: Real = rates.imag[swings]
        """In rad/s."""
        self.swing_shapes = (self._c[1] @ shapes[:, swings]).T
        """Shape (modes, inverters): the complex amplitude of each inverter's ω."""
        slowest = min((-rate for rate in rates.real if rate < -1e-6), default=1.0)
        self.memory: int = min(math.ceil(_TIME_CONSTANTS / slowest / period) + 2, _LONGEST_MEMORY)
        """After this many ticks, a pulse is forgotten."""
        self.pulse_response = lru_cache(8)(self._pulse_response)

    def _pulse_response(self, inverter: int) -> Real:
        """Shape (memory, 4, inputs): v, ω, P and Q, this many ticks after a pulse began."""
        response, row = [self._d[:, inverter]], self._c[:, inverter]
        while len(response) < self.memory:
            response.append(row @ self._gamma)
            row = row @ self._phi
        return np.array(response)


def _jacobians(problem: Problem) -> tuple[Real, Real]:
    """[A B] and [C D], by nudging one state or input in each run of a batch."""
    grid = problem.grid
    ties, columns = grid.ties(), Columns.of(grid)
    units, rows = columns.inverters, len(Simulator(grid).state)
    count = rows * units + len(ties) + columns.demands.stop
    nudges = np.eye(count, count + 1) * _NUDGE
    state, angles, p_set, q_set, demands = np.split(
        nudges, np.cumsum([rows * units, len(ties), units, units])
    )
    powers, sources, available = split_demands(grid, demands)
    plant = Simulator(grid, count + 1)
    # The lesser of Pset and the available power acts. Either may be the lesser, so here both act as Pset.
    p_set[list(weather_dependent(grid))] += available
    for index, unit in enumerate(grid.inverters):
        if isinstance(unit, FollowingInverter) and unit.available is not None:
            plant.p_set[index] = min(unit.p_set, unit.available)
            plant.set_available(index, math.inf)
    plant.state = plant.state + state.reshape(rows, units, -1)
    plant.source_state[:, ties] += [angles, *sources]
    plant.p_set += p_set
    plant.q_set += q_set
    plant.set_grid(grid, np.array([load.power for load in grid.loads], complex)[:, None] + powers)
    outputs = np.array([plant.v, plant.omega, plant.power.real, plant.power.imag])
    frame = plant.omega[[unit.connected for unit in grid.inverters].index(True)]
    slopes = np.vstack(
        [plant.derivative(plant.state).reshape(rows * units, -1), plant.source_state[1, ties] - frame]
    )
    return (slopes[:, :-1] - slopes[:, -1:]) / _NUDGE, (outputs[..., :-1] - outputs[..., -1:]) / _NUDGE
