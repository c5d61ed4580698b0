"""The limits that a campaign watches, and how near a batch of runs has come to each.

Every limit is turned into a ceiling on a peak: a lower limit on v is a ceiling on −v.
"""

from __future__ import annotations

import math

import numpy as np

from plant.dynamics import Simulator
from plant.network import Real
from synthesis.problem import Problem

ALWAYS = ("voltage-low", "voltage-high", "frequency-low", "frequency-high", "current")
OWN_LIMITS = ("p-limit", "q-limit")
"""Where an inverter's own limiter would act, and the model ends. The peak is the share of that limit."""


def watched(problem: Problem) -> tuple[str, ...]:
    """The limits' names. Those after `ALWAYS` are watched only where the bench sets them."""
    own = (name for name, row in zip(OWN_LIMITS, own_limits(problem), strict=True) if np.isfinite(row).any())
    return (*ALWAYS, *["angle"] * (problem.limits.angle is not None), *own)


def own_limits(problem: Problem) -> Real:
    """Shape (2, inverters): of |P| and of |Q|. Infinite where there is none."""
    each = [
        (unit.p_limit, unit.q_limit) if unit.connected else (None, None) for unit in problem.grid.inverters
    ]
    return np.array([[math.inf if limit is None else limit for limit in pair] for pair in each]).T


def ceilings(problem: Problem) -> Real:
    limits = problem.limits
    others = [limits.angle if name == "angle" else 1.0 for name in watched(problem)[len(ALWAYS) :]]
    return np.array(
        [-limits.voltage[0], limits.voltage[1], -limits.omega[0], limits.omega[1], limits.current, *others]
    )


def shown(problem: Problem, limit: int, peak: float) -> tuple[float, str]:
    """A peak as the quantity that a user knows, and its unit."""
    name = watched(problem)[limit]
    value = -float(peak) if name.endswith("low") else float(peak)
    if name.startswith("frequency"):
        return problem.nominal_hz + value / math.tau, "Hz"
    if name in OWN_LIMITS:
        return 100 * value, "%"
    return value, "rad" if name == "angle" else "pu"


class Peaks:
    """Show it the plant after every integration step."""

    def __init__(self, problem: Problem, plant: Simulator) -> None:
        units = problem.grid.inverters
        self._off = np.flatnonzero([not unit.connected for unit in units])
        self._rating = np.array([[unit.rating] for unit in units])
        self._watched, self._own = watched(problem), own_limits(problem)[..., None]
        self._lowest, self._highest = plant.terminal.copy(), plant.terminal.copy()
        self._power = np.zeros((2, *plant.v.shape)) if np.isfinite(self._own).any() else None
        self._current = np.zeros_like(plant.v)
        self.see(plant)

    def see(self, plant: Simulator) -> None:
        state, power = plant.terminal, plant.power
        np.minimum(self._lowest, state, out=self._lowest)
        np.maximum(self._highest, state, out=self._highest)
        np.maximum(self._current, np.abs(power) / np.abs(state[2]), out=self._current)
        if self._power is not None:
            np.maximum(self._power, np.abs([power.real, power.imag]), out=self._power)

    def so_far(self) -> Real:
        """Shape (limits, inverters, runs). An inverter that is not connected has no peak."""
        low, high = self._lowest, self._highest
        each = [-low[2], high[2], -low[1], high[1], self._current / self._rating]
        if "angle" in self._watched:
            each.append(np.maximum(high[0], -low[0]))
        if self._power is not None:
            shares = zip(OWN_LIMITS, self._power / self._own, strict=True)
            each.extend(share for name, share in shares if name in self._watched)
        peaks = np.array(each)
        peaks[:, self._off] = -np.inf
        return peaks
