"""Narrows a battery's P set-point near the ends of its range of charge. It is a guard, and nothing is proven.

The measured P may use up what is left above the reserve no faster than with the time constant T:

    P ≤ (charge − lowest − reserve)·energy·efficiency / T,   and likewise for charging.

A droop inverter delivers its set-point less an offset that the rest of the grid decides. That offset is
estimated by a low-pass filter, and added to the limit. The result is a command like any other, so the safety
filter still bounds it. Where no other unit can take the load, no set-point keeps the battery in its range.
"""

from __future__ import annotations

import math

from hil.agent.clamp import Decision
from hil.telemetry.records import SLOWED
from plant.battery import ChargeCounter
from plant.grid import Battery
from synthesis.problem import Problem

CHARGE = "charge"
"""The cause of the guard's interventions, and of a state of charge outside its range."""

_RESERVE, _RESERVE_OF_RANGE = 0.01, 0.1
"""The lesser is kept free at each end: one step of a usual register, or a tenth of the range."""
_OFFSET_LAGS = 3
_APPROACH_OFFSET_LAGS = 20


class ChargeGuard:
    def __init__(self, problem: Problem, battery: Battery) -> None:
        self._battery, self._counter = battery, ChargeCounter(battery)
        low, high = battery.charge_range
        reserve = min(_RESERVE, _RESERVE_OF_RANGE * (high - low))
        self._aims = low + reserve, high - reserve
        slowest_s = max(unit.tau for unit in problem.grid.inverters)
        self._offset_s = _OFFSET_LAGS * (problem.link.period + problem.link.delay + slowest_s)
        # The offset must settle, and a ramp must get from rated power to none, well within the approach.
        self._approach_s = max(_APPROACH_OFFSET_LAGS * self._offset_s, 2 / problem.ramp_rate)
        self._offset: tuple[float, float] | None = None

    def window(self, now: float, p: float, p_set: float, soc_percent: float | None) -> tuple[float, float]:
        """The least and the most P set-point. Without a reading, the charge is counted from P."""
        self._counter.add(now, p)
        if soc_percent is not None:
            self._counter.charge = soc_percent / 100
        since_s, offset = self._offset or (now, p_set - p)
        offset += (p_set - p - offset) * -math.expm1((since_s - now) / self._offset_s)
        self._offset = now, offset
        battery, charge = self._battery, self._counter.charge
        scale = battery.energy / self._approach_s
        most = max(charge - self._aims[0], 0.0) * scale * battery.efficiency
        least = min(charge - self._aims[1], 0.0) * scale / battery.efficiency
        return least + offset, most + offset


def guarded_request(request: tuple[float, float], window: tuple[float, float] | None) -> tuple[float, float]:
    """The request with its P inside the guard's window, if there is one."""
    if window is None or window[0] <= request[0] <= window[1]:
        return request
    return min(max(request[0], window[0]), window[1]), request[1]


def with_charge_cause(
    decision: Decision, request: tuple[float, float], guarded: tuple[float, float]
) -> Decision:
    """Names the guard as the cause where it changed P, unless the filter's bounds cut P further still."""
    if guarded == request or decision.p == request[0]:
        return decision
    (low, high), cause = sorted((request[0], guarded[0])), decision.p_cause
    is_held_short = cause == "box" and low <= decision.p <= high
    return decision._replace(p_cause=CHARGE) if is_held_short or cause in (None, SLOWED) else decision
