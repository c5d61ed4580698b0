"""What slowed set-points can add to the signals of the linear part.

Take one set-point u, measured from nominal, and one signal. Its step response s ends at G, and e(t) is a
falling bound on |s − G|. Cut the past at any age c. The signal is the sum of

    the response that is s until c, and G from there    bounded by its peak gain, as if u had no rate limit
    (s − G)(age)·move, over moves older than c          which, for moves within the rate limit, is at most
                                                        (step + rate·delay)·e(c) + rate·∫e from c on

A drop is a move outside the rate limit. One that is older than c, but younger than `wait`, has left
u at 0, so it takes the first term's place with (G − s)·(u before it). Older drops are `wait` apart, and add
at most |u|·(e(wait) + ∫e from there on/wait). The age c is chosen for each set-point and signal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plant.network import Real
from synthesis.check.interval import Interval, around, between, exact
from synthesis.check.small_gain.gains import SUMS
from synthesis.check.small_gain.linear import LinearResponse

_TYPICAL_STEPS = 4
"""The cuts suit boxes that reach this many steps each way. Any cut is sound."""


@dataclass(frozen=True)
class RateLimit:
    """How the set-points in force may move."""

    step: tuple[float, ...]
    rate: tuple[float, ...]
    """By connected inverter. In any time t the moves add up to at most step + rate·(t + delay)."""
    delay: float
    wait: float
    """The least time from a drop to the next move."""


class Moves:
    """Arrays are by signal and set-point. Building it does not depend on the boxes."""

    def __init__(
        self, response: LinearResponse, gain: Interval, rate_limit: RateLimit, rows: slice = np.s_[:]
    ) -> None:
        """`gain` takes each set-point to its input. `rows` are the signals."""
        steps, columns = response.steps.of(rows), response.system.set_points
        self._steady, self._peak = response.steady[rows, columns], response.peak[rows, columns]
        at_once = response.system.d[rows, columns]
        self._final = at_once + steps.final
        step, rate = ((gain * np.tile(x, 2)).hi for x in (rate_limit.step, rate_limit.rate))
        least = most = area = late = np.zeros_like(steps.final)
        chosen, best = np.zeros((4, *area.shape)), np.full(area.shape, np.inf)
        # Sums and products of positive numbers are taken in floating point here, and `SUMS` covers them.
        for span in reversed(steps.spans):
            least, most = np.minimum(least, span.low - steps.final), np.maximum(most, span.high - steps.final)
            envelope = np.maximum(-least, most) + steps.blur
            area = area + envelope * span.length
            if (span.start + span.length) * SUMS >= rate_limit.wait:
                late = envelope + area / rate_limit.wait
            peak = at_once.size + span.travelled + np.abs(steps.final - span.first) + 2 * steps.blur
            peak = peak if span.start else self._final.size + steps.blur
            slow = (step + rate * rate_limit.delay) * envelope + rate * area
            cost = np.maximum(peak, envelope) * (_TYPICAL_STEPS * step) + slow
            chosen, best = np.where(cost < best, [least, most, peak, slow], chosen), np.minimum(cost, best)
        self._unsettled = -(between(chosen[0], chosen[1]) + around(0.0, steps.blur)) * between(1, SUMS)
        self._young, self.by_rate = chosen[2:] * SUMS**2
        self._residue = (late + steps.slack + steps.blur) * SUMS**2
        self._stepped = self._final + between(least, most) * SUMS + around(0.0, self._residue)

    def __call__(self, u: Interval) -> Interval:
        """The inputs stay within `u`, which holds 0."""
        young, dropped = _jumping(self._final, self._young, u), self._unsettled * u
        either = Interval(np.minimum(young.lo, dropped.lo), np.maximum(young.hi, dropped.hi))
        slowed = either + around(0.0, (exact(self._residue) * u.size + self.by_rate).hi)
        return slowed.meet(_jumping(self._steady, self._peak, u))

    def by_size(self) -> Real:
        """Each entry of a call is also within `by_size`·|u| + `by_rate` of 0."""
        return (exact(np.maximum(self._young, self._unsettled.size)) + self._residue).hi

    def slopes(self) -> tuple[Real, Real, Real]:
        """Each entry of a call is at most the first of these times u.hi, less the second times u.lo, plus the
        third. Its least value is the mirror image."""
        same = np.maximum(((self._final + self._young) * 0.5).hi, self._unsettled.hi)
        opposite = np.maximum(((self._young - self._final) * 0.5).hi, -self._unsettled.lo)
        return (exact(same) + self._residue).hi, (exact(opposite) + self._residue).hi, self.by_rate

    def stepped(self, u: Interval) -> Interval:
        """For inputs that take one value in `u`, at any time, and keep it."""
        reached = self._stepped * u
        return Interval(np.minimum(reached.lo, 0), np.maximum(reached.hi, 0))


def _jumping(steady: Interval, peak: Real, u: Interval) -> Interval:
    return steady * u.mid + around(0.0, (exact(peak) * u.radius).hi)
