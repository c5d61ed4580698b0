"""Whether a run folder holds the whole record of its run."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from itertools import accumulate

from hil.telemetry.folder import RunFolder
from hil.telemetry.records import Sample
from hil.telemetry.rows import EVENTS, TELEMETRY

_EARLY_S = 0.002
"""A timer of the real clock may wake this much before its time."""
_STALL_AT_END_S = 5.0
"""On the real clock, a host that stalls as the run ends leaves cycles undone that no later row counts."""
_ROUNDING_S = 1e-8
_LOSE_NO_WRITE = ("broker", "coordinator", "user_filter")
"""Under these faults the agent goes on writing the safe set-point."""


class _Faults:
    """When one inverter had a fault or a stop that can keep a set-point from being written."""

    def __init__(self, spans: list[tuple[float, float]]) -> None:
        spans = sorted(spans)
        self._starts = [start_s for start_s, _ in spans]
        self._latest_ends = list(accumulate((end_s for _, end_s in spans), max))

    def explain(self, sample: Sample, before: Sample | None) -> bool:
        """Control of the device may have been lost at any time since the cycle before began."""
        begun = bisect_right(self._starts, sample.time_s + sample.cycle_s + _ROUNDING_S)
        return begun > 0 and (before is None or self._latest_ends[begun - 1] >= before.time_s - _ROUNDING_S)


def _faults(run: RunFolder) -> dict[str, _Faults]:
    spans: dict[str, list[tuple[float, float]]] = {name: [] for name in run.manifest["inverters"]}
    for event in run.events():
        if event.kind == "fault" and event.cause not in _LOSE_NO_WRITE and event.inverter in spans:
            spans[event.inverter].append((event.start_s, math.inf if event.end_s is None else event.end_s))
    return {name: _Faults(own) for name, own in spans.items()}


def _planned_s(sample: Sample) -> float:
    """When the sample's cycle was due."""
    return sample.time_s - sample.late_s


def first_gap(run: RunFolder) -> str | None:
    """Words for the first thing that the record lacks, or has too much of. None if it is whole.

    Each inverter must have a row for every period, but for the deadlines that a row counts as missed. The
    rows and the events must add up to the counts of the summary. A row may lack its set-point only at a
    fault or a stop.
    """
    manifest, summary, period_s = run.manifest, run.summary, run.manifest["period_s"]
    if summary is None:
        return "it has no summary.json: the run was killed, still goes on, or lost its disk"
    last: dict[str, Sample] = {}
    rows, slack_s, faults = 0, max(period_s / 2, _EARLY_S), _faults(run)
    for sample in run.own_samples():
        if before := last.get(sample.inverter):
            due_s = _planned_s(before) + max(sample.missed, 1) * period_s
            if abs(_planned_s(sample) - due_s) > slack_s:
                return f"the next row of {sample.inverter} in {TELEMETRY} is not that of {due_s:g} s"
        elif _planned_s(sample) > period_s - 1e-9 + _EARLY_S * (manifest["clock"] == "real"):
            return f"{TELEMETRY} lacks the rows of {sample.inverter} before {sample.time_s:g} s"
        lacks_set_point = sample.p_applied_pu is None and sample.q_applied_pu is None
        if lacks_set_point and not faults[sample.inverter].explain(sample, before):
            return (
                f"the row of {sample.inverter} at {sample.time_s:g} s in {TELEMETRY} has no set-point, and "
                f"{EVENTS} has no fault or stop that explains it"
            )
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
