"""The shape of a campaign's summary.json, and how it is filled in."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NotRequired, TypedDict

import numpy as np

from hil.campaign.attacks import FRESH, OPEN_LOOP
from hil.campaign.envelope import Envelope
from hil.campaign.failures import Failure
from hil.campaign.peaks import ALWAYS, ceilings, shown, watched, widening
from hil.campaign.search import SEARCH
from hil.campaign.tally import Tally
from hil.telemetry.summary import Extremes, Verdict
from synthesis.problem import Problem

FORMAT = 1


class Margin(TypedDict):
    """How near the worst run came to one limit."""

    limit: float
    worst: float
    margin: float
    """Negative where the limit was broken."""
    unit: str
    reach: float
    """The share that it used of the room between the start and the limit."""
    broken_runs: int
    inverter: str
    run: int
    attack: str
    time_s: float
    histogram: list[int]
    """Runs by the share of the room that they used, in equal bins from 0 to 1.25. The last bin is open."""


class AttackResult(TypedDict):
    runs: int
    failures: int
    delivered: float | None


class UserFilterResult(TypedDict):
    name: str
    """FILE.py:CLASS."""
    sha256: str | None
    faulted_runs: int
    """With any, there is no pass."""
    first_fault: str | None
    """One line, and then any traceback."""


class FilterResult(TypedDict):
    verdict: Verdict
    failures: int
    """Runs that broke any limit."""
    extremes: Extremes
    margins: dict[str, Margin]
    delivered: float | None
    """1 − Σ|written − commanded| / Σ|commanded − nominal|, over the runs whose commands all filters share."""
    attacks: dict[str, AttackResult]
    outside_runs: int
    """Runs in which a law found the state outside its certified set."""
    empty_runs: int
    """Runs in which a law had no set-point that it could prove safe."""
    collapsed: bool
    """In some run the voltage at the loads collapsed. Then there is no pass."""
    scenarios: list[Failure]
    varied: list[str]
    """What was varied beside the dispatch, and how far."""
    outside_certificate: list[str]
    """Each way in which the runs left what the certificate assumes."""
    reason: str | None
    """Why it is this filter."""
    user_filter: NotRequired[UserFilterResult]
    """Of the user's own filter, if one stood ahead of this one."""


class CampaignSummary(TypedDict):
    """`failures`, `extremes` and `margins` are over all the filters."""

    format: int
    kind: Literal["campaign"]
    version: str
    verdict: Verdict
    sentence: str
    evidence: Literal["simulated"]
    bench: str
    filter: str
    """Names, joined by commas."""
    runs: int
    """For each filter."""
    duration_s: float
    seed: int
    beyond: float | None
    failures: int
    extremes: Extremes
    margins: dict[str, Margin]
    filters: dict[str, FilterResult]
    repeat: str
    """The command that repeats the campaign, typed inside its folder."""
    notes: list[str]


def margins(envelope: Envelope, tally: Tally) -> dict[str, Margin]:
    problem, found = envelope.problem, {}
    for limit, ceiling in enumerate(ceilings(problem)):
        worst_run, name = tally.worst_runs[limit][0], watched(problem)[limit]
        (bound, unit), (worst, _) = (
            shown(problem, limit, x, worst_run.inverter) for x in (ceiling, worst_run.peak)
        )
        found[name] = Margin(
            limit=round(bound, 12),
            worst=worst,
            margin=worst - bound if name.endswith("low") else bound - worst,
            unit=unit,
            reach=worst_run.room_used,
            broken_runs=int(tally.broken[limit]),
            inverter=problem.grid.inverters[worst_run.inverter].name,
            run=worst_run.run,
            attack=worst_run.script.attack,
            time_s=round((worst_run.tick + 1) * problem.link.period, 9),
            histogram=tally.histograms[limit].tolist(),
        )
    return found


def worst_margins(results: Sequence[FilterResult]) -> dict[str, Margin]:
    return {
        name: min((result["margins"][name] for result in results), key=lambda margin: margin["margin"])
        for name in results[0]["margins"]
    }


def extremes(problem: Problem, tallies: Sequence[Tally]) -> Extremes:
    peaks = np.max([tally.peaks for tally in tallies], axis=0)[: len(ALWAYS)]
    furthest = (peaks + widening(problem)[: len(ALWAYS)]).argmax(axis=1)
    found = [shown(problem, limit, peaks[limit, k], k)[0] for limit, k in enumerate(furthest)]
    return Extremes(voltage_pu=found[:2], frequency_hz=found[2:4], current_pu=found[4])


def delivered(tally: Tally, attacks: Iterable[str] = OPEN_LOOP) -> float | None:
    """None where nothing was asked."""
    sums = [tally.dispatch[attack] for attack in attacks if attack in tally.dispatch]
    asked, withheld = (sum(float(pair[side]) for pair in sums) for side in (0, 1))
    return 1 - withheld / asked if asked else None


def by_attack(tally: Tally, counted: Collection[str] = OPEN_LOOP) -> dict[str, AttackResult]:
    return {
        attack: AttackResult(
            runs=tally.counts[attack, "runs"],
            failures=tally.counts[attack, "failures"],
            delivered=delivered(tally, [attack]) if attack in counted else None,
        )
        for attack in (*FRESH, SEARCH)
        if tally.counts[attack, "runs"]
    }
