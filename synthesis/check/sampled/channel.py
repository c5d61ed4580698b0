"""The two first-order channels of an inverter, τx' = −(x − centre) + λ(u − w), as a bench gives them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from flint import arb

from plant.grid import Inverter
from plant.powerflow import OperatingPoint
from synthesis.check.sampled.power import PowerDisc
from synthesis.problem import Problem

SIDES = {"low": -1, "high": 1}


@dataclass(frozen=True)
class Channel:
    problem: Problem
    unit: Inverter
    disc: PowerDisc
    key: Literal["p", "q"]
    centre: float
    limits: tuple[float, float]
    range: tuple[float, float]
    droop: float
    error: float
    """Of the measured state."""
    nominal: float
    start: float
    """The state at the droop equilibrium."""

    def limit(self, sign: int) -> float:
        return self.limits[sign > 0]

    def end(self, sign: int) -> float:
        """The set-point that pushes hardest toward that limit."""
        return self.range[sign > 0]

    def pressure(self, sign: int, inner: arb) -> arb:
        """The most −sign·w while the state is between `inner` and that side's limit."""
        if self.key == "p":
            return self.disc.most(-sign, *map(arb, self.problem.limits.voltage))
        limit = arb(self.limit(sign))
        return self.disc.most(-sign * 1j, inner.min(limit).lower(), inner.max(limit).upper())

    def describe(self, sign: int) -> str:
        side = "upper" if sign > 0 else "lower"
        quantity = "frequency" if self.key == "p" else "voltage"
        return f"{self.unit.name}'s {side} {quantity} limit of {self.show(self.limit(sign))}"

    def show(self, state: float) -> str:
        return (
            f"{self.problem.nominal_hz + state / math.tau:.5g} Hz" if self.key == "p" else f"{state:.4g} pu"
        )


def channels(problem: Problem, name: str, disc: PowerDisc, start: OperatingPoint) -> tuple[Channel, Channel]:
    index = problem.grid.index(name)
    unit, limits, error = problem.grid.inverters[index], problem.limits, problem.tolerance
    frequency = (0.0, limits.omega, unit.p_range, unit.droop_p, error.omega, unit.p_set, start.omega)
    v_start = float(start.v[index])
    voltage = (unit.v0, limits.voltage, unit.q_range, unit.droop_q, error.voltage, unit.q_set, v_start)
    return Channel(problem, unit, disc, "p", *frequency), Channel(problem, unit, disc, "q", *voltage)


def hold_time(problem: Problem) -> float:
    """How much longer than the delay a write may stay in force."""
    link = problem.link
    return link.period + link.revert if link.survive_agent_loss else link.period
