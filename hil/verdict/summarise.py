"""Sums a run up. A broken limit always fails; a pass needs a run that was whole and was seen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hil.bench.bench import Bench
from hil.scenario.scenario import Expectations
from hil.telemetry.delivery import delivered_share, percent
from hil.telemetry.summary import (
    FORMAT,
    Action,
    Commands,
    Extremes,
    Filtering,
    Final,
    Summary,
    Timing,
    Unseen,
    Verdict,
)
from hil.telemetry.user_filter import UserFiltering
from hil.verdict.checks import Judgement, judge_expectations, judge_limits, missing_readings
from hil.verdict.continuous import continuous_limits
from hil.verdict.evidence import Evidence
from hil.verdict.timed import judge_timed
from hil.verdict.trace import Span, Trace
from hil.verdict.windup import wind_up_note
from synthesis.kinds import caveat


@dataclass(frozen=True)
class Ending:
    """What is known of a run beside its evidence."""

    filter: str
    duration_s: float
    commands: Commands
    failures: Sequence[str] = ()
    """Each reason why the run is not whole."""
    outside: Sequence[str] = ()
    shadow: Sequence[str] = ()
    """The inverters that were only read."""
    losses: list[float] | None = None
    undelivered: Sequence[str] = ()
    """The inverters whose last command did not arrive."""
    slowed: int = 0
    """Of the modified commands, those that were never cut."""
    actions: Sequence[Action] = ()
    user_filter: UserFiltering | None = None


def summarise(bench: Bench, expect: Expectations, evidence: Evidence, ending: Ending) -> Summary:
    traces = evidence.traces
    sampled = {name: trace for name, trace in traces.items() if trace.source == "sampled"}
    for trace in sampled.values():
        trace.gaps.until(ending.duration_s)
        trace.angle_gaps.until(ending.duration_s)
        trace.stretches.until(ending.duration_s)
    missing = {
        name: missing_readings(bench, trace.gaps, ending.duration_s) for name, trace in sampled.items()
    }
    doubts = [*evidence.beyond_model(), *(f"{name} was {how}" for name, how in missing.items() if how)]
    misfits = _misfits(evidence)
    seen = {name: trace for name, trace in sampled.items() if not missing[name]}
    judgement = Judgement()
    no_angle = _no_angle(bench, seen, ending.duration_s)
    judge_limits(judgement, bench, traces, doubts, {"current": misfits, "angle": no_angle})
    undone = [
        f"it was not confirmed that this was done: {each['what']}"
        for each in ending.actions
        if each["done_s"] is None
    ]
    user = ending.user_filter
    failures = [*_user_faults(user), *ending.failures, *undone, *doubts, *misfits]
    judge_expectations(judgement, expect, traces, ending.commands, failures, _delivery_doubts(ending))
    continuous = [limit for name in traces for limit in continuous_limits(bench, name)]
    timed = judge_timed(judgement, [*continuous, *expect.timed], traces, failures)
    performance = evidence.performance
    performance.flush()
    for window in performance.windows:
        judgement.add(window.name, window.outcome(ending.duration_s), failures)
    wind_up = performance.wind_up.found()
    notes = [wind_up_note(bench, wind_up, ending.filter != "off")] if wind_up else []
    verdict = judgement.verdict(whole=not failures)
    share = delivered_share([trace.delivery for trace in traces.values()])
    filtering = Filtering(
        slowed=ending.slowed,
        cut=ending.commands["modified"] - ending.slowed - (user["modified_alone"] if user else 0),
        unbidden_s=max(trace.uncommanded_cycles for trace in traces.values()) * bench.problem.link.period,
        unbidden_pu=max(trace.uncommanded_pu for trace in traces.values()),
    )
    actions = _filter_actions(ending, filtering, share)
    outside = [*ending.outside, *_broken_assumptions(evidence)] if ending.filter != "off" else []
    summary = Summary(
        format=FORMAT,
        verdict=verdict,
        sentence=_sentence(verdict, judgement, failures, evidence, ending, actions, bool(outside))
        + (" The controller wound up." if wind_up else ""),
        filter=ending.filter,
        extremes=extremes(traces.values()),
        extremes_by_inverter={name: _own_extremes(trace) for name, trace in traces.items()},
        evidence={name: trace.source for name, trace in traces.items()},
        commands=ending.commands,
        final={name: _final(trace) for name, trace in traces.items()},
        checks=judgement.checks,
        outside_certificate=outside,
        events=dict(evidence.counts),
        timing=Timing(cycles=evidence.cycles, missed=evidence.missed, worst_cycle_s=evidence.worst_cycle_s),
        duration_s=ending.duration_s,
        losses_pu=ending.losses,
        not_judged=judgement.not_judged,
        delivered_share=share,
        delivered_by_inverter={name: delivered_share([trace.delivery]) for name, trace in traces.items()},
        filtering=filtering,
        unseen_s=max((trace.gaps.unseen_s for trace in sampled.values()), default=0.0),
        longest_gap_s=max((trace.gaps.longest_s for trace in sampled.values()), default=0.0),
        unseen_by_inverter={
            name: Unseen(unseen_s=trace.gaps.unseen_s, longest_gap_s=trace.gaps.longest_s)
            for name, trace in sampled.items()
        },
        timed=timed,
        actions=list(ending.actions),
        windows=[window.record(ending.duration_s) for window in performance.windows],
        responses=performance.responses.figures(ending.duration_s),
        wind_up=wind_up,
        notes=[*notes, *performance.notes(ending.duration_s)],
    )
    if evidence.unsolved:
        summary["collapse"] = evidence.unsolved
    if user:
        summary["user_filter"] = user
    return summary


def _user_faults(user: UserFiltering | None) -> list[str]:
    """The first line of one fault, and how many other inverters had one."""
    faults = [own["fault"] for own in user["inverters"].values() if own["fault"]] if user else []
    others = f" ({len(faults)} inverters had such a fault)" if len(faults) > 1 else ""
    return [fault.partition("\n")[0] + others for fault in faults[:1]]


def _misfits(evidence: Evidence) -> list[str]:
    """Where current and power disagree for long, or in most readings, neither can be trusted."""
    return [
        f"{name} cannot be trusted: {trace.misfit}"
        for name, trace in evidence.traces.items()
        if trace.misfits
        and (
            (name, "assumption", "current_reading") in evidence.firsts
            or 2 * trace.misfits > trace.gaps.readings
        )
    ]


def _no_angle(bench: Bench, traces: Mapping[str, Trace], duration_s: float) -> list[str]:
    """Angles are counted from the reference inverter's, so that one need report none."""
    connected = [unit.name for unit in bench.problem.grid.inverters if unit.connected]
    reasons = []
    for name, trace in traces.items():
        if [name] == connected[:1]:
            trace.angle.add(0.0)
        elif bench.problem.limits.of(name).angle is None:
            continue
        elif how := missing_readings(bench, trace.angle_gaps, duration_s):
            reasons.append(f"the angle of {name} was {how}")
    return reasons


