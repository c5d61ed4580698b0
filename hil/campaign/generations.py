"""Splits a campaign into batches, and adds up what they find.

The first runs are fresh attacks. The others come in generations, each of which varies the worst runs found
before it. The split depends only on the plan, never on the workers, so a seed repeats.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.campaign.attacks import FRESH, Attacker
from hil.campaign.batch import batch_size, simulate
from hil.campaign.envelope import Envelope
from hil.campaign.peaks import ALWAYS
from hil.campaign.script import Script
from hil.campaign.search import WorstRun, vary
from hil.campaign.tally import Tally, tally
from synthesis.work import Work

_FRESH_SHARE = 0.4
_MOST_GENERATIONS = 40
"""Only the batches of one generation can run side by side."""
_WELL_BROKEN = 1.1
"""Once a run has used this share of the room to a limit, the search turns to the other limits."""
_WORTH_SHARING = 200
"""A generation of this many runs is split, even if it would fit one batch."""


@dataclass(frozen=True)
class Plan:
    runs: int
    ticks: int
    """Of each run."""
    seed: int


@dataclass(frozen=True)
class _Batch:
    subject: int
    envelope: Envelope
    plan: Plan
    runs: range
    worst_runs: tuple[tuple[WorstRun, ...], ...]
    """Empty for fresh attacks."""


def attack(envelopes: Sequence[Envelope], plan: Plan, work: Work) -> list[Tally]:
    """Runs the plan against each envelope's filter."""
    tallies: dict[int, Tally] = {}
    done, task = 0, "simulating hostile runs"
    work.progress(task, done, plan.runs * len(envelopes))
    for generation in _generations(plan.runs):
        worst_runs = {subject: found.worst_runs for subject, found in tallies.items()}
        batches = (
            _Batch(subject, envelope, plan, runs, worst_runs.get(subject, ()))
            for subject, envelope in enumerate(envelopes)
            for runs in _batches(generation, batch_size(envelope, plan.ticks))
        )
        for subject, found in work.map(_play, batches):
            tallies[subject] = tallies[subject] + found if subject in tallies else found
            done += found.total("runs")
            work.progress(task, done, plan.runs * len(envelopes))
    return list(tallies.values())


def _generations(runs: int) -> Iterator[range]:
    """A larger campaign has more generations, and more runs in each."""
    fresh = max(math.ceil(runs * _FRESH_SHARE), min(runs, len(FRESH)))
    yield range(fresh)
    yield from _split(range(fresh, runs), min(math.ceil(math.sqrt(runs - fresh) / 8), _MOST_GENERATIONS))


def _batches(generation: range, size: int) -> Iterator[range]:
    """An even number of them, which leaves fewer cores idle at the end of a generation."""
    whole = len(generation) <= size and len(generation) < _WORTH_SHARING
    return _split(
        generation, 1 if whole else min(2 * math.ceil(len(generation) / (2 * size)), len(generation))
    )


def _split(runs: range, parts: int) -> Iterator[range]:
    edges = (len(runs) * part // max(parts, 1) for part in range(parts + 1))
    return (runs[start:end] for start, end in pairwise(edges))


def _play(batch: _Batch) -> tuple[int, Tally]:
    problem = batch.envelope.problem
    attacker = Attacker(batch.envelope, batch.plan.ticks)
    scripts = [_script(batch, attacker, run) for run in batch.runs]
    return batch.subject, tally(problem, batch.runs, scripts, simulate(batch.envelope, scripts))


def _script(batch: _Batch, attacker: Attacker, run: int) -> Script:
    if not batch.worst_runs:
        return attacker.fresh(batch.plan.seed, run)
    rng = np.random.default_rng([batch.plan.seed, run])
    return vary(rng, _parents(batch.worst_runs, run), attacker)


def _parents(worst_runs: tuple[tuple[WorstRun, ...], ...], run: int) -> tuple[WorstRun, ...]:
    """A third of the runs take the limits in turn. A third go for the one that is nearest to breaking, and
    a third for current, which not every filter proves."""
    turn, kind = divmod(run, 3)
    standing = [ranked for ranked in worst_runs if ranked[0].room_used < _WELL_BROKEN]
    if kind == 0 or not standing:
        return worst_runs[turn % len(worst_runs)]
    current = worst_runs[ALWAYS.index("current")]
    if kind == 1 and current[0].room_used < _WELL_BROKEN:
        return current
    return max(standing, key=lambda ranked: ranked[0].room_used)
