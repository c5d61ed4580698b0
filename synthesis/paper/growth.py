"""Grows all the sets together, by alternation.

In a round every inverter is allowed a slightly larger outline, and fits the largest barrier into it
against neighbours that fill theirs. Then each finds a new policy against the sets as they came out.
A round stands only if every inverter keeps its margin; otherwise the next one asks for less.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from synthesis.paper.coupling import Coupling
from synthesis.paper.outline import Outline
from synthesis.paper.seed import Seed
from synthesis.paper.sizing import MOST_CURRENT, Obstacle
from synthesis.paper.steps import LEAST_MARGIN, Candidate, Policy, barrier_step, outline_step, policy_step
from synthesis.paper.subsystem import OMEGA, VOLTAGE, Surroundings
from synthesis.work import Work

_Result = TypeVar("_Result")

_ROUNDS = {2: 4, 4: 2}
_LARGEST_MARGIN = 0.25
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Sets:
    """Sets that are invariant together, as far as the solver can tell."""

    candidates: list[Candidate]
    surroundings: list[Surroundings]
    policies: list[Policy]

    @property
    def size(self) -> float:
        """The logarithm of the product of the mean extent in each state; for ω, the reference's."""
        widths = np.array([np.ptp(each.outline.extent, axis=1) for each in self.candidates])
        angles = np.log(widths[1:, 0]).mean() if len(widths) > 1 else 0.0
        return float(angles + np.log(widths[0, OMEGA]) + np.log(widths[:, VOLTAGE]).mean())


def each(work: Work, task: str, step: Callable[..., _Result], *columns: Iterable[Any]) -> list[_Result]:
    """`step` for every inverter, wherever `work` runs things."""
    rows, results = list(zip(*columns, strict=True)), []
    work.progress(task, 0, len(rows))
    for result in work.map(partial(_spread, step), rows):
        results.append(result)
        work.progress(task, len(results), len(rows))
    return results


def start(coupling: Coupling, seeds: list[Seed], work: Work) -> Sets | Obstacle:
    task, candidates = "finding the first policies", []
    scales, depths = [seed.scale for seed in seeds], [seed.depth for seed in seeds]
    outlines = each(work, task, outline_step, coupling.subsystems, scales, depths)
    for system, seed, outline in zip(coupling.subsystems, seeds, outlines, strict=True):
        if outline is None:
            return Obstacle(system, VOLTAGE, 1.0)
        candidates.append(Candidate(system, seed.depth, outline, seed.pace))
    return _settle(coupling, candidates, work, task)


def grow(coupling: Coupling, sets: Sets, degree: int, work: Work) -> Sets:
    """Each round asks for as much growth as the least margin is likely to pay for."""
    boldness = 0.7
    for number in range(1, _ROUNDS[degree] + 1):
        task = f"growing the barriers, round {number} of {_ROUNDS[degree]}"
        step = boldness * min(_LARGEST_MARGIN, *(policy.margin for policy in sets.policies))
        allowed, around = _allow(coupling, sets, step)
        grown = each(work, task, _regrown, sets.candidates, sets.policies, allowed, around)
        trial = _settle(coupling, grown, work, task)
        if isinstance(trial, Obstacle):
            boldness /= 2
        elif trial.size < sets.size + _LEAST_GAIN:
            return max(sets, trial, key=lambda each: each.size)
        else:
            sets = trial
    return sets


def _allow(coupling: Coupling, sets: Sets, step: float) -> tuple[list[Outline], list[Surroundings]]:
    """Larger outlines. Angle and voltage grow only as far as every current stays within its limit."""
    for share in (1.0, 0.5, 0.25, 0.1, 0.0):
        factors = 1 + step * np.array([share, 1.0, share])
        allowed = [each.outline.grown(factors, each.system.room) for each in sets.candidates]
        surroundings = coupling.surroundings(allowed)
        if all(around.current <= MOST_CURRENT for around in surroundings):
            break
    return allowed, surroundings


def _settle(coupling: Coupling, candidates: list[Candidate], work: Work, task: str) -> Sets | Obstacle:
    surroundings = coupling.surroundings([each.outline for each in candidates])
    for candidate, around in zip(candidates, surroundings, strict=True):
        if around.current > 1 - 1e-4:
            return Obstacle(candidate.system, None, around.current - 1)
    policies = []
    for candidate, policy in zip(
        candidates, each(work, task, policy_step, candidates, surroundings), strict=True
    ):
        if policy is None or policy.margin < LEAST_MARGIN:
            return Obstacle(candidate.system, OMEGA, 1.0)
        policies.append(policy)
    return Sets(candidates, surroundings, policies)


def _regrown(candidate: Candidate, policy: Policy, allowed: Outline, around: Surroundings) -> Candidate:
    """Where the solver gives up, the set stays as it was."""
    depth = barrier_step(candidate, policy, allowed, around)
    outline = None if depth is None else outline_step(candidate.system, allowed.scale, depth)
    return candidate if depth is None or outline is None else replace(candidate, depth=depth, outline=outline)


def _spread(step: Callable[..., _Result], row: tuple[Any, ...]) -> _Result:
    return step(*row)
