"""A campaign from its settings to its folder."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from hil.bench.bench import Bench
from hil.campaign import summary as shape
from hil.campaign import words
from hil.campaign.attacks import OPEN_LOOP
from hil.campaign.boxes import SHORTEST_USUAL_S, with_moving_boxes
from hil.campaign.emulated_bench import envelope_of
from hil.campaign.envelope import Envelope
from hil.campaign.failures import certificate_file, write_failures
from hil.campaign.generations import Plan, attack
from hil.campaign.report import write_report
from hil.campaign.script import Columns
from hil.campaign.summary import CampaignSummary, FilterResult, UserFilterResult
from hil.campaign.tally import Tally
from hil.errors import InputError
from hil.files.output import write_file
from hil.scenario.copy_inputs import write_emulated_bench
from hil.telemetry.text import warn_if_unwritten
from hil.user_code import UserCode
from hil.user_filter.interface import COPY
from synthesis.find import Certified
from synthesis.work import Work

MOST_RUNS = 100_000_000
MOST_PERIODS = 100_000
"""In one run."""
MOST_LEVELS = 4_000_000
"""In one script: periods × (6 × inverters + 2 × loads and sources)."""
MOST_BEYOND = 10
_USUAL_S, _LONGEST_USUAL_S = 10.0, 120.0


@dataclass(frozen=True)
class Settings:
    runs: int = 1000
    duration_s: float | None = None
    """None is 10 s, or longer on a slow bench, for a dwell or a continuous limit, or under `pooled`."""
    seed: int = 0
    beyond: float | None = None
    """A factor on everything that the bench declares uncertain."""
    user_filter: UserCode | None = None

    def plan(self, bench: Bench, usual_s: float = _USUAL_S) -> Plan:
        """Raises `InputError` for a setting past its limit. Runs last a whole number of periods."""
        grid, period = bench.problem.grid, bench.problem.link.period
        most = min(MOST_PERIODS, MOST_LEVELS // Columns.of(grid).offsets.stop)
        if not 1 <= self.runs <= MOST_RUNS:
            raise InputError(f"--runs is {self.runs}; give a number from 1 to {MOST_RUNS:,}")
        shortest = 2 * period + bench.problem.link.delay
        duration_s = self.duration_s
        if duration_s is None:
            slowest = max(20 * max(unit.tau for unit in grid.inverters), 50 * shortest)
            dwell_s = max((allowed.dwell for allowed in bench.problem.load_ranges), default=0.0)
            slowest = max(slowest, min(2 * words.longest_continuous_s(bench) + 3 * dwell_s, _LONGEST_USUAL_S))
            duration_s = min(max(usual_s, slowest), most * period)
        if not shortest - 1e-9 <= duration_s <= most * period + 1e-9:
            raise InputError(
                f"--duration is {duration_s:g}; on this bench give from {shortest:g} to "
                f"{most * period:g} s. For more simulated time, raise --runs."
            )
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}; give 0 or more")
        if self.beyond is not None and not 1 < self.beyond <= MOST_BEYOND:
            raise InputError(f"--beyond is {self.beyond:g}; give a factor above 1 and up to {MOST_BEYOND}")
        return Plan(self.runs, math.ceil(duration_s / period - 1e-6), self.seed)


def run_campaign(
    bench: Bench, filters: Sequence[Certified | None], settings: Settings, folder: Path, work: Work
) -> CampaignSummary:
    """Attacks each filter (None is off), and fills the empty `folder`. No device is ever opened."""
    granted = any(each is not None and each.kind.grant_judge for each in filters)
    plan, emulated = (
        settings.plan(bench, SHORTEST_USUAL_S if granted else _USUAL_S),
        write_emulated_bench(bench, folder),
    )
    envelopes = [
        with_moving_boxes(envelope_of(emulated, each, settings.beyond or 1), plan, work) for each in filters
    ]
    if user := settings.user_filter:
        envelopes = [replace(envelope, user_filter=user) for envelope in envelopes]
        write_file(folder / COPY, user.source or "")
    for envelope in envelopes:
        if envelope.certificate is not None:
            write_file(folder / certificate_file(envelope.filter), envelope.certificate.to_json())
    tallies = attack(envelopes, plan, work)
    results = {
        envelope.filter: _result(emulated, envelope, certified, tally, settings, work)
        for envelope, certified, tally in zip(envelopes, filters, tallies, strict=True)
    }
    summary = _summary(
        bench, {str(name): result for name, result in results.items()}, tallies, settings, plan
    )
    text = json.dumps(summary, indent=1, allow_nan=False, ensure_ascii=False)
    with warn_if_unwritten():
        write_file(folder / "summary.json", text + "\n")
        write_report(summary, folder / "report.html")
    return summary


def _result(
    emulated: Bench,
    envelope: Envelope,
    certified: Certified | None,
    tally: Tally,
    settings: Settings,
    work: Work,
) -> FilterResult:
    margins = shape.margins(envelope, tally)
    # Moving boxes follow wishes of their own, so what they deliver of a script's commands means nothing.
    counted = () if envelope.boxes else OPEN_LOOP
    doubtful = tally.collapsed or tally.user_fault
    result = FilterResult(
        verdict="fail" if tally.total("failures") else "none" if doubtful else "pass",
        failures=tally.total("failures"),
        extremes=shape.extremes(envelope.problem, [tally]),
        margins=margins,
        delivered=shape.delivered(tally, counted),
        attacks=shape.by_attack(tally, counted),
        outside_runs=tally.total("outside"),
        empty_runs=tally.total("empty"),
        collapsed=tally.collapsed,
        scenarios=write_failures(emulated, envelope, tally, work),
        varied=words.varied(envelope),
        outside_certificate=words.outside_certificate(envelope, certified, settings.beyond),
        reason=None if certified is None else certified.reason,
    )
    if user := envelope.user_filter:
        result["user_filter"] = UserFilterResult(
            name=str(user),
            sha256=user.sha256,
            faulted_runs=tally.total("user_faults"),
            first_fault=tally.user_fault,
        )
    return result


def _summary(
    bench: Bench, results: dict[str, FilterResult], tallies: Sequence[Tally], settings: Settings, plan: Plan
) -> CampaignSummary:
    duration_s = round(plan.ticks * bench.problem.link.period, 9)
    failures = sum(result["failures"] for result in results.values())
    doubtful = any(result["verdict"] == "none" for result in results.values())
    margins, names = shape.worst_margins(list(results.values())), ",".join(results)
    extra = "" if settings.beyond is None else f" --beyond {settings.beyond!r}"
    if len(results) == 1 and names != "off":
        extra += f" --certificate {certificate_file(names)}"
    if settings.user_filter:
        extra += f" {settings.user_filter.flag}"
    return CampaignSummary(
        format=shape.FORMAT,
        kind="campaign",
        version=version("droopguard"),
        verdict="fail" if failures else "none" if doubtful else "pass",
        sentence=words.sentence(results, plan.runs, duration_s, settings.beyond),
        evidence="simulated",
        bench=bench.name,
        filter=names,
        runs=plan.runs,
        duration_s=duration_s,
        seed=plan.seed,
        beyond=settings.beyond,
        failures=failures,
        extremes=shape.extremes(bench.problem, tallies),
        margins=margins,
        filters=results,
        repeat=f"droopguard campaign bench.toml --runs {plan.runs} --duration {duration_s!r} "
        f"--seed {plan.seed} --filter {names}{extra}",
        notes=[*bench.notes, *words.bench_notes(bench), *words.duration_notes(bench, duration_s)],
    )
