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
    """From when it is made, over every integration step and every jump of the plant."""

    def __init__(self, problem: Problem, plant: Simulator) -> None:
        units = problem.grid.inverters
        self._off = np.flatnonzero([not unit.connected for unit in units])
        self._rating = np.array([[unit.rating] for unit in units])
        self._watched, self._own = watched(problem), own_limits(problem)[..., None]
        self._extremes = plant.watch()

    def so_far(self) -> Real:
        """Shape (limits, inverters, runs). An inverter that is not connected has no peak."""
        low, high, current, power = (
            self._extremes[:3],
            self._extremes[3:6],
            self._extremes[6],
            self._extremes[7:],
        )
        each = [-low[2], high[2], -low[1], high[1], current / self._rating]
        if "angle" in self._watched:
            each.append(np.maximum(high[0], -low[0]))
        each.extend(power[k] / self._own[k] for k, name in enumerate(OWN_LIMITS) if name in self._watched)
        peaks = np.array(each)
        peaks[:, self._off] = -np.inf
        return peaks

    def worst(self) -> Real:
        """Shape (limits, runs)."""
        worst: Real = self.so_far().max(axis=1)
        return worst
