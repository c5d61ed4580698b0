"""Judges the timed limits. One passes only if the evidence leaves no room for too long a stretch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hil.scenario.scenario import TimedLimit
from hil.telemetry.margins import QUANTITIES
from hil.telemetry.summary import Timed
from hil.verdict.checks import Judgement, Outcome
from hil.verdict.stretches import LevelRecord
from hil.verdict.trace import Trace

_ROUNDING_S = 1e-9


def judge_timed(
    judgement: Judgement, limits: Sequence[TimedLimit], traces: Mapping[str, Trace], doubts: Sequence[str]
) -> list[Timed]:
    """Returns each limit's longest stretch."""
    found = []
    for limit in dict.fromkeys(limits):
        records = {
            name: trace.stretches.records[limit]
            for name, trace in traces.items()
            if trace.final and limit in trace.stretches.records
        }
        passed = [name for name, record in records.items() if record.seen.start_s is not None]
        worst = max(passed, key=lambda name: records[name].seen.length_s, default=None)
        longest_s, start_s = (LevelRecord() if worst is None else records[worst]).seen
        word, unit = QUANTITIES[limit.quantity]
        name = f"{word} not {limit.side} {limit.level:g} {unit} for more than {limit.seconds:g} s"
        name += f" ({limit.named_set})" if limit.named_set else ""
        judgement.add(name, _outcome(limit, records, worst), doubts)
        found.append(
            Timed(
                name=name,
                quantity=limit.quantity,
                side=limit.side,
                level=limit.level,
                allowed_s=limit.seconds,
                longest_s=longest_s,
                inverter=worst,
                start_s=start_s,
            )
        )
        if len(only := [name for name, x in traces.items() if limit in x.stretches.records]) < len(traces):
            found[-1]["only"] = only
    return found


def _outcome(limit: TimedLimit, records: Mapping[str, LevelRecord], worst: str | None) -> Outcome:
    if not records:
        return "no connected inverter was seen"
    word, unit = QUANTITIES[limit.quantity]
    past, allowed_s = f"{limit.side} {limit.level:g} {unit}", limit.seconds + _ROUNDING_S
    detail = f"{word} was never seen {past}"
    if worst is not None:
        length_s, start_s = records[worst].seen
        going_on = records[worst].past_since_s == start_s
        detail = (
            f"{word} stayed {past} at {worst} for {length_s:.3f} s from {start_s:.2f} s"
            f"{' to the end' if going_on else ''}, against {limit.seconds:g} s"
        )
        if length_s > allowed_s:
            return False, detail
    for name, record in records.items():
        if record.past_since_s is not None:
            return f"{name} was {past} from {record.past_since_s:.2f} s until the end"
    name = max(records, key=lambda name: records[name].possible.length_s)
    length_s, start_s = records[name].possible
    if length_s > allowed_s:
        return f"no reading rules out that {name} was {past} for {length_s:.3f} s from {start_s:.2f} s"
    return True, detail
