"""Finds the `ramp` boxes that let the most through, of those that `synthesis.check.ramp` can prove.

It expects commands to lie a quarter of rating from nominal in P, and half that in Q, with an exponential
spread, and maximises the mean move that would be delivered. Each round takes the slopes of the proven ranges,
solves the problem with those, and then scales the answer until the checker agrees.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from plant.network import Real
from synthesis.box import NARROWEST, advice, largest
from synthesis.check.interval import Interval, between
from synthesis.check.proof import FalseCertificate
from synthesis.check.ramp import at_nominal, open_loop, rate_limit
from synthesis.check.ramp.loop import RampLoop
from synthesis.check.ramp.phasors import PhasorLoop
from synthesis.check.small_gain.loop import Loop, inflated
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

STEP = 0.05
"""What passes at once, as a share of rating."""
EXPECTED = (0.25, 0.125)
"""The usual distance of a command from nominal, in P and in Q, as a share of rating."""
_FAIRNESS = 0.6
"""A power below 1 keeps the search from starving one set-point to widen the others."""
_SWING_LEFT = 0.002
"""The wait after a drop lasts until this share of the swing is left."""
_MOST_TRACED = 3_500_000
"""Errors are traced while errors × signals × inputs is below this, which takes a few seconds."""
_MOST_UNITS_BY_PHASORS, _MOST_BUSES_BY_PHASORS = 16, 300
"""The most inverters and buses for which the network is taken by phasors."""
MOST_APART = 6
"""More inverters than this all get the same shares of their ratings."""
_ROUNDS, _TRUST, _LEAST_TRUST = 8, 3.0, 1.1
"""A round changes no share by more than a factor, which falls as the gains do."""
SPARE = 0.998
"""Leaves room for the last digits of another machine's power flow."""
_RATES, KEPT = (0.15, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0), 0.95
"""The rates that "auto" chooses from, in ratings a second, and the share of the reach that it must keep."""
_TASK = "finding the ramp's boxes"


def find(problem: Problem, work: Work) -> dict[str, Any]:
    return found(problem, work)[0]


def found(problem: Problem, work: Work) -> tuple[dict[str, Any], RampLoop]:
    """The certificate's data, and the loop that proved it."""
    work.progress(_TASK, 0, _ROUNDS + 1)
    try:
        grid = problem.grid
        few = (
            len(grid.inverters) <= _MOST_UNITS_BY_PHASORS and len(grid.live_buses()) <= _MOST_BUSES_BY_PHASORS
        )
        loop = open_loop(problem, by_phasors=few)
        data = _without_boxes(
            problem, loop, _fastest_rate(problem, loop) if problem.auto_rate else problem.ramp_rate
        )
        slow = RampLoop(loop, at_nominal(problem), rate_limit(problem, data), data["traces_errors"])
        search = _Search(problem, slow := slow.compiled())
    except FalseCertificate as error:
        raise NoCertificate(str(error)) from None
    if obstacle := search.obstacle(search.narrowest):
        raise NoCertificate(advice(problem, obstacle, search.obstacle_with_loads, mistuned=True))
    shares = search.largest_proven(search.expected, 1e-3, 8.0, within=1.1)
    best, trust = shares, _TRUST
    for done in range(1, _ROUNDS + 1):
        work.progress(_TASK, done, _ROUNDS + 1)
        if (proposed := search.next_shares(best, trust)) is None:
            break
        shares = search.largest_proven(proposed, 0.9, 1.05, within=1.02)
        gain = search.expected_delivery(shares) / search.expected_delivery(best)
        best, trust = max(best, shares, key=search.expected_delivery), trust if gain > 1.03 else trust**0.5
        if trust < _LEAST_TRUST:
            break
    put_boxes(problem, data, search.boxes(search.largest_proven(best, 1.0, 1.02, within=1.006) * SPARE))
    work.progress(_TASK, _ROUNDS + 1, _ROUNDS + 1)
    return data, slow


def put_boxes(problem: Problem, data: dict[str, Any], boxes: Interval) -> None:
    """`boxes` are those of P and then of Q, measured from nominal."""
    units = [unit for unit in problem.grid.inverters if unit.connected]
    for index, unit in enumerate(units):
        for key, k, nominal, (least, most) in (
            ("p", index, unit.p_set, unit.p_range),
            ("q", index + len(units), unit.q_set, unit.q_range),
        ):
            ends = max(nominal + boxes.lo[k], least), min(nominal + boxes.hi[k], most)
            data["inverters"][unit.name][key] = [float(end) for end in ends]


def _fastest_rate(problem: Problem, loop: Loop) -> float:
    """The fastest of `_RATES` at which nearly all of the reach at `problem.ramp_rate` can still be proven.

    The rates are compared without errors of λ and τ, which cost much time and hardly depend on the rate.
    """
    exact_gains = replace(at_nominal(problem), droop=0.0, tau=0.0)

    def search_at(rate: float) -> _Search:
        return _Search(
            problem,
            RampLoop(loop, exact_gains, rate_limit(problem, _without_boxes(problem, loop, rate)), False),
        )

    slowest = search_at(problem.ramp_rate)
    if slowest.obstacle(slowest.narrowest):
        return problem.ramp_rate
    kept = KEPT * slowest.largest_proven(slowest.expected, 1e-3, 8.0, within=1.01)
    return fastest_passing(problem, lambda rate: search_at(rate).obstacle(kept) is None)