def _delivery_doubts(ending: Ending) -> list[str]:
    doubts = [f"nothing was written to {', '.join(ending.shadow)}"] if ending.shadow else []
    if ending.undelivered:
        doubts.append(f"the last command to {', '.join(ending.undelivered)} was not seen to arrive")
    return doubts


def _broken_assumptions(evidence: Evidence) -> list[str]:
    """What the agents saw, once for each cause. An agent that has no reading is outside the proof too."""
    by_cause: dict[str, list[str]] = {}
    messages: dict[str, str] = {}
    for (name, kind, cause), event in evidence.firsts.items():
        if name and (
            kind == "assumption"
            or (kind == "fault" and cause not in ("broker", "coordinator", "stop", "user_filter"))
        ):
            by_cause.setdefault(cause, []).append(name)
            messages.setdefault(cause, f"first at {event.start_s:.2f} s: {event.message}")
    return [f"{', '.join(names)}, {messages[cause]}" for cause, names in by_cause.items()]


def _filter_actions(ending: Ending, filtering: Filtering, share: float | None) -> str:
    """What the filter did, as sentences that begin in lower case."""
    modified, total = ending.commands["modified"], ending.commands["total"]
    words = f"{modified} of {total} commands were changed" if total else "no command was accepted"
    if modified:
        kinds = (filtering["slowed"], "only slowed"), (filtering["cut"], "cut")
        parts = [f"{count} {how}" for count, how in kinds if count]
        if user := ending.user_filter:
            ours = "the set-point range" if ending.filter == "off" else ending.filter
            parts = [f"{user['modified']} by the user filter", *(f"{part} by {ours}" for part in parts)]
        words += f" ({', '.join(parts)})"
    words += "."
    if share is not None:
        were = "would have been" if ending.shadow else "were"
        words += f" Of the commanded moves, {percent(share)} {were} delivered."
    if filtering["unbidden_s"]:
        words += (
            f" With no command standing, the filter kept set-points up to {filtering['unbidden_pu']:.3g} pu "
            f"from nominal, for {filtering['unbidden_s']:.2f} s."
        )
    elif not total and ending.filter != "off":
        words += " The filter moved no set-point."
    return words


