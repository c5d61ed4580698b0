"""The small-gain argument of `box`, for set-points whose rate is limited.

An error of λ or τ feeds a signal back into an input through a small constant K, so y = H·(w + K·y), where H
is the linear part. Taking K·y as one more input that may change in any way is quick, but on a lightly
damped grid it doubles the bound. To trace the errors instead, write

    y = H·w + δ        δ = H·K·H·w + H·(K·δ) = H·K·H·w + H·K·H·(K·y)

H·K·H is a sum of linear systems, one for each error, through which slow moves stay slow. Only the last term
is left to change in any way. It is of second order, and takes the better of its two forms. The cost is one
more set of gains for each error.

An error mostly shifts a swing's phase, which adds little to its peak. So for inputs that jump, H is cut into
a part μ·H for each error, with Σμ = 1. The peak gain of μ·H + H·k·H is convex in k, so greatest at an end.
Where a load has a dwell, the set-points and its steps are bounded in that way too (`joint`).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from plant.network import Real
from synthesis.check.interval import EPSILON, TINY, Interval, around, exact, stack
from synthesis.check.ramp.dwell import dwell_gains
from synthesis.check.ramp.joint import JointGains
from synthesis.check.ramp.moves import Moves, RateLimit
from synthesis.check.small_gain.gains import peak_gains
from synthesis.check.small_gain.linear import Linear, LinearResponse
from synthesis.check.small_gain.loop import Loop, StateBounds, Turn
from synthesis.check.small_gain.remainder import Uncertainty
from synthesis.check.small_gain.rest import Rest
from synthesis.check.small_gain.sparse import blocks
from synthesis.limit import Limit
from synthesis.problem import Limits
from synthesis.tracing import Compiled, as_it_is

_TYPICAL = 0.01
"""The remainder, as a share of rating, for which the parts μ are chosen. Any are sound."""


class Moved(NamedTuple):
    """What the set-points, and the loads that have a dwell, add to y and to δ."""

    y: Interval
    delta: Interval


class RampLoop:
    """Building it is the costly part, and does not depend on the boxes."""

    def __init__(
        self, loop: Loop, at_nominal: Uncertainty, rate_limit: RateLimit, traces_errors: bool
    ) -> None:
        self.loop, self._traced = loop, traces_errors
        self._gain = loop.set_point_gain()
        runs = blocks(loop.response.steps.final.shape)  # A few signals at a time stay in the cache.
        self._moves = [Moves(loop.response, self._gain, rate_limit, rows) for rows in runs]
        self._take_loads(at_nominal)
        dwelling = self._remainder.dwelling
        self._dwell_peak = self._dwell_gains(loop.response)
        self._dwell_traced = np.zeros((len(loop.response.peak), len(dwelling.columns)))
        """The peak gains of H, and of H·K·H, from the steps of the loads that have a dwell."""
        self.size, self._faded = loop.response.inputs, exact(0.0)
        self._rows, self._columns, self._errors = np.arange(0), np.arange(0), np.zeros(0)
        """Where each traced error is taken from and fed in, and its size."""
        self._joint: JointGains | None = None
        if traces_errors:
            self._trace(rate_limit)

    def compiled(self) -> RampLoop:
        """A copy for many proofs, which loads numba. Its bounds differ at most in their last digits."""
        other = copy.copy(self)
        other._bind(Compiled)
        return other

    def with_loads(self, at_nominal: Uncertainty) -> None:
        """Takes other load ranges. The errors of λ and τ, and the dwells, must be the same."""
        before = self._remainder.dwelling
        self._take_loads(at_nominal)
        after = self._remainder.dwelling
        if not (np.array_equal(before.columns, after.columns) and np.array_equal(before.dwell, after.dwell)):
            raise ValueError("other dwells need a loop of their own")

    def prove(self, boxes: Interval, limits: Limits) -> tuple[StateBounds, Interval]:
        """`boxes` are those of P and then of Q, measured from nominal. Also gives the inputs' ranges."""
        closed = self.loop.close(self.turn(boxes), self.size, limits, self.state_bounds)
        self.hold_at_rest(boxes, closed.signals, limits)
        return closed.bounds, closed.inputs

    def hold_at_rest(self, boxes: Interval, signals: Any, limits: Limits) -> None:
        """Proves the continuous limits. `signals` are the ranges that are proven for these boxes."""
        if limits.continuous:
            self._rest.hold(signals, limits, boxes * self._gain)

    def margins(self, boxes: Interval, signals: Any, limits: Limits) -> tuple[Real, list[Limit]]:
        """The distance to each peak and continuous limit, and those limits in words."""
        peak = self.loop.against(self.state_bounds(signals), limits)
        return self.loop.margins([*peak, *self._rest.against(signals, limits, boxes * self._gain)])

    def given(self) -> Interval:
        """The inputs while all signals are 0: rounding, and steps of sources and of loads with no dwell."""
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

    def turn(self, boxes: Interval, faded: Real | None = None) -> Turn:
        moved, old = self._moved(boxes), np.zeros(len(self.loop.response.peak)) if faded is None else faded
        return lambda inputs: self._once_round(moved, inputs, old)

    def _turn_once(self, moved: Moved, inputs: Interval, faded: Real) -> tuple[Any, Interval]:
        y, delta = self._forward(moved, inputs, faded)
        signals = self.loop.response.system.named(y)
        fed = (x[self._rows] * self._errors for x in (delta, y))
        return signals, stack([self._remainder(signals), *fed])

    def _add_up_moves(self, boxes: Interval) -> Moved:
        response, u = self.loop.response, boxes * self._gain
        columns, steps, _ = self._remainder.dwelling
        if not self._traced:
            moved = stack(moves(u).total() for moves in self._moves)
            if len(columns):
                moved += response.steady[:, columns] @ steps.mid
                moved += around(0.0, _product(self._dwell_peak, steps.radius))
            return Moved(moved, moved)
        slowed = (exact(self._by_size) * u.size + self._by_rate).hi
        jumping = (exact(self._peak[:, response.system.set_points]) * u.size).hi
        errors, each = np.minimum(slowed, jumping), stack(moves(u) for moves in self._moves)
        each += around(0.0, errors)
        if self._joint:
            of_loads = (
                exact(self._dwell_traced) * steps.radius + exact(self._steady[:, columns]) * np.abs(steps.mid)
            ).hi
            loaded = response.steady[:, columns] * steps.mid
            loaded += around(0.0, (exact(self._dwell_peak) * steps.radius + of_loads).hi)
            errors, each = (
                np.hstack([errors, of_loads]),
                _beside(each, loaded).meet(self._joint(stack([u, steps]))),
            )
        return Moved(each.total() + self._offset, around(0.0, exact(errors).total().hi))

    def _forward(self, moved: Moved, inputs: Interval, faded: Real) -> tuple[Interval, Interval]:
        """From ranges of the inputs to those of y and δ."""
        response, old = self.loop.response, around(0.0, faded)
        if not self._traced:
            return response(inputs) + moved.y + old, moved.delta
        w, (of_delta, of_y) = inputs[: response.inputs], np.split(inputs.size[response.inputs :], 2)
        second = np.minimum(_product(self._once, of_delta), _product(self._twice, of_y))
        rest = around(0.0, (self._offset_trace + _product(self._steady, np.abs(w.mid)) + second).hi) + old
        beyond, delta = (rest + around(0.0, _product(x, w.radius)) for x in (self._beyond, self._peak))
        return response(w) + moved.y + beyond, delta + moved.delta

    def _take_loads(self, at_nominal: Uncertainty) -> None:
        dwells = any(allowed.dwell for allowed in at_nominal.loads)
        self._remainder = self.loop.remainder(at_nominal, self._traced, dwells)
        self._at_nominal = at_nominal
        self._bind(as_it_is)

    def _bind(self, prepared: Callable[[Any], Any]) -> None:
        """`prepared` is applied to each function that every proof repeats."""
        self._moved: Callable[[Interval], Moved] = prepared(self._add_up_moves)
        self._once_round: Callable[[Moved, Interval, Real], tuple[Any, Interval]] = prepared(self._turn_once)
        self.state_bounds: Callable[[Any], StateBounds] = prepared(self.loop.state_bounds)
        self._rest = Rest(self.loop, self._at_nominal, prepared)

    def _dwell_gains(self, response: LinearResponse) -> Real:
        columns, _, dwell = self._remainder.dwelling
        return dwell_gains(response, columns, dwell) if len(columns) else np.zeros((len(response.peak), 0))

    def _trace(self, rate_limit: RateLimit) -> None:
        response, remainder, rated = self.loop.response, self._remainder, self.loop.one_rating()
        system = response.system
        self._rows, columns, self._errors = remainder.error_paths(system)
        self._columns = columns
        self.size += 2 * len(columns)
        typical = self.given().radius[: response.inputs]
        np.add.at(typical, remainder.dwelling.columns, remainder.dwelling.steps.radius)
        typical[: len(rated)] += _TYPICAL * rated
        parts = response.peak[:, columns] * self._errors * (response.peak[self._rows] @ typical) + 1e-30
        parts /= parts.sum(axis=1, keepdims=True)
        peak = steady = by_size = by_rate = exact(0.0)
        joint = exact(response.peak) * 1e-12  # The parts add up to 1, but for rounding.
        if len(loads := remainder.dwelling.columns):
            self._joint = JointGains(joint.hi[:, np.append(system.set_points, loads)])
        for cascade, part in zip(_cascades(system, self._rows, columns, self._errors), parts.T, strict=True):
            joined = _joined(system, part, cascade)
            if self._joint:
                both = LinearResponse(joined, stepped=True, memory=response.memory)
                self._joint.add(
                    Moves(both, self._gain, rate_limit), both.steady[:, loads], self._dwell_gains(both)
                )
                ends = both.peak
            else:
                ends = (exact(peak_gains(joined.a, joined.b, joined.c)) + joined.d.size).hi
            joint += np.maximum(*np.split(ends, 2))
            gains = LinearResponse(cascade, stepped=True, memory=response.memory)
            self._faded += gains.faded
            self._dwell_traced = (exact(self._dwell_traced) + self._dwell_gains(gains)).hi
            moves = Moves(gains, self._gain, rate_limit)
            peak, steady = peak + gains.peak, steady + gains.steady.size
            by_size, by_rate = by_size + moves.by_size(), by_rate + moves.by_rate
        self._peak, self._by_size, self._by_rate = peak.hi, by_size.hi, by_rate.hi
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


def _joined(system: Linear, part: Real, cascade: Linear) -> Linear:
    """The signals of μ·H + H·k·H, and then those of μ·H − H·k·H."""
    c, d = (x * part[:, None] for x in (_beside(system.c, exact(np.zeros_like(system.c.lo))), system.d))
    return replace(cascade, c=stack([c + cascade.c, c - cascade.c]), d=stack([d + cascade.d, d - cascade.d]))


def _beside(left: Interval, right: Interval) -> Interval:
    return Interval(np.hstack([left.lo, right.lo]), np.hstack([left.hi, right.hi]))


def _product(gains: Real, sizes: Real) -> Real:
    """Of two arrays with no negative entry, rounded up."""
    product: Real = gains @ sizes * (1 + (len(sizes) + 4) * EPSILON) + TINY
    return product
