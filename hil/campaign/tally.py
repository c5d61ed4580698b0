"""What is kept of any number of runs. Its size does not depend on that number."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from filter import LawStatus
from hil.campaign.batch import BatchOutcome
from hil.campaign.peaks import ceilings
from hil.campaign.script import Script
from hil.campaign.search import WorstRun
from plant.network import Real
from synthesis.problem import Problem

_KEPT = 8
_KEPT_PER_ANCESTOR = 2
"""So that the search follows several local maxima, and not only the first that it finds."""
ROOM_USED_EDGES = np.linspace(0, 1.25, 51)
"""Of the histograms of `WorstRun.room_used`. The last bin is open."""


@dataclass(frozen=True)
class Tally:
    counts: Counter[tuple[str, str]]
    """By attack: "runs", "failures", "user_faults", and the runs with a law's "outside" or "empty"."""
    dispatch: dict[str, Real]
    """By attack: how much was asked, and how much of it was withheld."""
    peaks: Real
    """Shape (limits, inverters)."""
    broken: NDArray[np.int64]
    """For each limit, how many runs broke it."""
    histograms: NDArray[np.int64]
    """Shape (limits, bins): a histogram of the runs."""
    worst_runs: tuple[tuple[WorstRun, ...], ...]
    """For each limit, the runs that came nearest, worst first."""
    collapsed: bool
    user_fault: str | None
    """The first fault of the user's filter."""

    def total(self, what: str) -> int:
        return sum(count for (_, kind), count in self.counts.items() if kind == what)

    def __add__(self, later: Tally) -> Tally:
        return Tally(
            self.counts + later.counts,
            {
                attack: self.dispatch.get(attack, np.zeros(2)) + later.dispatch.get(attack, np.zeros(2))
                for attack in self.dispatch | later.dispatch
            },
            np.maximum(self.peaks, later.peaks),
            self.broken + later.broken,
            self.histograms + later.histograms,
            tuple(
                _best((*ours, *theirs))
                for ours, theirs in zip(self.worst_runs, later.worst_runs, strict=True)
            ),
            self.collapsed or later.collapsed,
            self.user_fault or later.user_fault,
        )


def tally(problem: Problem, runs: range, scripts: Sequence[Script], outcome: BatchOutcome) -> Tally:
    peaks, ceiling, start = outcome.history[-1], ceilings(problem)[:, None], outcome.start[:, None]
    broken = peaks > ceiling
    flags = {
        "runs": np.ones(len(runs), bool),
        "failures": broken.any(axis=0),
        "user_faults": outcome.user_faulted,
        "outside": outcome.status & LawStatus.OUTSIDE > 0,
        "empty": outcome.status & LawStatus.EMPTY > 0,
    }
    ancestors = [script.ancestor for script in scripts]
    attacks = np.array([script.attack for script in scripts])
    among = {str(attack): attacks == attack for attack in np.unique(attacks)}
    room_used = (peaks - start) / np.maximum(ceiling - start, 1e-12)

    def worst_run(limit: int, index: int) -> WorstRun:
        played = replace(scripts[index], signals=outcome.signals[..., index].copy(), feedback=None)
        tick, inverter = outcome.history[:, limit, index].argmax(), outcome.peaks[limit, :, index].argmax()
        peak, share = float(peaks[limit, index]), float(room_used[limit, index])
        return WorstRun(runs[index], peak, share, int(tick), int(inverter), played)

    return Tally(
        Counter(
            {
                (name, kind): int(flag[its].sum())
                for name, its in among.items()
                for kind, flag in flags.items()
            }
        ),
        {
            name: np.array([outcome.asked[its].sum(), outcome.withheld[its].sum()])
            for name, its in among.items()
        },
        outcome.peaks.max(axis=2),
        broken.sum(axis=1),
        np.array([np.histogram(row.clip(0, ROOM_USED_EDGES[-1]), ROOM_USED_EDGES)[0] for row in room_used]),
        tuple(
            tuple(worst_run(limit, index) for index in _highest(row.tolist(), ancestors))
            for limit, row in enumerate(peaks)
        ),
        outcome.collapsed,
        outcome.user_fault,
    )


def _best(worst_runs: Sequence[WorstRun]) -> tuple[WorstRun, ...]:
    chosen = _highest(
        [worst_run.peak for worst_run in worst_runs], [worst_run.script.ancestor for worst_run in worst_runs]
    )
    return tuple(worst_runs[index] for index in chosen)


def _highest(peaks: Sequence[float], ancestors: Sequence[int]) -> list[int]:
    """Positions of the highest peaks, highest first; of equal ones, the earliest."""
    chosen: list[int] = []
    taken: Counter[int] = Counter()
    for index in sorted(range(len(peaks)), key=lambda index: -peaks[index]):
        taken[ancestors[index]] += 1
        if taken[ancestors[index]] <= _KEPT_PER_ANCESTOR:
            chosen.append(index)
    return chosen[:_KEPT]