def fastest_passing(problem: Problem, passes: Callable[[float], bool]) -> float:
    """The fastest of `_RATES` that passes, or else `problem.ramp_rate`."""
    # A step is a period's worth of the rate, and one of twice the rating already spans the usual range.
    rates = [problem.ramp_rate, *(x for x in _RATES if problem.ramp_rate < x <= 2 / problem.link.period)]
    return rates[bisect_left(rates, True, lo=1, key=lambda rate: not passes(rate)) - 1]


def _without_boxes(problem: Problem, loop: Loop, rate: float) -> dict[str, Any]:
    """All of the certificate but the boxes. `rate` is a share of rating a second."""
    link, response, units = problem.link, loop.response, loop.units
    # A bucket that held less than a period's worth would lower the rate.
    step = max(STEP, rate * link.period) * (1 + 1e-9)
    steps = response.steps
    swings = {
        x.start + x.length: np.maximum(x.high - steps.final, steps.final - x.low).sum(axis=1)
        for x in steps.spans
    }
    settled = _SWING_LEFT * np.max(list(swings.values()), axis=0) + 1e-12
    settling = max([*(end for end, left in swings.items() if (left > settled).any()), step / rate])
    return {
        "period_s": link.period,
        "wait_s": math.ceil((settling + link.delay) * 10 + 0.01) / 10,
        "by_phasors": isinstance(loop, PhasorLoop),
        "traces_errors": 4 * len(units) * response.peak.size < _MOST_TRACED,
        "inverters": {x.name: {"step": step * x.rating, "rate": rate * x.rating} for x in units},
    }


class _Search:
    """Its unknowns are shares of rating: how far down in P, down in Q, up in P and up in Q."""

    def __init__(self, problem: Problem, slow: RampLoop) -> None:
        self._problem, self._slow = problem, slow
        loop, count = slow.loop, len(slow.loop.units)
        nominal = np.concatenate([loop.each("p_set"), loop.each("q_set")])
        allowed = np.concatenate([loop.each("p_range"), loop.each("q_range")])
        self._rating = np.tile(loop.each("rating"), 4)
        self._room = np.concatenate([nominal - allowed[:, 0], allowed[:, 1] - nominal]) / self._rating
        self._unknown = np.arange(4 * count) // (1 if count <= MOST_APART else count)
        self._mean = np.repeat(np.tile(EXPECTED, 2), count)
        first = np.unique(self._unknown, return_index=True)[1]
        self._most = np.maximum(np.maximum.reduceat(self._room, first), NARROWEST)
        self.expected, self.narrowest = self._mean[first], np.full(len(first), NARROWEST)

    def boxes(self, shares: Real) -> Interval:
        down, up = np.split(self._reaches(shares) * self._rating, 2)
        return between(-down, up)

    def expected_delivery(self, shares: Real) -> float:
        delivered = self._mean * (1 - np.exp(-self._reaches(shares) / self._mean)) ** _FAIRNESS
        return float(delivered @ self._rating / (self._mean @ self._rating))

    def obstacle(self, shares: Real) -> str | None:
        try:
            self._slow.prove(self.boxes(shares), self._problem.limits)
        except FalseCertificate as error:
            return error.words(self._problem)
        return None

    def obstacle_with_loads(self, problem: Problem) -> str | None:
        self._slow.with_loads(at_nominal(problem))
        return self.obstacle(self.narrowest)

    def largest_proven(self, shares: Real, low: float, high: float, within: float) -> Real:
        """The largest multiple of `shares`, up to `high`, that can be proven. `low` is a guess."""

        def scaled(scale: float) -> Real:
            return np.clip(shares * scale, NARROWEST, self._most)

        def holds(scale: float) -> bool:
            return self.obstacle(scaled(scale)) is None

        while not holds(low):
            low, high = low * 0.7, low
        return scaled(largest(holds, low, high, within))

    def next_shares(self, shares: Real, trust: float) -> Real | None:
        """None if no limit is near, so that its slopes cannot guide the search."""
        from scipy.optimize import Bounds, LinearConstraint, minimize  # It adds 0.4 s to a run's start.

        inputs = self._slow.prove(self.boxes(shares), self._problem.limits)[1]
        moves = np.diag(0.05 * shares + 0.002)
        try:
            margins = self._margins(shares, inputs)
            slopes = (
                np.array([self._margins(shares + x, inputs) - margins for x in moves]).T / moves.diagonal()
            )
        except ArithmeticError:
            return None
        if (margins + slopes @ shares > 0).all():
            return None

        def loss(x: Real) -> float:
            return -self.expected_delivery(x)

        found = minimize(
            loss,
            shares,
            method="SLSQP",
            bounds=Bounds(shares / trust, np.minimum(shares * trust, self._most)),
            constraints=LinearConstraint(slopes, slopes @ shares - margins),
        )
        return np.asarray(found.x)

    def _margins(self, shares: Real, inputs: Interval) -> Real:
        """To each limit, after a few turns of the loop from where it closed for nearly these shares."""
        turn = self._slow.turn(boxes := self.boxes(shares))
        for _ in range(4):
            signals, needed = turn(inputs)
            inputs = inflated(needed)
        return self._slow.margins(boxes, signals, self._problem.limits)[0]

    def _reaches(self, shares: Real) -> Real:
        return np.asarray(np.minimum(shares[self._unknown], self._room))
