"""Watches the assumption that the unit follows the bench's control law (see `control_law`).

Over a window of length W, the droop law τx' = −x + λ(set − power) gives

    ∫ (λ(set − power) − x) dt = τ·Δx.

The two sides may differ by the sensor errors, the tolerances on λ and τ, and what sampling and delay
hide, which is at most the signals' total variation times the longest wait. More than that is a mismatch.

A direct set-point adds τλ·Δset to the right side's x, which is allowed for as a wait of one more τ. In the
voltage channel x is the source, which is worked out from the terminal's V, P and Q.

A governor, a voltage regulator and a current source have states that the terminal does not show. For these
the right side is only bounded, by the channel's lag times how far its signals have lately spread. So such a
unit is held to where it rests, and hardly to how fast it gets there.
"""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.control_law import ChannelLaw, ControlLaw
from hil.agent.setup import AgentSetup

_LAGS_IN_A_WINDOW = 2


class _Channel:
    def __init__(self, setup: AgentSetup, law: ChannelLaw) -> None:
        problem = setup.bench.problem
        self._law, self._gain, self._tau, self._state_error = law, law.gain, law.lag, law.state_error
        self._tolerance, self._delay = problem.tolerance, setup.longest_delay_s or problem.link.delay
        if setup.inverter.direct:
            self._delay += setup.inverter.tau * (1 + problem.tolerance.tau) * (1 + problem.tolerance.droop)
        self._power_error = (
            law.gain * (problem.tolerance.power + problem.tolerance.set_point) * setup.inverter.rating
        )
        self._drive_gain = 0.0 if law.isochronous else law.gain
        self._first = self._state = self._power = self._set = 0.0
        self._imbalance = self._doubt = self._set_moved = self._set_moved_before = 0.0

    def forget(self) -> None:
        """Readings are missing. A first-order channel has no memory beyond its window."""

    def start(self, state: float, power: float, set_point: float) -> None:
        self._first, self._state, self._power, self._set = state, state, power, set_point
        self._imbalance = self._doubt = 0.0
        # A write of the window before may take effect in this one.
        self._set_moved_before, self._set_moved = self._set_moved, 0.0

    def add(self, dt: float, state: float, power: float, set_point: float, emf: float) -> None:
        drive = self._drive_gain * (set_point - power)
        self._imbalance += (drive - state) * dt
        unseen = 2 * (self._gain * abs(power - self._power) + abs(state - self._state))
        self._doubt += (self._tolerance.droop * abs(drive) + unseen) * dt
        self._set_moved += abs(set_point - self._set)
        self._state, self._power, self._set = state, power, set_point

    def excess(self, window_s: float) -> float:
        """The mismatch, as a multiple of what the tolerances explain."""
        moved = self._tau * (self._state - self._first)
        allowed = (
            self._allowed(window_s) + 2 * self._tau * self._state_error + self._tolerance.tau * abs(moved)
        )
        return abs(self._imbalance - moved) / max(allowed, 1e-12)

    def _allowed(self, window_s: float) -> float:
        return (
            self._doubt
            + self._gain * (self._set_moved + self._set_moved_before) * self._delay
            + (self._state_error + self._power_error) * window_s
        )


class _Envelope:
    """Bounds every lagged copy of a signal, for lags up to the one that it closes in with."""

    def __init__(self, low: float, high: float) -> None:
        self._low = self._lowest = low
        self._high = self._highest = high

    def add(self, value: float, decay: float) -> None:
        self._low = min(value, value + (self._low - value) * decay)
        self._high = max(value, value + (self._high - value) * decay)
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)

    def start_window(self) -> None:
        self._lowest, self._highest = self._low, self._high

    @property
    def spread(self) -> float:
        """In this window."""
        return self._highest - self._lowest


