"""Tells frozen registers from a grid at rest.

Each channel obeys τx' = −x + λ(set − power). Readings that stay identical are frozen once that law
says that they must have moved by several times their tolerance, or once the heartbeat stops too.
"""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.setup import AgentSetup

_TOLERANCES = 4.0
_GAIN_DOUBT = 0.5
"""A steady mismatch must exceed this share of the droop term, or it may only be a wrong gain."""
_SLOWEST_HEARTBEAT_S = 2.0


class FrozenWatch:
    def __init__(self, setup: AgentSetup) -> None:
        problem, self._unit, self._armed = setup.bench.problem, setup.inverter, setup.armed
        self._blind_s = 2 * problem.link.period + problem.link.delay
        self._patience_s = max(setup.bench.safety.frozen_s, _SLOWEST_HEARTBEAT_S, 2 * self._blind_s)
        power = problem.tolerance.power * self._unit.rating
        self._omega_error = _TOLERANCES * (problem.tolerance.omega + self._unit.droop_p * power)
        self._v_error = _TOLERANCES * (problem.tolerance.voltage + self._unit.droop_q * power)
        self._seen: Measurement | None = None
        self._set_then = (0.0, 0.0)
        self._heartbeat: int | None = None
        self._alive_s = 0.0
        self._pushed_s: float | None = None
        self._frozen = False

    def frozen(
        self, now: float, measured: Measurement, heartbeat: int | None, p_set: float, q_set: float
    ) -> bool:
        """`p_set` and `q_set` are the last that were written."""
        if heartbeat is None or heartbeat != self._heartbeat:
            self._heartbeat, self._alive_s = heartbeat, now
        if measured != self._seen:
            self._seen, self._set_then = measured, (p_set, q_set)
            self._alive_s, self._pushed_s, self._frozen = now, None, False
        elif self._armed and not self._frozen:
            self._frozen = self._must_have_moved(now, measured, p_set, q_set)
        return self._frozen or now - self._alive_s > self._patience_s

    def rearmed(self) -> None:
        """The device may have gone to the safe set-point before its last reading, so that need not move."""
        self._set_then = self._unit.p_set, self._unit.q_set

    def _must_have_moved(self, now: float, measured: Measurement, p_set: float, q_set: float) -> bool:
        unit, (p_then, q_then) = self._unit, self._set_then
        source = unit.source_voltage(measured.v, measured.p, measured.q)
        push = max(
            _push(measured.omega, unit.droop_p, p_set, p_then, measured.p) / self._omega_error,
            _push(source - unit.v0, unit.droop_q, q_set, q_then, measured.q) / self._v_error,
        )
        if push <= 1:
            self._pushed_s = None
            return False
        if self._pushed_s is None:
            self._pushed_s = now
        return push * -math.expm1(min(self._pushed_s + self._blind_s - now, 0.0) / unit.tau) > 1


def _push(state: float, gain: float, set_now: float, set_then: float, power: float) -> float:
    """How far the channel is, at the least, from being at rest."""
    target = gain * (set_now - power)
    return max(
        gain * abs(set_now - set_then), abs(target - state) - _GAIN_DOUBT * max(abs(target), abs(state))
    )
