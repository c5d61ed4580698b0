"""Holds the evidence against the bench's limits and the scenario's expectations.

Each of them ends up passed, failed or not judged.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hil.bench.bench import Bench
from hil.scenario.scenario import Expectations, Fault, Scenario
from hil.telemetry.delivery import delivered_share, percent
from hil.telemetry.summary import Check, Commands, NotJudged, Summary, Verdict
from hil.verdict.continuous import CONTINUOUS
from hil.verdict.gaps import Gaps
from hil.verdict.trace import Span, Trace
from hil.verdict.unit_limits import unit_limits

_UNITS = {"voltage": "pu", "frequency": "Hz", "current": "pu", "angle": "rad"}
_GAP_PERIODS = 3
_UNSEEN_SHARES = 0.25, 0.5
"""Shares of a run. Gaps with failed readings may always add up to the first, and never beyond the second."""

Outcome = tuple[bool, str] | str
"""Whether it passed, with the detail; or the reason why it cannot be judged."""


@dataclass
class Judgement:
    checks: list[Check] = field(default_factory=list)
    not_judged: list[NotJudged] = field(default_factory=list)

    def add(self, name: str, outcome: Outcome, doubts: Sequence[str] = ()) -> None:
        """What was seen to break fails. What was not passes only if there is no doubt of it."""
        if doubts and (isinstance(outcome, str) or outcome[0]):
            outcome = "; ".join(doubts)
        if isinstance(outcome, str):
            self.not_judged.append(NotJudged(name=name, reason=outcome))
        else:
            self.checks.append(Check(name=name, passed=bool(outcome[0]), detail=outcome[1]))

    def verdict(self, *, whole: bool) -> Verdict:
        if not all(check["passed"] for check in self.checks):
            return "fail"
        return "pass" if whole and self.checks and not self.not_judged else "none"


def settled_from_s(scenario: Scenario) -> float:
    """When the bench is expected to have settled."""
    if scenario.expect.settling_s is None:
        return math.inf
    events = [event for event in scenario.events if event not in scenario.recorded]
    moments = [event.at_s for event in events]
    moments += [event.at_s + event.duration_s for event in events if isinstance(event, Fault)]
    return (
        max((at_s for at_s in moments if at_s <= scenario.duration_s), default=0.0)
        + scenario.expect.settling_s
    )


def missing_readings(bench: Bench, gaps: Gaps, duration_s: float) -> str | None:
    """Words for gaps that are too many or too long for a verdict, to follow "the inverter was". Else None."""
    allowed_s = max(bench.longest_gap_s, _GAP_PERIODS * bench.problem.link.period)
    always, never = _UNSEEN_SHARES
    if not gaps.readings:
        return "never read"
    if gaps.longest_s > allowed_s + 1e-9:
        return f"not read for {gaps.longest_s:.2f} s on end, where {allowed_s:g} s is allowed"
    if gaps.lost_s > min(max(allowed_s, always * duration_s), never * duration_s):
        return f"not read for {gaps.unseen_s:.2f} of {duration_s:.2f} s"
    return None


def judge_limits(
    judgement: Judgement,
    bench: Bench,
    traces: Mapping[str, Trace],
    doubts: Sequence[str],
    doubts_of: Mapping[str, Sequence[str]] | None = None,
) -> None:
    own = {name: bench.problem.limits.of(name) for name in traces}
    bands = {
        "voltage": {name: x.voltage for name, x in own.items()},
        "frequency": {name: (bench.hertz(x.omega[0]), bench.hertz(x.omega[1])) for name, x in own.items()},
        "current": {name: (-math.inf, x.current) for name, x in own.items()},
        "angle": {name: (-math.inf, x.angle) for name, x in own.items() if x.angle is not None},
    }
    for quantity, by_inverter in bands.items():
        if by_inverter:
            reasons = [*doubts, *(doubts_of or {}).get(quantity, ())]
            judgement.add(f"{quantity} limit", _band(quantity, by_inverter, traces), reasons)
    for name, outcome in unit_limits(bench, traces):
        judgement.add(name, outcome, doubts)


def judge_expectations(
    judgement: Judgement,
    expect: Expectations,
    traces: Mapping[str, Trace],
    commands: Commands,
    doubts: Sequence[str],
    delivery_doubts: Sequence[str],
) -> None:
    """With any of `doubts`, none is judged."""
    bands = {
        "voltage": expect.voltage_pu,
        "frequency": expect.frequency_hz,
        "current": None if expect.current_pu is None else (-math.inf, expect.current_pu),
    }
    outcomes = {
        f"{quantity} expectation": _band(quantity, dict.fromkeys(traces, band), traces)
        for quantity, band in bands.items()
        if band
    }
    if expect.settling_s is not None:
        outcomes["settling time"] = _settling(expect, traces)
    if expect.modified_share is not None:
        outcomes["share of changed commands"] = _modified(expect.modified_share, commands)
    if expect.delivered_share is not None:
        outcomes["delivered share"] = "; ".join(delivery_doubts) or _delivered(expect.delivered_share, traces)
    for name, outcome in outcomes.items():
        judgement.add(name, "; ".join(doubts) or outcome)


def is_expectation(name: str, summary: Summary) -> bool:
    """Whether the scenario asked for the check of this name. Any other is a limit of the bench."""
    timed = [
        each["name"] for each in summary.get("timed", []) if not each["name"].endswith(f"({CONTINUOUS})")
    ]
    windows = [each["name"] for each in summary.get("windows", [])]
    bands = [f"{quantity} expectation" for quantity in _UNITS]
    return name in (*timed, *windows, *bands, "settling time", "share of changed commands", "delivered share")


def _band(quantity: str, bands: Mapping[str, tuple[float, float]], traces: Mapping[str, Trace]) -> Outcome:
    spans: dict[str, Span] = {name: getattr(traces[name], quantity) for name in bands}
    if not any(spans.values()):
        return "no connected inverter was seen"
    margin, name, value, edge = min(
        side
        for name, (low, high) in bands.items()
        if (span := spans[name])
        for side in ((span.low - low, name, span.low, low), (high - span.high, name, span.high, high))
    )
    unit = _UNITS[quantity]
    return margin >= 0, f"{quantity} reached {value:.3f} {unit} at {name}, against {edge:g} {unit}"


def _modified(most: float, commands: Commands) -> tuple[bool, str]:
    modified, total = commands["modified"], commands["total"]
    if not total:
        return False, "no command was accepted, so there is no share of changed ones"
    detail = f"{modified} of {total} commands were changed; at most {most:.0%} may be"
    return modified <= most * total + 1e-9, detail


def _delivered(least: float, traces: Mapping[str, Trace]) -> Outcome:
    share = delivered_share([trace.delivery for trace in traces.values()])
    if share is None:
        return "no move from nominal was commanded"
    detail = f"{percent(share)} of the commanded moves were delivered; at least {100 * least:g}% must be"
    return share >= least - 1e-9, detail


def _settling(expect: Expectations, traces: Mapping[str, Trace]) -> Outcome:
    moves = [
        (max(span.high - final, final - span.low), band, name, unit)
        for name, trace in traces.items()
        if trace.final is not None
        for span, final, band, unit in (
            (trace.settled_voltage, trace.final[2], expect.settling_voltage_pu, "pu"),
            (trace.settled_frequency, trace.final[3], expect.settling_frequency_hz, "Hz"),
        )
        if span
    ]
    after = f"{expect.settling_s:g} s after the last event"
    if not moves:
        return False, f"the run had ended by {after}, so settling was not seen"
    move, band, name, unit = max(moves, key=lambda entry: entry[0] / entry[1])
    unread = [
        name for name, trace in traces.items() if trace.source == "sampled" and trace.settled_readings < 2
    ]
    if unread and move <= band:
        return f"{', '.join(unread)} gave fewer than two readings from {after}"
    detail = f"from {after}, {name} was up to {move:.4f} {unit} from its final value, against {band:g} {unit}"
    return move <= band, detail
