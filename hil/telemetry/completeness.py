"""Whether a run folder holds the whole record of its run."""

from __future__ import annotations

from collections import Counter

from hil.telemetry.folder import RunFolder
from hil.telemetry.records import Sample
from hil.telemetry.rows import EVENTS, TELEMETRY

_EARLY_S = 0.002
"""A timer of the real clock may wake this much before its time."""
_STALL_AT_END_S = 5.0
"""On the real clock, a host that stalls as the run ends leaves cycles undone that no later row counts."""


def _planned_s(sample: Sample) -> float:
    """When the sample's cycle was due."""
    return sample.time_s - sample.late_s


def first_gap(run: RunFolder) -> str | None:
    """Words for the first thing that the record lacks, or has too much of. None if it is whole.

    Each inverter must have a row for every period, but for the deadlines that a row counts as missed. The
    rows and the events must add up to the counts of the summary.
    """
    manifest, summary, period_s = run.manifest, run.summary, run.manifest["period_s"]
    if summary is None:
        return "it has no summary.json: the run was killed, still goes on, or lost its disk"
    last: dict[str, Sample] = {}
    rows, slack_s = 0, max(period_s / 2, _EARLY_S)
    for sample in run.own_samples():
        if before := last.get(sample.inverter):
            due_s = _planned_s(before) + max(sample.missed, 1) * period_s
            if abs(_planned_s(sample) - due_s) > slack_s:
                return f"the next row of {sample.inverter} in {TELEMETRY} is not that of {due_s:g} s"
        elif _planned_s(sample) > period_s - 1e-9 + _EARLY_S * (manifest["clock"] == "real"):
            return f"{TELEMETRY} lacks the rows of {sample.inverter} before {sample.time_s:g} s"
        last[sample.inverter], rows = sample, rows + 1
    if rows != summary["timing"]["cycles"]:
        return f"the run had {summary['timing']['cycles']:,} cycles, and {TELEMETRY} has rows for {rows:,}"
    # A run that failed or has no verdict may have lost an agent before its end.
    for name in manifest["inverters"] if summary["verdict"] == "pass" else ():
        seen_s = last[name].time_s + last[name].cycle_s if name in last else 0.0
        if summary["duration_s"] - seen_s > 1.5 * period_s + _STALL_AT_END_S * (manifest["clock"] == "real"):
            return f"the run lasted {summary['duration_s']:g} s, and the rows of {name} end at {seen_s:g} s"
    found = Counter[str](event.kind for event in run.events())
    for kind, count in summary["events"].items():
        if found[kind] < count:
            return f"the run had {count:,} {kind} events, and {EVENTS} has {found[kind]:,}"
    return None
