"""Proves the continuous limits: where the bench can come to rest.

At rest the signals are y = G·(w + u), where G is the steady gain of the linear part, u the set-points, and w
the remainder at y. A rest state that a run reaches lies within the ranges that are proven for all time. So
bounding w over those ranges gives narrower ranges that still hold every such state, and this is repeated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from plant.network import Real
from synthesis.check.interval import EPSILON, Interval, above, around, between, stack
from synthesis.check.proof import LimitNotHeld
from synthesis.check.small_gain.linear import MEMORY
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.problem import Limits
from synthesis.tracing import as_it_is

if TYPE_CHECKING:
    from synthesis.check.small_gain.loop import LimitedQuantity, Loop, StateBounds

_ROUNDS = 3
_FADING = 0.5
"""The share of `longest_s` in which a swing must have faded to below a continuous level."""


class Rest:
    """`signals` are the ranges for all time. `moves` are what slowed set-points add to their inputs."""

    def __init__(self, loop: Loop, freedom: Uncertainty, prepared: Callable[[Any], Any] = as_it_is) -> None:
        """`prepared` is applied to each function that every proof repeats."""
        self._loop, self._freedom, self._gains = loop, freedom, list[Real]()
        self._round, self._state_bounds = prepared(self._narrower), prepared(loop.state_bounds)

    def hold(self, signals: Any, limits: Limits, moves: Interval | None = None) -> None:
        """Raises `FalseCertificate` unless every rest state keeps the continuous limits."""
        if limits.continuous is None:
            return
        refusal = None
        for quantities in self._narrowing(signals, limits, moves):
            if (refusal := self._loop.first_breach(quantities)) is None:
                return
        assert refusal
        raise LimitNotHeld(refusal)

    def against(self, signals: Any, limits: Limits, moves: Interval | None = None) -> list[LimitedQuantity]:
        """The narrowest ranges at rest, each with its continuous limits."""
        if limits.continuous is None:
            return []
        return next(islice(self._narrowing(signals, limits, moves), _ROUNDS, None))

    def _narrowing(
        self, signals: Any, limits: Limits, moves: Interval | None
    ) -> Iterator[list[LimitedQuantity]]:
        """Ever narrower ranges of voltage, frequency and current.

        Each is widened by what is left of the swing after a part of `longest_s`, by the decay of the slowest
        mode. That is an estimate, which keeps a short `longest_s` from being broken by a single step.
        """
        loop, levels = self._loop, limits.at_rest()
        own = (limits.of(unit.name).continuous for unit in loop.units)
        per_second = _FADING * MEMORY / loop.response.memory
        left = np.array([math.exp(-per_second * x.longest) if x else 0.0 for x in own])
        bounds = self._state_bounds(signals)
        # A level that is the peak limit itself holds already, and is not to be called continuous.
        always = [
            held._replace(
                least=np.where(held.least > peak.least, held.least, -np.inf),
                most=np.where(held.most < peak.most, held.most, np.inf),
            )
            for held, peak in zip(
                loop.against(bounds, levels, continuous=True)[:3], loop.against(bounds, limits), strict=False
            )
        ]
        yield always
        if not self._gains:
            self._remainder, steady = loop.remainder(self._freedom), loop.response.steady
            doubt = steady.radius + steady.size * ((steady.lo.shape[1] + 4) * EPSILON)
            self._gains = [steady.mid, steady.size, doubt]
        placed = np.zeros((2, loop.response.inputs))
        if moves is not None:
            placed[:, loop.response.system.set_points] = moves.lo, moves.hi
        for _ in range(_ROUNDS):
            signals, bounds = self._round(signals, between(*placed))
            resting = loop.against(bounds, levels, continuous=True)
            yield [
                outer._replace(values=_towards(held.values, outer.values, left))
                for held, outer in zip(resting, always, strict=False)
            ]

    def _narrower(self, signals: Any, moves: Interval) -> tuple[Any, StateBounds]:
        """`moves` has an entry for every input."""
        inputs = self._remainder(signals) + moves
        (gain, size, doubt), mid = self._gains, inputs.mid
        steady = around(gain @ mid, (above(size, inputs.radius) + above(doubt, np.abs(mid))))
        signals = self._loop.response.system.named(steady.meet(stack(signals)))
        return signals, self._loop.state_bounds(signals)


def _towards(inner: Interval, outer: Interval, share: Real) -> Interval:
    """Never narrower than `inner`."""
    down, up = np.maximum(inner.lo - outer.lo, 0), np.maximum(outer.hi - inner.hi, 0)
    return between(inner.lo - share * down, inner.hi + share * up)
