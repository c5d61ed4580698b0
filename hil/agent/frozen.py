"""Tells frozen registers from a grid at rest.

Readings that stay identical are frozen once the unit's control law (see `control_law`) says
that they must have moved by several times their tolerance, or once the heartbeat stops too.
"""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.control_law import ChannelLaw, ControlLaw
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
        self._law = law = ControlLaw(problem, self._unit)
        q_error = problem.tolerance.voltage if self._unit.forms_grid else law.q.state_error
        self._errors = [
            _TOLERANCES * (error + gain * law.power_error)
            for error, gain in ((law.p.state_error, law.p.gain), (q_error, law.q.gain))
        ]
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
        law, (p_then, q_then), moved = self._law, self._set_then, False
        p_state, q_state = law.states(measured, p_set)
        p_limited, q_limited = law.limited(measured) if law.has_limits else (0, 0)
        pushes = (
            0.0 if p_limited else _push(law.p, p_state, p_set, p_then, measured.p) / self._errors[0],
            0.0 if q_limited else _push(law.q, q_state, q_set, q_then, measured.q) / self._errors[1],
        )
        if max(pushes) <= 1:
            self._pushed_s = None
            return False
        if self._pushed_s is None:
            self._pushed_s = now
        for channel, push in zip((law.p, law.q), pushes, strict=True):
            # Behind a second lag, a response starts more slowly than an exponential.
            blind_s = self._blind_s + (0.0 if channel.first_order else channel.lag)
            moved |= push * -math.expm1(min(self._pushed_s + blind_s - now, 0.0) / channel.lag) > 1
        return moved


def _push(law: ChannelLaw, state: float, set_now: float, set_then: float, power: float) -> float:
    """How far the channel is, at the least, from being at rest."""
    gain = 0.0 if law.isochronous else law.gain
    if law.falls_short:  # A set-point above what sun or wind gives has no effect.
        set_now, set_then = min(set_now, power + state), min(set_then, power + state)
    target = gain * (set_now - power)
    return max(
        gain * abs(set_now - set_then), abs(target - state) - _GAIN_DOUBT * max(abs(target), abs(state))
    )
