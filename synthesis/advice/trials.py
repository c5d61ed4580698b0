"""Power flows and short simulations that show how much of the room the bench really takes.

Moves are arrays of every connected inverter's P and then its Q, measured from nominal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from plant.dynamics import Simulator
from plant.grid import Grid
from plant.network import Real
from plant.powerflow import equilibrium
from synthesis.limit import Limit, Quantity, amount
from synthesis.problem import Problem

_QUANTITIES: tuple[Quantity, ...] = ("voltage", "frequency", "current", "angle", "P", "Q")
_SETTLE_S = 2.0


class Levels:
    """The lowest and the highest of each of `_QUANTITIES` at each inverter."""

    def __init__(self, grid: Grid, lowest: Real, highest: Real) -> None:
        self._grid, self._ends = grid, (lowest, highest)

    def towards(self, limit: Limit) -> float:
        """The value that is nearest to the limit."""
        return float(
            self._ends[limit.upper][_QUANTITIES.index(limit.quantity), self._grid.index(limit.inverter)]
        )

    def gap(self, limit: Limit) -> float:
        """Negative if the limit is broken."""
        return (limit.value - self.towards(limit)) * (1 if limit.upper else -1)


def limits_of(problem: Problem, at_rest: bool) -> Iterator[Limit]:
    for unit in problem.grid.inverters:
        if unit.connected:
            own = problem.limits.of(unit.name)
            held = own.at_rest() if at_rest else own
            angle, (p, q) = own.angle or math.inf, unit.valid_outputs
            for upper in (False, True):
                voltage, omega = held.voltage[upper], held.omega[upper]
                yield Limit("voltage", unit.name, voltage, upper, voltage != own.voltage[upper])
                yield Limit("frequency", unit.name, omega, upper, omega != own.omega[upper])
                others = zip(_QUANTITIES[3:], ((-angle, angle), p, q), strict=True)
                for quantity, ends in others:
                    if math.isfinite(ends[upper]):
                        yield Limit(quantity, unit.name, ends[upper], upper)
            yield Limit("current", unit.name, held.current, True, held.current != own.current)


def nearest(problem: Problem, levels: Levels, at_rest: bool) -> Limit:
    """The limit towards which `levels` go furthest, as a share of the way from the nominal state."""
    nominal = resting(problem.grid)
    return min(limits_of(problem, at_rest), key=lambda x: levels.gap(x) / max(nominal.gap(x), 1e-9))


def breach_at_rest(problem: Problem, levels: Levels) -> str | None:
    """Words for the limit that is furthest passed. None if `levels` keep them all."""
    limit = nearest(problem, levels, at_rest=True)
    if levels.gap(limit) >= 0:
        return None
    value = amount(problem, limit.quantity, limit.inverter, levels.towards(limit))
    return (
        f"the {limit.quantity} of {limit.inverter} would come to rest at {value}, past {limit.level(problem)}"
    )


def moved(grid: Grid, moves: Real) -> Grid:
    left = iter(moves.reshape(2, -1).T.tolist())
    steps = [next(left) if unit.connected else (0.0, 0.0) for unit in grid.inverters]
    units = (
        replace(x, p_set=x.p_set + p, q_set=x.q_set + q)
        for x, (p, q) in zip(grid.inverters, steps, strict=True)
    )
    return replace(grid, inverters=tuple(units))


def resting(grid: Grid) -> Levels:
    """Raises `GridError` if the grid has no state of rest."""
    point = equilibrium(grid)
    current = np.hypot(point.p, point.q) / np.maximum(point.v, 1e-3) / _ratings(grid)
    values = np.array([point.v, np.full(len(current), point.omega), current, point.angle, point.p, point.q])
    return Levels(grid, values, values)


def after_drops(grid: Grid, moves: Real, at_rest: bool) -> Levels:
    """From rest at `moves`, each inverter alone drops to nominal, and then all at once."""
    count = len(grid.inverters)
    plant = Simulator(moved(grid, moves), count + 1)
    dropping = np.column_stack([np.eye(count, dtype=bool), np.ones(count, bool)])
    extremes = plant.watch(signed=True)
    for now, key in ((plant.p_set, "p_set"), (plant.q_set, "q_set")):
        now[...] = np.where(dropping, [[getattr(unit, key)] for unit in grid.inverters], now)
    plant.advance(_SETTLE_S)
    return _levels(grid, plant.watch(signed=True) if at_rest else extremes)


def after_load_steps(problem: Problem) -> Levels:
    """With no command, all loads step together from a corner of their ranges to the opposite one."""
    grid, corners = problem.grid, np.array(list(product((0, 1), repeat=4))).T
    plant = Simulator(grid, corners.shape[1])

    def settle_at(ends: NDArray[np.int_]) -> None:
        p, q, omega, voltage = ends
        for index in grid.ties():
            source = grid.sources[index]
            plant.source_state[1:, index] = (
                np.take(source.omega_range, omega),
                np.take(source.voltage_range, voltage),
            )
        powers = [np.take(x.p, p) + 1j * np.take(x.q, q) for x in problem.load_ranges]
        plant.set_loads(np.reshape(powers, (len(powers), len(p))))
        plant.advance(plant.time + _SETTLE_S)

    extremes = plant.watch(signed=True)
    settle_at(corners)
    settle_at(1 - corners)
    return _levels(grid, extremes)


def _levels(grid: Grid, extremes: Real) -> Levels:
    """From what `Simulator.watch` holds."""
    lowest, highest = extremes.min(axis=-1), extremes.max(axis=-1)
    current = highest[6] / _ratings(grid)
    return Levels(
        grid,
        np.array([lowest[2], lowest[1], current, lowest[0], lowest[9], lowest[10]]),
        np.array([highest[5], highest[4], current, highest[3], highest[11], highest[12]]),
    )


def _ratings(grid: Grid) -> Real:
    return np.array([unit.rating for unit in grid.inverters])
