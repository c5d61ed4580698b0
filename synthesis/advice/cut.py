"""Explains why a command was cut. Its figures are estimates that guide; no bound rests on them.

A command is an array of every connected inverter's P and then its Q, measured from nominal.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from filter import Certificate
from plant.grid import GridError
from plant.network import Real
from synthesis.advice import trials
from synthesis.advice.changes import changes, narrowed, with_tolerances
from synthesis.check import FalseCertificate
from synthesis.check.interval import between
from synthesis.kinds import kind_of
from synthesis.limit import Limit, amount, difference
from synthesis.pool import Pool
from synthesis.problem import NoCertificate, Problem
from synthesis.ramp import put_boxes

WORTH_TELLING = 0.02
"""A change is named if it delivers this much more of the command."""
_REFIT = 0.98


def harm(problem: Problem, command: Real) -> str | None:
    """What the whole command would do, even with the loads at nominal. None if it keeps the limits."""
    try:
        levels = trials.resting(trials.moved(problem.grid, command))
    except GridError:
        return "the bench would have no state of rest"
    return trials.breach_at_rest(problem, levels)


class Granted:
    """What an allocator would give a command that stands alone."""

    def __init__(self, problem: Problem, certificate: Certificate, command: Real) -> None:
        self._problem, self._certificate, self._command = problem, certificate, command
        self._pool = Pool(problem, certificate)
        self._boxes, self.binds = self._pool.share(np.array([command, command]), np.zeros((2, len(command))))
        self._given = np.clip(command, *self._boxes)
        self.delivered = float(np.abs(self._given).sum() / np.abs(command).sum())

    def room(self) -> str | None:
        """How the room to the limit that binds is used. None if no limit on the state binds."""
        problem, (gaps, limits) = self._problem, self._pool.margins(self._boxes)
        index = next((k for k, x in enumerate(limits) if x.words(problem) == self.binds), None)
        if index is None:
            return None
        limit = limits[index]
        steady = narrowed(problem, loads=0.0, sources=0.0)
        without_steps, exact = (self._gap(x, limit) for x in (steady, with_tolerances(steady, 0.0)))
        nominal = trials.resting(problem.grid)
        whole = nominal.gap(limit)
        rest = min(trials.resting(trials.moved(problem.grid, self._given)).gap(limit), whole)
        steps = "steps of the loads and the source" if problem.grid.ties() else "load steps"
        uses = {
            "the command as delivered": whole - rest,
            steps: without_steps - gaps[index],
            "tolerances of the gains": exact - without_steps,
            "a drop to nominal after a fault": rest
            - trials.after_drops(problem.grid, self._given, limit.continuous).gap(limit),
        }
        uses = {what: max(float(used), 0.0) for what, used in uses.items()}
        uses[f"{kind_of(self._certificate).evidence.noun}'s caution"] = max(whole - sum(uses.values()), 0.0)

        def figure(value: float) -> str:
            return difference(problem, limit.quantity, limit.inverter, value)

        parts = (
            f"{what} {figure(x)}" for what, x in sorted(uses.items(), key=lambda x: -x[1]) if x > whole / 200
        )
        start = amount(problem, limit.quantity, limit.inverter, nominal.towards(limit))
        return f"It rests at {start}, which leaves {figure(whole)}. That goes to: {'; '.join(parts)}."

    def gains(self, find: Callable[[Problem], Certificate] | None) -> Iterator[tuple[float, str]]:
        """The share that would be delivered after each change to the bench, where that is more.

        `find` gives each changed bench a certificate of its own. Without it, the share is estimated.
        """
        for words, changed in changes(self._problem):
            with suppress(FalseCertificate, NoCertificate):
                after = Granted(changed, find(changed) if find else self._certificate, self._command)
                if after.delivered >= self.delivered + WORTH_TELLING:
                    yield after.delivered if find or not after.binds else after._refitted(), words

    def _refitted(self) -> float:
        """The share under a certificate whose own boxes are widened to the granted ones."""
        data = copy.deepcopy(dict(self._certificate.data))
        put_boxes(self._problem, data, between(*self._boxes * _REFIT))
        try:
            refitted = Granted(self._problem, replace(self._certificate, data=data), self._command)
        except FalseCertificate:
            return self.delivered
        return max(self.delivered, refitted.delivered)

    def _gap(self, changed: Problem, limit: Limit) -> float:
        gaps, limits = Pool(changed, self._certificate).margins(self._boxes)
        return float(gaps[limits.index(limit)])
