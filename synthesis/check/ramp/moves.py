"""What slowed set-points can add to the signals of the linear part.

Take one set-point u, measured from nominal, and one signal. Its step response s ends at G, and e(t) is a
falling bound on |s − G|. The signal is G·u plus the sum, over u's past moves, of (s − G)(age)·move.

    moves that the bucket paid for    add at most (step + rate·delay)·e(0) + rate·∫e
    a drop less than `wait` ago       leaves u at 0, and adds (G − s)·(u before it)
    the drops before that             are `wait` apart, so add at most |u|·(e(wait) + ∫e from there/wait)

The bound for set-points that jump at will holds too, so each pair of set-point and signal takes the better.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plant.network import Real
from synthesis.check.box.interval import EPSILON, Interval, around, between, exact
from synthesis.check.box.linear import Response


@dataclass(frozen=True)
class Pace:
    """How the set-points in force may move."""

    step: Real
    rate: Real
    """By connected inverter. In any time t the moves add up to at most step + rate·(t + delay)."""
    delay: float
    wait: float
    """The least time from a drop to the next move."""


class Moves:
    """Arrays are by signal and set-point. Building it does not depend on the boxes."""

    def __init__(self, response: Response, gain: Interval, pace: Pace) -> None:
        """`gain` takes each set-point to its input."""
        steps, columns = response.steps, response.system.set_points
        self._steady, self._peak = response.steady[:, columns], response.peak[:, columns]
        self._final = response.system.d[:, columns] + steps.final
        least = most = envelope = area = late_area = late = np.zeros_like(steps.final)
        lengths = np.diff(steps.ends, prepend=0.0)
        for low, high, length, end in [*zip(steps.low, steps.high, lengths, steps.ends, strict=True)][::-1]:
            least, most = np.minimum(least, low - steps.final), np.maximum(most, high - steps.final)
            envelope = np.maximum(-least, most) + steps.blur
            area = area + envelope * length
            if end >= pace.wait:
                late, late_area = envelope, area
        sums = 1 + 8 * (len(lengths) + 4) * EPSILON
        self._unsettled = -between(least - steps.blur, most + steps.blur) * between(1, sums)
        step, rate = (gain * np.tile(x, 2) for x in (pace.step, pace.rate))
        self.by_pace = (((step + rate * pace.delay) * envelope + rate * area) * sums).hi
        self._residue = ((exact(late_area) / pace.wait + late) * sums + steps.slack + steps.blur).hi

    def __call__(self, u: Interval) -> Interval:
        """The inputs stay within `u`, which holds 0."""
        resting, dropped = self._final * u, self._unsettled * u
        either = Interval(np.minimum(resting.lo, dropped.lo), np.maximum(resting.hi, dropped.hi))
        slowed = either + around(0.0, (exact(self._residue) * u.size + self.by_pace).hi)
        return slowed.meet(self._steady * u.mid + around(0.0, (exact(self._peak) * u.radius).hi))

    def by_size(self) -> Real:
        """Each entry of a call is also within `by_size`·|u| + `by_pace` of 0."""
        return (exact(np.maximum(self._final.size, self._unsettled.size)) + self._residue).hi

    def stepped(self, u: Interval) -> Interval:
        """For inputs that take one value in `u`, at any time, and keep it."""
        reached = (self._final - self._unsettled + around(0.0, self._residue)) * u
        return Interval(np.minimum(reached.lo, 0), np.maximum(reached.hi, 0))
