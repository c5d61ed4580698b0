"""Closes `box`'s loop round slowed set-points.

An error of λ or τ feeds a signal back into an input through a small constant K, so y = H·(w + K·y), where H
is the linear part. Taking K·y as one more input that jumps at will is quick, but on a lightly damped grid it
doubles the bound. To trace the errors instead, write

    y = H·w + δ        δ = H·K·H·w + H·(K·δ) = H·K·H·w + H·K·H·(K·y)

H·K·H is a sum of linear systems, one for each error, through which slow moves stay slow. Only the last term
is left to jump at will. It is of second order, and takes the better of its two forms. The cost is one more
set of gains for each error.

An error mostly shifts a swing's phase, which adds little to its peak. So for inputs that jump, H is cut into
a part μ·H for each error, with Σμ = 1. The peak gain of μ·H + H·k·H is convex in k, so greatest at an end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from plant.network import Real
from synthesis.check.interval import EPSILON, TINY, Interval, around, exact, stack
from synthesis.check.ramp.moves import Moves, Pace
from synthesis.check.small_gain.gains import peak_gains
from synthesis.check.small_gain.linear import Linear, Response
from synthesis.check.small_gain.loop import Loop, StateBounds, Turn
from synthesis.check.small_gain.remainder import Freedom
from synthesis.check.small_gain.sparse import blocks
from synthesis.problem import Limits

_TYPICAL = 0.01
"""The remainder, as a share of rating, for which the parts μ are chosen. Any are sound."""


class SlowLoop:
    """Building it is the costly part, and does not depend on the boxes."""

    def __init__(self, loop: Loop, at_rest: Freedom, pace: Pace, traces_errors: bool) -> None:
        circuit = loop.circuit
        self.loop, self._traced = loop, traces_errors
        self._gain = stack([circuit.each("droop_p"), exact(circuit.each("droop_q")) / circuit.v])
        runs = blocks(loop.response.steps.final.shape)  # A few signals at a time stay in the cache.
        self._moves = [Moves(loop.response, self._gain, pace, rows) for rows in runs]
        self._remainder = loop.remainder(at_rest, traces_errors)
        self.size, self._faded = loop.response.inputs, exact(0.0)
        self._rows, self._columns, self._errors = np.arange(0), np.arange(0), np.zeros(0)
        """Where each traced error is taken from and fed in, and its size."""
        if traces_errors:
            self._trace(pace)

    def with_loads(self, at_rest: Freedom) -> None:
        """Takes other load ranges. The errors of λ and τ must be the same."""
        self._remainder = self.loop.remainder(at_rest, self._traced)

    def prove(self, boxes: Interval, limits: Limits) -> tuple[StateBounds, Interval]:
        """`boxes` are those of P and then of Q, measured from nominal. Also gives the inputs' ranges."""
        return self.loop.close(self.turn(boxes), self.size, limits)

    def given(self) -> Interval:
        """The inputs while all signals are 0: the steps of loads and sources, and the rounding."""
        response = self.loop.response
        still = response.system.named(exact(np.zeros(len(response.peak))))
        return stack([self._remainder(still), np.zeros(self.size - response.inputs)])

    def faded(self, boxes: Interval, inputs: Interval) -> Real:
        """What set-points and inputs within these can add to the signals, once older than the memory."""
        response = self.loop.response
        u, w, fed = (boxes * self._gain).size, *np.split(inputs.size, [response.inputs])
        gains = (exact(response.faded) + self._faded).hi if self._traced else response.faded
        total = exact(_product(gains, w)) + _product(gains[:, response.system.set_points], u)
        return (total + _product(gains[:, np.tile(self._columns, 2)], fed)).hi

    def turn(self, boxes: Interval, faded: Real | float = 0.0) -> Turn:
        forward, system = self.forward(boxes, faded), self.loop.response.system

        def once(inputs: Interval) -> tuple[Any, Interval]:
            y, delta = forward(inputs)
            signals, fed = system.named(y), (x[self._rows] * self._errors for x in (delta, y))
            return signals, stack([self._remainder(signals), *fed])

        return once

    def forward(
        self, boxes: Interval, faded: Real | float = 0.0
    ) -> Callable[[Interval], tuple[Interval, Interval]]:
        """From ranges of the inputs to those of y and δ."""
        response, u = self.loop.response, boxes * self._gain
        moved, old = stack(moves(u).total() for moves in self._moves), around(0.0, faded)
        if not self._traced:
            return lambda inputs: (response(inputs) + moved + old, moved)
        slowed = (exact(self._by_size) * u.size + self._by_pace).hi
        jumping = (exact(self._peak[:, response.system.set_points]) * u.size).hi
        standing = exact(np.minimum(slowed, jumping)).total() + self._offset_trace

        def traced(inputs: Interval) -> tuple[Interval, Interval]:
            w, (of_delta, of_y) = inputs[: response.inputs], np.split(inputs.size[response.inputs :], 2)
            second = np.minimum(_product(self._once, of_delta), _product(self._twice, of_y))
            rest = around(0.0, (standing + _product(self._steady, np.abs(w.mid)) + second).hi) + old
            beyond, delta = (rest + around(0.0, _product(x, w.radius)) for x in (self._beyond, self._peak))
            return response(w) + moved + self._offset + beyond, delta

        return traced

    def _trace(self, pace: Pace) -> None:
        response, remainder, count = self.loop.response, self._remainder, len(self.loop.circuit.units)
        system = response.system
        self._rows = np.hstack([rows.start + np.arange(count) for rows in system.rows[1:5]])
        self._columns = columns = np.concatenate([system.set_points, np.arange(2 * count)])
        self._errors = np.concatenate(
            [np.full(2 * count, remainder.gain_error.size), np.tile(remainder.rate_error.size, 2)]
        )
        self.size += 2 * len(columns)
        typical = self.given().radius[: response.inputs]
        typical[: 2 * count] += _TYPICAL * self._gain.hi * np.tile(self.loop.circuit.each("rating"), 2)
        parts = response.peak[:, columns] * self._errors * (response.peak[self._rows] @ typical) + 1e-30
        parts /= parts.sum(axis=1, keepdims=True)
        peak = steady = by_size = by_pace = exact(0.0)
        joint = exact(response.peak) * 1e-12  # The parts add up to 1, but for rounding.
        for cascade, part in zip(_cascades(system, self._rows, columns, self._errors), parts.T, strict=True):
            joint += _joint_peak(system, part, cascade)
            gains = Response(cascade, stepped=True, memory=response.memory)
            self._faded += gains.faded
            moves = Moves(gains, self._gain, pace)
            peak, steady = peak + gains.peak, steady + gains.steady.size
            by_size, by_pace = by_size + moves.by_size(), by_pace + moves.by_pace
        self._peak, self._by_size, self._by_pace = peak.hi, by_size.hi, by_pace.hi
        self._steady, self._beyond = steady.hi, (joint - response.peak).hi.clip(0, peak.hi)
        self._once, self._twice = response.peak[:, columns], peak.hi[:, columns]
        offsets = stack(remainder.offsets) * remainder.gain_error
        self._offset = stack(moves.stepped(offsets).total() for moves in self._moves)
        self._offset_trace = exact(self._peak[:, system.set_points]) @ offsets.size