class _HiddenStateChannel(_Channel):
    def __init__(self, setup: AgentSetup, law: ChannelLaw, emf_error: float) -> None:
        super().__init__(setup, law)
        self._emf_error = emf_error
        self._longest_lag = law.lag * (1 + self._tolerance.tau) * (1 + self._tolerance.droop)
        self._envelopes: list[_Envelope] = []

    def forget(self) -> None:
        self._envelopes = []

    def start(self, state: float, power: float, set_point: float) -> None:
        super().start(state, power, set_point)
        for envelope in self._envelopes:
            envelope.start_window()

    def add(self, dt: float, state: float, power: float, set_point: float, emf: float) -> None:
        super().add(dt, state, power, set_point, emf)
        signals = state, self._gain * power, self._gain * set_point, emf
        if not self._envelopes:
            # It may be on its way from anywhere, so the mismatch that it is first seen with must fade first.
            at_rest = self._drive_gain * (set_point - power)
            self._envelopes = [_Envelope(min(state, at_rest), max(state, at_rest))]
            self._envelopes += [_Envelope(value, value) for value in signals[1:]]
        decay = math.exp(-dt / self._longest_lag)
        for envelope, value in zip(self._envelopes, signals, strict=True):
            envelope.add(value, decay)

    def excess(self, window_s: float) -> float:
        *spreads, emf = (envelope.spread for envelope in self._envelopes)
        hidden = self._longest_lag * sum(spreads) + self._law.emf_time * (emf + 2 * self._emf_error)
        mismatch = -self._imbalance if self._law.falls_short else abs(self._imbalance)
        return max(mismatch, 0.0) / max(self._allowed(window_s) + hidden, 1e-12)


class _Limiter:
    """Follows an upper bound on a limiter's integrals. The law holds again only once they have run down."""

    def __init__(self, law: ChannelLaw) -> None:
        self._law, self._integrals = law, [0.0, 0.0]
        self._active = self.acted = False
        """`acted` is of this window."""

    def add(self, dt: float, power: float, near: bool) -> None:
        low, high = self._law.free_range
        for side, past in enumerate((low - power, power - high) if high < math.inf else ()):
            self._integrals[side] = max(self._integrals[side] + past * dt, 0.0)
        self._active = near or any(self._integrals)
        self.acted |= self._active

    def start_window(self) -> None:
        self.acted = self._active


class DroopWatch:
    def __init__(self, setup: AgentSetup) -> None:
        problem = setup.bench.problem
        self._law = law = ControlLaw(problem, setup.inverter)
        self._p, self._q = (
            _Channel(setup, each) if each.first_order else _HiddenStateChannel(setup, each, law.emf_error)
            for each in (law.p, law.q)
        )
        self._limiters = [_Limiter(law.p), _Limiter(law.q)] if law.has_limits else []
        slow_s = [_LAGS_IN_A_WINDOW * each.lag for each in (law.p, law.q) if not each.first_order]
        self._window_s = max(1.0, 10 * (problem.link.period + problem.link.delay), *slow_s)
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
        self._p.forget()
        self._q.forget()

    def add(self, now: float, measured: Measurement, p_set: float, q_set: float) -> None:
        """`p_set` and `q_set` are the last that were written."""
        law, dt = self._law, 0.0 if self._start_s is None else now - self._last_s
        p_state, q_state = law.states(measured, p_set)
        if self._limiters:
            powers = measured.p, measured.q
            for limiter, power, side in zip(self._limiters, powers, law.limited(measured), strict=True):
                limiter.add(dt, power, bool(side))
        if self._start_s is not None:
            self._p.add(dt, p_state, measured.p, p_set, 0.0)
            self._q.add(dt, q_state, measured.q, q_set, law.emf(measured) if law.q.emf_time else 0.0)
            if now - self._start_s >= self._window_s:
                self.excess = self._excess(now - self._start_s)
                self.failed_from_s = self._start_s if self.excess > 1 else -math.inf
                self._start_s, self.streak = None, self.streak + 1 if self.excess > 1 else 0
        if self._start_s is None:
            self._start_s = now
            self._p.start(p_state, measured.p, p_set)
            self._q.start(q_state, measured.q, q_set)
            for limiter in self._limiters:
                limiter.start_window()
        self._last_s = now

    def _excess(self, window_s: float) -> float:
        acted = [limiter.acted for limiter in self._limiters] or [False, False]
        return max(
            0.0 if limited else channel.excess(window_s)
            for channel, limited in zip((self._p, self._q), acted, strict=True)
        )
