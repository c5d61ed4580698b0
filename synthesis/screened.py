"""Finds a `screened` certificate: the rate, the waits, and boxes that all inverters may have at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from plant.network import Real
from synthesis import ramp
from synthesis.box import NARROWEST, advice, largest
from synthesis.check.interval import Interval, between
from synthesis.check.proof import FalseCertificate
from synthesis.check.screened import grant_judge
from synthesis.check.screened.judge import plant_of
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

_SPARE = 0.97
"""Boxes and waits keep this much in hand, so that a machine that rounds otherwise also passes them."""
_GROWTHS = (1.5, 1.2, 1.1)
_TASK = "simulating the screened boxes"


def find(problem: Problem, work: Work) -> dict[str, Any]:
    work.progress(_TASK, 0, 1 + len(_GROWTHS))

    def obstacle_of(tried: Problem) -> str | None:
        return _Search(tried, tried.ramp_rate).obstacle(np.full((2, 2), NARROWEST))

    try:
        if obstacle := obstacle_of(problem):
            raise NoCertificate(advice(problem, obstacle, obstacle_of, mistuned=True))
    except FalseCertificate as error:
        raise NoCertificate(str(error)) from None
    search = _Search(problem, problem.ramp_rate)
    if problem.auto_rate:
        kept = np.maximum(ramp.KEPT * search.widest(), NARROWEST)
        rate = ramp.fastest_passing(problem, lambda rate: _Search(problem, rate).obstacle(kept) is None)
        search = _Search(problem, rate)
    shares = search.widest()
    for done, growth in enumerate(_GROWTHS, 1):
        work.progress(_TASK, done, 1 + len(_GROWTHS))
        for side in np.eye(4).reshape(4, 2, 2):
            if search.obstacle(grown := shares * growth**side) is None:
                shares = grown
    ramp.put_boxes(problem, search.data, search.boxes(shares) * _SPARE)
    work.progress(_TASK, 1 + len(_GROWTHS), 1 + len(_GROWTHS))
    return search.data


class _Search:
    """Shares of rating are alike for all inverters, with the rows down and up, and the columns P and Q."""

    def __init__(self, problem: Problem, rate: float) -> None:
        link, units = problem.link, [unit for unit in problem.grid.inverters if unit.connected]
        step, memory = (
            max(ramp.STEP, rate * link.period) * (1 + 1e-9),
            plant_of(problem).responses[0].memory / _SPARE,
        )
        self.data: dict[str, Any] = {
            "period_s": link.period,
            "wait_s": _tenths_up(max(memory, step / rate) + link.delay),
            "settle_s": _tenths_up(memory),
            "inverters": {x.name: {"step": step * x.rating, "rate": rate * x.rating} for x in units},
        }
        self._judge, self._ratings = (
            grant_judge(problem, self.data),
            np.array([unit.rating for unit in units]),
        )

    def boxes(self, shares: Real) -> Interval:
        (down, up), room = np.kron(shares, self._ratings), self._judge.room
        return between(np.minimum(np.maximum(-down, room.lo), 0), np.maximum(np.minimum(up, room.hi), 0))

    def obstacle(self, shares: Real) -> str | None:
        try:
            self._judge.prove(self.boxes(shares))
        except FalseCertificate as error:
            return str(error)
        return None

    def widest(self) -> Real:
        """The largest multiple of the expected commands that passes."""

        def scaled(scale: float) -> Real:
            return np.asarray(np.maximum(np.array([ramp.EXPECTED] * 2) * scale, NARROWEST))

        least = NARROWEST / max(ramp.EXPECTED)
        return scaled(largest(lambda scale: self.obstacle(scaled(scale)) is None, least, 8.0, within=1.01))


def _tenths_up(seconds: float) -> float:
    return math.ceil(seconds * 10 + 0.01) / 10