def _cascades(system: Linear, rows: Iterable[int], columns: Iterable[int], errors: Real) -> Iterator[Linear]:
    """H·K·H for each error at its largest."""
    a, b, c, d = system.a, system.b, system.c, system.d
    for row, column, error in zip(rows, columns, errors, strict=True):
        into, through = b[:, [column]] * error, d[:, [column]] * error
        yield replace(
            system,
            a=stack([_beside(a, exact(np.zeros_like(a.lo))), _beside(into * c[[row]], a)]),
            b=stack([b, into * d[[row]]]),
            c=_beside(through * c[[row]], c),
            d=through * d[[row]],
        )


def _joint_peak(system: Linear, part: Real, cascade: Linear) -> Real:
    """The peak gains of μ·H ± H·k·H, whichever is greater."""
    c, d = (x * part[:, None] for x in (_beside(system.c, exact(np.zeros_like(system.c.lo))), system.d))
    gains = peak_gains(cascade.a, cascade.b, stack([c + cascade.c, c - cascade.c]))
    return np.maximum(*np.split((exact(gains) + stack([d + cascade.d, d - cascade.d]).size).hi, 2))


def _beside(left: Interval, right: Interval) -> Interval:
    return Interval(np.hstack([left.lo, right.lo]), np.hstack([left.hi, right.hi]))


def _product(gains: Real, sizes: Real) -> Real:
    """Of two arrays with no negative entry, rounded up."""
    return np.asarray(gains @ sizes * (1 + (len(sizes) + 4) * EPSILON) + TINY)
