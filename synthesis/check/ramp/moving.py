"""Proves boxes that hold only for a while: the set-points may have been anywhere until `settle_s` ago.

A fixed box is proven by ranges W of the inputs that the loop maps into themselves. Moving boxes share one
such W, wide enough for all of them. Suppose that the inputs have always been in W, and that the set-points
have been in the boxes for n times the memory of the linear part. Clamp their older past into the boxes,
which keeps it as slow; what the clamp takes off is older than the memory, and has faded. So one turn of the
loop gives narrower ranges, which hold for the last n − 1 memories, and so on. If the ranges of the n-th turn
lie strictly inside W, the inputs cannot leave W now, and the signals of that turn hold now.

The memory is nine time constants of the slowest mode. One turn bounds the signals from ranges of the inputs,
and then the inputs from those signals.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from plant.network import Real
from synthesis.check.interval import Interval, around, between
from synthesis.check.proof import FalseCertificate
from synthesis.check.ramp.loop import RampLoop
from synthesis.check.small_gain.loop import NotClosed, StateBounds
from synthesis.limit import Limit
from synthesis.problem import Limits

_MOST_TURNS = 12
_STALLED = 0.98


class MovingLoop:
    def __init__(
        self, slow: RampLoop, limits: Limits, fixed: Interval, slack: float, settle_s: float
    ) -> None:
        """W is that of the `fixed` boxes, with the part that the signals cause made `slack` times as wide."""
        self.slow, self._limits = slow, limits
        loop, memory = slow.loop, slow.loop.response.memory
        self._turns = min(int(settle_s / memory), _MOST_TURNS)
        if self._turns < 1:
            raise FalseCertificate(f"it lets the grid settle for {settle_s:g} s, which needs {memory:.3g} s")
        nominal = np.concatenate([loop.each("p_set"), loop.each("q_set")])
        self.room = between(*np.concatenate([loop.each("p_range"), loop.each("q_range")]).T) - nominal
        """No box reaches beyond the set-point ranges."""
        given = slow.given()
        self._closed = closed = slow.loop.close(
            slow.turn(fixed, slow.faded(self.room, given)), slow.size, limits, slow.state_bounds
        ).inputs
        caused = np.maximum(np.maximum(given.lo - closed.lo, closed.hi - given.hi), 0)
        self._inputs = closed + around(0.0, (slack - 1) * caused)
        self._faded = slow.faded(self.room, self._inputs)

    def compile(self) -> None:
        self.slow = self.slow.compiled()

    def margins(self, boxes: Interval) -> tuple[Real, list[Limit]]:
        """The distances to the limits, with the inputs of the fixed boxes. They guide, and prove nothing."""
        return self.slow.margins(boxes, self.slow.turn(boxes)(self._closed)[0], self._limits)

    def prove(self, boxes: Interval) -> StateBounds:
        """`boxes` are those of P and then of Q, measured from nominal."""
        room = self.room
        if not ((room.lo <= boxes.lo) & (boxes.lo <= 0) & (boxes.hi >= 0) & (boxes.hi <= room.hi)).all():
            raise FalseCertificate(
                "a box must hold its nominal set-point, and lie within the set-point range"
            )
        turn, inputs, outer = self.slow.turn(boxes, self._faded), self._inputs, self._inputs
        signals = bounds = None
        with suppress(ArithmeticError):
            for _ in range(self._turns):
                signals, needed = turn(inputs)
                if ((outer.lo < needed.lo) & (needed.hi < outer.hi)).all():
                    with suppress(FalseCertificate):  # Another turn may narrow the ranges enough.
                        bounds = self._within_limits(signals)
                        break
                narrower = between(np.minimum(needed.lo, 0), np.maximum(needed.hi, 0)).meet(inputs)
                if (narrower.radius > _STALLED * inputs.radius - 1e-9).all():
                    break
                inputs = narrower
        if bounds is None:
            with suppress(ArithmeticError):
                if signals is not None:
                    self._within_limits(signals)  # A limit that is not held is the more useful reason.
            raise NotClosed
        self.slow.hold_at_rest(boxes, signals, self._limits)
        return bounds

    def _within_limits(self, signals: Any) -> StateBounds:
        """Raises `FalseCertificate`."""
        bounds = self.slow.state_bounds(signals)
        self.slow.loop.hold(bounds, signals, self._limits)
        return bounds
