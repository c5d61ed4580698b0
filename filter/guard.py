"""The overload guard. It keeps hostile dispatch from overloading an inverter, and proves nothing.

The set-point at which a channel would rest is  rest = w + (x − centre)/λ,  and its push, u − rest, sets
how fast ω or v moves. The guard bounds the push:

    push ≤ step − (x − slow)/λ             so that every other inverter can follow; slow trails x
    push ≤ ease·(soft_max − x)             so that no barrier has to force its inverter into overload
    push ≤ gain·(room − w̃) − damping·Δw̃    so that the current comes to rest at its cap

and mirrored below; the last rule wins. w̃ is this channel's part of P + jQ, after turning that by the
angle of the inverter's own admittance: the real part then follows the angle and the imaginary part the
voltage, on resistive networks too. room is |w̃| plus what is left between |P + jQ| and v·cap. It is
never less than `floor`, which is what the loads need.

Three bounds that need no measurement overrule those:

    The nominal set-point is always allowed. So the guard holds commands back and never pushes: a set-point
    cannot shed load that all inverters share.
    No set-point is beyond `reach`, because a fault sends it to nominal in one jump, which nothing softens.
    Away from nominal it moves by `step` at once, and then by `pace` a period. What it gives up it must gain
    again, so it cannot pump a swing with jumps to nominal and back.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from filter.law import Arithmetic, Value

NOMINAL_SLACK = 1e-8
"""Nominal set-points may come from a power flow, whose last digits differ between machines."""
GUARD_KEYS = ("cap", "cos", "sin")
CHANNEL_KEYS = (
    "centre",
    "droop",
    "step",
    "follow",
    "ease",
    "soft_min",
    "soft_max",
    "floor",
    "gain",
    "damping",
    "smoothing",
)


class _Channel:
    def __init__(self, numbers: Mapping[str, Any], arithmetic: Arithmetic) -> None:
        self._numbers: tuple[Any, ...] = (
            *(numbers[key] for key in CHANNEL_KEYS),
            arithmetic.minimum,
            arithmetic.maximum,
        )
        self._where = arithmetic.where
        self._restarted: Value = None
        """The runs that have just dropped to nominal, whose filters start again."""
        self._step, self._pace = numbers["step"], numbers.get("pace", 0.0)
        self._reach: tuple[Value, ...] = tuple(numbers.get("reach", ()))
        """The least, the nominal and the most set-point."""
        self._gained: tuple[Value, ...] = self._reach[1:2] * 2
        """How far down and up the set-point has gone without turning back, followed at `pace`."""
        self.past: tuple[Value, Value] | None = None
        """The slow copy of the state, and the smoothed w̃."""

    def reset(self, in_force: Value) -> None:
        # A guard that was stored without a reach stays within one step of where it starts.
        self._reach = self._reach or (in_force - self._step, in_force + 0.0, in_force + self._step)
        self.past, self._restarted, self._gained = None, None, (in_force + 0.0,) * 2

    def drop(self, mask: Value) -> Value:
        """Returns the nominal set-point."""
        nominal = self._reach[1]
        self._gained = tuple(self._where(mask, nominal, gained) for gained in self._gained)
        self._restarted = mask | (False if self._restarted is None else self._restarted)
        return nominal

    def commit(self, written: Value) -> None:
        if not self._reach:
            self.reset(written)
        minimum, maximum = self._numbers[-2:]
        nominal, (down, up) = self._reach[1], self._gained
        self._gained = (
            minimum(nominal, maximum(written, down - self._pace)),
            maximum(nominal, minimum(written, up + self._pace)),
        )

    def interval(self, x: Value, power: Value, turned: Value, left: Value) -> tuple[Value, Value]:
        (
            centre,
            droop,
            step,
            follow,
            ease,
            soft_min,
            soft_max,
            floor,
            gain,
            damping,
            smoothing,
            minimum,
            maximum,
        ) = self._numbers
        slow, smoothed = self.past or (x, turned)
        if self._restarted is not None:
            slow, smoothed = (
                self._where(self._restarted, x, slow),
                self._where(self._restarted, turned, smoothed),
            )
            self._restarted = None
        rise = smoothing * (turned - smoothed)
        self.past = slow + follow * (x - slow), smoothed + rise
        behind = (slow - x) / droop
        lowest, highest = behind - step, behind + step
        down = maximum(lowest, minimum(highest, ease * (soft_min - x)))
        up = maximum(lowest, minimum(highest, ease * (soft_max - x)))
        pull = -gain * turned - damping * rise
        room = gain * maximum(abs(turned) + left, floor)
        least, most = pull - room, pull + room
        rest = power + (x - centre) / droop
        if not self._reach:
            self.reset(rest)
        bottom, nominal, top = self._reach
        bottom = maximum(bottom, self._gained[0] - step)
        top = minimum(top, self._gained[1] + step)
        return (
            minimum(nominal - NOMINAL_SLACK, maximum(bottom, rest + minimum(most, maximum(least, down)))),
            maximum(nominal + NOMINAL_SLACK, minimum(top, rest + minimum(most, maximum(least, up)))),
        )


class Guard:
    def __init__(self, numbers: Mapping[str, Any], arithmetic: Arithmetic) -> None:
        self._numbers = (*(numbers[key] for key in GUARD_KEYS), arithmetic.hypot)
        self._p, self._q = (_Channel(numbers[channel], arithmetic) for channel in "pq")

    def reset(self, p_set: Value, q_set: Value) -> None:
        self._p.reset(p_set)
        self._q.reset(q_set)

    def commit(self, p_set: Value, q_set: Value) -> None:
        self._p.commit(p_set)
        self._q.commit(q_set)

    def drop(self, mask: Value) -> tuple[Value, Value]:
        """Resets the runs in `mask` to the nominal set-points, and returns those."""
        return self._p.drop(mask), self._q.drop(mask)

    def bounds(self, v: Value, omega: Value, p: Value, q: Value) -> tuple[Value, Value, Value, Value]:
        """The least and most Pset, then the least and most Qset. Called once per period."""
        cap, cos, sin, hypot = self._numbers
        left = v * cap - hypot(p, q)
        return self._p.interval(omega, p, cos * p - sin * q, left) + self._q.interval(
            v, q, sin * p + cos * q, left
        )
