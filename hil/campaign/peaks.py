"""The limits that a campaign watches, and how near a batch of runs has come to each.

Every limit is turned into a ceiling on a peak: a lower limit on v is a ceiling on −v. An inverter whose own
limit is wider than the narrowest has its peak lowered by the difference, so that one ceiling serves all.
"""

from __future__ import annotations

import math

import numpy as np

from plant.dynamics import Simulator
from plant.network import Real
from synthesis.problem import Limits, Problem

ALWAYS = ("voltage-low", "voltage-high", "frequency-low", "frequency-high", "current")
OWN_LIMITS = ("p-limit", "q-limit")
"""Where an inverter's own limiter would act, and the model ends. The peak is its `own_share`."""
CONTINUOUS = "continuous"
"""The peak is the longest time for which a continuous level was passed, as a share of its `longest_s`."""


def watched(problem: Problem) -> tuple[str, ...]:
    """The limits' names. Those after `ALWAYS` are watched only where the bench sets them."""
    own = (
        name for name, row in zip(OWN_LIMITS, own_limits(problem), strict=True) if np.isfinite(row[:2]).any()
    )
    return (
        *ALWAYS,
        *["angle"] * (problem.limits.angle is not None),
        *own,
        *[CONTINUOUS] * bool(problem.limits.continuous),
    )


def own_limits(problem: Problem) -> Real:
    """Shape (2, 3, inverters): for P and for Q, the lowest, the highest, and the scale of `own_share`.

    The ends are infinite where there is none, and where the inverter's limiter is itself simulated.
    """
    found = []
    for unit in problem.grid.inverters:
        ends = unit.valid_outputs if unit.connected else [(-math.inf, math.inf)] * 2
        found.append(
            [(low, high, (high - low) / 2 if high - low < math.inf else unit.rating) for low, high in ends]
        )
    return np.array(found).transpose(1, 2, 0)


def own_share(lowest: Real | float, highest: Real | float, limits: Real) -> Real:
    """1 at either end of `limits`, and 0 midway. With one end, it falls by 1 for each rating from it."""
    low, high, scale = limits
    return np.asarray(1 + np.maximum(highest - high, low - lowest) / scale)


def ceilings(problem: Problem) -> Real:
    return _ceilings(problem, problem.limits)


def _ceilings(problem: Problem, limits: Limits) -> Real:
    others = [
        limits.angle or math.inf if name == "angle" else 1.0 for name in watched(problem)[len(ALWAYS) :]
    ]
    return np.array(
        [-limits.voltage[0], limits.voltage[1], -limits.omega[0], limits.omega[1], limits.current, *others]
    )


def widening(problem: Problem) -> Real:
    """Shape (limits, inverters): how far each inverter's own ceiling is above the narrowest."""
    own = [_ceilings(problem, problem.limits.of(unit.name)) for unit in problem.grid.inverters]
    return np.asarray((own - ceilings(problem)).T)


def shown(problem: Problem, limit: int, peak: float, inverter: int) -> tuple[float, str]:
    """One inverter's peak, or the ceiling on it, as the quantity that a user knows; and its unit."""
    name, peak = watched(problem)[limit], peak + widening(problem)[limit, inverter]
    value = -float(peak) if name.endswith("low") else float(peak)
    if name.startswith("frequency"):
        return problem.nominal_hz + value / math.tau, "Hz"
    if name in (*OWN_LIMITS, CONTINUOUS):
        return 100 * value, "%"
    return value, "rad" if name == "angle" else "pu"


class Peaks:
    """From when it is made, over every integration step and every jump of the plant."""

    def __init__(self, problem: Problem, plant: Simulator) -> None:
        units = problem.grid.inverters
        self._off = np.flatnonzero([not unit.connected for unit in units])
        self._rating = np.array([[unit.rating] for unit in units])
        self._watched, self._own = watched(problem), own_limits(problem)[..., None]
        self._extremes = plant.watch(signed=any(name in self._watched for name in OWN_LIMITS))
        self._widening = widening(problem)[..., None] if problem.limits.own else None
        self._stretches = _Stretches(problem, plant) if problem.limits.continuous else None
        self.observe = self._stretches.observe if self._stretches else None
        """If there is one, the plant must call it after every integration step."""

    def so_far(self) -> Real:
        """Shape (limits, inverters, runs). An inverter that is not connected has no peak."""
        low, high, current, power = (
            self._extremes[:3],
            self._extremes[3:6],
            self._extremes[6],
            self._extremes[9:],
        )
        each = [-low[2], high[2], -low[1], high[1], current / self._rating]
        if "angle" in self._watched:
            each.append(np.maximum(high[0], -low[0]))
        each.extend(
            own_share(power[k], power[2 + k], self._own[k])
            for k, name in enumerate(OWN_LIMITS)
            if name in self._watched
        )
        if self._stretches:
            each.append(self._stretches.longest_s / self._stretches.allowed_s)
        peaks = np.array(each)
        if self._widening is not None:
            peaks -= self._widening
        peaks[:, self._off] = -np.inf
        return peaks

    def worst(self) -> Real:
        """Shape (limits, runs)."""
        worst: Real = self.so_far().max(axis=1)
        return worst


class _Stretches:
    """How long each inverter of each run has stayed past one of its continuous levels, at the longest."""

    def __init__(self, problem: Problem, plant: Simulator) -> None:
        units = problem.grid.inverters
        own = [problem.limits.of(unit.name) for unit in units]
        self._levels = np.array([_ceilings(problem, x.at_rest())[: len(ALWAYS)] for x in own]).T[..., None]
        self._rating = np.array([[unit.rating] for unit in units])
        self.allowed_s = np.array([[x.continuous.longest if x.continuous else math.inf] for x in own])
        self.longest_s = np.zeros(plant.power.shape)
        self._since_s = np.full((len(ALWAYS), *plant.power.shape), math.inf)

    def observe(self, plant: Simulator) -> None:
        _, omega, v = plant.terminal
        current = np.abs(plant.power) / np.maximum(v, 1e-12) / self._rating
        past = np.array([-v, v, -omega, omega, current]) > self._levels
        self._since_s = np.where(past, np.minimum(self._since_s, plant.time), math.inf)
        np.maximum(self.longest_s, plant.time - self._since_s.min(axis=0), out=self.longest_s)
