"""Bounds what slow inputs add to the signals through H and its first-order errors together.

The slow inputs are the set-points and the loads that have a dwell. The signal is the sum of their responses
through μ·H + H·k·H, one for each error k (see `loop`). The most that each can be is convex in k, so it is
greatest at an end of k's range. An input within [low, high], with low ≤ 0 ≤ high, adds to a signal

    at most    same·high − opposite·low + fixed
    at least   same·low − opposite·high − fixed
"""

from __future__ import annotations

import numpy as np

from plant.network import Real
from synthesis.check.interval import Interval, between, exact
from synthesis.check.ramp.moves import Moves


class JointGains:
    """Arrays are by signal and input: the set-points, and then the loads."""

    def __init__(self, rounding: Real) -> None:
        """`rounding` is the peak gain of what is left of H, as the parts μ do not add up to exactly 1."""
        self._same = self._opposite = exact(rounding)
        self._fixed = exact(np.zeros_like(rounding))

    def add(self, moves: Moves, steady: Interval, peak: Real) -> None:
        """Adds one error's part. The rows have every signal at one end of k, and then at the other.

        `steady` and `peak` are the gains from the loads.
        """
        of_loads = ((steady + peak) * 0.5).hi, ((peak - steady) * 0.5).hi, np.zeros_like(peak)
        both_ends = (np.hstack(pair) for pair in zip(moves.slopes(), of_loads, strict=True))
        same, opposite, fixed = (np.maximum(*np.split(x, 2)) for x in both_ends)
        self._same += same
        self._opposite += opposite
        self._fixed += fixed

    def __call__(self, inputs: Interval) -> Interval:
        up, down = np.maximum(inputs.hi, 0), np.maximum(-inputs.lo, 0)
        most, least = (self._same * x + self._opposite * y + self._fixed for x, y in ((up, down), (down, up)))
        return between(-least.hi, most.hi)
