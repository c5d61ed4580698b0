"""Holds one inverter's recorded set-points against the rate and the waits that its certificate assumes.

It shares no code with the law that the agent ran. It counts periods, so the record must be whole.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from hil.telemetry.records import Sample
from plant.grid import Inverter

_ROUNDING_PU = 1e-9


class RateAudit:
    def __init__(self, unit: Inverter, data: Mapping[str, Any], taken_over: bool) -> None:
        """An agent that has `taken_over` a device must wait before its first move."""
        self._name, self._nominal = unit.name, (unit.p_set, unit.q_set)
        self._at, self._lost = self._nominal, False
        self._cycle = self._written_cycle = -1
        self._left: list[float] = []
        """How far P and Q may still move at once."""
        self._take(data)
        self._wait(0 if taken_over else -math.inf, "taking over the device")

    def switched(self, data: Mapping[str, Any], sample: Sample, first: bool) -> None:
        """For a cycle in which a new certificate may have cut the set-point at once. A wait follows."""
        self._take(data)
        self._written_cycle = self._cycle = self._cycle + max(sample.missed, 1)
        if first:
            self._wait(self._cycle, "the switching")
        if sample.p_applied_pu is not None and sample.q_applied_pu is not None:
            self._at, self._lost = (sample.p_applied_pu, sample.q_applied_pu), False

    def breach(self, sample: Sample) -> str | None:
        """Takes the next cycle. Says what it did that the certificate does not allow, if anything."""
        self._cycle = cycle = self._cycle + max(sample.missed, 1)
        if sample.p_applied_pu is None or sample.q_applied_pu is None:
            self._lost = True
            return None
        now, before = (sample.p_applied_pu, sample.q_applied_pu), self._at
        earned = self._rate * self._period_s * (cycle - self._written_cycle)
        allowed = [min(left + earned, self._step) for left in self._left]
        moves = [abs(new - old) for new, old in zip(now, before, strict=True)]
        lost, self._lost, self._at, self._written_cycle = self._lost, False, now, cycle
        self._left = [max(room - move, 0.0) for room, move in zip(allowed, moves, strict=True)]
        too_far = [k for k in (0, 1) if moves[k] > allowed[k] + _ROUNDING_PU]
        waiting = cycle < self._wait_from + self._wait_cycles
        if now == self._nominal:
            if now != before and (too_far or lost or waiting):
                self._wait(cycle, "a drop to nominal")
            return None
        if lost:
            return f"{self._name} did not start from nominal after a write that failed"
        if waiting and max(moves) > _ROUNDING_PU:
            return (
                f"{self._name} moved {(cycle - self._wait_from) * self._period_s:.3g} s after {self._cause}, "
                f"where the certificate waits {self._wait_s:g} s"
            )
        for k in too_far:
            return (
                f"{self._name}'s {'PQ'[k]} moved by {moves[k]:.4g} pu, where the rate allows {allowed[k]:.4g}"
            )
        return None

    def _take(self, data: Mapping[str, Any]) -> None:
        entry = data["inverters"].get(self._name, {"step": 0.0, "rate": 0.0})
        self._step, self._rate = float(entry["step"]), float(entry["rate"])
        self._period_s, self._wait_s = float(data["period_s"]), float(data["wait_s"])
        self._wait_cycles = math.ceil(self._wait_s / self._period_s - 1e-9)
        self._left = [self._step, self._step]

    def _wait(self, cycle: float, cause: str) -> None:
        self._wait_from, self._cause = cycle, cause
