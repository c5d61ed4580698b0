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
from synthesis.check.box.interval import EPSILON, Interval, around, between, exact, stack
from synthesis.check.box.loop import Loop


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
    """Building it is the costly part, and does not depend on the boxes."""

    def __init__(self, loop: Loop, pace: Pace) -> None:
        circuit, response, steps = loop.circuit, loop.response, loop.response.steps
        self._gain = stack([circuit.each("droop_p"), exact(circuit.each("droop_q")) / circuit.v])
        self._steady, self._peak = response.steady, response.peak
        self._final = response.at_once + steps.final
        least, most, envelope = np.zeros((3, *steps.final.shape))
        area = late_area = late = np.zeros_like(envelope)
        lengths = np.diff(steps.ends, prepend=0.0)
        for low, high, length, end in reversed(
            list(zip(steps.low, steps.high, lengths, steps.ends, strict=True))
        ):
            least, most = np.minimum(least, low - steps.final), np.maximum(most, high - steps.final)
            envelope = np.maximum(-least, most) + steps.blur
            area = area + envelope * length
            if end >= pace.wait:
                late, late_area = envelope, area
        sums = 1 + 8 * (len(lengths) + 4) * EPSILON
        self._unsettled = -between(least - steps.blur, most + steps.blur) * between(1, sums)
        step, rate = (self._gain * np.tile(x, 2) for x in (pace.step, pace.rate))
        self._slow = (((step + rate * pace.delay) * envelope + rate * area) * sums).hi
        self._by_size = ((exact(late_area) / pace.wait + late) * sums + steps.slack + steps.blur).hi

    def __call__(self, boxes: Interval) -> Interval:
        """`boxes` are those of P and then of Q, measured from nominal, so each holds 0."""
        each = self.each(boxes)
        ones = np.ones(each.lo.shape[1])
        return Interval((exact(each.lo) @ ones).lo, (exact(each.hi) @ ones).hi)

    def each(self, boxes: Interval) -> Interval:
        """By signal and set-point."""
        u = boxes * self._gain
        resting, dropped = self._final * u, self._unsettled * u
        either = Interval(np.minimum(resting.lo, dropped.lo), np.maximum(resting.hi, dropped.hi))
        slowed = either + around(0.0, (exact(self._by_size) * u.size + self._slow).hi)
        return slowed.meet(self._steady * u.mid + around(0.0, (exact(self._peak) * u.radius).hi))