def _sentence(
    verdict: Verdict,
    judgement: Judgement,
    failures: list[str],
    evidence: Evidence,
    ending: Ending,
    actions: str,
    outside: bool,
) -> str:
    ours = f"the {ending.filter} filter{caveat(ending.filter)}"
    guard = "with the filter off" if ending.filter == "off" else f"with {ours}"
    if user := ending.user_filter:
        behind = "alone" if ending.filter == "off" else f"and {ours} behind it"
        guard = f"with the user filter {user['name']} {behind}"
    reasons = failures or [
        f"{_called(check['name'])} was not judged, since {check['reason']}" for check in judgement.not_judged
    ]
    if verdict == "pass":
        sources = {trace.source for trace in evidence.traces.values()}
        seen = {"simulated": "on the emulated plant", "sampled": "in the measurements read"}
        where = " and ".join(seen[source] for source in sorted(sources, reverse=True))
        sentence = f"Passed {guard}: every limit held {where}, and {actions}"
    else:
        sentence = f"No verdict: {'; '.join(reasons)}."
        if verdict == "fail":
            broken = "; ".join(check["detail"] for check in judgement.checks if not check["passed"])
            sentence = f"Failed {guard}: {broken}." + (f" Also, {'; '.join(reasons)}." if reasons else "")
        acted = ending.commands["total"] or any(
            trace.uncommanded_cycles for trace in evidence.traces.values()
        )
        if acted or verdict == "fail":
            sentence += f" {actions[0].upper()}{actions[1:]}"
    if ending.undelivered and verdict == "pass":
        sentence += f" The last command to {', '.join(ending.undelivered)} was not seen to arrive."
    if ending.shadow:
        sentence += f" Shadow mode: nothing was written to {', '.join(ending.shadow)}."
    if faults := evidence.counts["fault"]:
        sentence += f" There {'was 1 fault' if faults == 1 else f'were {faults} faults'}."
    if outside:
        sentence += " The run left what the certificate assumes."
    return sentence


def _called(name: str) -> str:
    return f'"{name}"' if " not " in name or name.startswith("window") else f"the {name}"


def extremes(traces: Iterable[Trace]) -> Extremes:
    voltage, frequency, current = Span(), Span(), Span()
    for trace in traces:
        for whole, part in ((voltage, trace.voltage), (frequency, trace.frequency), (current, trace.current)):
            if part:
                whole.add(part.low)
                whole.add(part.high)
    return Extremes(
        voltage_pu=[voltage.low, voltage.high] if voltage else None,
        frequency_hz=[frequency.low, frequency.high] if frequency else None,
        current_pu=current.high if current else None,
    )


def _own_extremes(trace: Trace) -> Extremes:
    found = extremes([trace])
    p, q, charge = ([x.low, x.high] if x else None for x in (trace.power, trace.reactive_power, trace.charge))
    if trace.keeps_powers:
        found["p_pu"], found["q_pu"] = p, q
    if trace.unit.battery:
        found["soc_percent"] = charge
    return found


def _final(trace: Trace) -> Final:
    p, q, v, hertz = trace.final or (None, None, None, None)
    if trace.final and trace.off_grid:
        p, q, v, hertz = 0.0, 0.0, None, None
    final = Final(p_pu=p, q_pu=q, voltage_pu=v, frequency_hz=hertz)
    if trace.unit.battery:
        final["soc_percent"] = trace.final_charge
    return final
