"""Watches the assumption that the inverter follows the bench's droop law.

Over a window of length W, τx' = −x + λ(set − power) gives

    ∫ (λ(set − power) − x) dt = τ·Δx.

The two sides may differ by the sensor errors, the tolerances on λ and τ, and what sampling and delay
hide, which is at most the signals' total variation times the longest wait. More than that is a mismatch.

A direct set-point adds τλ·Δset to the right side's x, which is allowed for as a wait of one more τ. In the
voltage channel x is the source, which is worked out from the terminal's V, P and Q.
"""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.setup import AgentSetup
from plant.grid import Inverter
from synthesis.problem import Problem


def source_error(problem: Problem, unit: Inverter) -> float:
    """Of |V + jX·conj(S)/V|, from the errors of V, P and Q, while the limits hold."""
    tolerance, limits = problem.tolerance, problem.limits.of(unit.name)
    per_volt = unit.internal_x * unit.rating / limits.voltage[0]
    from_power = per_volt * math.sqrt(2) * tolerance.power
    return tolerance.voltage * (1 + per_volt * limits.current) + from_power


class _Channel:
    def __init__(self, setup: AgentSetup, gain: float, state_error: float) -> None:
        problem = setup.bench.problem
        self._gain, self._tau, self._state_error = gain, setup.inverter.tau, state_error
        self._tolerance, self._delay = problem.tolerance, setup.longest_delay_s or problem.link.delay
        if setup.inverter.direct:
            self._delay += self._tau * (1 + problem.tolerance.tau) * (1 + problem.tolerance.droop)
        self._power_error = (
            gain * (problem.tolerance.power + problem.tolerance.set_point) * setup.inverter.rating
        )
        self._first = self._state = self._power = self._set = 0.0
        self._imbalance = self._doubt = self._set_moved = self._set_moved_before = 0.0

    def start(self, state: float, power: float, set_point: float) -> None:
        self._first, self._state, self._power, self._set = state, state, power, set_point
        self._imbalance = self._doubt = 0.0
        # A write of the window before may take effect in this one.
        self._set_moved_before, self._set_moved = self._set_moved, 0.0

    def add(self, dt: float, state: float, power: float, set_point: float) -> None:
        drive = self._gain * (set_point - power)
        self._imbalance += (drive - state) * dt
        unseen = 2 * (self._gain * abs(power - self._power) + abs(state - self._state))
        self._doubt += (self._tolerance.droop * abs(drive) + unseen) * dt
        self._set_moved += abs(set_point - self._set)
        self._state, self._power, self._set = state, power, set_point

    def excess(self, window_s: float) -> float:
        """The mismatch, as a multiple of what the tolerances explain."""
        moved = self._tau * (self._state - self._first)
        allowed = (
            self._doubt
            + self._gain * (self._set_moved + self._set_moved_before) * self._delay
            + (self._state_error + self._power_error) * window_s
            + 2 * self._tau * self._state_error
            + self._tolerance.tau * abs(moved)
        )
        return abs(self._imbalance - moved) / max(allowed, 1e-12)


class DroopWatch:
    def __init__(self, setup: AgentSetup) -> None:
        problem, unit = setup.bench.problem, setup.inverter
        self._omega = _Channel(setup, unit.droop_p, problem.tolerance.omega)
        self._v = _Channel(setup, unit.droop_q, source_error(problem, unit))
        self._unit = unit
        self._window_s = max(1.0, 10 * (problem.link.period + problem.link.delay))
        self._start_s: float | None = None
        self._last_s = 0.0
        self.excess = 0.0
        """Of the last whole window. Above 1, the inverter does not follow the law."""
        self.streak = 0
        """How many windows in a row have been above 1."""
        self.failed_from_s = -math.inf
        """When the last window began, if it was above 1."""

    def forget(self) -> None:
        self._start_s, self.excess, self.streak, self.failed_from_s = None, 0.0, 0, -math.inf

    def add(self, now: float, measured: Measurement, p_set: float, q_set: float) -> None:
        """`p_set` and `q_set` are the last that were written."""
        source = self._unit.source_voltage(measured.v, measured.p, measured.q) - self._unit.v0
        if self._start_s is not None:
            self._omega.add(now - self._last_s, measured.omega, measured.p, p_set)
            self._v.add(now - self._last_s, source, measured.q, q_set)
            if now - self._start_s >= self._window_s:
                self.excess = max(
                    self._omega.excess(now - self._start_s), self._v.excess(now - self._start_s)
                )
                self.failed_from_s = self._start_s if self.excess > 1 else -math.inf
                self._start_s, self.streak = None, self.streak + 1 if self.excess > 1 else 0
        if self._start_s is None:
            self._start_s = now
            self._omega.start(measured.omega, measured.p, p_set)
            self._v.start(source, measured.q, q_set)
        self._last_s = now
