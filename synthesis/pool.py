"""Shares out the room for set-points, in boxes that follow the commands and that the filter's judge passes.

Boxes are arrays of shape (2, 2n): the low ends and the high ends, measured from nominal, for the P of each
connected inverter and then for its Q.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from filter import Certificate
from plant.network import Real
from synthesis import ramp
from synthesis.check.interval import between
from synthesis.check.proof import FalseCertificate
from synthesis.check.ramp import boxes
from synthesis.check.ramp.moving import MovingLoop
from synthesis.check.small_gain.loop import NotClosed, StateBounds
from synthesis.kinds import grant_judge
from synthesis.limit import Limit
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

_SETTLE_S, _MOST_MEMORIES = 6.0, 12
"""A longer wait for room that was given up tightens the proof, and delays the next dispatch."""
_FEW_MEMORIES = 3
"""If the usual `settle_s` cannot be proven, it is lengthened to at most this many times the grid's memory.

`ramp` then mostly delivers more, but a run under `pooled` would otherwise have no certificate at all."""
_TRIES = (*product((1.0, 0.985), (2.2, 1.6, 1.2)), *product((0.95, 0.9, 0.75, 0.5), (1.6, 1.2)))
"""The share of `ramp`'s boxes that each inverter is sure of, and the `slack`. The best come first."""
_HALVINGS = 6
_PROBE, _FOCUS, _LEAST_COST = 0.2, 4, 0.05
"""A limit counts by this power of how much of its margin the commands would use."""


class Share(NamedTuple):
    boxes: Real
    binds: str | None
    """What stands in the way of the rest. None if all that was wanted is given."""


class Pool:
    """Building it is the costly part."""

    def __init__(self, problem: Problem, certificate: Certificate, compiled: bool = False) -> None:
        """`compiled` proofs are for simulations, where the user waits for thousands of them."""
        self._problem, data = problem, certificate.data
        self._judge, own = grant_judge(problem, certificate), boxes(problem, data)
        if compiled:
            self._judge.compile()
        self._rating = np.tile([unit.rating for unit in problem.grid.inverters if unit.connected], 2)
        self.room = np.array([self._judge.room.lo, self._judge.room.hi])
        """The set-point ranges."""
        self.fixed = _within(_holding_nominal(np.array([own.lo, own.hi])), self.room)
        """What every inverter may have at once."""
        self.settle_s = float(data["settle_s"])
        """From when the set-point in force is inside a smaller box, until the rest may go to others."""

    def prove(self, boxes: Real) -> StateBounds:
        return self._judge.prove(between(*boxes))

    def obstacle(self, boxes: Real) -> str | None:
        try:
            self.prove(boxes)
        except FalseCertificate as error:
            return error.words(self._problem)
        return None

    def margins(self, boxes: Real) -> tuple[Real, list[Limit]]:
        return self._judge.margins(between(*boxes))

    def share(self, wanted: Real, held: Real) -> Share:
        """Boxes that contain `held`, and reach as far towards `wanted` as can be proven.

        All get their fixed boxes first. What is left of the nearest limits goes to them by rating, so that
        a wild command takes no more than a modest one.
        The answer is proven, unless it is `held` itself.
        """
        wanted = _within(_holding_nominal(wanted), self.room)
        whole, due = _hull(held, wanted), _hull(held, _within(wanted, self.fixed))
        if self.obstacle(whole) is None:
            return Share(whole, None)
        if np.array_equal(whole, held):
            return Share(held, None)
        short = np.array_equal(due, whole) or self.obstacle(due) is not None
        start, end = (held, due) if short else (due, whole)
        gaps = np.abs(end - start) / self._rating
        try:
            costs, nearest = self._costs(start, end)
        except ArithmeticError:
            costs, nearest = np.ones(len(self._rating)), self.obstacle(end) or str(NotClosed())
        dearest = (gaps * costs).max()

        def filled(level: float) -> Real:
            room = level**2 * dearest / costs * self._rating
            return _within(end, start + np.array([-room, room]))

        return Share(filled(_farthest(lambda level: self.obstacle(filled(level)) is None)), nearest)

    def _costs(self, start: Real, end: Real) -> tuple[Real, str]:
        """How fast each set-point uses up the nearest limits, and the nearest in words."""
        count = len(self._rating)
        group = np.arange(count) // (1 if count <= 2 * ramp.MOST_APART else count // 2)
        probe = _within(end, start + _PROBE * np.array([-self._rating, self._rating]))
        margins, limits = self.margins(start)
        uses, costs = np.zeros((2, group[-1] + 1, len(margins)))
        for k in np.unique(group[(probe != start).any(axis=0)]):
            tried, asked = (np.abs((x - start) / self._rating)[:, group == k].sum() for x in (probe, end))
            left = self.margins(np.where(group == k, probe, start))[0]
            costs[k] = np.maximum(margins - left, 0) / np.maximum(margins, 1e-3) / tried
            uses[k] = costs[k] * asked
        pressure = uses.sum(axis=0) + 1e-12
        total = (costs @ (pressure / pressure.max()) ** _FOCUS)[group] + 1e-12
        return np.maximum(total / total.max(), _LEAST_COST), limits[int(pressure.argmax())].words(
            self._problem
        )


def find(problem: Problem, work: Work) -> dict[str, Any]:
    """`ramp`'s certificate with `slack` and `settle_s`, and boxes that can be given up and taken back."""
    data, slow = ramp.found(problem, work)
    memory, own = slow.loop.response.memory, boxes(problem, data)
    usual = min(max(int(_SETTLE_S / memory), 1), _MOST_MEMORIES)
    fixed = _holding_nominal(np.array([own.lo, own.hi]))
    for memories, (kept, slack) in product(range(usual, max(usual, _FEW_MEMORIES) + 1), _TRIES):
        settle_s = math.ceil(memories * memory * 10 + 0.01) / 10
        with suppress(FalseCertificate):
            tried = between(*fixed * kept * (1 - 1e-9))
            ramp.put_boxes(problem, data, tried * ramp.SPARE)
            # The proof stops when it gains little, so near a limit it may pass only one of these.
            for each in (tried, boxes(problem, data)):
                MovingLoop(slow, problem.limits, each, slack, settle_s).prove(each)
            slowly = {"settles_slowly": True} if memories > usual else {}
            return data | {"slack": slack, "settle_s": settle_s} | slowly
    raise NoCertificate(
        "the grid's swings fade too slowly to prove boxes that move. Use --filter ramp, or screened"
    )


def _farthest(holds: Callable[[float], bool]) -> float:
    """The largest of a few values below 1 that holds, or else 0."""
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _holding_nominal(boxes: Real) -> Real:
    return _hull(boxes, np.zeros_like(boxes))


def _hull(one: Real, other: Real) -> Real:
    return np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


def _within(boxes: Real, outer: Real) -> Real:
    return np.asarray(np.clip(boxes, outer[0], outer[1]))
